//! DPoP for what the control plane stores: connections, and an agent's own client.

use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::{Value, json};

use super::clients::{asking, at_issuer};
use super::connect::{CONNECTIONS, for_agent, sign_in};
use super::install::{TOOLS, mcp_server_with, with_tool};
use super::*;

async fn demanding() -> (Issuer, DpopResource, Server, Api, String) {
    let issuer = Issuer::start().await;
    let resource = DpopResource::start("http").await;
    resource.state.lock().issuer = Some(issuer.url.clone());
    resource.state.lock().nonce = Some("theirs".to_owned());
    let (sidecar, api, url) = with_tool(&resource.server).await;
    (issuer, resource, sidecar, api, url)
}

fn keys_at(issuer: &Issuer) -> Vec<Value> {
    let forms = issuer.forms().into_iter();
    forms
        .map(|form| verified_proof(&form["DPoP"])["jkt"].take())
        .collect()
}

#[tokio::test]
async fn a_connections_key_is_sealed_with_it_and_serves_after_a_restart_and_a_refresh() {
    let (issuer, resource, mut sidecar, api, url) = demanding().await;
    let key = sign_in(&api, for_agent()).await.remove("dpop_jkt").unwrap();
    assert_eq!(sidecar.get(&url).await.status(), 200);
    assert_eq!(api.items(TOOLS).await[0]["credential"]["dpop"], true);
    for path in [TOOLS, "/v1/agents/default/policy", "/v1/changes"] {
        assert!(!api.get(path).await.to_string().contains("PRIVATE KEY"));
    }
    sidecar.stop().await;
    let in_clear = "records WHERE body LIKE '%PRIVATE KEY%' OR sealed LIKE '%PRIVATE KEY%'";
    assert_eq!(sidecar.home.count(in_clear).await, 0);

    // A remote sidecar gets the key too.
    let control = sidecar.home.serve().await;
    let token = control
        .api()
        .post("/v1/agents/default/tokens", json!({ "name": "t" }))
        .await;
    let home = Home::empty()
        .set("CREDLANE_CONTROL_URL", &control.api().base)
        .set("CREDLANE_CONTROL_TOKEN", token["token"].as_str().unwrap());
    let remote = home.serve().await;
    eventually(async || remote.status("/readyz").await.status() == 200).await;
    resource
        .state
        .lock()
        .revoked
        .insert("access-of-user-1-1".to_owned());
    for sidecar in [&remote, &control] {
        assert_eq!(sidecar.get(&url).await.status(), 200);
    }
    let tokens = ["access-of-user-1-1", "access-2", "access-2"];
    assert_eq!(
        resource.accepted(),
        tokens.map(|token| (token.to_owned(), key.clone()))
    );
    assert_eq!(keys_at(&issuer), [&*key, &*key]);
}

#[tokio::test]
async fn an_install_at_a_server_that_demands_dpop_gets_bound_tokens() {
    let (issuer, resource, sidecar, api, url) = demanding().await;
    assert_eq!(
        api.post(TOOLS, json!({ "tool": "mine" })).await["outcome"],
        "registered"
    );
    assert_eq!(sidecar.get(&url).await.status(), 200);
    assert_eq!(keys_at(&issuer)[1], resource.accepted()[0].1);
}

#[tokio::test]
async fn dpop_that_was_asked_for_is_kept_until_it_is_turned_off_and_each_sign_in_has_its_own_key() {
    let (issuer, _sidecar, api) = at_issuer(json!({})).await;
    let first = sign_in(&api, asking(json!({ "dpop": true }))).await;
    let second = sign_in(&api, for_agent()).await;
    assert_ne!(first["dpop_jkt"], second["dpop_jkt"]);
    sign_in(&api, asking(json!({ "dpop": false }))).await;
    assert!(!issuer.forms()[2].contains_key("DPoP"));
    assert!(
        api.items(TOOLS).await[0]["credential"]
            .get("dpop")
            .is_none()
    );
}

#[tokio::test]
async fn asking_for_dpop_never_ends_in_a_bearer_credential() {
    let (issuer, _sidecar, api) = at_issuer(json!({})).await;
    issuer.script(|_, _| {
        json_reply(
            200,
            json!({ "access_token": "loose", "token_type": "Bearer" }),
        )
    });
    let started = api.post(CONNECTIONS, asking(json!({ "dpop": true }))).await;
    let callback = location(started["authorization_url"].as_str().unwrap()).await;
    assert_eq!(super::connect::come_back(&callback).await, 502);

    let install = json!({ "tool": "mine", "dpop": true });
    assert_eq!(
        api.expect(200, "POST", TOOLS, install.clone()).await["outcome"],
        "connect_required"
    );
    let with_key = asking(json!({ "dpop": true, "api_key": KEY }));
    api.refuses("POST", CONNECTIONS, with_key, 400, "bad_request")
        .await;
    api.post(
        CREDENTIALS,
        credential("org", "enforce", KEY, json!({ "destinations": null })),
    )
    .await;
    api.refuses("POST", TOOLS, install, 400, "bad_request")
        .await;
    assert!(api.items(TOOLS).await.is_empty());
}

#[tokio::test]
async fn neither_a_new_issuer_nor_an_install_turns_dpop_off() {
    let first = Issuer::start().await;
    let second = Issuer::start().await;
    let named = Arc::new(Mutex::new(json!({ "authorization_servers": [first.url] })));
    let (_sidecar, api, _) = with_tool(&mcp_server_with(named.clone()).await).await;
    sign_in(&api, asking(json!({ "dpop": true }))).await;
    *named.lock() = json!({ "authorization_servers": [second.url] });
    let asked = sign_in(&api, asking(json!({ "accept_new_issuer": true }))).await;
    assert!(asked.contains_key("dpop_jkt"));

    let unbound = json!({ "tool": "mine", "dpop": false });
    api.refuses("POST", TOOLS, unbound, 400, "bad_request")
        .await;
}
