//! Stored OAuth credentials that renew themselves.

use futures_util::future::join_all;
use serde_json::{Value, json};

use super::*;

fn oauth(issuer: &Issuer, expires_in: u64) -> Value {
    let refresh = json!({
        "refresh_token": "refresh-0",
        "token_endpoint": format!("{}/token", issuer.url),
        "client_id": "c",
        "client_secret": "client-secret",
    });
    credential(
        "org",
        "inherit",
        "access-0",
        json!({ "expires_in": expires_in, "refresh": refresh }),
    )
}

#[tokio::test]
async fn two_processes_spend_a_refresh_token_once_and_keep_the_next() {
    let upstream = Upstream::start().await;
    let issuer = Issuer::start().await;
    let (mut sidecar, api) = plane(&upstream).await;
    api.post(CREDENTIALS, oauth(&issuer, 0)).await;
    let (_child, beside, _) = agent(&sidecar.home, &[]).await;
    let clients = [sidecar.client(), beside];
    let carried = join_all((0..40).map(|index| sent(&clients[index % 2], &upstream, API))).await;
    assert!(
        carried.iter().all(|token| token == "access-1"),
        "{carried:?}"
    );
    assert_eq!(issuer.forms().len(), 1);

    sidecar.child.kill().await.unwrap();
    let rejecting = Upstream::answering(tls(HTTP2), async |request| {
        json_reply(
            if request.headers()["authorization"] == "Bearer access-1" {
                401
            } else {
                200
            },
            json!({}),
        )
    })
    .await;
    sidecar.home.write(
        "credlane.yaml",
        file_with(
            &rejecting,
            "{destination: api.example.com, credentialRef: stored}",
            "",
        ),
    );
    assert_eq!(sidecar.home.serve().await.get(API).await.status(), 200);
    let spent: Vec<_> = issuer
        .forms()
        .iter()
        .map(|form| form["refresh_token"].clone())
        .collect();
    assert_eq!(spent, ["refresh-0", "refresh-1"]);
}

#[tokio::test]
async fn an_outage_is_refused_and_a_dead_grant_shows() {
    let upstream = Upstream::start().await;
    let issuer = Issuer::start().await;
    let (sidecar, api) = plane(&upstream).await;
    let path = api.create(CREDENTIALS, oauth(&issuer, 0)).await;
    let client = sidecar.client();
    issuer.script(|_, _| json_reply(503, json!({})));
    assert_eq!(sent(&client, &upstream, API).await, "token_request_failed");
    assert_eq!(api.get(&path).await["auth_status"], "active");

    issuer.script(|_, _| json_reply(400, json!({ "error": "invalid_grant" })));
    eventually(async || sent(&client, &upstream, API).await == "credential_unavailable").await;
    assert_eq!(api.get(&path).await["auth_status"], "needs_reconnect");
    assert!(upstream.seen().is_empty(), "the expired token was sent");

    assert_eq!(
        api.expect(200, "PATCH", &path, json!({ "value": "by-hand" }))
            .await["auth_status"],
        "active"
    );
    assert_eq!(sent(&client, &upstream, API).await, "by-hand");
}

#[tokio::test]
async fn an_upstream_that_always_says_401_causes_few_refreshes() {
    let upstream = Upstream::answering(tls(HTTP2), async |_| json_reply(401, json!({}))).await;
    let issuer = Issuer::start().await;
    let (sidecar, api) = plane(&upstream).await;
    api.post(CREDENTIALS, oauth(&issuer, 3600)).await;
    let client = sidecar.client();
    for _ in 0..40 {
        assert_eq!(client.get(API).send().await.unwrap().status(), 401);
    }
    assert!(
        (3..=6).contains(&issuer.forms().len()),
        "{}",
        issuer.forms().len()
    );
}

#[tokio::test]
async fn an_expired_token_that_cannot_be_refreshed_is_not_sent() {
    let upstream = Upstream::start().await;
    let (sidecar, api) = plane(&upstream).await;
    let more = json!({ "kind": "oauth_token", "expires_at": "2020-01-01T02:00:00+02:00" });
    assert_eq!(
        api.post(CREDENTIALS, credential("org", "inherit", "stale", more))
            .await["auth_status"],
        "expired"
    );
    assert_eq!(
        sent(&sidecar.client(), &upstream, API).await,
        "credential_unavailable"
    );
}

#[tokio::test]
async fn a_new_refresh_token_is_saved_from_any_2xx_reply() {
    for unusable in [
        json!({ "access_token": "stale", "expires_in": -5 }),
        json!({ "access_token": "bound", "token_type": "DPoP" }),
        json!({ "error": "invalid_grant" }),
        json!({}),
    ] {
        let upstream = Upstream::start().await;
        let issuer = Issuer::start().await;
        let (sidecar, api) = plane(&upstream).await;
        let first = overlaid(json!({ "refresh_token": "refresh-1" }), &unusable);
        issuer.script(
            move |form, number| match (number, &*form["refresh_token"]) {
                (1, _) => json_reply(200, first.clone()),
                (_, "refresh-1") => json_reply(200, json!({ "access_token": "fresh" })),
                _ => json_reply(400, json!({ "error": "invalid_grant" })),
            },
        );
        api.post(CREDENTIALS, oauth(&issuer, 0)).await;
        let client = sidecar.client();
        assert_eq!(
            sent(&client, &upstream, API).await,
            "token_request_failed",
            "{unusable}"
        );
        eventually(async || sent(&client, &upstream, API).await != "token_request_failed").await;
        assert_eq!(upstream.bearer().unwrap(), "fresh");
    }
}
