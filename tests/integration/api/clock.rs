//! A system clock that steps back, or jumps ahead.

use serde_json::{Value, json};

use super::remote::remote;
use super::sso::{get, send, settings, sign_in, start};
use super::*;

const DAY: i64 = 24 * 60 * 60;
const GRANTS: &str = "/v1/agents/scout/delegations";

async fn control_in(home: &Home) -> (Server, Api) {
    let control = Server::start(home, home.command(&["control"])).await;
    let api = control.api();
    (control, api)
}

/// With the agent `scout`, and single sign-on.
async fn world() -> (Server, Api, Issuer) {
    let (control, api) = control_in(&Home::empty().with_own_clock().on_test_database().await).await;
    let issuer = Issuer::start().await;
    for (path, body) in [
        ("orgs", json!({ "id": "default" })),
        (
            "workspaces",
            json!({ "id": "default", "org_id": "default" }),
        ),
        (
            "agents",
            json!({ "id": "scout", "workspace_id": "default" }),
        ),
        (
            "trusted-issuers",
            json!({ "org_id": "default", "issuer": issuer.url, "audiences": ["a"] }),
        ),
    ] {
        api.post(&format!("/v1/{path}"), body).await;
    }
    api.expect(200, "PUT", "/v1/sso", settings(&issuer, json!({})))
        .await;
    (control, api, issuer)
}

async fn session(api: &Api, issuer: &Issuer) -> (String, String) {
    let visit = sign_in(api, issuer, json!({ "groups": ["admins"] })).await;
    visit.session.unwrap()
}

async fn is_signed_in(api: &Api, (home, cookie): &(String, String)) -> bool {
    let page = format!("{}{home}/orgs/default", api.base);
    send(get(&page, cookie)).await.status == 200
}

async fn token(api: &Api, seconds: u64) -> String {
    let body = json!({ "name": "t", "role": "root", "expires_in": seconds });
    api.as_new_token("/v1/tokens", body).await.token
}

async fn works(api: &Api, token: &str) -> bool {
    api.with_token(token)
        .call("GET", "/v1/orgs", Value::Null)
        .await
        .0
        == 200
}

#[tokio::test]
async fn what_has_ended_stays_ended_when_the_clock_steps_back() {
    let (mut control, api, issuer) = world().await;
    let home = control.home.clone();
    let session = session(&api, &issuer).await;
    assert!(is_signed_in(&api, &session).await);
    api.delete("/v1/sso").await;
    let soon = std::time::SystemTime::now() + std::time::Duration::from_secs(2);
    let soon = humantime::format_rfc3339_millis(soon).to_string();
    let grant = json!({ "issuer": issuer.url, "subject": "u", "service": "s", "expires_at": soon });
    api.post(GRANTS, grant).await;
    let expired = token(&api, 2).await;
    eventually(async || !works(&api, &expired).await).await;

    let check = async |api: &Api| {
        assert!(!is_signed_in(api, &session).await);
        assert!(!works(api, &expired).await);
        assert_eq!(api.items(GRANTS).await[0]["status"], "expired");
        assert!(works(api, &token(api, 50).await).await);
    };
    for seconds in [-60, -400 * DAY] {
        home.shift_clock(seconds);
        check(&api).await;
    }
    control.stop().await;
    let (mut control, api) = control_in(&home).await;
    check(&api).await;

    // Once the clock has stayed there, credlane follows it.
    control.stop().await;
    home.execute("UPDATE clock SET claimed_for = 5 * 60 * 1000")
        .await;
    let (_control, api) = control_in(&home).await;
    eventually(async || {
        let made = api
            .post("/v1/tokens", json!({ "name": "t", "role": "root" }))
            .await;
        let made_at = humantime::parse_rfc3339(made["created_at"].as_str().unwrap()).unwrap();
        made_at
            .elapsed()
            .is_ok_and(|age| age.as_secs() > 399 * DAY as u64)
    })
    .await;
    check(&api).await;
    assert_eq!(api.items("/v1/changes?q=set_back").await.len(), 1);
}

