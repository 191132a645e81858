//! The ways by which a secret could come back, other than in the body of its own reply.

mod sourced;
mod spellings;

use std::sync::Arc;

use http::Response;
use http_body_util::BodyExt;
use parking_lot::Mutex;
use serde_json::json;
use tokio::io::AsyncReadExt;

use crate::support::*;

/// Keeps every `Authorization` that it is sent, and shows them all in each reply.
async fn hoarder() -> Upstream {
    let kept = Arc::new(Mutex::new(String::new()));
    Upstream::answering(tls(HTTP2), move |request| {
        let mut kept = kept.lock();
        if let Some(value) = request.headers().get("authorization") {
            *kept += &format!("{}\n", value.to_str().unwrap());
        }
        std::future::ready(Response::new(full(kept.clone())))
    })
    .await
}

fn masked(secret: &str) -> String {
    format!("Bearer {}\n", "*".repeat(secret.len()))
}

async fn text(request: reqwest::RequestBuilder) -> String {
    request.send().await.unwrap().text().await.unwrap()
}

#[tokio::test]
async fn a_kept_header_is_masked_on_every_path_method_and_rule_of_its_host() {
    let upstream = hoarder().await;
    let rules = "{destination: api.example.com, credentialRef: key, methods: [POST], paths: \
                 [/v1]}, {destination: api.example.com, credentialRef: stored, paths: [/v2], \
                 inject: {header: x-key}}";
    let sidecar = Home::with(&file_with(&upstream, rules, "")).serve().await;
    sidecar
        .api()
        .post(
            CREDENTIALS,
            credential("org", "inherit", "another-secret", json!({})),
        )
        .await;
    let client = sidecar.client();
    assert_eq!(text(client.post(format!("{API}/v1"))).await, masked(KEY));
    for url in [
        "https://api.example.com/v1",
        "https://api.example.com/v2",
        "http://api.example.com/log",
    ] {
        assert_eq!(text(client.get(url)).await, masked(KEY), "{url}");
    }

    // A restart forgets what was sent, and not what is bound to the host.
    let restarted = sidecar.home.serve().await;
    assert_eq!(text(restarted.client().get(API)).await, masked(KEY));
}

#[tokio::test]
async fn a_rotated_or_revoked_value_is_still_masked() {
    let upstream = hoarder().await;
    let rule = "{destination: api.example.com, credentialRef: stored, methods: [POST]}";
    let sidecar = Home::with(&file_with(&upstream, rule, "")).serve().await;
    let api = sidecar.api();
    let client = sidecar.client();
    let path = api
        .create(CREDENTIALS, credential("org", "inherit", KEY, json!({})))
        .await;
    text(client.post(API)).await;
    api.expect(200, "PATCH", &path, json!({ "value": "the-next-value" }))
        .await;
    let both = masked(KEY) + &masked("the-next-value");
    assert_eq!(text(client.post(API)).await, both);
    api.delete(&path).await;
    assert_eq!(text(client.get(API)).await, both);
}

async fn exchanging(upstream: &Upstream) -> (Issuer, Server) {
    let issuer = Issuer::start().await;
    issuer.script(|_, number| {
        json_reply(
            200,
            json!({ "access_token": format!("exchanged-{number:03}") }),
        )
    });
    let rule = "{destination: api.example.com, injectionMethod: token_exchange, paths: [/]}";
    let provider = format!("providers: [{{name: default, issuer: '{}'}}]", issuer.url);
    let sidecar = Home::with(&(file_with(upstream, rule, "") + &provider))
        .serve()
        .await;
    (issuer, sidecar)
}

#[tokio::test]
async fn one_users_token_is_masked_in_the_replies_to_others() {
    let (_issuer, sidecar) = exchanging(&hoarder().await).await;
    let client = sidecar.client();
    for users in 1..=70 {
        let reply = text(client.get(API).bearer_auth(format!("user-{users}"))).await;
        assert_eq!(reply, masked("exchanged-000").repeat(users));
    }
}

#[tokio::test]
async fn a_stream_is_scrubbed_of_a_token_that_was_first_sent_after_it_opened() {
    let upstream = Upstream::start().await;
    let (_issuer, sidecar) = exchanging(&upstream).await;
    let (sender, mut stream) = sidecar
        .open_stream(http::Request::post(format!("{API}/events")))
        .await;
    text(sidecar.client().get(API).bearer_auth("a-user")).await;
    sender
        .send(data(format!("Bearer {}\n", upstream.bearer().unwrap())))
        .await
        .unwrap();
    let event = in_time(stream.frame())
        .await
        .unwrap()
        .unwrap()
        .into_data()
        .unwrap();
    assert_eq!(event, masked("exchanged-001"));
}

