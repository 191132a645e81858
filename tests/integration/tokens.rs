//! client_credentials and token exchange: what is asked, what is cached, and what failures do.

use futures_util::future::join_all;
use http::Response;
use http_body_util::BodyExt;
use serde_json::json;

use crate::support::*;

pub const OWN: &str = "{destination: api.example.com, injectionMethod: client_credentials}";
pub const EXCHANGE: &str = "{destination: api.example.com, injectionMethod: token_exchange}";
pub const WITH_SECRET: &str = "clientId: 'my id', clientSecretFrom: {env: KEY}";

pub fn file(upstream: &Upstream, issuer: &Issuer, rules: &str, provider: &str) -> String {
    file_with(upstream, rules, "")
        + &format!(
            "providers: [{{name: default, issuer: '{}', {provider}}}]\n",
            issuer.url
        )
}

pub async fn start(upstream: &Upstream, rules: &str, provider: &str) -> (Issuer, Server) {
    let issuer = Issuer::start().await;
    let sidecar = Home::with(&file(upstream, &issuer, rules, provider))
        .serve()
        .await;
    (issuer, sidecar)
}

/// Says 401 to the tokens that `rejects`, and otherwise sends the body back.
async fn rejecting(rejects: fn(&str) -> bool) -> Upstream {
    Upstream::answering(tls(HTTP2), move |request| async move {
        let is_rejected = rejects(request.headers()["authorization"].to_str().unwrap());
        let body = request.into_body().collect().await.unwrap().to_bytes();
        Response::builder()
            .status(if is_rejected { 401 } else { 200 })
            .body(full(body))
            .unwrap()
    })
    .await
}

#[tokio::test]
async fn five_hundred_cold_requests_make_one_token_request_with_the_agents_svid() {
    let upstream = Upstream::start().await;
    let rule = "{destination: api.example.com, injectionMethod: client_credentials, \
                scopes: [a, b], audience: aud, resource: 'https://r'}";
    let (issuer, sidecar) = start(&upstream, rule, "").await;
    let senders = join_all((0..5).map(|_| sidecar.http2())).await;
    let requests = (0..500).map(|index| {
        senders[index % 5]
            .clone()
            .send_request(http::Request::get(API).body(full("")).unwrap())
    });
    assert!(
        in_time(join_all(requests))
            .await
            .into_iter()
            .all(|response| response.unwrap().status() == 200)
    );
    assert!(
        upstream
            .seen()
            .iter()
            .all(|request| request.headers["authorization"] == "Bearer access-1")
    );

    let [form] = &issuer.forms()[..] else {
        panic!("{:?}", issuer.forms())
    };
    assert_eq!(
        [&form["scope"], &form["audience"], &form["resource"]],
        ["a b", "aud", "https://r"]
    );
    assert!(
        form["client_assertion_type"].ends_with(":jwt-spiffe") && !form.contains_key("client_id")
    );
    let svid = claims_of(&form["client_assertion"]);
    assert_eq!(
        (&svid["sub"], &svid["aud"]),
        (
            &json!("spiffe://credlane.local/agent/default"),
            &json!([issuer.url])
        )
    );
}

#[tokio::test]
async fn a_hundred_users_on_one_connection_each_get_their_own_token() {
    let upstream = Upstream::start().await;
    let (issuer, sidecar) = start(&upstream, EXCHANGE, WITH_SECRET).await;
    issuer.script(|form, _| {
        json_reply(
            200,
            json!({ "access_token": format!("acting-for-{}", form["subject_token"]) }),
        )
    });
    let sender = sidecar.http2().await;
    let request = |user: usize| {
        let (name, prefix) = [("authorization", "Bearer "), ("credlane-user-token", "")][user % 2];
        http::Request::get(format!("{API}/{user}"))
            .header(name, format!("{prefix}user-{user}"))
            .body(full(""))
            .unwrap()
    };
    in_time(join_all(
        (0..300).map(|index| sender.clone().send_request(request(index % 100))),
    ))
    .await;
    assert_eq!((upstream.seen().len(), issuer.forms().len()), (300, 100));
    for request in upstream.seen() {
        assert_eq!(
            request.headers["authorization"],
            format!("Bearer acting-for-user-{}", &request.uri.path()[1..])
        );
        assert!(!request.headers.contains_key("credlane-user-token"));
    }
}

