//! Each branch of the install flow.

use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::{Value, json};

use super::tool_policy::policy;
use super::*;

pub const TOOLS: &str = "/v1/agents/default/tools";

pub async fn mcp_server(issuer: Option<&Issuer>) -> Upstream {
    mcp_server_with(Arc::new(Mutex::new(
        json!({ "authorization_servers": Vec::from_iter(issuer.map(|issuer| &issuer.url)) }),
    )))
    .await
}

/// Wants a bearer token, and the scope `write` at /mcp/write. `metadata` is laid over its own.
pub async fn mcp_server_with(metadata: Arc<Mutex<Value>>) -> Upstream {
    Upstream::answering(None, move |request| {
        let origin = format!("http://{}", request.headers()["host"].to_str().unwrap());
        let challenge = |status, rest: String| {
            http::Response::builder()
                .status(status)
                .header("www-authenticate", format!("Bearer {rest}"))
                .body(full(""))
                .unwrap()
        };
        std::future::ready(match request.uri().path() {
            "/meta" => json_reply(
                200,
                overlaid(
                    json!({ "resource": format!("{origin}/mcp") }),
                    &metadata.lock(),
                ),
            ),
            "/mcp/write" => challenge(
                403,
                r#"error="insufficient_scope", scope="write""#.to_owned(),
            ),
            "/mcp" if request.headers().contains_key("authorization") => json_reply(200, json!({})),
            "/mcp" => challenge(
                401,
                format!(r#"resource_metadata="{origin}/meta", scope="read""#),
            ),
            _ => json_reply(404, json!({})),
        })
    })
    .await
}

/// A sidecar whose org has `server` in its catalog as `mine`, and that tool's URL.
pub async fn with_tool(server: &Upstream) -> (Server, Api, String) {
    let (sidecar, api) = plane_with(server, "").await;
    let url = format!("http://{}/mcp", server.address);
    api.post(
        "/v1/catalog",
        json!({ "org_id": "default", "id": "mine", "name": "Mine", "service": "svc", "url": url }),
    )
    .await;
    (sidecar, api, url)
}

fn mine() -> Value {
    json!({ "tool": "mine" })
}

fn for_the_tool(scope: &str, mode: &str) -> Value {
    credential(scope, mode, "shared-key", json!({ "destinations": null }))
}

#[tokio::test]
async fn blocked_is_rejected_before_any_network_call() {
    let server = mcp_server(None).await;
    let (_sidecar, api, url) = with_tool(&server).await;
    api.post("/v1/scoped-tools", policy("org", "blocked")).await;
    for body in [
        mine(),
        json!({ "url": url }),
        json!({ "tool": "alias", "url": format!("{url}/deeper?x") }),
    ] {
        api.refuses("POST", TOOLS, body, 403, "tool_blocked").await;
    }
    api.refuses(
        "POST",
        "/v1/connections",
        json!({ "tool": "mine", "agent_id": "default" }),
        403,
        "tool_blocked",
    )
    .await;
    assert_eq!(server.connections(), 0);
}

#[tokio::test]
async fn an_enforced_credential_is_applied_and_registration_is_skipped() {
    let issuer = Issuer::start().await;
    let server = mcp_server(Some(&issuer)).await;
    let (sidecar, api, url) = with_tool(&server).await;
    api.post(CREDENTIALS, for_the_tool("workspace", "enforce"))
        .await;
    assert_eq!(api.post(TOOLS, mine()).await["outcome"], "inherited");
    assert_eq!((server.connections(), issuer.server.connections()), (0, 0));
    assert_eq!(sent(&sidecar.client(), &server, &url).await, "shared-key");
    api.refuses(
        "POST",
        "/v1/connections",
        json!({ "tool": "mine", "agent_id": "default", "api_key": "k" }),
        409,
        "credential_enforced",
    )
    .await;
}

#[tokio::test]
async fn metadata_leads_to_one_registration_and_a_rule_that_a_later_enforce_takes_over() {
    let issuer = Issuer::start().await;
    let server = mcp_server(Some(&issuer)).await;
    let (mut sidecar, api, url) = with_tool(&server).await;
    assert_eq!(api.post(TOOLS, mine()).await["outcome"], "registered");
    assert_eq!(
        api.expect(200, "POST", TOOLS, mine()).await["outcome"],
        "registered"
    );
    let rules = api.items("/v1/agents/default/routing-rules").await;
    assert_eq!(
        (rules.len(), &rules[0]["injection_method"]),
        (1, &json!("client_credentials"))
    );

    sidecar.stop().await;
    let sidecar = sidecar.home.serve().await;
    let api = sidecar.api();
    api.delete(&format!("{TOOLS}/mine")).await;
    assert!(
        api.items("/v1/agents/default/routing-rules")
            .await
            .is_empty()
    );
    api.post(TOOLS, mine()).await;
    assert_eq!(issuer.state.lock().registrations.len(), 1);
    assert!(
        sent(&sidecar.client(), &server, &url)
            .await
            .starts_with("access-")
    );
    let form = issuer.forms().pop().unwrap();
    assert_eq!(
        (&*form["grant_type"], &*form["scope"], &form["resource"]),
        ("client_credentials", "read", &url)
    );

    api.post(CREDENTIALS, for_the_tool("org", "enforce")).await;
    assert_eq!(sent(&sidecar.client(), &server, &url).await, "shared-key");
}

#[tokio::test]
async fn a_server_that_will_not_grant_client_credentials_falls_to_connect() {
    let faults: [fn(&Issuer); 4] = [
        |issuer| {
            issuer.state.lock().metadata =
                json!({ "grant_types_supported": ["authorization_code"] })
        },
        |issuer| issuer.state.lock().metadata = json!({ "registration_endpoint": null }),
        |issuer| issuer.state.lock().registered = json!({ "grant_types": ["authorization_code"] }),
        |issuer| issuer.script(|_, _| json_reply(400, json!({ "error": "unauthorized_client" }))),
    ];
    let (_sidecar, api) = plane_with(&Upstream::start().await, "").await;
    for fault in faults {
        let issuer = Issuer::start().await;
        fault(&issuer);
        let url = format!("http://{}/mcp", mcp_server(Some(&issuer)).await.address);
        let install = api.expect(200, "POST", TOOLS, json!({ "url": url })).await;
        assert_eq!(
            (&install["outcome"], &install["oauth"]),
            (&json!("connect_required"), &json!(true))
        );
        assert!(api.items(TOOLS).await.is_empty());
    }
}

#[tokio::test]
async fn with_no_metadata_an_inherited_credential_is_offered_and_a_key_can_override_it() {
    let server = mcp_server(None).await;
    let (sidecar, api, url) = with_tool(&server).await;
    api.post(CREDENTIALS, for_the_tool("org", "inherit")).await;
    let install = api.expect(200, "POST", TOOLS, mine()).await;
    assert_eq!(
        (&install["outcome"], &install["credential"]["name"]),
        (&json!("connect_required"), &json!("stored"))
    );
    api.post(TOOLS, json!({ "tool": "mine", "use_inherited": true }))
        .await;
    assert_eq!(sent(&sidecar.client(), &server, &url).await, "shared-key");

    sidecar
        .home
        .run_with_input(&["tool", "install", "mine", "--api-key"], "own-key\n")
        .await
        .ok();
    assert_eq!(sent(&sidecar.client(), &server, &url).await, "own-key");
    api.delete(&format!("{TOOLS}/mine")).await;
    assert!(
        api.items(&format!("{CREDENTIALS}?scope=workspace&scope_id=default"))
            .await
            .is_empty()
    );
}

#[tokio::test]
async fn what_a_remote_server_says_is_checked_and_a_failure_leaves_nothing() {
    let issuer = Issuer::start().await;
    let metadata = Arc::new(Mutex::new(Value::Null));
    let server = mcp_server_with(metadata.clone()).await;
    let (sidecar, api, _) = with_tool(&server).await;
    let before = api.items("/v1/changes").await;
    for (document, reason) in [
        (
            json!({
                "authorization_servers": [issuer.url],
                "resource": "https://elsewhere.example.com/mcp",
            }),
            "another resource",
        ),
        (
            json!({ "authorization_servers": [format!("{}//", issuer.url)] }),
            "another issuer",
        ),
        (
            json!({ "authorization_servers": ["http://api.example.com"] }),
            "does not use TLS",
        ),
        (
            json!({ "authorization_servers": [format!("http://{}", sidecar.address("control"))] }),
            "own listeners",
        ),
        (
            json!({ "authorization_servers": [issuer.url], "padding": "x".repeat(600_000) }),
            "larger than 512 KiB",
        ),
    ] {
        *metadata.lock() = document;
        let problem = api
            .refuses("POST", TOOLS, mine(), 502, "remote_server_failed")
            .await;
        assert!(
            problem["detail"].as_str().unwrap().contains(reason),
            "{problem}"
        );
    }
    *metadata.lock() = json!({ "authorization_servers": [issuer.url] });
    issuer.script(|_, _| json_reply(500, json!({})));
    api.refuses("POST", TOOLS, mine(), 502, "remote_server_failed")
        .await;
    assert_eq!(api.items("/v1/changes").await, before);
}

#[tokio::test]
async fn a_tool_that_needs_no_credential_is_reachable_under_deny_and_its_host_is_not() {
    let upstream = Upstream::start().await;
    let sidecar = Home::with(&file_with(&upstream, "", "unmatched: deny"))
        .on_test_database()
        .await
        .serve()
        .await;
    let tool = json!({
        "org_id": "default",
        "id": "mine",
        "name": "M",
        "service": "m",
        "url": format!("{API}/mcp"),
        "open": true,
    });
    sidecar.api().post("/v1/catalog", tool).await;
    sidecar.api().post(TOOLS, mine()).await;
    assert_eq!(sidecar.get(&format!("{API}/mcp")).await.status(), 200);
    refused(sidecar.get(API).await, 403, "destination_denied").await;
}

#[tokio::test]
async fn a_workspace_admin_sends_the_control_plane_only_where_the_org_has() {
    let listed = mcp_server(None).await;
    let unlisted = mcp_server(None).await;
    let (_sidecar, root, _) = with_tool(&listed).await;
    let token = json!({
        "name": "t",
        "role": "workspace_admin",
        "scope": "workspace",
        "scope_id": "default",
    });
    let admin = root.as_new_token("/v1/tokens", token).await;
    admin.expect(200, "POST", TOOLS, mine()).await;
    admin
        .refuses(
            "POST",
            TOOLS,
            json!({ "url": format!("http://{}/mcp", unlisted.address) }),
            502,
            "remote_server_failed",
        )
        .await;
    assert_eq!(unlisted.connections(), 0);
}

#[tokio::test]
async fn each_install_keeps_its_own_client_at_one_issuer() {
    let issuer = Issuer::start().await;
    issuer.script(|form, _| {
        json_reply(
            200,
            json!({ "access_token": format!("of-{}", form["client_id"]) }),
        )
    });
    issuer.state.lock().metadata =
        json!({ "token_endpoint_auth_methods_supported": ["client_secret_post"] });
    let (sidecar, api) = plane_with(&Upstream::start().await, "").await;
    let mut servers = Vec::new();
    for (given, expected) in [
        (Some("one"), "of-one"),
        (Some("two"), "of-two"),
        (None, "of-client-1"),
    ] {
        let server = mcp_server(Some(&issuer)).await;
        let url = format!("http://{}/mcp", server.address);
        let client = given.map(|id| json!({ "client_id": id, "client_secret": "a-secret" }));
        assert_eq!(
            api.post(TOOLS, json!({ "url": url, "client": client }))
                .await["outcome"],
            "registered"
        );
        servers.push((server, url, expected));
    }
    for (server, url, expected) in servers {
        assert_eq!(sent(&sidecar.client(), &server, &url).await, expected);
    }
}

#[tokio::test]
async fn a_key_is_tried_first_and_a_tool_from_a_url_can_be_connected_again_by_its_name() {
    let server = Upstream::answering(None, async |request| {
        let is_right = request.headers()["authorization"]
            .to_str()
            .unwrap()
            .contains("right");
        json_reply(if is_right { 200 } else { 401 }, json!({}))
    })
    .await;
    let (sidecar, api) = plane_with(&server, "").await;
    let url = format!("http://{}/mcp", server.address);
    let run = async |words: &[&str], key| {
        sidecar
            .home
            .run_with_input(&[&["tool"], words, &["--api-key"]].concat(), key)
            .await
    };
    run(&["install", &url, "--name", "ev"], "wrong")
        .await
        .failed(1, "answered 401 to this key");
    assert!(api.items(TOOLS).await.is_empty());

    run(&["install", &url, "--name", "ev"], "right-1")
        .await
        .ok();
    run(&["connect", "ev", "--replace"], "wrong")
        .await
        .failed(1, "nothing was stored");
    assert_eq!(sent(&sidecar.client(), &server, &url).await, "right-1");
    run(&["connect", "ev", "--replace"], "right-2").await.ok();
    assert_eq!(sent(&sidecar.client(), &server, &url).await, "right-2");
    run(&["connect", "ev", "--replace", "--no-try"], "untried")
        .await
        .ok();
    assert_eq!(sent(&sidecar.client(), &server, &url).await, "untried");

    let closed = run(&["install", "http://127.0.0.1:1/mcp"], "any").await;
    assert!(
        closed.status == Some(0) && closed.err.contains("could not be tried"),
        "{closed:?}"
    );
}
