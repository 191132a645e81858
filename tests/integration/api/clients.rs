//! Which OAuth client a sign-in uses, and which authorization server.

use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::{Value, json};

use super::connect::{CONNECTIONS, come_back, for_agent, sign_in};
use super::install::{TOOLS, mcp_server, mcp_server_with, with_tool};
use super::*;

/// A control plane whose catalog has a tool at an issuer with this metadata.
pub async fn at_issuer(metadata: Value) -> (Issuer, Server, Api) {
    let issuer = Issuer::start().await;
    issuer.state.lock().metadata = metadata;
    let (sidecar, api, _) = with_tool(&mcp_server(Some(&issuer)).await).await;
    (issuer, sidecar, api)
}

pub fn asking(more: Value) -> Value {
    overlaid(for_agent(), &more)
}

#[tokio::test]
async fn a_sign_in_prefers_no_secret_then_post_and_never_sends_an_id_beside_basic() {
    let [none, post, basic] = ["none", "client_secret_post", "client_secret_basic"];
    for (listed, asked, expected) in [
        (json!([basic, post, none]), None, none),
        (json!([basic, post]), None, post),
        (json!([basic]), None, basic),
        (json!([basic, post, none]), Some(basic), basic),
    ] {
        let (issuer, _sidecar, api) =
            at_issuer(json!({ "token_endpoint_auth_methods_supported": listed })).await;
        issuer.state.lock().registered = json!({ "token_endpoint_auth_method": expected });
        sign_in(&api, asking(json!({ "client_auth": asked }))).await;
        assert_eq!(
            issuer.registrations()[0]["token_endpoint_auth_method"],
            expected
        );
        let sent = ["client_id", "client_secret", "Authorization"]
            .map(|name| issuer.forms()[0].contains_key(name));
        assert_eq!(
            sent,
            [expected != basic, expected == post, expected == basic]
        );
    }
}

#[tokio::test]
async fn a_server_that_refuses_to_register_the_scopes_is_asked_without_them() {
    let (issuer, _sidecar, api) = at_issuer(json!({})).await;
    issuer.state.lock().refuses = |asked| asked.get("scope").is_some();
    for _ in 0..2 {
        assert_eq!(sign_in(&api, for_agent()).await["scope"], "read");
    }
    assert_eq!(issuer.registrations().len(), 1);
}

#[tokio::test]
async fn a_listed_method_that_is_not_registered_gives_way_to_the_next() {
    let methods =
        json!({ "token_endpoint_auth_methods_supported": ["none", "client_secret_post"] });
    let (issuer, _sidecar, api) = at_issuer(methods).await;
    issuer.state.lock().refuses = |asked| asked["token_endpoint_auth_method"] == "none";
    sign_in(&api, for_agent()).await;
    assert_eq!(issuer.forms()[0]["client_secret"], "registered-secret");
}

#[tokio::test]
async fn a_refused_initial_access_token_is_reported_though_another_client_is_stored() {
    let (issuer, _sidecar, api) = at_issuer(json!({})).await;
    let at_org = json!({ "tool": "mine", "scope": "org", "scope_id": "default", "client": { "client_id": "given" } });
    sign_in(&api, at_org).await;
    issuer.state.lock().refuses = |_| true;
    let body = json!({
        "agent_id": "default",
        "url": format!("http://{}/mcp", mcp_server(Some(&issuer)).await.address),
        "initial_access": { "issuer": issuer.url, "token": KEY },
    });
    let problem = api
        .refuses("POST", CONNECTIONS, body, 400, "bad_request")
        .await;
    assert_eq!(problem["field"], "initial_access.token");
}

#[tokio::test]
async fn a_client_stays_with_its_credential_when_that_is_shared_in_another_way() {
    let (_issuer, _sidecar, api) = at_issuer(json!({})).await;
    let at_workspace = json!({ "tool": "mine", "scope": "workspace", "scope_id": "default" });
    let first = sign_in(&api, at_workspace.clone()).await;
    let stored = api
        .items(&format!("{CREDENTIALS}?scope=workspace&scope_id=default"))
        .await;
    let path = format!("{CREDENTIALS}/{}", stored[0]["id"].as_str().unwrap());
    api.expect(200, "PATCH", &path, json!({ "sharing_mode": "isolated" }))
        .await;
    assert_ne!(
        sign_in(&api, at_workspace).await["client_id"],
        first["client_id"]
    );
}

#[tokio::test]
async fn a_client_given_for_another_tool_is_borrowed_only_where_none_can_be_registered() {
    let (issuer, _sidecar, api) = at_issuer(json!({})).await;
    let at_org = json!({ "tool": "mine", "scope": "org", "scope_id": "default", "client": { "client_id": "given" } });
    sign_in(&api, at_org).await;
    assert_eq!(sign_in(&api, for_agent()).await["client_id"], "given");

    let client_of_another = async || {
        let url = format!("http://{}/mcp", mcp_server(Some(&issuer)).await.address);
        sign_in(&api, json!({ "agent_id": "default", "url": url }))
            .await
            .remove("client_id")
            .unwrap()
    };
    assert_eq!(client_of_another().await, "client-1");
    issuer.state.lock().refuses = |_| true;
    assert_eq!(client_of_another().await, "given");
}

