//! Connecting by the authorization-code flow.

use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::{Value, json};

use super::install::{TOOLS, mcp_server, mcp_server_with, with_tool};
use super::*;

pub const CONNECTIONS: &str = "/v1/connections";

pub fn for_agent() -> Value {
    json!({ "tool": "mine", "agent_id": "default" })
}

pub async fn come_back(callback: &str) -> u16 {
    plain_client()
        .build()
        .unwrap()
        .get(callback)
        .send()
        .await
        .unwrap()
        .status()
        .as_u16()
}

/// Signs in, and returns what was asked of the authorization server.
pub async fn sign_in(api: &Api, body: Value) -> Form {
    let started = api.post(CONNECTIONS, body).await;
    let url = started["authorization_url"].as_str().unwrap();
    let callback = location(url).await;
    assert_eq!(come_back(&callback).await, 200);
    assert_eq!(come_back(&callback).await, 400, "a state is used once");
    assert_eq!(
        api.get(&format!(
            "{CONNECTIONS}/{}",
            started["id"].as_str().unwrap()
        ))
        .await["status"],
        "connected"
    );
    query_of(url)
}

#[tokio::test]
async fn a_sign_in_works_at_each_scope_with_a_client_for_each() {
    let issuer = Issuer::start().await;
    let server = mcp_server(Some(&issuer)).await;
    let (sidecar, api, url) = with_tool(&server).await;
    api.post(
        "/v1/scoped-tools",
        super::tool_policy::policy("org", "required"),
    )
    .await;
    let at = |scope| json!({ "tool": "mine", "scope": scope, "scope_id": "default" });
    for (number, body) in (1..).zip([at("org"), at("workspace"), for_agent()]) {
        let asked = sign_in(&api, body).await;
        assert_eq!(
            (
                &*asked["scope"],
                &asked["resource"],
                &*asked["code_challenge_method"]
            ),
            ("read", &url, "S256")
        );
        assert_eq!(
            sent(&sidecar.client(), &server, &url).await,
            format!("access-of-user-1-{number}")
        );
        assert_eq!(asked["client_id"], format!("client-{number}"));
    }
    assert_eq!(
        sign_in(&api, at("workspace")).await["client_id"],
        "client-2"
    );
    assert_eq!(issuer.registrations().len(), 3);
}

#[tokio::test]
async fn a_step_up_asks_for_the_old_scopes_and_the_new() {
    let issuer = Issuer::start().await;
    let server = mcp_server(Some(&issuer)).await;
    let (sidecar, api, url) = with_tool(&server).await;
    sign_in(&api, for_agent()).await;
    assert_eq!(sidecar.get(&format!("{url}/write")).await.status(), 403);
    assert_eq!(
        api.items(TOOLS).await[0]["credential"]["auth_status"],
        "insufficient_scope"
    );
    assert_eq!(sign_in(&api, for_agent()).await["scope"], "read write");
    let registered = issuer
        .registrations()
        .into_iter()
        .map(|client| client["scope"].clone());
    assert_eq!(Vec::from_iter(registered), ["read", "read write"]);
    assert_eq!(
        api.items(TOOLS).await[0]["credential"]["auth_status"],
        "active"
    );
}

#[tokio::test]
async fn an_answer_from_another_issuer_or_after_a_block_stores_nothing() {
    let issuer = Issuer::start().await;
    issuer.state.lock().metadata =
        json!({ "authorization_response_iss_parameter_supported": true });
    let (_sidecar, api, _) = with_tool(&mcp_server(Some(&issuer)).await).await;
    let callback = async || {
        location(
            api.post(CONNECTIONS, for_agent()).await["authorization_url"]
                .as_str()
                .unwrap(),
        )
        .await
    };
    assert_eq!(come_back(&(callback().await + "/other")).await, 502);
    assert_eq!(
        come_back(callback().await.split("&iss").next().unwrap()).await,
        502
    );
    assert!(issuer.forms().is_empty(), "a code was redeemed");

    let late = callback().await;
    api.post(
        "/v1/scoped-tools",
        super::tool_policy::policy("org", "blocked"),
    )
    .await;
    assert_eq!(come_back(&late).await, 403);
    assert!(
        api.items(&format!("{CREDENTIALS}?scope=workspace&scope_id=default"))
            .await
            .is_empty()
    );
}

