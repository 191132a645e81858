"""`gh` under a policy on GraphQL mutations."""

import json

import pytest

from harness.api import Api
from harness.asgi import serve_asgi
from harness.credlane import loopback_egress
from harness.process import PATIENCE_SECONDS, Background, execute

pytestmark = pytest.mark.offline

KEY = "made-up-github-key"
ISSUE = ["1", "--repo", "acme/docs"]


def test_gh_reads_comments_is_told_why_not_and_waits_for_an_approval(credlane, ca, browser, tmp_path):
    rule = {"destination": "api.github.com", "paths": ["/graphql"], "credentialRef": "github"}
    rule["graphql"] = {"allow": ["addComment"], "ask": ["closeIssue"]}
    with serve_asgi("github_graphql", ca.issue("api.github.com"), tmp_path, env={"KEY": KEY}) as port:
        credlane.configure(
            {
                "environment": {"credentialRouting": [rule]},
                "credentials": [{"name": "github", "valueFrom": {"env": "GH_TOKEN"}}],
                "egress": loopback_egress(ca.cert, {"api.github.com": port}),
                "limits": {"approvalWait": "2m"},
            }
        )
        with credlane.serve(env={"GH_TOKEN": KEY}) as serving:
            api, env = Api(credlane, serving), credlane.exports()

            def gh(*arguments, **options):
                return execute(["gh", *arguments], credlane.folder, env=env, **options)

            assert json.loads(gh("issue", "view", *ISSUE, "--json", "title").stdout) == {"title": "A"}
            gh("issue", "comment", *ISSUE, "--body", "mutation { deleteIssue }")
            assert "denies `deleteIssue`" in gh("issue", "delete", *ISSUE, "--yes", check=False).stderr
            disguised = 'query=mutation { addComment: deleteIssue(input: {issueId: "I_1"}) { __typename } }'
            assert "denies `deleteIssue`" in gh("api", "graphql", "-f", disguised, check=False).stderr

            with Background("gh", ["gh", "issue", "close", *ISSUE], credlane.folder, env=env) as closing:
                closing.wait_until(lambda: api.get("/v1/approvals")["items"])
                browser.open(credlane.cli("ui").stdout.strip())
                browser.visit("/orgs/default/approvals")
                browser.follow("Review closeIssue at https://api.github.com")
                assert '"issueId": "I_1"' in browser.text("pre >> nth=0")
                browser.click("Approve")
                assert closing.child.wait(PATIENCE_SECONDS) == 0, closing.stderr.read_text()
            done = gh("api", "graphql", "-f", "query={ done }", "--jq", ".data.done").stdout
            assert json.loads(done) == ["addComment", "closeIssue"]
