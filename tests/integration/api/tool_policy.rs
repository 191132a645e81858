//! Tool policy, in the API and on the wire.

use serde_json::{Value, json};

use super::*;

const POLICY: &str = "/v1/scoped-tools";
const LEVELS: [Option<&str>; 4] = [None, Some("available"), Some("required"), Some("blocked")];

pub fn policy(scope: &str, enforcement: &str) -> Value {
    json!({ "scope": scope, "scope_id": "default", "tool": "mine", "enforcement": enforcement })
}

pub async fn with_tool(upstream: &Upstream) -> (Server, Api) {
    let (sidecar, api) = plane_with(upstream, "").await;
    api.post(
        "/v1/catalog",
        json!({
            "org_id": "default",
            "id": "mine",
            "name": "Mine",
            "service": "svc",
            "url": format!("{API}/mcp"),
        }),
    )
    .await;
    api.post(
        CREDENTIALS,
        credential("org", "inherit", "tool-key", json!({})),
    )
    .await;
    (sidecar, api)
}

#[tokio::test]
async fn every_combination_in_both_orders_of_creation() {
    let upstream = Upstream::start().await;
    let (sidecar, api) = with_tool(&upstream).await;
    let strength = |level| LEVELS.iter().position(|known| *known == level);
    for (org, workspace, top_down) in LEVELS.into_iter().flat_map(|org| {
        LEVELS
            .into_iter()
            .flat_map(move |workspace| [true, false].map(|order| (org, workspace, order)))
    }) {
        let mut wanted = [("org", org), ("workspace", workspace)];
        if !top_down {
            wanted.reverse();
        }
        let mut paths = Vec::new();
        for (scope, level) in wanted
            .into_iter()
            .filter_map(|(scope, level)| Some((scope, level?)))
        {
            if top_down && scope == "workspace" && strength(workspace) < strength(org) {
                api.refuses("POST", POLICY, policy(scope, level), 409, "policy_conflict")
                    .await;
            } else {
                paths.push(api.create(POLICY, policy(scope, level)).await);
            }
        }

        let (scope, holds) = if strength(workspace) > strength(org) {
            ("workspace", workspace)
        } else {
            ("org", org)
        };
        let item = |level| {
            json!({
                "tool": "mine", "enforcement": level, "scope": scope, "scope_id": "default",
                "installed": level == "required"
            })
        };
        assert_eq!(
            api.items(&format!("{POLICY}/effective?agent_id=default"))
                .await,
            Vec::from_iter(holds.map(item))
        );
        let expected = match holds {
            Some("blocked") => "tool_blocked",
            Some("required") => "tool-key",
            _ => "the-agents-own",
        };
        assert_eq!(
            sent(&sidecar.client(), &upstream, &format!("{API}/mcp")).await,
            expected,
            "{wanted:?}"
        );
        for path in paths {
            api.delete(&path).await;
        }
    }
}

#[tokio::test]
async fn a_later_block_holds_for_every_spelling_and_spares_the_rest_of_the_host() {
    let upstream = Upstream::start().await;
    let (sidecar, api) = with_tool(&upstream).await;
    api.post(
        "/v1/agents/default/tools",
        json!({ "tool": "mine", "use_inherited": true }),
    )
    .await;
    let mut wire = sidecar.secure_wire("http/1.1").await;
    api.post(POLICY, policy("workspace", "blocked")).await;
    for (path, code) in [
        ("/mcp", "tool_blocked"),
        ("/MCP/x", "tool_blocked"),
        ("/%6dcp", "tool_blocked"),
        ("/%256dcp", "tool_blocked"),
        ("/mcp.", "tool_blocked"),
        ("/mcp%20/x", "tool_blocked"),
        ("/mcp.json", "tool_blocked"),
        ("/mcp%3Fx", "tool_blocked"),
        ("/%u006dcp", "ambiguous_path"),
        ("/x/..%20/mcp", "ambiguous_path"),
        ("/x/../mcp", "ambiguous_path"),
        ("/mcpx", "200 OK"),
    ] {
        let reply = wire
            .ask(&format!(
                "GET {path} HTTP/1.1\r\nHost: api.example.com\r\n\r\n"
            ))
            .await;
        assert!(reply.contains(code), "{path}: {reply}");
    }
    refused(
        sidecar.get("http://api.example.com/mcp").await,
        403,
        "tool_blocked",
    )
    .await;
    let rerouted = sidecar.client().get(API).header("x-original-url", "/mcp?x");
    refused(rerouted.send().await.unwrap(), 403, "tool_blocked").await;
    assert!(
        api.items("/v1/agents/default/routing-rules")
            .await
            .is_empty()
    );
}

#[tokio::test]
async fn a_required_tool_is_there_for_later_agents_and_cannot_be_removed() {
    let upstream = Upstream::start().await;
    let (_sidecar, api) = with_tool(&upstream).await;
    api.post(POLICY, policy("org", "required")).await;
    api.post(
        "/v1/agents",
        json!({ "id": "later", "workspace_id": "default" }),
    )
    .await;
    assert_eq!(
        api.items("/v1/agents/later/routing-rules").await[0]["origin"],
        "tool:mine"
    );
    api.refuses(
        "DELETE",
        "/v1/agents/later/tools/mine",
        Value::Null,
        409,
        "tool_required",
    )
    .await;
}