#[tokio::test]
async fn the_issuer_is_pinned_and_a_new_one_never_sees_the_old_client() {
    let first = Issuer::start().await;
    let second = Issuer::start().await;
    let metadata = Arc::new(Mutex::new(json!({ "authorization_servers": [first.url] })));
    let (_sidecar, api, _) = with_tool(&mcp_server_with(metadata.clone()).await).await;
    let by_hand = json!({ "client": { "client_id": "by-hand", "client_secret": "hand-secret" } });
    assert_eq!(
        sign_in(&api, overlaid(for_agent(), &by_hand)).await["client_id"],
        "by-hand"
    );

    *metadata.lock() = json!({ "authorization_servers": [second.url] });
    api.refuses("POST", CONNECTIONS, for_agent(), 409, "issuer_changed")
        .await;
    assert_eq!(second.server.connections(), 0);
    assert_eq!(
        sign_in(
            &api,
            overlaid(for_agent(), &json!({ "accept_new_issuer": true }))
        )
        .await["client_id"],
        "client-1"
    );
}

#[tokio::test]
async fn a_value_given_by_hand_does_not_unpin_the_issuer() {
    let first = Issuer::start().await;
    let second = Issuer::start().await;
    for at in [
        for_agent(),
        json!({ "tool": "mine", "scope": "org", "scope_id": "default" }),
    ] {
        let metadata = Arc::new(Mutex::new(json!({ "authorization_servers": [first.url] })));
        let (_sidecar, api, _) = with_tool(&mcp_server_with(metadata.clone()).await).await;
        sign_in(&api, at.clone()).await;
        *metadata.lock() = json!({ "authorization_servers": [second.url] });

        let stored = api
            .items(&format!("{CREDENTIALS}/effective?agent_id=default"))
            .await;
        let stored = stored
            .iter()
            .find_map(|winner| winner["id"].as_str())
            .unwrap();
        api.expect(
            200,
            "PATCH",
            &format!("{CREDENTIALS}/{stored}"),
            json!({ "value": "by-hand" }),
        )
        .await;
        api.refuses("POST", CONNECTIONS, at.clone(), 409, "issuer_changed")
            .await;

        let replacing = overlaid(at, &json!({ "replace": true }));
        api.post(
            CONNECTIONS,
            overlaid(replacing.clone(), &json!({ "api_key": "a-key" })),
        )
        .await;
        api.refuses("POST", CONNECTIONS, replacing, 409, "issuer_changed")
            .await;
    }
}

#[tokio::test]
async fn each_tool_signs_in_again_with_the_client_that_it_was_given() {
    let issuer = Issuer::start().await;
    let (_sidecar, api) = plane_with(&Upstream::start().await, "").await;
    for client in ["one", "two"] {
        let url = format!("http://{}/mcp", mcp_server(Some(&issuer)).await.address);
        sign_in(
            &api,
            json!({
                "agent_id": "default",
                "tool": client,
                "url": url,
                "client": { "client_id": client },
            }),
        )
        .await;
    }
    for client in ["one", "two"] {
        assert_eq!(
            sign_in(&api, json!({ "agent_id": "default", "tool": client })).await["client_id"],
            client
        );
    }
}

#[tokio::test]
async fn a_sign_ins_credential_goes_only_to_the_tools_host() {
    let issuer = Issuer::start().await;
    let server = mcp_server(Some(&issuer)).await;
    let elsewhere = Upstream::start().await;
    let (sidecar, api, url) = with_tool(&server).await;
    sign_in(&api, for_agent()).await;
    let name = api.items(TOOLS).await[0]["credential"]["name"].take();
    let rule = format!("{{destination: other.example.com, credentialRef: {name}}}");
    sidecar
        .home
        .write("credlane.yaml", file_with(&elsewhere, &rule, ""));

    let restarted = sidecar.home.serve().await;
    assert_eq!(
        sent(&restarted.client(), &server, &url).await,
        "access-of-user-1-1"
    );
    let detail = refused(
        restarted.get("https://other.example.com").await,
        502,
        "credential_unavailable",
    )
    .await;
    assert!(detail.contains("destinations"), "{detail}");
    assert_eq!(elsewhere.connections(), 0);
}
