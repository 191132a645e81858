//! The built-in token service, and the grants that it needs.

use std::collections::BTreeSet;

use base64::prelude::*;
use http_body_util::BodyExt;
use serde_json::{Value, json};

use super::*;

const GRANTS: &str = "/v1/agents/default/delegations";
const RULES: &str = "{destination: api.example.com, injectionMethod: token_exchange, scopes: \
                     [read], paths: [/]}, {destination: api.example.com, injectionMethod: \
                     token_exchange, scopes: [read, write]}, {destination: other.example.com, \
                     injectionMethod: token_exchange}";

pub struct World {
    pub upstream: Upstream,
    pub issuer: Issuer,
    pub sidecar: Server,
    pub api: Api,
}

impl World {
    async fn start() -> Self {
        Self::with(Upstream::start().await, json!({})).await
    }

    /// `settings` are laid over the trusted issuer's.
    pub async fn with(upstream: Upstream, settings: Value) -> Self {
        let issuer = Issuer::start().await;
        let (sidecar, api) = plane_with(&upstream, RULES).await;
        let usual = json!({
            "org_id": "default",
            "issuer": issuer.url,
            "audiences": ["agents"],
            "client_id": "credlane",
        });
        api.post("/v1/trusted-issuers", overlaid(usual, &settings))
            .await;
        Self {
            upstream,
            issuer,
            sidecar,
            api,
        }
    }

    async fn grant(&self, more: Value) -> String {
        let usual = json!({
            "issuer": self.issuer.url,
            "subject": "user-1",
            "service": "api.example.com",
            "scopes": ["read"],
        });
        self.api.create(GRANTS, overlaid(usual, &more)).await
    }

    pub async fn call(&self, url: &str, token: &str) -> reqwest::Response {
        self.sidecar
            .client()
            .get(url)
            .bearer_auth(token)
            .send()
            .await
            .unwrap()
    }

    pub async fn link_for(&self, url: &str, token: &str) -> String {
        let problem: Value = self.call(url, token).await.json().await.unwrap();
        assert_eq!(problem["code"], "delegation_required");
        problem["approval_url"].as_str().unwrap().to_owned()
    }

    async fn third_party(&self, destination: &str) -> Issuer {
        self.third_party_with(json!({ "destinations": [destination] }))
            .await
    }

    pub async fn third_party_with(&self, more: Value) -> Issuer {
        let party = Issuer::start().await;
        let setting = json!({
            "org_id": "default", "name": "chat", "client_id": "c",
            "client_secret": "party-secret", "scopes": ["a", "b"], "scope_separator": ",",
            "authorization_endpoint": format!("{}/authorize", party.url),
            "token_endpoint": format!("{}/token", party.url),
        });
        self.api
            .post("/v1/third-parties", overlaid(setting, &more))
            .await;
        party
    }

    /// Approves, and signs in at the third party. Returns the scopes that it was asked for.
    async fn connect(&self, url: &str, token: &str) -> String {
        self.connect_asking(url, token).await["scope"].clone()
    }

    pub async fn connect_asking(&self, url: &str, token: &str) -> Form {
        let mut browser = Browser::default();
        let page = browser
            .decide(&self.link_for(url, token).await, "approve")
            .await;
        let onward = between(&page, "id=\"continue\" href=\"").replace("&amp;", "&");
        assert!(
            browser
                .send(onward.clone(), None)
                .await
                .1
                .contains("Approved")
        );
        query_of(&onward)
    }

    async fn svid_of(&self, agent: &str, audience: &str) -> String {
        let sidecar = self
            .api
            .as_new_token(
                &format!("/v1/agents/{agent}/tokens"),
                json!({ "name": "t" }),
            )
            .await;
        sidecar
            .expect(
                200,
                "POST",
                "/v1/sidecar/issue",
                json!({ "svid": { "audience": audience } }),
            )
            .await["secret"]
            .as_str()
            .unwrap()
            .to_owned()
    }
}

