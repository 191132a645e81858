//! A sidecar fed by a control plane in another process.

use serde_json::{Value, json};

use super::*;

const RULE: &str = "{destination: api.example.com, credentialRef: stored, ttl: 1h}";

pub async fn control() -> (Server, Api) {
    let home = Home::empty().on_test_database().await;
    let control = Server::start(&home, home.command(&["control"])).await;
    let api = control.api();
    api.post("/v1/orgs", json!({ "id": "default" })).await;
    api.post(
        "/v1/workspaces",
        json!({ "id": "default", "org_id": "default" }),
    )
    .await;
    api.post(
        "/v1/agents",
        json!({ "id": "scout", "workspace_id": "default" }),
    )
    .await;
    (control, api)
}

/// The sidecar once it is ready, and the path of its token.
pub async fn remote(api: &Api, file: &str) -> (Server, String) {
    let token = api
        .post("/v1/agents/scout/tokens", json!({ "name": "t" }))
        .await;
    let home = Home::with(file)
        .set("CREDLANE_CONTROL_URL", &api.base)
        .set("CREDLANE_CONTROL_TOKEN", token["token"].as_str().unwrap());
    let sidecar = home.serve().await;
    eventually(async || sidecar.status("/readyz").await.status() == 200).await;
    (
        sidecar,
        format!("/v1/tokens/{}", token["id"].as_str().unwrap()),
    )
}

#[tokio::test]
async fn changes_arrive_nothing_is_kept_on_disk_and_a_revoked_token_ends_it_all() {
    let upstream = Upstream::start().await;
    let (_control, api) = control().await;
    let path = api
        .create(CREDENTIALS, credential("org", "inherit", KEY, json!({})))
        .await;
    let (sidecar, token) = remote(&api, &file_with(&upstream, RULE, "")).await;
    let client = sidecar.client();
    assert_eq!(sent(&client, &upstream, API).await, KEY);
    assert_eq!(sidecar.audit(1).await[0]["agent"], "scout");
    assert!(!sidecar.home.holds("state", KEY) && !sidecar.home.path("state/credlane.db").exists());

    api.expect(200, "PATCH", &path, json!({ "value": "rotated" }))
        .await;
    eventually(async || sent(&client, &upstream, API).await == "rotated").await;
    api.delete(&token).await;
    eventually(async || sent(&client, &upstream, API).await == "not_ready").await;
}

#[tokio::test]
async fn a_feed_has_only_the_values_that_its_rules_use() {
    let (_control, api) = control().await;
    api.post(
        "/v1/agents",
        json!({ "id": "sibling", "workspace_id": "default" }),
    )
    .await;
    for (scope, mode, value, more) in [
        ("workspace", "inherit", "used", json!({})),
        ("org", "inherit", "overridden", json!({})),
        (
            "workspace",
            "isolated",
            "siblings",
            json!({ "agent_id": "sibling" }),
        ),
        (
            "org",
            "enforce",
            "unused",
            json!({ "name": "other", "service": "other" }),
        ),
    ] {
        api.post(
            CREDENTIALS,
            credential(scope, mode, &format!("value-{value}"), more),
        )
        .await;
    }
    let sidecar = api
        .as_new_token("/v1/agents/scout/tokens", json!({ "name": "t" }))
        .await;
    let mut feed = sidecar
        .request("POST", "/v1/sidecar/feed")
        .json(&json!({ "references": [{ "name": "stored" }] }))
        .send()
        .await
        .unwrap();
    let first: Value = serde_json::from_slice(&feed.chunk().await.unwrap().unwrap()).unwrap();
    let values: Vec<_> = first["credentials"]
        .as_array()
        .unwrap()
        .iter()
        .filter_map(|credential| credential["value"]["fixed"].as_str())
        .collect();
    assert_eq!(values, ["value-used"]);
}

#[tokio::test]
async fn the_local_file_cannot_escape_enforce_or_blocked() {
    let upstream = Upstream::start().await;
    let (_control, api) = control().await;
    api.post(
        CREDENTIALS,
        credential("workspace", "enforce", "enforced", json!({})),
    )
    .await;
    api.post(
        "/v1/catalog",
        json!({
            "org_id": "default",
            "id": "mine",
            "name": "M",
            "service": "m",
            "url": "https://other.example.com/",
        }),
    )
    .await;
    api.post(
        "/v1/scoped-tools",
        super::tool_policy::policy("org", "blocked"),
    )
    .await;
    let file = file_with(
        &upstream,
        "{destination: '*.example.com', credentialRef: key}",
        "allow: [other.example.com]",
    );
    let (sidecar, _) = remote(
        &api,
        &file.replace("name: key,", "name: key, scope: org, sharingMode: enforce,"),
    )
    .await;
    let client = sidecar.client();
    assert_eq!(sent(&client, &upstream, API).await, "enforced");
    assert_eq!(
        sent(&client, &upstream, "https://other.example.com").await,
        "tool_blocked"
    );
    assert_eq!(
        sent(&client, &upstream, "https://a.b.example.com").await,
        KEY
    );
}

