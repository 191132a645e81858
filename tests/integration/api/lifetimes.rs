//! Whatever comes from a token, a key, an agent or a grant ends with it.

use serde_json::{Value, json};

use super::remote::control;
use super::*;

const CONTROL_AUDIENCE: &str = "credlane-control";

/// An open feed, and what has been received of its next line.
pub struct Feed(reqwest::Response, Vec<u8>);

impl Feed {
    /// None if the caller is turned away.
    pub async fn open(caller: &Api, wanted: Value) -> Option<Self> {
        let response = caller
            .request("POST", "/v1/sidecar/feed")
            .json(&wanted)
            .send()
            .await
            .unwrap();
        assert!(
            [200, 401, 403].contains(&response.status().as_u16()),
            "{response:?}"
        );
        response
            .status()
            .is_success()
            .then(|| Self(response, Vec::new()))
    }

    async fn of_stored(caller: &Api) -> Option<Self> {
        Self::open(caller, json!({ "references": [{ "name": "stored" }] })).await
    }

    /// The next line that is no heartbeat. None once the feed has ended.
    pub async fn next(&mut self) -> Option<Value> {
        loop {
            let line = self.line().await?;
            if !line.is_null() {
                return Some(line);
            }
        }
    }

    /// Reads up to a heartbeat. A write from just before the feed opened can still cause a line.
    async fn until_quiet(&mut self) {
        while !self.line().await.unwrap().is_null() {}
    }

    async fn line(&mut self) -> Option<Value> {
        loop {
            let Some(end) = self.1.iter().position(|&byte| byte == b'\n') else {
                self.1.extend(in_time(self.0.chunk()).await.ok()??);
                continue;
            };
            let line = Vec::from_iter(self.1.drain(..=end));
            return Some(serde_json::from_slice(&line).unwrap());
        }
    }

    async fn value(&mut self) -> Value {
        self.next().await.unwrap()["credentials"][0]["value"]["fixed"].take()
    }

    /// Reads to the end, which must come with no further value.
    async fn ends(mut self) {
        in_time(async {
            while let Some(line) = self.next().await {
                assert_eq!(line["withdrawn"], true, "{line}");
            }
        })
        .await;
    }
}

/// The path of a sidecar's token, and a caller with an SVID that it minted.
async fn sidecar_and_svid(api: &Api) -> (String, Api) {
    let token = api
        .post("/v1/agents/scout/tokens", json!({ "name": "t" }))
        .await;
    let sidecar = api.with_token(token["token"].as_str().unwrap());
    let ask = json!({ "svid": { "audience": CONTROL_AUDIENCE } });
    let svid = sidecar.expect(200, "POST", "/v1/sidecar/issue", ask).await;
    (
        format!("/v1/tokens/{}", token["id"].as_str().unwrap()),
        api.with_token(svid["secret"].as_str().unwrap()),
    )
}

async fn open_feed(caller: &Api) -> Feed {
    let mut feed = Feed::of_stored(caller).await.unwrap();
    assert_eq!(feed.value().await, KEY);
    feed.until_quiet().await;
    feed
}

#[tokio::test]
async fn an_svid_ends_with_its_agent_and_never_passes_to_another_of_that_name() {
    let (_control, api) = control().await;
    api.post("/v1/orgs", json!({ "id": "other" })).await;
    api.post(
        "/v1/workspaces",
        json!({ "id": "theirs", "org_id": "other" }),
    )
    .await;
    api.post(CREDENTIALS, credential("org", "inherit", KEY, json!({})))
        .await;
    api.post(
        CREDENTIALS,
        credential(
            "org",
            "inherit",
            "of-the-other",
            json!({ "scope_id": "other" }),
        ),
    )
    .await;
    for workspace in ["default", "theirs"] {
        let (_, svid) = sidecar_and_svid(&api).await;
        let feed = open_feed(&svid).await;
        api.delete("/v1/agents/scout").await;
        api.post(
            "/v1/agents",
            json!({ "id": "scout", "workspace_id": workspace }),
        )
        .await;
        feed.ends().await;
        assert!(Feed::of_stored(&svid).await.is_none());
    }
}

#[tokio::test]
async fn an_svid_ends_with_the_token_that_asked_for_it_and_with_its_signing_key() {
    let (_control, api) = control().await;
    let stored = api
        .create(CREDENTIALS, credential("org", "inherit", KEY, json!({})))
        .await;
    let (token, svid) = sidecar_and_svid(&api).await;
    let (_, others) = sidecar_and_svid(&api).await;
    let feed = open_feed(&svid).await;
    let mut others_feed = open_feed(&others).await;
    api.delete(&token).await;
    api.expect(200, "PATCH", &stored, json!({ "value": "rotated" }))
        .await;
    feed.ends().await;
    assert!(Feed::of_stored(&svid).await.is_none());
    let ask = json!({ "token": { "destination": API, "scopes": [], "rejected": false } });
    svid.refuses("POST", "/v1/sidecar/issue", ask, 401, "unauthorized")
        .await;

    while others_feed.value().await != "rotated" {}
    // Each of the two writes may cause a line, and both may come after the second.
    others_feed.until_quiet().await;
    api.expect(
        204,
        "POST",
        "/v1/signing-keys/rotate",
        json!({ "revoke": true }),
    )
    .await;
    others_feed.ends().await;
}