/// Keeps one cookie, and follows redirects.
#[derive(Default)]
pub struct Browser(String);

impl Browser {
    pub async fn send(&mut self, mut url: String, mut form: Option<String>) -> (u16, String) {
        loop {
            let client = plain_client().build().unwrap();
            let request = form
                .take()
                .map_or(client.get(&url), |form| client.post(&url).body(form));
            let response = request.header("cookie", &self.0).send().await.unwrap();
            let header = |name| {
                response
                    .headers()
                    .get(name)
                    .map(|value| value.to_str().unwrap().to_owned())
            };
            self.0 = header("set-cookie").map_or(self.0.clone(), |line| {
                line.split(';').next().unwrap().to_owned()
            });
            match header("location") {
                Some(next) => url = next,
                None => return (response.status().as_u16(), response.text().await.unwrap()),
            }
        }
    }

    pub async fn decide(&mut self, link: &str, decision: &str) -> String {
        let (status, page) = self.send(link.to_owned(), None).await;
        assert_eq!(status, 200, "{page}");
        let csrf = between(&page, "name=\"csrf\" value=\"");
        self.send(
            link.to_owned(),
            Some(format!("csrf={csrf}&decision={decision}&days=1")),
        )
        .await
        .1
    }
}

#[tokio::test]
async fn a_grant_gives_a_composite_token_until_it_is_revoked() {
    let world = World::start().await;
    let token = world.issuer.token_of("user-1", json!({}));
    let grant = world.grant(json!({})).await;
    assert_eq!(world.call(API, &token).await.status(), 200);
    let claims = claims_of(&world.upstream.bearer().unwrap());
    assert_eq!(
        [
            &claims["sub"],
            &claims["act"]["sub"],
            &claims["aud"],
            &claims["scope"]
        ],
        [
            "user-1",
            "spiffe://credlane.local/agent/default",
            API,
            "read"
        ]
    );
    let line = world.sidecar.audit(1).await.remove(0);
    assert_eq!(
        [&line["user"], &line["user_issuer"], &line["agent"]],
        ["user-1", &world.issuer.url, "default"]
    );

    refused(
        world.call(&format!("{API}/wider"), &token).await,
        403,
        "delegation_required",
    )
    .await;
    refused(
        world.call("https://other.example.com", &token).await,
        403,
        "delegation_required",
    )
    .await;
    refused(
        world
            .call(API, &world.issuer.token_of("user-2", json!({})))
            .await,
        403,
        "delegation_required",
    )
    .await;
    world.api.delete(&grant).await;
    refused(world.call(API, &token).await, 403, "delegation_required").await;

    let soon = humantime::format_rfc3339_seconds(
        std::time::SystemTime::now() + std::time::Duration::from_secs(4),
    );
    world.grant(json!({ "expires_at": soon.to_string() })).await;
    eventually(async || world.call(API, &token).await.status() == 403).await;
    assert_eq!(world.api.items(GRANTS).await[0]["status"], "expired");
}

#[tokio::test]
async fn a_stream_outlives_a_wider_grant_and_ends_with_its_own_or_with_the_issuers_trust() {
    let world = World::start().await;
    world.grant(json!({})).await;
    let others = world.grant(json!({ "subject": "user-2" })).await;
    let tokens = ["user-1", "user-2"].map(|user| world.issuer.token_of(user, json!({})));
    let open = |token| {
        world.sidecar.open_stream(
            http::Request::post(API).header("authorization", format!("Bearer {token}")),
        )
    };
    let (sender, mut ours) = open(&tokens[0]).await;
    let (_sender, mut theirs) = open(&tokens[1]).await;

    world.grant(json!({ "scopes": ["read", "write"] })).await;
    world.api.delete(&others).await;
    assert!(in_time(theirs.frame()).await.unwrap().is_err());
    assert_eq!(
        world.sidecar.audit(1).await[0]["error"],
        "delegation_required"
    );
    sender.send(data("open\n")).await.unwrap();
    assert!(in_time(ours.frame()).await.unwrap().is_ok());

    let trusted = world.api.items("/v1/trusted-issuers").await.remove(0);
    world
        .api
        .delete(&format!(
            "/v1/trusted-issuers/{}",
            trusted["id"].as_str().unwrap()
        ))
        .await;
    assert!(in_time(ours.frame()).await.unwrap().is_err());
}