/// Masking there would let whoever runs that host test guesses.
#[tokio::test]
async fn a_secret_is_not_looked_for_at_a_host_that_it_never_goes_to() {
    let upstream = Upstream::start().await;
    let rules = format!("{RULE}, {{destination: other.example.com, credentialRef: stored}}");
    let sidecar = Home::with(&file_with(&upstream, &rules, "")).serve().await;
    let elsewhere = json!({ "destinations": ["other.example.com"] });
    sidecar
        .api()
        .post(
            CREDENTIALS,
            credential("org", "inherit", "another-secret", elsewhere),
        )
        .await;
    assert_eq!(
        text(sidecar.client().post("https://other.example.com").body(KEY)).await,
        KEY
    );
}

#[tokio::test]
async fn a_goaway_does_not_carry_its_debug_data_to_the_agent_or_the_log() {
    let upstream = Upstream::speaking(tls(HTTP2), async |mut wire| {
        const SETTINGS: [u8; 9] = [0, 0, 0, 4, 0, 0, 0, 0, 0];
        const HEADERS: u8 = 1;
        let goaway = [
            0,
            0,
            8 + KEY.len() as u8,
            7,
            0,
            0,
            0,
            0,
            0,
            0,
            0,
            0,
            0,
            0,
            0,
            0,
            1,
        ];
        wire.take(24).await;
        wire.send(SETTINGS).await;
        let mut frame = [0; 9];
        while frame[3] != HEADERS {
            wire.0.read_exact(&mut frame).await.unwrap();
            wire.take(usize::from(frame[1]) << 8 | usize::from(frame[2]))
                .await;
        }
        wire.send([&goaway, KEY.as_bytes()].concat()).await;
        wire.rest().await;
    })
    .await;
    let home = Home::with(&file_with(&upstream, RULE, "")).set("CREDLANE_LOG_LEVEL", "trace");
    let mut sidecar = home.serve().await;
    let detail = refused(sidecar.get(API).await, 502, "upstream_unreachable").await;
    assert!(detail.contains("PROTOCOL_ERROR"), "{detail}");
    sidecar.stop().await;
    assert!(!sidecar.log().contains(KEY));
}

#[tokio::test]
async fn a_certificate_does_not_carry_its_names_to_the_agent() {
    let names = rcgen::CertificateParams::new([format!("{KEY}.example.org")]).unwrap();
    let upstream = Upstream::answering(Some(server_tls(&names, &CA, HTTP2)), echo).await;
    let detail = refused(
        sidecar_for(&upstream).await.get(API).await,
        502,
        "upstream_tls",
    )
    .await;
    assert!(!detail.contains("example.org"), "{detail}");
}

#[tokio::test]
async fn metadata_does_not_carry_an_earlier_token_into_a_refusal_or_the_log() {
    let kept = Arc::new(Mutex::new(None));
    let upstream = Upstream::answering(tls(HTTP2), move |request| {
        let sent = request
            .headers()
            .get("authorization")
            .map(|value| value.to_str().unwrap());
        let mut kept = kept.lock();
        std::future::ready(match (sent, &*kept) {
            (Some(sent), _) => {
                *kept = Some(format!("{API}/{}", sent.trim_start_matches("Bearer ")));
                json_reply(401, json!({}))
            }
            (None, Some(issuer)) if request.uri().path().contains("protected-resource") => {
                json_reply(
                    200,
                    json!({ "resource": API, "authorization_servers": [issuer] }),
                )
            }
            _ => json_reply(404, json!({})),
        })
    })
    .await;
    let rule = "{destination: api.example.com, injectionMethod: client_credentials}";
    let sidecar = Home::with(&file_with(&upstream, rule, "")).serve().await;
    let detail = refused(sidecar.get(API).await, 502, "token_request_failed").await;
    assert!(
        detail.contains(&format!("{API}/****")) && !detail.contains("eyJ"),
        "{detail}"
    );
    sidecar.logs("no token").await;
    assert!(!sidecar.log().contains("eyJ"));
}