#[tokio::test]
async fn another_authoritys_svid_ends_with_its_agent_and_with_its_key() {
    let spire = Issuer::start().await;
    let (mut first, api) = control().await;
    api.post(CREDENTIALS, credential("org", "inherit", KEY, json!({})))
        .await;
    first.stop().await;
    let home = &first.home;
    let publish = async || {
        let keys = plain_client()
            .build()
            .unwrap()
            .get(format!("{}/jwks", spire.url))
            .send()
            .await
            .unwrap();
        home.write("bundle.json", keys.bytes().await.unwrap());
    };
    publish().await;
    let control = Server::start(
        home,
        home.command(&["control", "--spiffe-bundle", "bundle.json"]),
    )
    .await;
    let api = control.api();
    let issued_at = |time: u64| {
        let claims = json!({ "aud": [CONTROL_AUDIENCE], "iat": time });
        api.with_token(&spire.token_of("spiffe://credlane.local/agent/scout", claims))
    };

    // SPIRE serves one SVID for a long time, so it may well be older than its agent.
    let old = issued_at(now() - 500);
    let feed = open_feed(&old).await;
    api.delete("/v1/agents/scout").await;
    api.post(
        "/v1/agents",
        json!({ "id": "scout", "workspace_id": "default" }),
    )
    .await;
    feed.ends().await;
    assert!(Feed::of_stored(&old).await.is_none());

    let feed = open_feed(&issued_at(now() + 1)).await;
    spire.rotate_key();
    publish().await;
    feed.ends().await;
}

#[tokio::test]
async fn a_request_that_is_held_open_does_not_outlast_its_token() {
    let (control, root) = control().await;
    let admin = json!({ "name": "t", "role": "org_admin", "scope": "org", "scope_id": "default" });
    for (made_at, made_with, path, body) in [
        (
            "/v1/tokens",
            admin,
            "/v1/agents/scout/tokens",
            r#"{"name":"late"}"#,
        ),
        (
            "/v1/agents/scout/tokens",
            json!({ "name": "t" }),
            "/v1/sidecar/issue",
            r#"{"svid":{"audience":"a"}}"#,
        ),
    ] {
        let token = root.post(made_at, made_with).await;
        let mut wire = Wire::to(control.address("control")).await;
        let head = format!(
            "POST {path} HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {}\r\nContent-Length: \
             {}\r\nExpect: 100-continue\r\n\r\n",
            token["token"].as_str().unwrap(),
            body.len()
        );
        assert!(
            wire.ask(&head).await.contains("100 Continue"),
            "the token was accepted"
        );
        root.delete(&format!("/v1/tokens/{}", token["id"].as_str().unwrap()))
            .await;
        assert!(wire.ask(body).await.starts_with("HTTP/1.1 401"), "{path}");
    }
}

#[tokio::test]
async fn a_new_scope_or_agent_of_an_old_name_shows_nothing_of_the_old_one() {
    let (_sidecar, root) = plane(&Upstream::start().await).await;
    let theirs = json!({ "id": "acme" });
    root.post("/v1/orgs", theirs.clone()).await;
    root.delete(
        &root
            .create(
                CREDENTIALS,
                credential("org", "inherit", KEY, json!({ "scope_id": "acme" })),
            )
            .await,
    )
    .await;
    root.delete("/v1/orgs/acme").await;
    root.post("/v1/orgs", theirs).await;
    let admin = json!({ "name": "t", "role": "org_admin", "scope": "org", "scope_id": "acme" });
    let admin = root.as_new_token("/v1/tokens", admin).await;
    let actions: Vec<_> = admin
        .items("/v1/changes")
        .await
        .iter()
        .map(|change| change["action"].clone())
        .collect();
    assert_eq!(actions, ["token.created", "org.created"]);

    // The embedded sidecar's file and requests are those of the agent in its own workspace.
    assert_eq!(
        root.items("/v1/agents/default/routing-rules").await.len(),
        1
    );
    root.delete("/v1/agents/default").await;
    admin
        .post(
            "/v1/workspaces",
            json!({ "id": "research", "org_id": "acme" }),
        )
        .await;
    admin
        .post(
            "/v1/agents",
            json!({ "id": "default", "workspace_id": "research" }),
        )
        .await;
    assert!(
        admin
            .items("/v1/agents/default/routing-rules")
            .await
            .is_empty()
    );
    assert!(
        admin
            .items(&format!("{CREDENTIALS}/effective?agent_id=default"))
            .await
            .is_empty()
    );
}
