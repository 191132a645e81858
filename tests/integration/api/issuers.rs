//! Delegation with issuers and third parties that depart from the usual.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use serde_json::{Value, json};

use super::delegation::{Browser, World};
use super::*;

const CHAT: &str = "https://other.example.com";

/// Approves as the user whose tokens have these claims. Returns the sign-in's scope.
async fn approve(settings: Value, access_token: Value, id_token: Value) -> String {
    let world = World::with(Upstream::start().await, settings).await;
    world.issuer.state.lock().id_token = id_token;
    let token = world.issuer.token_of("user-1", access_token);
    let link = world.link_for(API, &token).await;
    let scope = query_of(&location(&link).await).remove("scope").unwrap();
    assert!(
        Browser::default()
            .decide(&link, "approve")
            .await
            .contains("Approved")
    );
    assert_eq!(world.call(API, &token).await.status(), 200);
    scope
}

#[tokio::test]
async fn the_right_user_can_approve_at_okta_at_cognito_and_by_email() {
    let okta = json!({ "subject_claim": "uid", "id_token_subject_claim": "sub" });
    assert_eq!(
        approve(okta, json!({ "uid": "00u1" }), json!({ "sub": "00u1" })).await,
        "openid"
    );

    let cognito = json!({ "audience_claim": "client_id" });
    let access_token = json!({ "aud": null, "client_id": "agents" });
    assert_eq!(approve(cognito, access_token, json!({})).await, "openid");

    let email = json!({ "email": "user@example.com" });
    let by_email = json!({ "subject_claim": "email" });
    assert_eq!(
        approve(by_email, email.clone(), email.clone()).await,
        "openid profile email"
    );
    let with_scopes = json!({ "subject_claim": "email", "sign_in_scopes": ["corp"] });
    assert_eq!(
        approve(with_scopes, email.clone(), email).await,
        "openid corp"
    );
}

#[tokio::test]
async fn an_address_that_the_issuer_has_not_verified_names_no_user() {
    let world = World::with(Upstream::start().await, json!({ "subject_claim": "email" })).await;
    let claims =
        |verified: Value| json!({ "email": "user@example.com", "email_verified": verified });
    for verified in [json!(false), json!("false")] {
        let token = world.issuer.token_of("user-2", claims(verified));
        refused(world.call(API, &token).await, 401, "user_token_rejected").await;
    }
    world.issuer.state.lock().id_token = claims(json!(false));
    let token = world.issuer.token_of("user-1", claims(json!(true)));
    let link = world.link_for(API, &token).await;
    assert_ne!(Browser::default().send(link, None).await.0, 200);
}

#[tokio::test]
async fn one_stray_401_does_not_end_a_users_connection() {
    let is_first = AtomicBool::new(true);
    let upstream = Upstream::answering(tls(HTTP2), move |_| {
        let status = if is_first.swap(false, Ordering::SeqCst) {
            401
        } else {
            200
        };
        std::future::ready(json_reply(status, json!({})))
    })
    .await;
    let world = World::with(upstream, json!({})).await;
    let party = world
        .third_party_with(json!({ "destinations": [CHAT] }))
        .await;
    party.script(|_, _| json_reply(200, json!({ "access_token": "lasting" })));
    let token = world.issuer.token_of("user-1", json!({}));
    world.connect_asking(CHAT, &token).await;
    world.link_for(CHAT, &token).await;
    eventually(async || {
        tokio::time::sleep(Duration::from_secs(1)).await;
        world.call(CHAT, &token).await.status() == 200
    })
    .await;
    assert_eq!(party.forms().len(), 1);
}

#[tokio::test]
async fn only_the_chosen_claims_count() {
    let settings = json!({ "audience_claim": "client_id", "subject_claim": "uid", "id_token_subject_claim": "sub" });
    let world = World::with(Upstream::start().await, settings).await;
    for claims in [
        json!({ "uid": "u" }),
        json!({ "uid": "u", "client_id": "another" }),
    ] {
        let token = world.issuer.token_of("user-1", claims);
        refused(world.call(API, &token).await, 401, "user_token_rejected").await;
    }
    world.issuer.state.lock().id_token = json!({ "uid": "u" });
    let token = world
        .issuer
        .token_of("user-1", json!({ "uid": "u", "client_id": "agents" }));
    let link = world.link_for(API, &token).await;
    assert_eq!(Browser::default().send(link, None).await.0, 403);
}

#[tokio::test]
async fn a_revoked_token_with_no_refresh_token_brings_a_new_approval_and_then_a_new_token() {
    let revoked = Arc::new(Mutex::new(String::new()));
    let known = revoked.clone();
    let upstream = Upstream::answering(tls(HTTP2), move |request| {
        let is_revoked = request.headers()["authorization"] == *known.lock();
        std::future::ready(json_reply(if is_revoked { 401 } else { 200 }, json!({})))
    })
    .await;
    let world = World::with(upstream, json!({})).await;
    let party = world
        .third_party_with(json!({ "destinations": [CHAT] }))
        .await;
    party.script(|_, number| {
        json_reply(200, json!({ "access_token": format!("lasting-{number}") }))
    });
    let token = world.issuer.token_of("user-1", json!({}));
    for number in 1..=2 {
        world.connect_asking(CHAT, &token).await;
        assert_eq!(world.call(CHAT, &token).await.status(), 200);
        assert_eq!(
            world.upstream.bearer().unwrap(),
            format!("lasting-{number}")
        );
        *revoked.lock() = format!("Bearer lasting-{number}");
        assert_eq!(
            world.link_for(CHAT, &token).await,
            world.link_for(CHAT, &token).await
        );
    }

    // A sidecar that reports an earlier token is given the current one.
    let sidecar = world
        .api
        .as_new_token("/v1/agents/default/tokens", json!({ "name": "t" }))
        .await;
    let ask = json!({ "token": {
        "destination": CHAT, "scopes": [], "user_token": token, "rejected": true, "rejected_token": "earlier",
    } });
    assert_eq!(
        sidecar.expect(200, "POST", "/v1/sidecar/issue", ask).await["secret"],
        "lasting-2"
    );
}

#[tokio::test]
async fn a_third_party_can_go_without_pkce_and_take_parameters_and_dpop() {
    let resource = DpopResource::start("https").await;
    let accepted = resource.state.clone();
    let world = World::with(resource.server, json!({})).await;
    let party = Issuer::start().await;
    let [authorize, redeem] = ["authorize", "token"].map(|path| format!("{}/{path}", party.url));
    let add = [
        "delegation",
        "third-party",
        "add",
        "chat",
        "--destination",
        CHAT,
        "--client-id",
        "c",
        "--authorization-endpoint",
        &authorize,
        "--token-endpoint",
        &redeem,
        "--no-pkce",
        "--dpop",
        "--authorization-parameter",
        "access_type=offline",
        "--token-parameter",
        "team=t",
    ];
    let home = &world.sidecar.home;
    home.run(&add)
        .await
        .failed(1, "only a client with a secret");
    home.run_with_input(&[&add[..], &["--client-secret"]].concat(), "s")
        .await
        .ok();

    let token = world.issuer.token_of("user-1", json!({}));
    let asked = world.connect_asking(CHAT, &token).await;
    assert!(asked["access_type"] == "offline" && !asked.contains_key("code_challenge"));
    assert_eq!(party.forms()[0]["team"], "t");
    assert_eq!(world.call(CHAT, &token).await.status(), 200);
    assert_eq!(accepted.lock().accepted[0].1, asked["dpop_jkt"]);
}