#[tokio::test]
async fn a_scope_that_quotes_the_token_is_not_shown_to_admins() {
    let upstream = Upstream::answering(tls(HTTP2), async |_| {
        let challenge = format!("Bearer error=\"insufficient_scope\", scope=\"write x-{KEY}\"");
        Response::builder()
            .status(403)
            .header("www-authenticate", challenge)
            .body(full(""))
            .unwrap()
    })
    .await;
    let rule = "{destination: api.example.com, credentialRef: stored}";
    let sidecar = Home::with(&file_with(&upstream, rule, "")).serve().await;
    let oauth = json!({ "kind": "oauth_token" });
    let path = sidecar
        .api()
        .create(CREDENTIALS, credential("org", "inherit", KEY, oauth))
        .await;
    assert_eq!(sidecar.get(API).await.status(), 403);
    assert_eq!(
        sidecar.api().get(&path).await["auth_status"],
        "insufficient_scope"
    );
    assert!(!sidecar.home.holds("state", KEY));
}

#[tokio::test]
async fn the_audit_log_masks_a_known_secret_wherever_the_agent_puts_it() {
    let upstream = Upstream::start().await;
    let rules =
        format!("{RULE}, {{destination: other.example.com, injectionMethod: token_exchange}}");
    let sidecar = Home::with(&file_with(&upstream, &rules, "unmatched: deny"))
        .serve()
        .await;
    let stars = "*".repeat(KEY.len());
    let escaped = KEY.replace('-', "%2d");
    let cases = [
        (
            format!("GET https://api.example.com/a/{KEY}/b"),
            "path",
            json!(format!("/a/{stars}/b")),
        ),
        (
            format!("GET http://example.com/{escaped}"),
            "path",
            json!(format!("/{stars}****")),
        ),
        (
            format!("GET http://{KEY}.example.com/"),
            "host",
            json!(null),
        ),
        (format!("{KEY} http://example.com/"), "method", json!(stars)),
        (
            "GET https://other.example.com/the-users-token".to_owned(),
            "path",
            json!("/***************"),
        ),
    ];
    for (count, (start, field, expected)) in (1..).zip(cases) {
        let request = format!("{start} HTTP/1.1\r\nAuthorization: Bearer the-users-token\r\n\r\n");
        sidecar.wire().await.ask(&request).await;
        assert_eq!(
            sidecar.audit(count).await[count - 1][field],
            expected,
            "{start}"
        );
    }
}

#[tokio::test]
async fn a_secret_of_backslashes_does_not_stall_a_reply_of_them() {
    let upstream = Upstream::start().await;
    let secret = format!("abcd{}x", "\\".repeat(200));
    let sidecar = Home::with(&file_with(&upstream, RULE, ""))
        .set("KEY", &secret)
        .serve()
        .await;
    let near_miss = format!("abcd{}y", "\\".repeat(600));
    assert_eq!(
        in_time(text(sidecar.client().post(API).body(near_miss.clone()))).await,
        near_miss
    );
    let echo = json!(secret).to_string();
    assert_eq!(
        text(sidecar.client().post(API).body(echo)).await,
        format!("\"{}\"", "*".repeat(405))
    );
}

#[tokio::test]
async fn a_certificate_does_not_carry_its_names_to_the_log() {
    let names = rcgen::CertificateParams::new(["its-own-words.example.org".to_owned()]).unwrap();
    let upstream = Upstream::answering(Some(server_tls(&names, &CA, HTTP2)), echo).await;
    let home = Home::with(&file_with(&upstream, RULE, "")).set("CREDLANE_LOG_LEVEL", "trace");
    let mut sidecar = home.serve().await;
    refused(sidecar.get(API).await, 502, "upstream_tls").await;
    let line = sidecar.audit(1).await.remove(0).to_string();
    sidecar.stop().await;
    sidecar.logs("draining").await;
    assert!(!(sidecar.log() + &line).contains("its-own-words"));
}

#[tokio::test]
async fn the_newest_512_tokens_are_remembered_and_a_request_always_has_its_own_masked() {
    let upstream = Upstream::start().await;
    let (_issuer, sidecar) = exchanging(&upstream).await;
    let client = sidecar.client();
    let as_user = |user: usize| client.post(API).bearer_auth(format!("user-{user}"));
    let echoed = async |token: &str| {
        text(client.post(format!("{API}/no-rule")).body(token.to_owned())).await
    };
    let stars = "*".repeat("exchanged-001".len());
    for user in 1..=512 {
        text(as_user(user)).await;
    }
    assert_eq!(echoed("exchanged-001").await, stars);

    text(as_user(513)).await;
    assert_eq!(
        echoed("exchanged-001").await,
        "exchanged-001",
        "the memory has no bound"
    );
    for kept in ["exchanged-033", "exchanged-513"] {
        assert_eq!(echoed(kept).await, stars);
    }
    assert_eq!(text(as_user(1).body("exchanged-001")).await, stars);
}
