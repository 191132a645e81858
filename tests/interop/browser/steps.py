"""The places and the steps that the tests of the pages share."""

import httpx

GITHUB, LINEAR = "https://api.githubcopilot.com/mcp/", "https://mcp.linear.app/mcp"
STRIPE, SENTRY = "https://mcp.stripe.com/", "https://mcp.sentry.dev/mcp"
MAIL = "https://mail.example.test/"
OPENAI = "https://api.openai.com/v1/responses"
KEYED_HOSTS = [httpx.URL(url).host for url in [GITHUB, LINEAR, STRIPE, SENTRY, MAIL, OPENAI]]
ORG, WORKSPACE, AGENT = "/orgs/acme", "/workspaces/research", "/agents/scout"


def notice(browser):
    return browser.text(".notice[role=status]")


def sign_in(browser, user):
    browser.fill("User", user)
    browser.click("Allow")


def set_policy(browser, tool, policy):
    browser.select("Tool", tool)
    browser.select("Policy", policy)
    browser.click("Set policy")
