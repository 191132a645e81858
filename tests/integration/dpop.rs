//! DPoP for token rules: asked for, demanded, and with nonces on both sides.

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::json;

use crate::support::*;
use crate::tokens::{EXCHANGE, OWN, WITH_SECRET, file, start};

async fn bound(resource: &DpopResource, rule: &str) -> (Issuer, Server) {
    start(
        &resource.server,
        rule,
        &format!("dpop: true, {WITH_SECRET}"),
    )
    .await
}

async fn post(sidecar: &Server, body: String) -> reqwest::Response {
    in_time(sidecar.client().post(API).body(body).send())
        .await
        .unwrap()
}

#[tokio::test]
async fn each_request_has_a_new_proof_by_the_key_that_the_token_was_asked_with() {
    let resource = DpopResource::start("https").await;
    let (issuer, sidecar) = bound(&resource, EXCHANGE).await;
    for client in sidecar.clients() {
        for path in ["/", "/a%20b/c?query=1"] {
            let request = client.put(format!("{API}{path}")).bearer_auth("user");
            let reply = request
                .header("dpop", "the-agents-own")
                .send()
                .await
                .unwrap();
            assert_eq!(reply.status(), 200);
        }
    }
    let [form] = &issuer.forms()[..] else {
        panic!()
    };
    let proof = verified_proof(&form["DPoP"]);
    assert_eq!(proof["htm"], "POST");
    assert_eq!(proof["htu"], format!("{}/token", issuer.url));
    let key = proof["jkt"].as_str().unwrap().to_owned();
    assert_eq!(resource.accepted(), vec![("access-1".to_owned(), key); 4]);
    assert_eq!(resource.server.seen().len(), 4);

    let explained = sidecar.home.run(&["explain", "GET", API]).await.ok();
    assert!(
        explained.contains("authorization: DPoP <secret>"),
        "{explained}"
    );
}

#[tokio::test]
async fn an_echoed_proof_is_masked() {
    let resource = DpopResource::start("https").await;
    let (_issuer, sidecar) = bound(&resource, OWN).await;
    let echoed = sidecar.get(API).await.text().await.unwrap();
    let proof = resource.server.header("dpop").remove(0);
    let (signed, signature) = proof.rsplit_once('.').unwrap();
    assert_eq!(
        echoed,
        format!("{signed}.{}\n", "*".repeat(signature.len()))
    );
}

#[tokio::test]
async fn a_bearer_token_is_refused_where_a_bound_one_was_asked_for() {
    let resource = DpopResource::start("https").await;
    let (issuer, sidecar) = bound(&resource, OWN).await;
    issuer.script(|_, _| {
        json_reply(
            200,
            json!({ "access_token": "loose", "token_type": "Bearer" }),
        )
    });
    let detail = refused(sidecar.get(API).await, 502, "token_request_failed").await;
    assert!(detail.contains("turn DPoP on there"), "{detail}");
    assert_eq!(resource.server.connections(), 0);
}

#[tokio::test]
async fn a_resources_nonce_is_answered_and_kept_and_costs_no_token() {
    let resource = DpopResource::start("https").await;
    let (issuer, sidecar) = bound(&resource, OWN).await;
    // More changes than a 401 may cause token requests, and a body past that retry's limit.
    for round in 0..6 {
        resource.state.lock().nonce = Some(format!("nonce-{round}"));
        for _ in 0..2 {
            let body = "x".repeat(round * 50_000);
            let reply = post(&sidecar, body.clone()).await;
            assert_eq!(reply.status(), 200);
            assert_eq!(
                reply.text().await.unwrap().split_once('\n').unwrap().1,
                body
            );
        }
    }
    assert_eq!(
        (issuer.forms().len(), resource.server.seen().len()),
        (1, 18)
    );
}

#[tokio::test]
async fn a_new_nonce_and_a_new_token_are_both_got_within_one_request() {
    let resource = DpopResource::start("https").await;
    let (_issuer, sidecar) = bound(&resource, OWN).await;
    resource.state.lock().nonce = Some("n".to_owned());
    resource.state.lock().revoked.insert("access-1".to_owned());
    assert_eq!(post(&sidecar, "body".to_owned()).await.status(), 200);
    assert_eq!(resource.accepted()[0].0, "access-2");
}