#[tokio::test]
async fn the_users_token_is_required_and_never_reaches_the_destination() {
    let upstream = Upstream::start().await;
    let issuer = Issuer::start().await;
    let rule = EXCHANGE.replace('}', ", inject: {header: x-token}}");
    let home =
        Home::with(&(file(&upstream, &issuer, &rule, "") + "identity: {userTokenFile: user}"));
    let sidecar = home.serve().await;
    let as_user = async |token: &str| {
        sidecar
            .client()
            .get(API)
            .bearer_auth(token)
            .send()
            .await
            .unwrap()
    };
    refused(sidecar.get(API).await, 401, "user_token_required").await;
    refused(
        as_user("credlane-placeholder").await,
        401,
        "user_token_required",
    )
    .await;
    refused(
        as_user(&issuer.token_of("u", json!({ "exp": now() - 1 }))).await,
        401,
        "user_token_rejected",
    )
    .await;
    assert!(issuer.forms().is_empty());

    home.write("user", "from-the-file\n");
    for (held, subject) in [
        ("credlane-placeholder", "from-the-file"),
        ("from-the-header", "from-the-header"),
    ] {
        as_user(held).await;
        assert_eq!(issuer.forms().pop().unwrap()["subject_token"], subject);
        assert_eq!(
            (upstream.bearer(), upstream.header("x-token").len()),
            (None, 1)
        );
    }
    issuer.script(|_, _| json_reply(400, json!({ "error": "invalid_request" })));
    refused(as_user("forged").await, 401, "user_token_rejected").await;
}

#[tokio::test]
async fn each_dialect_words_the_exchange_its_own_way() {
    let upstream = Upstream::start().await;
    let rule = EXCHANGE.replace('}', ", scopes: s, audience: a, resource: 'https://r'}");
    for (dialect, expected) in [
        (
            "rfc8693",
            "actor_token actor_token_type audience resource scope subject_token subject_token_type",
        ),
        (
            "keycloak",
            "audience scope subject_token subject_token_type",
        ),
        ("entra", "assertion requested_token_use scope"),
        ("okta", "audience scope subject_token subject_token_type"),
        (
            "auth0",
            "audience requested_token_type scope subject_token subject_token_type",
        ),
        ("zitadel", "audience scope subject_token subject_token_type"),
        (
            "google_sts",
            "audience requested_token_type scope subject_token subject_token_type",
        ),
    ] {
        let client = if dialect == "google_sts" {
            ""
        } else {
            WITH_SECRET
        };
        let (issuer, sidecar) =
            start(&upstream, &rule, &format!("dialect: {dialect}, {client}")).await;
        assert_eq!(
            sidecar
                .client()
                .get(API)
                .bearer_auth("user")
                .send()
                .await
                .unwrap()
                .status(),
            200
        );
        let mut form = issuer.forms().pop().unwrap();
        assert_eq!(
            form.remove("grant_type").unwrap().ends_with("jwt-bearer"),
            dialect == "entra"
        );
        let basic = form.remove("Authorization").map(|value| {
            base64::Engine::decode(&base64::prelude::BASE64_STANDARD, &value[6..]).unwrap()
        });
        assert_eq!(
            basic,
            (dialect != "google_sts").then(|| format!("my%20id:{KEY}").into_bytes())
        );
        let mut names: Vec<_> = form.into_keys().collect();
        names.sort();
        assert_eq!(names.join(" "), expected, "{dialect}");
    }
}

