//! The built-in catalog's tools, with their hosts sent to a stand-in.

use base64::prelude::*;
use serde_json::{Value, json};

use super::connect::{CONNECTIONS, sign_in};
use super::install::TOOLS;
use super::*;

const GITHUB_API: &str = "https://api.github.com/user";
const GITHUB_MCP: &str = "https://api.githubcopilot.com/mcp/";

struct World {
    upstream: Upstream,
    sidecar: Server,
    api: Api,
}

impl World {
    /// The file sends the credential named `github` to GitHub's API. With `is_declared`, it has one.
    async fn start(is_declared: bool) -> Self {
        let issuer = Issuer::start().await;
        let metadata = json!({
            "resource": GITHUB_MCP,
            "authorization_servers": [issuer.url],
            "scopes_supported": ["repo", "delete_repo", "workflow", "read:org"],
        });
        let upstream = Upstream::answering(tls(HTTP2), move |request| {
            let is_metadata = request.uri().path().contains("oauth-protected-resource");
            std::future::ready(json_reply(
                200,
                if is_metadata {
                    metadata.clone()
                } else {
                    json!({})
                },
            ))
        })
        .await;
        let routes = ["api.githubcopilot.com", "mcp.atlassian.com"]
            .map(|host| format!("'{host}:443': '{}', ", upstream.address));
        let rule = "{destination: api.github.com, credentialRef: github}";
        let file = file_with(&upstream, rule, &format!("allow: ['{}']", issuer.url))
            .replace("connectTo: {", &format!("connectTo: {{{}", routes.concat()))
            .replace(
                "name: key",
                if is_declared {
                    "name: github"
                } else {
                    "name: key"
                },
            );
        let sidecar = Home::with(&file).on_test_database().await.serve().await;
        let api = sidecar.api();
        Self {
            upstream,
            sidecar,
            api,
        }
    }

    /// What GitHub's API and its MCP server are sent.
    async fn sent(&self) -> [String; 2] {
        let client = self.sidecar.client();
        [
            sent(&client, &self.upstream, GITHUB_API).await,
            sent(&client, &self.upstream, GITHUB_MCP).await,
        ]
    }

    async fn store_key(&self, scope: &str, more: Value) {
        let github = json!({ "name": "github", "service": "github", "destinations": null });
        let body = credential(scope, "inherit", "stored-key", overlaid(github, &more));
        self.api.post(CREDENTIALS, body).await;
    }
}

fn github(more: Value) -> Value {
    overlaid(json!({ "tool": "github" }), &more)
}

fn for_agent() -> Value {
    github(json!({ "agent_id": "default" }))
}

#[tokio::test]
async fn a_sign_in_to_githubs_server_asks_for_little_and_leaves_the_api_its_key() {
    let world = World::start(true).await;
    let asked = sign_in(&world.api, for_agent()).await;
    assert_eq!(asked["scope"], "repo read:org read:user");
    assert_eq!(world.sent().await, [KEY, "access-of-user-1-1"]);

    world.store_key("workspace", json!({})).await;
    assert_eq!(world.sent().await, ["stored-key", "access-of-user-1-1"]);
    let winners = world
        .api
        .items(&format!("{CREDENTIALS}/effective?agent_id=default"))
        .await;
    let kinds = Vec::from_iter(winners.iter().map(|winner| &winner["kind"]));
    assert_eq!(kinds, ["oauth_flow", "api_key"]);
}

#[tokio::test]
async fn one_scope_holds_a_key_and_a_sign_in_and_each_is_replaced_alone() {
    let world = World::start(false).await;
    let api = &world.api;
    world
        .store_key(
            "workspace",
            json!({ "sharing_mode": "isolated", "agent_id": "default" }),
        )
        .await;
    for number in 1..=2 {
        sign_in(api, for_agent()).await;
        assert_eq!(
            world.sent().await,
            ["stored-key", &format!("access-of-user-1-{number}")]
        );
    }
    api.delete(&format!("{TOOLS}/github")).await;
    assert_eq!(world.sent().await, ["stored-key", "the-agents-own"]);

    sign_in(api, for_agent()).await;
    let with_key = overlaid(for_agent(), &json!({ "api_key": "new-key" }));
    api.refuses("POST", CONNECTIONS, with_key.clone(), 409, "already_exists")
        .await;
    api.post(CONNECTIONS, overlaid(with_key, &json!({ "replace": true })))
        .await;
    assert_eq!(world.sent().await, ["new-key", "new-key"]);
}

