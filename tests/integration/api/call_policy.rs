//! Call policy in the cascade.

use serde_json::{Value, json};

use super::tool_policy::with_tool;
use super::*;
use crate::calls::{MCP, call, outcome, post, rule, told};

const POLICY: &str = "/v1/scoped-tools";

fn policy(scope: &str, more: Value) -> Value {
    overlaid(
        json!({ "scope": scope, "scope_id": "default", "tool": "mine" }),
        &more,
    )
}

#[tokio::test]
async fn the_strictest_tier_holds_for_the_tools_url_under_any_rule() {
    let upstream = Upstream::start().await;
    let (sidecar, api) = with_tool(&upstream).await;
    let file = file_with(
        &upstream,
        &rule("paths: [/mcp], mcp: {allow: ['*'], deny: [by_file]}"),
        "",
    );
    sidecar
        .home
        .write("credlane.yaml", file + "limits: {approvalWait: 0}");
    sidecar.logs("reloaded").await;
    let of_org =
        json!({ "enforcement": "required", "calls": { "deny": ["delete_*"], "ask": ["merge"] } });
    api.post(POLICY, policy("org", of_org)).await;
    let loosening = json!({ "calls": { "allow": ["*", { "name": "*", "when": { "/a": "*" } }], "deny": ["by_workspace"] } });
    api.post(POLICY, policy("workspace", loosening)).await;

    let arguments = json!({ "a": "b" });
    for (name, tier) in [
        ("delete_page", "the org"),
        ("by_workspace", "the workspace"),
        ("by_file", "the file"),
    ] {
        let text = told(
            post(&sidecar, MCP, &call(name, arguments.clone())).await,
            "call_denied",
        )
        .await;
        assert!(text.contains(tier), "{text}");
    }
    told(
        post(&sidecar, MCP, &call("merge", arguments.clone())).await,
        "approval_required",
    )
    .await;
    assert_eq!(
        outcome(&post(&sidecar, MCP, &call("get_page", arguments)).await),
        "sent"
    );
    assert_eq!(
        (upstream.seen().len(), upstream.bearer()),
        (1, Some(KEY.to_owned()))
    );

    let effective = &api
        .items("/v1/scoped-tools/effective?agent_id=default")
        .await[0];
    let tiers = &effective["call_policies"];
    assert_eq!(effective["enforcement"], "required");
    assert_eq!(
        json!([tiers[0]["scope"], tiers[1]["calls"]["deny"]]),
        json!(["org", ["by_workspace"]])
    );
}

#[tokio::test]
async fn a_field_that_is_left_out_is_kept_and_a_mistake_is_named() {
    let upstream = Upstream::start().await;
    let (sidecar, api) = with_tool(&upstream).await;
    let set = async |words: &[&str]| {
        let arguments = [
            &["--json", "tool", "policy", "mine", "--org", "default"],
            words,
        ]
        .concat();
        let policy = sidecar.home.run(&arguments).await.json();
        json!([policy["enforcement"], policy["calls"], policy["rate_limit"]])
    };
    let entry = json!({ "name": "put", "when": { "/n": [1, true, "a*"] } });
    let lists = json!({ "deny": ["drop", entry] });
    let rate = json!({ "requests": 1, "per": "1h" });
    assert_eq!(
        set(&["--deny", "drop", "--deny", &entry.to_string()]).await,
        json!(["available", lists, null])
    );
    assert_eq!(set(&["required"]).await, json!(["required", lists, null]));
    assert_eq!(
        set(&["--rate-limit", "1/3600"]).await,
        json!(["required", lists, rate])
    );
    assert_eq!(
        set(&["--ask", "merge"]).await[1],
        overlaid(lists, &json!({ "ask": ["merge"] }))
    );
    assert_eq!(sidecar.get(MCP).await.status(), 200);
    refused(sidecar.get(MCP).await, 429, "rate_limited").await;
    assert_eq!(
        set(&["--clear-calls"]).await,
        json!(["required", null, null])
    );
    assert_eq!(sidecar.get(MCP).await.status(), 200);

    for (body, field) in [
        (json!({}), "enforcement"),
        (json!({ "calls": { "block": [] } }), "calls"),
        (
            json!({ "calls": { "deny": [{ "name": "a", "when": { "a": "b" } }] } }),
            "calls.deny",
        ),
        (
            json!({ "calls": { "deny": [{ "name": "a", "wen": {} }] } }),
            "calls.deny",
        ),
        (json!({ "calls": { "deny": vec!["a"; 1001] } }), "calls"),
        (
            json!({ "rate_limit": { "requests": 1, "per": "1M" } }),
            "rate_limit",
        ),
    ] {
        let problem = api
            .refuses("POST", POLICY, policy("org", body), 400, "bad_request")
            .await;
        assert!(
            problem["field"].as_str().unwrap().starts_with(field),
            "{problem}"
        );
    }
}