#[tokio::test]
async fn token_replies_are_read_as_real_servers_send_them() {
    const CASES: [(u16, &str, Result<(), &str>); 14] = [
        (
            200,
            "access_token=the-token&token_type=bearer&scope=a%2Cb",
            Ok(()),
        ),
        (
            200,
            r#"{"access_token":"the-token","expires_in":"3600"}"#,
            Ok(()),
        ),
        (
            200,
            r#"{"access_token":"the-token","expires_in":null,"token_type":"user","error":null}"#,
            Ok(()),
        ),
        (
            200,
            r#"{"access_token":"the-token","expires_in":1e300}"#,
            Ok(()),
        ),
        (
            200,
            r#"{"ok":true,"access_token":"the-bots","authed_user":{"access_token":"the-token"}}"#,
            Ok(()),
        ),
        (
            200,
            r#"{"error":"bad_verification_code"}"#,
            Err("bad_verification_code"),
        ),
        (
            200,
            r#"{"ok":false,"error":"invalid_code"}"#,
            Err("invalid_code"),
        ),
        (
            200,
            r#"{"access_token":"the-token","token_type":"N_A"}"#,
            Err("bearer"),
        ),
        (
            200,
            r#"{"access_token":"the-token","expires_in":-5}"#,
            Err("expired"),
        ),
        (
            200,
            r#"{"access_token":"a\r\nX-Evil: 1"}"#,
            Err("no usable access_token"),
        ),
        (
            401,
            r#"{"error":"invalid_client","error_description":"sk-marker-7f3a9c1e5b2d8046"}"#,
            Err("invalid_client"),
        ),
        (
            400,
            r#"{"error":"sk-marker-7f3a9c1e5b2d8046"}"#,
            Err("no error code"),
        ),
        (
            200,
            "access_token=garbled%FF",
            Err("no usable access_token"),
        ),
        (307, "", Err("307")),
    ];
    let upstream = Upstream::start().await;
    let (issuer, sidecar) = start(&upstream, EXCHANGE, WITH_SECRET).await;
    issuer.script(|_, number| {
        Response::builder()
            .status(CASES[number - 1].0)
            .header("location", "/token")
            .body(full(CASES[number - 1].1))
            .unwrap()
    });
    for (index, (_, body, expected)) in CASES.into_iter().enumerate() {
        let response = sidecar
            .client()
            .get(API)
            .bearer_auth(format!("user-{index}"))
            .send()
            .await
            .unwrap();
        match expected {
            Ok(()) => assert_eq!(
                (response.status().as_u16(), upstream.bearer().unwrap()),
                (200, "the-token".to_owned()),
                "{body}"
            ),
            Err(reason) => {
                assert!(
                    refused(response, 502, "token_request_failed")
                        .await
                        .contains(reason),
                    "{body}"
                )
            }
        }
    }
    assert_eq!(issuer.forms().len(), CASES.len());
}