/// A sidecar that missed the grant would otherwise keep the token that it cached meanwhile.
#[tokio::test]
async fn a_grant_and_its_revocation_leave_the_feed_changed() {
    let world = World::start().await;
    let mut stamps = BTreeSet::new();
    for _ in 0..3 {
        let stamp = world.api.get("/v1/agents/default/policy").await["delegations"].take();
        assert!(stamps.insert(stamp.as_str().unwrap().to_owned()));
        world.api.delete(&world.grant(json!({})).await).await;
    }
}

#[tokio::test]
async fn a_bad_user_token_is_rejected_and_a_new_key_is_fetched() {
    let world = World::start().await;
    let foreign = Issuer::start().await;
    world.grant(json!({})).await;
    let good = world.issuer.token_of("user-1", json!({}));
    let payload = good.split('.').nth(1).unwrap();
    let hmac = jsonwebtoken::encode(
        &Default::default(),
        &claims_of(&good),
        &jsonwebtoken::EncodingKey::from_secret(&[7; 32]).unwrap(),
    )
    .unwrap();
    for token in [
        world.issuer.token_of("user-1", json!({ "exp": now() - 1 })),
        world
            .issuer
            .token_of("user-1", json!({ "nbf": now() + 300 })),
        world
            .issuer
            .token_of("user-1", json!({ "aud": "someone-else" })),
        format!(
            "{}.{payload}.",
            BASE64_URL_SAFE_NO_PAD.encode(r#"{"alg":"none"}"#)
        ),
        hmac,
        foreign.token_of("user-1", json!({})),
        foreign.token_of("user-1", json!({ "iss": world.issuer.url })),
        "opaque".to_owned(),
    ] {
        refused(world.call(API, &token).await, 401, "user_token_rejected").await;
    }
    assert!(world.upstream.seen().is_empty() && foreign.server.connections() == 0);

    world.issuer.rotate_key();
    let renewed = world.issuer.token_of("user-1", json!({}));
    eventually(async || world.call(API, &renewed).await.status() == 200).await;
}

#[tokio::test]
async fn the_token_endpoint_needs_the_granted_agents_own_svid() {
    let world = World::start().await;
    world.grant(json!({})).await;
    world
        .api
        .post(
            "/v1/agents",
            json!({ "id": "another", "workspace_id": "default" }),
        )
        .await;
    let metadata = world
        .api
        .get("/.well-known/oauth-authorization-server")
        .await;
    let issuer = metadata["issuer"].as_str().unwrap();
    let ours = world.svid_of("default", issuer).await;
    let theirs = world.svid_of("another", issuer).await;
    let jwt = "urn:ietf:params:oauth:token-type:jwt";
    let exchange = async |more: Value| {
        let usual = json!({
            "grant_type": "urn:ietf:params:oauth:grant-type:token-exchange",
            "resource": API,
            "scope": "read",
            "subject_token": world.issuer.token_of("user-1", json!({})),
            "subject_token_type": jwt,
            "actor_token": ours,
            "actor_token_type": jwt,
        });
        let request = plain_client()
            .build()
            .unwrap()
            .post(metadata["token_endpoint"].as_str().unwrap());
        request
            .form(&overlaid(usual, &more))
            .send()
            .await
            .unwrap()
            .json::<Value>()
            .await
            .unwrap()
    };
    let granted = exchange(json!({})).await;
    assert_eq!(
        [&granted["token_type"], &granted["issued_token_type"]],
        ["Bearer", "urn:ietf:params:oauth:token-type:access_token"]
    );

    let as_client = json!({
        "client_assertion": theirs,
        "client_assertion_type": "urn:ietf:params:oauth:client-assertion-type:jwt-spiffe"
    });
    for (more, error) in [
        (json!({ "actor_token": theirs }), "invalid_request"),
        (
            json!({ "actor_token": world.svid_of("default", "elsewhere").await }),
            "invalid_request",
        ),
        (
            json!({ "actor_token": granted["access_token"] }),
            "invalid_request",
        ),
        (json!({ "scope": "read write" }), "invalid_request"),
        (as_client.clone(), "invalid_client"),
        (json!({ "resource": "" }), "invalid_target"),
        (
            json!({ "grant_type": "password" }),
            "unsupported_grant_type",
        ),
    ] {
        assert_eq!(exchange(more.clone()).await["error"], error, "{more}");
    }
    let own = exchange(overlaid(
        as_client,
        &json!({ "grant_type": "client_credentials", "actor_token": theirs }),
    ))
    .await;
    let claims = claims_of(own["access_token"].as_str().unwrap());
    assert_eq!(
        (&claims["sub"], claims.get("scope")),
        (&json!("spiffe://credlane.local/agent/another"), None)
    );

    world
        .api
        .expect(204, "POST", "/v1/signing-keys/rotate", json!({}))
        .await;
    assert_eq!(
        world.api.get("/v1/spiffe/bundle").await["keys"]
            .as_array()
            .unwrap()
            .len(),
        2
    );
    assert!(
        exchange(json!({})).await["access_token"].is_string(),
        "an SVID outlives a rotation"
    );
    world
        .api
        .expect(
            204,
            "POST",
            "/v1/signing-keys/rotate",
            json!({ "revoke": true }),
        )
        .await;
    assert_eq!(exchange(json!({})).await["error"], "invalid_request");
}

#[tokio::test]
async fn only_the_user_in_their_own_browser_can_approve() {
    let world = World::start().await;
    let token = world.issuer.token_of("user-1", json!({}));
    let link = world.link_for(API, &token).await;
    assert_eq!(
        world.api.items(&format!("{GRANTS}/pending")).await[0]["approval_url"],
        link
    );

    // The agent starts the sign-in, and can neither decide itself nor have the user finish it.
    let started = plain_client()
        .build()
        .unwrap()
        .get(&link)
        .bearer_auth(&token)
        .send()
        .await
        .unwrap();
    let cookie = started.headers()["set-cookie"]
        .to_str()
        .unwrap()
        .split(';')
        .next()
        .unwrap();
    let (status, page) = Browser(cookie.to_owned())
        .send(
            link.clone(),
            Some(format!("csrf={token}&decision=approve&days=1")),
        )
        .await;
    assert!(status == 403 && page.contains("Sign in first"), "{page}");
    assert_eq!(
        Browser::default()
            .send(
                started.headers()["location"].to_str().unwrap().to_owned(),
                None
            )
            .await
            .0,
        403
    );

    world.issuer.state.lock().user = "user-2".to_owned();
    assert_eq!(Browser::default().send(link.clone(), None).await.0, 403);
    world.issuer.state.lock().user = "user-1".to_owned();
    assert!(
        Browser::default()
            .decide(&link, "decline")
            .await
            .contains("Declined")
    );
    assert!(world.api.items(GRANTS).await.is_empty());

    let token = world.issuer.token_of("user-1", json!({ "jti": "another" }));
    assert!(
        Browser::default()
            .decide(&world.link_for(API, &token).await, "approve")
            .await
            .contains("Approved")
    );
    assert_eq!(world.call(API, &token).await.status(), 200);
    assert!(
        world
            .api
            .items(&format!("{GRANTS}/pending"))
            .await
            .is_empty()
    );
}

#[tokio::test]
async fn each_user_gets_their_own_token_at_a_third_party_and_it_is_refreshed() {
    let world = World::start().await;
    let url = "https://other.example.com";
    let party = world.third_party("other.example.com").await;
    // The first token of each is nearly spent, so that it has to be refreshed.
    party.script(|form, _| match form.get("refresh_token") {
        None => json_reply(
            200,
            json!({
                "authed_user": {
                    "access_token": "brief-token",
                    "refresh_token": format!("code-{}", form["code"]),
                    "expires_in": 1,
                },
            }),
        ),
        Some(refresh) => json_reply(
            200,
            json!({
                "access_token": format!("for-{refresh}"),
                "expires_in": 3600,
            }),
        ),
    });

    let tokens = ["user-1", "user-2"].map(|user| world.issuer.token_of(user, json!({})));
    for (user, token) in ["user-1", "user-2"].into_iter().zip(&tokens) {
        world.issuer.state.lock().user = user.to_owned();
        assert_eq!(world.connect(url, token).await, "a,b");
    }
    for (code, token) in tokens.iter().enumerate().cycle().take(4) {
        eventually(async || {
            world.call(url, token).await.status() == 200
                && world.upstream.bearer().unwrap() != "brief-token"
        })
        .await;
        assert_eq!(world.upstream.bearer().unwrap(), format!("for-code-{code}"));
    }

    world
        .api
        .post(
            "/v1/agents",
            json!({ "id": "another", "workspace_id": "default" }),
        )
        .await;
    let another = world
        .api
        .as_new_token("/v1/agents/another/tokens", json!({ "name": "t" }))
        .await;
    let ask = json!({
        "token": { "destination": url, "scopes": [], "user_token": tokens[0], "rejected": false },
    });
    another
        .refuses("POST", "/v1/sidecar/issue", ask, 403, "delegation_required")
        .await;
}

#[tokio::test]
async fn a_narrow_rule_never_gets_a_third_partys_wider_token() {
    let world = World::start().await;
    let _party = world.third_party("api.example.com").await;
    let token = world.issuer.token_of("user-1", json!({}));
    let wider = format!("{API}/wider");
    assert_eq!(world.connect(&wider, &token).await, "read,write");
    assert_eq!(world.connect(API, &token).await, "read");
    for (url, expected) in [(&*wider, "access-of-user-1-1"), (API, "access-of-user-1-2")] {
        eventually(async || world.call(url, &token).await.status() == 200).await;
        assert_eq!(world.upstream.bearer().unwrap(), expected);
    }
}

fn in_seconds(seconds: u64) -> String {
    let time = std::time::SystemTime::now() + std::time::Duration::from_secs(seconds);
    humantime::format_rfc3339_millis(time).to_string()
}

#[tokio::test]
async fn a_short_wide_grant_and_a_long_narrow_one_both_stand_and_a_stream_ends_with_its_own() {
    let world = World::start().await;
    let token = world.issuer.token_of("user-1", json!({}));
    let open = |url: String| {
        world.sidecar.open_stream(
            http::Request::post(url).header("authorization", format!("Bearer {token}")),
        )
    };
    world.grant(json!({})).await;
    let mut narrow = open(API.to_owned()).await;
    world
        .grant(json!({ "scopes": ["read", "write"], "expires_at": in_seconds(8) }))
        .await;
    assert_eq!(world.api.items(GRANTS).await.len(), 2);

    streams::ends(open(format!("{API}/wider")).await).await;
    assert!(streams::is_open(&mut narrow).await);
    assert_eq!(world.call(API, &token).await.status(), 200);
}

#[tokio::test]
async fn a_users_token_goes_with_the_last_live_grant_however_that_ends() {
    let url = "https://other.example.com";
    for ending in [
        "revoked",
        "expired",
        "agent deleted",
        "issuer removed",
        "third party removed",
    ] {
        let world = World::start().await;
        let _party = world.third_party("other.example.com").await;
        let api = &world.api;
        let token = world.issuer.token_of("user-1", json!({}));
        let terms = json!({ "service": "chat", "scopes": ["a", "b"] });
        let first_of = async |list: &str| {
            format!(
                "{list}/{}",
                api.items(list).await[0]["id"].as_str().unwrap()
            )
        };
        world.connect(url, &token).await;
        eventually(async || world.call(url, &token).await.status() == 200).await;
        match ending {
            "revoked" => api.delete(&first_of(GRANTS).await).await,
            "expired" => {
                let approved = first_of(GRANTS).await;
                world
                    .grant(overlaid(
                        terms.clone(),
                        &json!({ "expires_at": in_seconds(3) }),
                    ))
                    .await;
                api.delete(&approved).await;
                eventually(async || api.items(GRANTS).await[0]["status"] == "expired").await;
            }
            "agent deleted" => {
                api.delete("/v1/agents/default").await;
                api.post(
                    "/v1/agents",
                    json!({ "id": "default", "workspace_id": "default" }),
                )
                .await;
            }
            "issuer removed" => {
                api.delete(&first_of("/v1/trusted-issuers").await).await;
                assert!(api.items(GRANTS).await.is_empty());
                let trusted = json!({
                    "org_id": "default",
                    "issuer": world.issuer.url,
                    "audiences": ["agents"],
                });
                api.post("/v1/trusted-issuers", trusted).await;
            }
            _ => {
                api.delete(&first_of("/v1/third-parties").await).await;
                world.third_party("other.example.com").await;
            }
        }
        world.grant(terms).await;
        refused(world.call(url, &token).await, 403, "delegation_required").await;
        let home = &world.sidecar.home;
        eventually(async || home.count("records WHERE kind = 'user_connection'").await == 0).await;
    }
}

#[tokio::test]
async fn one_user_cannot_fill_the_pending_requests_and_an_admin_can_clear_them() {
    let world = World::start().await;
    let sidecar = world
        .api
        .as_new_token("/v1/agents/default/tokens", json!({ "name": "t" }))
        .await;
    let ask = async |user: &str, number: usize| {
        let ask = json!({ "token": {
            "destination": format!("https://{number}.example.com"), "scopes": [], "rejected": false,
            "user_token": world.issuer.token_of(user, json!({})),
        } });
        sidecar.call("POST", "/v1/sidecar/issue", ask).await.1
    };
    for number in 0..20 {
        assert_eq!(ask("user-1", number).await["code"], "delegation_required");
    }
    assert_eq!(ask("user-1", 20).await["code"], "overloaded");
    let link = ask("user-2", 0).await["approval_url"]
        .as_str()
        .unwrap()
        .to_owned();

    world.api.delete(&format!("{GRANTS}/pending")).await;
    assert_eq!(Browser::default().send(link, None).await.0, 404);
    assert_eq!(ask("user-1", 20).await["code"], "delegation_required");
}

#[tokio::test]
async fn what_needs_no_token_takes_no_turn_at_writing_unless_it_is_genuine() {
    let world = World::start().await;
    let token = world.issuer.token_of("user-1", json!({}));
    let link = world.link_for(API, &token).await;
    let sidecar = world
        .api
        .as_new_token("/v1/agents/default/tokens", json!({ "name": "t" }))
        .await;

    let _writer = world.sidecar.home.hold_off_writers().await;
    let base = &world.api.base;
    for (url, form, status) in [
        (
            format!("{base}/oauth/callback?state=made-up&code=1"),
            None,
            400,
        ),
        (format!("{base}/ui/sign-in?code=made-up"), None, 401),
        (format!("{base}/ui/sign-in"), Some("token=made-up"), 401),
        (format!("{base}/delegate/made-up"), None, 404),
        (link.clone(), Some("csrf=made-up&decision=decline"), 403),
    ] {
        let mut browser = Browser("credlane_approval=made-up".to_owned());
        assert_eq!(
            in_time(browser.send(url.clone(), form.map(str::to_owned)))
                .await
                .0,
            status,
            "{url}"
        );
    }
    let again = json!({
        "token": { "destination": API, "scopes": ["read"], "user_token": token, "rejected": false },
    });
    assert_eq!(
        sidecar.call("POST", "/v1/sidecar/issue", again).await.1["approval_url"],
        link
    );
}

#[tokio::test]
async fn an_approval_link_can_be_opened_only_so_often() {
    let world = World::start().await;
    let link = world
        .link_for(API, &world.issuer.token_of("user-1", json!({})))
        .await;
    let client = plain_client().build().unwrap();
    let opened = futures_util::future::join_all((0..30).map(|_| client.get(&link).send())).await;
    let statuses: Vec<_> = opened
        .into_iter()
        .map(|response| response.unwrap().status())
        .collect();
    assert_eq!(
        statuses
            .iter()
            .filter(|status| status.is_redirection())
            .count(),
        20,
        "{statuses:?}"
    );
}

#[tokio::test]
async fn a_token_lasts_five_minutes_at_most_and_never_beyond_the_grant_or_the_users_token() {
    let world = World::start().await;
    let soon = now() + 120;
    let late = now() + 3600;
    for (user, grant_ends, token_ends) in [("a", late, late), ("b", soon, late), ("c", late, soon)]
    {
        let ends = std::time::UNIX_EPOCH + std::time::Duration::from_secs(grant_ends);
        world
            .grant(json!({
                "subject": user,
                "expires_at": humantime::format_rfc3339(ends).to_string(),
            }))
            .await;
        let token = world.issuer.token_of(user, json!({ "exp": token_ends }));
        assert_eq!(world.call(API, &token).await.status(), 200);
        let issued = world.upstream.bearer().unwrap();
        assert_eq!(
            jsonwebtoken::decode_header(&issued).unwrap().alg,
            jsonwebtoken::Algorithm::ES256
        );
        let claims = claims_of(&issued);
        let five_minutes_on = claims["iat"].as_u64().unwrap() + 300;
        assert_eq!(
            claims["exp"],
            five_minutes_on.min(grant_ends).min(token_ends),
            "{user}"
        );
    }
}

#[tokio::test]
async fn a_new_grant_replaces_one_only_if_it_is_as_wide_and_lasts_as_long() {
    let world = World::start().await;
    for (scopes, seconds, standing) in [
        (json!(["read", "write"]), 2000, 1),
        (json!(["read"]), 3000, 2),
        (json!(["read", "write", "admin"]), 1000, 3),
        (json!(["read", "write", "admin"]), 4000, 1),
    ] {
        world
            .grant(json!({ "scopes": scopes, "expires_at": in_seconds(seconds) }))
            .await;
        assert_eq!(
            world.api.items(GRANTS).await.len(),
            standing,
            "{scopes} for {seconds} s"
        );
    }
}

#[tokio::test]
async fn a_third_partys_token_is_stored_encrypted_and_goes_only_to_its_destinations() {
    let world = World::start().await;
    let url = "https://other.example.com";
    let party = world.third_party("other.example.com").await;
    party.script(|_, _| json_reply(200, json!({ "access_token": KEY, "refresh_token": KEY })));
    let token = world.issuer.token_of("user-1", json!({}));
    world.connect(url, &token).await;
    eventually(async || world.call(url, &token).await.status() == 200).await;
    assert_eq!(world.upstream.bearer().unwrap(), KEY);

    let rows = |condition: &str| format!("records WHERE kind = 'user_connection' AND {condition}");
    let in_clear = format!("body || sealed LIKE '%{KEY}%'");
    assert_eq!(world.sidecar.home.count(&rows("sealed <> ''")).await, 1);
    assert_eq!(world.sidecar.home.count(&rows(&in_clear)).await, 0);
    assert!(!world.sidecar.home.holds("state", KEY));

    refused(world.call(API, &token).await, 403, "delegation_required").await;
    world.grant(json!({})).await;
    eventually(async || world.call(API, &token).await.status() == 200).await;
    assert_eq!(claims_of(&world.upstream.bearer().unwrap())["aud"], API);
}