#[tokio::test]
async fn a_server_that_always_wants_another_nonce_is_given_up_on() {
    let upstream = Upstream::answering(tls(HTTP2), async |_| {
        let reply = http::Response::builder()
            .status(401)
            .header("www-authenticate", r#"DPoP error="use_dpop_nonce""#);
        reply
            .header("dpop-nonce", fastrand::u64(..))
            .body(full(""))
            .unwrap()
    })
    .await;
    let (issuer, sidecar) = start(&upstream, OWN, "dpop: true").await;
    assert_eq!(sidecar.get(API).await.status(), 401);
    assert_eq!((issuer.forms().len(), upstream.seen().len()), (1, 3));

    let (issuer, sidecar) = start(&upstream, OWN, "dpop: true").await;
    issuer.script(|_, number| wanting_nonce(&number.to_string()));
    refused(sidecar.get(API).await, 502, "token_request_failed").await;
    assert_eq!(issuer.forms().len(), 3);
}

fn wanting_nonce(nonce: &str) -> http::Response<Body> {
    let mut reply = json_reply(400, json!({ "error": "use_dpop_nonce" }));
    reply
        .headers_mut()
        .insert("dpop-nonce", nonce.parse().unwrap());
    reply
}

#[tokio::test]
async fn a_token_endpoint_that_demands_a_proof_and_a_nonce_gets_both_unasked() {
    for demand in [
        json!({ "error": "invalid_dpop_proof" }),
        json!({ "error": "invalid_request", "error_description": "DPoP proof is missing" }),
        json!({ "error": "invalid_grant" }),
    ] {
        let resource = DpopResource::start("https").await;
        let (issuer, sidecar) = start(&resource.server, OWN, WITH_SECRET).await;
        issuer.script(move |form, number| match form.get("DPoP") {
            None => json_reply(400, demand.clone()),
            Some(proof) if verified_proof(proof)["nonce"] != "theirs" => wanting_nonce("theirs"),
            Some(_) => json_reply(
                200,
                json!({ "access_token": format!("token-{number}"), "token_type": "dpop" }),
            ),
        });
        assert_eq!(sidecar.get(API).await.status(), 200);
        resource.state.lock().revoked.insert("token-3".to_owned());
        assert_eq!(sidecar.get(API).await.status(), 200);
        let has_proof = issuer
            .forms()
            .into_iter()
            .map(|form| form.contains_key("DPoP"));
        assert_eq!(Vec::from_iter(has_proof), [false, true, true, false, true]);
    }
}

#[tokio::test]
async fn a_resource_that_demands_dpop_gets_it_unasked_and_its_neighbour_keeps_bearer() {
    let resource = DpopResource::start("https").await;
    let neighbour = Upstream::start().await;
    let issuer = Issuer::start().await;
    let rules = format!("{EXCHANGE}, {}", EXCHANGE.replace("api.", "other."));
    let other = |upstream: &Upstream| format!("'other.example.com:443': '{}'", upstream.address);
    let text = file(&resource.server, &issuer, &rules, WITH_SECRET);
    let sidecar = Home::with(&text.replace(&other(&resource.server), &other(&neighbour)))
        .serve()
        .await;
    let call = async |url: &str, user: &str| {
        let reply = sidecar
            .client()
            .get(url)
            .bearer_auth(user)
            .send()
            .await
            .unwrap();
        assert_eq!(reply.status(), 200);
    };
    call(API, "user-1").await;
    call(API, "user-2").await;
    assert_eq!(
        resource.server.seen().len(),
        3,
        "only the first request tries Bearer"
    );
    call("https://other.example.com", "user-2").await;
    assert_eq!(neighbour.bearer().unwrap(), "access-4");
    assert!(neighbour.header("dpop").is_empty());
}

#[tokio::test]
async fn one_rule_serves_paths_that_take_only_dpop_and_paths_that_take_only_bearer() {
    let upstream = Upstream::answering(tls(HTTP2), async |request| {
        let scheme = &request.uri().path()[1..];
        let sent = request.headers()["authorization"].to_str().unwrap();
        let reply = http::Response::builder()
            .status(if sent.starts_with(scheme) { 200 } else { 401 })
            .header(
                "www-authenticate",
                format!(r#"{scheme} error="invalid_token""#),
            );
        reply.body(full("")).unwrap()
    })
    .await;
    let (issuer, sidecar) = start(&upstream, OWN, WITH_SECRET).await;
    for scheme in ["DPoP", "Bearer"].repeat(5) {
        assert_eq!(sidecar.get(&format!("{API}/{scheme}")).await.status(), 200);
    }
    assert_eq!(issuer.forms().len(), 2);
}

#[tokio::test]
async fn a_request_that_is_sent_again_on_a_new_connection_has_a_new_proof() {
    let heads = Arc::new(Mutex::new(Vec::new()));
    let seen = heads.clone();
    let upstream = Upstream::speaking(tls(HTTP1), move |mut wire| {
        let seen = seen.clone();
        async move {
            let first = wire.head().await;
            seen.lock().push(first);
            wire.send("HTTP/1.1 204 No Content\r\n\r\n").await;
            let unanswered = wire.head().await;
            seen.lock().push(unanswered);
        }
    })
    .await;
    let (_issuer, sidecar) = start(&upstream, OWN, "dpop: true").await;
    let client = sidecar.client();
    eventually(async || {
        assert_eq!(client.get(API).send().await.unwrap().status(), 204);
        heads.lock().len() >= 3
    })
    .await;
    let heads = heads.lock().clone();
    assert_eq!(BTreeSet::from_iter(&heads).len(), heads.len());
}

#[tokio::test]
async fn check_refuses_a_bound_token_anywhere_but_in_a_header() {
    let rule = OWN.replace('}', ", inject: {query: token}}");
    let text = file(
        &Upstream::start().await,
        &Issuer::start().await,
        &rule,
        "dpop: true",
    );
    Home::with(&text)
        .run(&["check"])
        .await
        .failed(2, "goes in a header beside its proof");
}