#[tokio::test]
async fn a_busy_agent_does_not_wait_for_a_renewal() {
    let upstream = Upstream::start().await;
    let renewals = std::sync::Arc::new(parking_lot::Mutex::new(Vec::new()));
    let (issuer, sidecar) = start(&upstream, &OWN.replace('}', ", ttl: 12s}"), "").await;
    let held = renewals.clone();
    issuer.script(move |_, number| match (number, piped()) {
        (1, _) => json_reply(200, json!({ "access_token": "first-token" })),
        (_, (sender, body)) => {
            held.lock().push(sender);
            Response::new(body)
        }
    });
    let client = sidecar.client();
    // Had a request waited for the renewal, which hangs, this would never end.
    eventually(async || {
        client.get(API).send().await.unwrap().status() == 200 && !renewals.lock().is_empty()
    })
    .await;
    assert_eq!(upstream.bearer().unwrap(), "first-token");
    let renewal = renewals.lock().pop().unwrap();
    renewal
        .send(data(r#"{"access_token":"second-token"}"#))
        .await
        .unwrap();
    drop(renewal);
    eventually(async || {
        client.get(API).send().await.is_ok() && upstream.bearer().unwrap() == "second-token"
    })
    .await;
    assert_eq!(issuer.forms().len(), 2);
}

#[tokio::test]
async fn a_token_ends_with_its_own_life_or_the_subjects_and_is_not_sent_stale() {
    let upstream = Upstream::start().await;
    for by_subject in [false, true] {
        let (issuer, sidecar) = start(&upstream, EXCHANGE, "").await;
        issuer.script(move |_, number| {
            json_reply(
                if number == 1 { 200 } else { 503 },
                json!({
                    "access_token": "brief-token",
                    "expires_in": if by_subject { 3600 } else { 2 },
                }),
            )
        });
        let user = issuer.token_of(
            "u",
            json!({ "exp": now() + if by_subject { 5 } else { 600 } }),
        );
        let call = async || {
            sidecar
                .client()
                .get(API)
                .bearer_auth(&user)
                .send()
                .await
                .unwrap()
                .status()
        };
        assert_eq!(call().await, 200);
        eventually(async || call().await == 502).await;
    }
}

#[tokio::test]
async fn a_failing_server_is_neither_hammered_nor_given_up_on() {
    let upstream = Upstream::start().await;
    let (issuer, sidecar) = start(&upstream, EXCHANGE, "").await;
    let client = sidecar.client();
    issuer.script(|_, number| {
        json_reply(
            if number < 3 { 500 } else { 200 },
            json!({ "access_token": "at-last" }),
        )
    });
    eventually(async || {
        client
            .get(API)
            .bearer_auth("user")
            .send()
            .await
            .unwrap()
            .status()
            == 200
    })
    .await;
    assert_eq!(issuer.forms().len(), 3);

    issuer.script(|_, _| {
        Response::builder()
            .status(429)
            .header("retry-after", "3600")
            .body(full(""))
            .unwrap()
    });
    for user in 0..20 {
        refused(
            client
                .get(API)
                .bearer_auth(format!("user-{user}"))
                .send()
                .await
                .unwrap(),
            502,
            "token_request_failed",
        )
        .await;
        tokio::time::sleep(std::time::Duration::from_millis(60)).await;
    }
    assert_eq!(issuer.forms().len(), 4);
}

#[tokio::test]
async fn a_401_brings_a_fresh_token_and_one_replay_of_a_small_body() {
    let upstream =
        rejecting(|token| ["1", "2", "3"].contains(&&token["Bearer access-".len()..])).await;
    let chunked = reqwest::Body::wrap_stream(futures_util::stream::iter(
        ["sm", "all"].map(Ok::<_, std::io::Error>),
    ));
    let (issuer, sidecar) = start(&upstream, OWN, "").await;
    let post =
        async |body: reqwest::Body| sidecar.client().post(API).body(body).send().await.unwrap();

    assert_eq!(
        (
            post(vec![0; 100_000].into()).await.status().as_u16(),
            upstream.seen().len()
        ),
        (401, 1),
        "too large to have been kept"
    );
    assert_eq!(
        (
            post("small".into()).await.status().as_u16(),
            upstream.seen().len()
        ),
        (401, 3),
        "replayed once, and no more"
    );
    let response = post(chunked).await;
    assert_eq!(
        (response.status().as_u16(), response.text().await.unwrap()),
        (200, "small".to_owned())
    );
    assert_eq!(issuer.forms().len(), 4);
}

#[tokio::test]
async fn a_server_that_always_says_401_causes_no_storm() {
    let upstream = rejecting(|_| true).await;
    let (issuer, sidecar) = start(&upstream, OWN, "").await;
    let client = sidecar.client();
    for _ in 0..50 {
        assert_eq!(client.get(API).send().await.unwrap().status(), 401);
    }
    assert!(
        (4..=7).contains(&issuer.forms().len()),
        "{}",
        issuer.forms().len()
    );
}

#[tokio::test]
async fn tokens_got_with_an_old_client_secret_are_dropped() {
    let upstream = Upstream::start().await;
    let issuer = Issuer::start().await;
    issuer.script(|form, _| {
        json_reply(
            200,
            json!({ "access_token": format!("by-{}", form["client_secret"]) }),
        )
    });
    let home = Home::with(&file(
        &upstream,
        &issuer,
        OWN,
        "clientId: c, clientAuth: client_secret_post, clientSecretFrom: {file: secret}",
    ));
    home.write("secret", "old-secret");
    let sidecar = home.serve().await;
    sidecar.get(API).await;
    home.write("secret", "new-secret\n");
    eventually(async || {
        sidecar.get(API).await.status() == 200 && upstream.bearer().unwrap() == "by-new-secret"
    })
    .await;
    assert_eq!(issuer.forms().len(), 2);
}

#[tokio::test]
async fn an_svid_file_survives_being_rewritten_and_goes_only_to_its_audience() {
    let upstream = Upstream::start().await;
    let issuer = Issuer::start().await;
    let home =
        Home::with(&(file(&upstream, &issuer, EXCHANGE, "") + "identity: {jwtSvidFile: svid}"));
    let sidecar = home.serve().await;
    let svid = issuer.token_of("spiffe://x/agent/a", json!({ "aud": [issuer.url] }));
    for (user, content, status) in [
        ("a", svid.clone(), 200),
        ("b", String::new(), 200),
        ("c", issuer.token_of("spiffe://x/agent/a", json!({})), 502),
    ] {
        home.write("svid", content);
        assert_eq!(
            sidecar
                .client()
                .get(API)
                .bearer_auth(user)
                .send()
                .await
                .unwrap()
                .status(),
            status
        );
        assert_eq!(issuer.forms().pop().unwrap()["actor_token"], svid);
    }
}

#[tokio::test]
async fn with_no_provider_the_destination_names_one_or_the_built_in_one_serves() {
    let issuer = Issuer::start().await;
    for (status, expected) in [(200, Some("access-1")), (404, Some("eyJ")), (503, None)] {
        let metadata = json!({
            "resource": API,
            "authorization_servers": [issuer.url],
            "scopes_supported": ["listed"],
        });
        let upstream = Upstream::answering(tls(HTTP2), move |request| {
            std::future::ready(json_reply(
                if request.uri().path() == "/" {
                    200
                } else {
                    status
                },
                metadata.clone(),
            ))
        })
        .await;
        let rules = format!("{OWN}, {}", EXCHANGE.replace("api.", "other."));
        let sidecar = Home::with(&file_with(
            &upstream,
            &rules,
            &format!("allow: ['{}']", issuer.url),
        ))
        .serve()
        .await;
        let response = sidecar.get(API).await;
        match expected {
            Some(start) => assert!(upstream.bearer().unwrap().starts_with(start)),
            None => drop(refused(response, 502, "token_request_failed").await),
        }
        refused(
            sidecar
                .client()
                .get("https://other.example.com")
                .bearer_auth("user")
                .send()
                .await
                .unwrap(),
            401,
            "user_token_rejected",
        )
        .await;
    }
    let [form] = &issuer.forms()[..] else {
        panic!("a user's token followed discovery")
    };
    assert_eq!([&form["resource"], &form["scope"]], [API, "listed"]);
}

#[tokio::test]
async fn a_discovered_server_needs_allowing_and_is_shown_only_an_svid_made_for_it() {
    let issuer = Issuer::start().await;
    let metadata = json!({ "resource": API, "authorization_servers": [issuer.url] });
    let upstream = Upstream::answering(tls(HTTP2), move |_| {
        std::future::ready(json_reply(200, metadata.clone()))
    })
    .await;
    let unlisted = Home::with(&file_with(&upstream, OWN, "")).serve().await;
    refused(unlisted.get(API).await, 502, "token_request_failed").await;
    assert_eq!(issuer.server.connections(), 0);

    let sidecar = Home::with(&file_with(
        &upstream,
        OWN,
        &format!("allow: ['{}']", issuer.url),
    ))
    .serve()
    .await;
    sidecar
        .client()
        .get(API)
        .bearer_auth("a-users-token")
        .send()
        .await
        .unwrap();
    let form = issuer.forms().pop().unwrap();
    assert_eq!(
        claims_of(&form["client_assertion"])["aud"],
        json!([issuer.url])
    );
    let mut names: Vec<_> = form.into_keys().collect();
    names.sort();
    assert_eq!(
        names,
        [
            "client_assertion",
            "client_assertion_type",
            "grant_type",
            "resource"
        ]
    );
}

#[tokio::test]
async fn with_no_workload_api_nothing_stands_in_for_an_x509_svid() {
    let upstream = Upstream::start().await;
    let (issuer, sidecar) = start(&upstream, OWN, "clientAuth: spiffe_x509").await;
    let detail = refused(sidecar.get(API).await, 502, "token_request_failed").await;
    assert!(detail.contains("needs `identity.workloadApi`"), "{detail}");
    assert!(issuer.forms().is_empty() && upstream.seen().is_empty());
}

#[tokio::test]
async fn slacks_200_to_a_dead_token_brings_a_new_one() {
    let upstream = Upstream::answering(tls(HTTP2), async |request| {
        let mut reply = Response::builder();
        if request.headers()["authorization"] == "Bearer access-1" {
            reply = reply.header("x-slack-failure", "token_revoked");
        }
        reply.body(full("")).unwrap()
    })
    .await;
    let (_issuer, sidecar) = start(&upstream, OWN, "").await;
    assert!(
        !sidecar
            .get(API)
            .await
            .headers()
            .contains_key("x-slack-failure")
    );
    assert_eq!(upstream.bearer().unwrap(), "access-2");
}