#[tokio::test]
async fn signing_out_does_not_depend_on_the_clock() {
    let (control, api, issuer) = world().await;
    let session = session(&api, &issuer).await;
    // The session only seems to have expired already.
    control.home.shift_clock(DAY);
    api.delete("/v1/sso").await;
    control.home.shift_clock(0);
    assert!(!is_signed_in(&api, &session).await);
}

#[tokio::test]
async fn a_jump_ahead_deletes_nothing_until_it_has_lasted() {
    let (mut control, api, issuer) = world().await;
    let home = control.home.clone();
    let session = session(&api, &issuer).await;
    let brief = token(&api, 3600).await;
    api.post(
        GRANTS,
        json!({ "issuer": issuer.url, "subject": "u", "service": "s" }),
    )
    .await;
    api.post("/v1/sign-in-links", json!({})).await;
    let counts = async || [home.count("records").await, home.count("changes").await];
    let before = counts().await;
    // The sweeper has come by once it has deleted a row that is long due.
    let sweep = async || {
        home.execute(
            "INSERT INTO records VALUES ('due', 'due', '', '', '', '', '', '', '', '', '2000')",
        )
        .await;
        eventually(async || home.count("records WHERE kind = 'due'").await == 0).await;
    };

    home.shift_clock(500 * DAY);
    assert!(!works(&api, &brief).await);
    sweep().await;
    assert_eq!(counts().await, before);
    control.stop().await;
    let (mut control, api) = control_in(&home).await;
    sweep().await;
    assert_eq!(counts().await, before);
    home.shift_clock(0);
    assert!(works(&api, &brief).await && is_signed_in(&api, &session).await);

    home.shift_clock(500 * DAY);
    control.stop().await;
    home.execute("UPDATE clock SET claimed_for = 60 * 60 * 1000")
        .await;
    let _control = control_in(&home).await;
    eventually(async || home.count("changes").await == 0).await;
}

#[tokio::test]
async fn a_sidecar_gets_its_feed_back_after_a_jump_ahead() {
    let upstream = Upstream::start().await;
    let (control, api, _issuer) = world().await;
    api.post(CREDENTIALS, credential("org", "inherit", KEY, json!({})))
        .await;
    let maker = api.with_token(&token(&api, 3600).await);
    let rule = "{destination: api.example.com, credentialRef: stored}";
    let (sidecar, _) = remote(&maker, &file_with(&upstream, rule, "")).await;
    let client = sidecar.client();
    for (seconds, expected) in [(500 * DAY, "not_ready"), (0, KEY)] {
        control.home.shift_clock(seconds);
        eventually(async || sent(&client, &upstream, API).await == expected).await;
    }
}

#[tokio::test]
async fn a_started_sign_in_expires() {
    let (control, api, issuer) = world().await;
    issuer.state.lock().id_token = json!({ "groups": ["admins"], "exp": now() + 3600 });
    for (minutes, is_admitted) in [(11, false), (9, true)] {
        control.home.shift_clock(0);
        let (callback, cookie) = start(&api).await;
        control.home.shift_clock(minutes * 60);
        let visit = send(get(&callback, &cookie)).await;
        assert_eq!(visit.session.is_some(), is_admitted, "{}", visit.page);
        assert_eq!(issuer.forms().len(), usize::from(is_admitted));
    }
}

#[tokio::test]
async fn a_sign_out_holds_though_the_session_only_seemed_to_have_ended() {
    let (control, api, issuer) = world().await;
    let session = session(&api, &issuer).await;
    control.home.shift_clock(500 * DAY);
    eventually(async || !is_signed_in(&api, &session).await).await;
    let (home, cookie) = &session;
    let client = plain_client().build().unwrap();
    let signing_out = client.post(format!("{}{home}/sign-out", api.base));
    assert_eq!(send(signing_out.header("cookie", cookie)).await.status, 303);

    control.home.shift_clock(0);
    assert_eq!(
        control.home.count("records WHERE kind = 'session'").await,
        0
    );
    assert!(!is_signed_in(&api, &session).await);
}