#[tokio::test]
async fn an_enforced_sign_in_holds_its_host_and_leaves_the_others_to_the_cascade() {
    let world = World::start(true).await;
    let at_org = json!({ "scope": "org", "scope_id": "default", "sharing_mode": "enforce" });
    sign_in(&world.api, github(at_org)).await;
    world.api.post(TOOLS, github(json!({}))).await;
    assert_eq!(world.sent().await, [KEY, "access-of-user-1-1"]);
    world.store_key("workspace", json!({})).await;
    assert_eq!(world.sent().await, ["stored-key", "access-of-user-1-1"]);

    let more = json!({ "name": "orgs", "service": "github", "destinations": null });
    let enforced = credential("org", "enforce", "enforced-key", more);
    world.api.post(CREDENTIALS, enforced).await;
    assert_eq!(world.sent().await, ["enforced-key", "access-of-user-1-1"]);
}

#[tokio::test]
async fn a_connection_that_could_never_be_used_is_refused() {
    let at_org =
        github(json!({ "scope": "org", "scope_id": "default", "sharing_mode": "inherit" }));
    let world = World::start(false).await;
    world
        .store_key("org", json!({ "sharing_mode": "enforce" }))
        .await;
    world
        .api
        .expect(409, "POST", CONNECTIONS, at_org.clone())
        .await;

    let world = World::start(false).await;
    sign_in(
        &world.api,
        overlaid(at_org, &json!({ "sharing_mode": "enforce" })),
    )
    .await;
    let with_key = overlaid(for_agent(), &json!({ "api_key": "new-key" }));
    world.api.expect(409, "POST", CONNECTIONS, with_key).await;
}

#[tokio::test]
async fn replacing_a_key_with_a_sign_in_says_which_hosts_lose_it() {
    let world = World::start(false).await;
    world.store_key("org", json!({})).await;
    let at_org = github(json!({ "scope": "org", "scope_id": "default" }));
    let beside = world.api.post(CONNECTIONS, at_org.clone()).await;
    assert!(beside.get("warning").is_none());
    let replacing = overlaid(at_org, &json!({ "replace": true }));
    let warning = world.api.post(CONNECTIONS, replacing).await["warning"].to_string();
    assert!(
        warning.contains("also serves") && warning.contains("github.com"),
        "{warning}"
    );
}

#[tokio::test]
async fn atlassian_takes_a_personal_token_as_basic_and_its_former_url_keeps_rule_and_block() {
    let World {
        upstream,
        sidecar,
        api,
    } = World::start(false).await;
    let urls = ["v2", "v1"].map(|version| format!("https://mcp.atlassian.com/{version}/mcp"));
    let personal = json!({ "tool": "atlassian", "agent_id": "default", "api_key": KEY, "username": "me@example.com" });
    api.post(CONNECTIONS, personal).await;
    assert_eq!(api.items(TOOLS).await[0]["url"], urls[0]);
    let basic = format!(
        "Basic {}",
        BASE64_STANDARD.encode(format!("me@example.com:{KEY}"))
    );
    for url in &urls {
        assert_eq!(sidecar.get(url).await.status(), 200);
        assert_eq!(upstream.header("authorization"), [&*basic]);
    }
    let again = api
        .expect(200, "POST", TOOLS, json!({ "url": urls[1] }))
        .await;
    assert_eq!(again["tool"], "atlassian");

    api.delete(&format!("{TOOLS}/atlassian")).await;
    let block = json!({ "scope": "org", "scope_id": "default", "tool": "atlassian", "enforcement": "blocked" });
    api.post("/v1/scoped-tools", block).await;
    for url in &urls {
        refused(sidecar.get(url).await, 403, "tool_blocked").await;
    }
}