#[tokio::test]
async fn without_the_control_plane_each_rule_lasts_its_ttl_and_then_it_comes_back() {
    let upstream = Upstream::start().await;
    let (mut control, api) = control().await;
    api.post(
        CREDENTIALS,
        credential(
            "org",
            "inherit",
            KEY,
            json!({ "destinations": ["*.example.com"] }),
        ),
    )
    .await;
    let rules =
        format!("{RULE}, {{destination: other.example.com, credentialRef: stored, ttl: 1s}}");
    let (sidecar, _) = remote(&api, &file_with(&upstream, &rules, "")).await;
    let client = sidecar.client();
    let brief = "https://other.example.com";
    control.child.kill().await.unwrap();
    eventually(async || sent(&client, &upstream, brief).await == "credential_unavailable").await;
    assert_eq!(sent(&client, &upstream, API).await, KEY);
    assert!(
        sidecar
            .status("/metrics")
            .await
            .text()
            .await
            .unwrap()
            .contains("credlane_control_plane_up 0")
    );

    let newcomer = sidecar.home.serve().await;
    assert_eq!(
        (
            newcomer.status("/healthz").await.status().as_u16(),
            newcomer.status("/readyz").await.status().as_u16()
        ),
        (200, 503)
    );
    refused(
        newcomer.get("http://api.example.com").await,
        503,
        "not_ready",
    )
    .await;

    let address = control.address("control").to_string();
    let _again = Server::start(
        &control.home,
        control
            .home
            .command(&["control", "--control-listen", &address]),
    )
    .await;
    eventually(async || {
        sent(&client, &upstream, brief).await == KEY
            && newcomer.status("/readyz").await.status() == 200
    })
    .await;
}

#[tokio::test]
async fn a_sidecar_signs_in_with_an_svid_from_a_trusted_bundle() {
    let upstream = Upstream::start().await;
    let spire = Issuer::start().await;
    let (mut first, api) = control().await;
    api.post(CREDENTIALS, credential("org", "inherit", KEY, json!({})))
        .await;
    first.stop().await;
    first.home.write(
        "bundle.json",
        plain_client()
            .build()
            .unwrap()
            .get(format!("{}/jwks", spire.url))
            .send()
            .await
            .unwrap()
            .bytes()
            .await
            .unwrap(),
    );
    let control = Server::start(
        &first.home,
        first.home.command(&[
            "control",
            "--spiffe-bundle",
            "bundle.json",
            "--trust-domain",
            "corp.example",
        ]),
    )
    .await;

    let svid = |id: &str, audience: &str| spire.token_of(id, json!({ "aud": [audience] }));
    for bad in [
        svid("spiffe://corp.example/agent/scout", "other"),
        svid("spiffe://other.example/agent/scout", "credlane-control"),
        svid("spiffe://corp.example/agent/nobody", "credlane-control"),
    ] {
        control
            .api()
            .with_token(&bad)
            .refuses("POST", "/v1/sidecar/feed", json!({}), 401, "unauthorized")
            .await;
    }
    let home = Home::with(&(file_with(&upstream, RULE, "") + "identity: {jwtSvidFile: svid}"))
        .set("CREDLANE_CONTROL_URL", &control.api().base);
    home.write(
        "svid",
        svid("spiffe://corp.example/agent/scout", "credlane-control"),
    );
    assert_eq!(sent(&agent(&home, &[]).await.1, &upstream, API).await, KEY);
}

#[tokio::test]
async fn clear_text_beyond_loopback_has_to_be_asked_for() {
    let home = Home::empty().set("CREDLANE_CONTROL_TOKEN", "t");
    home.run(&["serve", "--control-url", "http://0.0.0.0:1"])
        .await
        .failed(2, "--allow-plain-http");
    home.run(&["control", "--control-listen", "0.0.0.0:0"])
        .await
        .failed(2, "--allow-plain-http");
}