#[tokio::test]
async fn an_orgs_call_policy_alone_vouches_for_nothing() {
    let (_sidecar, api) = plane_with(&Upstream::start().await, "").await;
    api.post(
        POLICY,
        policy(
            "workspace",
            json!({ "tool": "linear", "enforcement": "required" }),
        ),
    )
    .await;
    api.post(
        POLICY,
        policy(
            "org",
            json!({ "tool": "linear", "calls": { "deny": ["drop"] } }),
        ),
    )
    .await;
    assert_eq!(
        api.items("/v1/agents/default/tools").await[0]["vouched"],
        false
    );
    api.post(
        POLICY,
        policy("org", json!({ "tool": "linear", "calls": null })),
    )
    .await;
    assert!(
        api.items(&format!("{POLICY}?scope=org&scope_id=default"))
            .await
            .is_empty()
    );
}

#[tokio::test]
async fn the_pages_list_a_servers_tools_with_its_key_and_show_neither_an_echo_nor_a_glob() {
    let upstream = Recorder::answering(&["api.example.com"], |head, body| {
        let key = head.headers["authorization"].to_str().unwrap();
        let result = match body.contains("cursor") {
            false => {
                json!({ "tools": [{ "name": "first", "description": key }], "nextCursor": "c" })
            }
            true => json!({ "tools": [{ "name": "<second>" }, { "name": "*" }] }),
        };
        json_reply(200, json!({ "id": 1, "result": result }))
    })
    .await;
    let (_sidecar, api) = with_tool(&upstream.server).await;
    let cookie = crate::pages::sign_in(&api).await;
    let page = crate::pages::page(&api, &cookie, "/ui/any/workspaces/default/calls/mine").await;
    let page = page.text().await.unwrap();
    assert_eq!(upstream.server.bearer().unwrap(), "tool-key");
    assert!(
        page.contains("call:first") && page.contains("call:&lt;second&gt;"),
        "{page}"
    );
    assert!(!page.contains("tool-key") && !page.contains("call:*"));
}

#[tokio::test]
async fn a_sidecar_too_old_to_enforce_it_is_told_that_the_tool_is_blocked() {
    let upstream = Upstream::start().await;
    let (_sidecar, api) = with_tool(&upstream).await;
    api.post(
        POLICY,
        policy(
            "org",
            json!({ "enforcement": "required", "calls": { "deny": ["drop"] } }),
        ),
    )
    .await;
    let api = api
        .as_new_token("/v1/agents/default/tokens", json!({ "name": "t" }))
        .await;
    for (wanted, blocked, limited) in [
        (json!({}), json!(MCP), Value::Null),
        (json!({ "feed_version": 2 }), Value::Null, json!(MCP)),
    ] {
        let mut feed = api
            .request("POST", "/v1/sidecar/feed")
            .json(&wanted)
            .send()
            .await
            .unwrap();
        let feed: Value = serde_json::from_slice(&feed.chunk().await.unwrap().unwrap()).unwrap();
        assert_eq!(
            [&feed["blocks"][0]["url"], &feed["calls"][0]["url"]],
            [&blocked, &limited]
        );
    }
}