#[tokio::test]
async fn an_initial_access_token_goes_only_to_the_issuer_that_is_named_and_is_not_kept() {
    let (issuer, sidecar, api) = at_issuer(json!({})).await;
    let access = |issuer: &str| json!({ "initial_access": { "issuer": issuer, "token": KEY } });
    let install = |more: Value| overlaid(json!({ "tool": "mine" }), &more);
    let elsewhere = access("https://login.example.com");
    api.refuses(
        "POST",
        CONNECTIONS,
        asking(elsewhere.clone()),
        400,
        "bad_request",
    )
    .await;
    api.refuses("POST", TOOLS, install(elsewhere), 400, "bad_request")
        .await;
    assert!(issuer.registrations().is_empty());

    api.post(TOOLS, install(access(&issuer.url))).await;
    sign_in(&api, asking(access(&issuer.url))).await;
    let shown = issuer
        .registrations()
        .into_iter()
        .map(|asked| asked["Authorization"].clone());
    assert_eq!(
        Vec::from_iter(shown),
        vec![json!(format!("Bearer {KEY}")); 2]
    );
    assert!(!sidecar.home.holds("state", KEY));
}

#[tokio::test]
async fn our_metadata_document_is_the_client_only_when_asked_for_or_as_a_last_resort() {
    let ours = "https://credlane.control.svc/oauth/client.json";
    let issuer = Issuer::start().await;
    issuer.state.lock().metadata = json!({ "client_id_metadata_document_supported": true });
    let home = Home::empty().set("CREDLANE_PUBLIC_URL", "https://credlane.control.svc");
    let sidecar = home.on_test_database().await.serve().await;
    let api = sidecar.api();
    let client_id = async |more: Value| {
        let url = format!("http://{}/mcp", mcp_server(Some(&issuer)).await.address);
        let started = api
            .post(
                CONNECTIONS,
                overlaid(json!({ "agent_id": "default", "url": url }), &more),
            )
            .await;
        query_of(started["authorization_url"].as_str().unwrap())
            .remove("client_id")
            .unwrap()
    };
    assert_eq!(client_id(json!({})).await, "client-1");
    assert_eq!(
        client_id(json!({ "client_metadata_url": ours })).await,
        ours
    );
    issuer.state.lock().metadata["registration_endpoint"] = Value::Null;
    assert_eq!(client_id(json!({})).await, ours);
}

#[tokio::test]
async fn a_bare_origins_final_slash_makes_no_difference_but_iss_stays_exact() {
    let issuer = Issuer::start().await;
    let with_slash = format!("{}/", issuer.url);
    let named = Arc::new(Mutex::new(json!({ "authorization_servers": [with_slash] })));
    let (_sidecar, api, _) = with_tool(&mcp_server_with(named.clone()).await).await;
    sign_in(&api, for_agent()).await;
    let callback = async || {
        let started = api.post(CONNECTIONS, for_agent()).await;
        location(started["authorization_url"].as_str().unwrap()).await
    };
    assert_eq!(come_back(&(callback().await + "/")).await, 502);

    // The other way round, and with the issuer pinned.
    *named.lock() = json!({ "authorization_servers": [issuer.url] });
    issuer.state.lock().metadata = json!({ "issuer": with_slash });
    assert_eq!(come_back(&callback().await).await, 502);
    assert_eq!(come_back(&(callback().await + "/")).await, 200);

    issuer.state.lock().metadata = json!({ "issuer": format!("{with_slash}/") });
    api.refuses(
        "POST",
        CONNECTIONS,
        for_agent(),
        502,
        "remote_server_failed",
    )
    .await;
}

/// A server with no RFC 9728 metadata. `answer` has its other replies, by path.
async fn legacy_server(
    answer: impl Fn(&str) -> Option<http::Response<Body>> + Send + Sync + 'static,
) -> Upstream {
    Upstream::answering(None, move |request| {
        let path = request.uri().path();
        let status = if path == "/mcp" { 401 } else { 404 };
        std::future::ready(answer(path).unwrap_or_else(|| json_reply(status, json!({}))))
    })
    .await
}

#[tokio::test]
async fn endpoints_are_guessed_only_for_a_sign_in_and_only_on_the_tools_origin() {
    let server = legacy_server(|path| {
        (path == "/register").then(|| json_reply(201, json!({ "client_id": "c" })))
    })
    .await;
    let (_sidecar, api, _) = with_tool(&server).await;
    let install = api
        .expect(200, "POST", TOOLS, json!({ "tool": "mine" }))
        .await;
    assert_eq!(install["oauth"], false);
    assert!(server.seen().iter().all(|seen| seen.uri != "/register"));

    let started = api.post(CONNECTIONS, for_agent()).await;
    let link = started["authorization_url"].as_str().unwrap();
    assert!(
        link.starts_with(&format!("http://{}/authorize?", server.address)),
        "{link}"
    );
    assert_eq!(query_of(link)["code_challenge_method"], "S256");
}

#[tokio::test]
async fn a_server_with_no_resource_metadata_cannot_lead_to_another_issuer() {
    let issuer = Issuer::start().await;
    let url = issuer.url.clone();
    let redirecting = legacy_server(move |path| {
        let reply = http::Response::builder()
            .status(307)
            .header("location", format!("{url}/register"));
        (path == "/register").then(|| reply.body(full("")).unwrap())
    })
    .await;
    let (_sidecar, api, _) = with_tool(&redirecting).await;
    let problem = api
        .refuses("POST", CONNECTIONS, for_agent(), 400, "bad_request")
        .await;
    assert_eq!(problem["field"], "api_key");

    let claim = json!({ "issuer": issuer.url, "token_endpoint": format!("{}/token", issuer.url) });
    let claiming = legacy_server(move |path| {
        path.ends_with("authorization-server")
            .then(|| json_reply(200, claim.clone()))
    })
    .await;
    let (_sidecar, api, _) = with_tool(&claiming).await;
    let install = api
        .expect(200, "POST", TOOLS, json!({ "tool": "mine" }))
        .await;
    assert_eq!(install["outcome"], "connect_required");
    api.refuses(
        "POST",
        CONNECTIONS,
        for_agent(),
        502,
        "remote_server_failed",
    )
    .await;
    assert_eq!(issuer.server.connections(), 0);
}
