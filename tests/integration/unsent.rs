//! A request whose client gives up before it is sent is not recorded as sent.

use serde_json::{Value, json};

use crate::calls::{MCP, call};
use crate::support::*;
use crate::tokens::{self, OWN, WITH_SECRET};

const GET: &str = "GET http://api.example.com/ HTTP/1.1\r\n\r\n";

/// Checks the only audit line and the metrics, and returns that line.
async fn was_not_sent(sidecar: &Server) -> Value {
    let line = sidecar.audit(1).await.remove(0);
    assert_eq!(
        json!([line["decision"], line["credential"], line["error"]]),
        json!(["incomplete", null, "agent_hung_up"])
    );
    for (decision, count) in [("incomplete", 1.0), ("injected", 0.0), ("passed", 0.0)] {
        let series = format!("requests_total{{decision=\"{decision}\"}}");
        assert_eq!(sidecar.metric(&series).await, count);
    }
    line
}

async fn give_up(sidecar: &Server, request: &str, when: impl AsyncFnMut() -> bool) {
    let mut wire = sidecar.wire().await;
    wire.send(request).await;
    eventually(when).await;
}

#[tokio::test]
async fn a_held_call_that_is_given_up_is_no_use_of_its_credential() {
    let upstream = Upstream::start().await;
    let rule = "{destination: api.example.com, credentialRef: stored, mcp: {ask: [merge]}}";
    let sidecar = Home::with(&file_with(&upstream, rule, "")).serve().await;
    let api = sidecar.api();
    let stored = credential("org", "inherit", KEY, json!({}));
    let path = api.create(CREDENTIALS, stored).await;

    let client = sidecar.client();
    tokio::select! {
        _ = client.post(MCP).json(&call("merge", json!({}))).send() => panic!("it was not held"),
        () = sidecar.logs("held for approval") => {}
    }
    let line = was_not_sent(&sidecar).await;
    assert!(line["call"] == "merge" && line["approval"].is_string());
    eventually(async || !api.items("/v1/activity").await.is_empty()).await;
    let counted = api.items("/v1/activity").await.remove(0);
    assert!(counted["decision"] == "incomplete" && counted["credential_id"].is_null());
    assert!(api.get(&path).await["last_used_at"].is_null());

    let allowed = client.post(MCP).json(&call("read", json!({})));
    assert_eq!(allowed.send().await.unwrap().status(), 200);
    assert_eq!(sidecar.audit(2).await[1]["decision"], "injected");
}

#[tokio::test]
async fn a_request_that_is_given_up_while_its_host_is_held_was_not_sent() {
    let upstream = Upstream::start().await;
    let home = Home::with(&file_with(&upstream, "", "unmatched: ask"));
    let sidecar = home.serve().await;
    let is_held = async || sidecar.log().contains("held for approval");
    give_up(&sidecar, GET, is_held).await;
    was_not_sent(&sidecar).await;
}

#[tokio::test]
async fn a_request_that_is_given_up_in_a_body_that_is_read_first_was_not_sent() {
    let upstream = Upstream::start().await;
    let rule = "{destination: api.example.com, credentialRef: key, inject: {json: /key}}";
    let sidecar = Home::with(&file_with(&upstream, rule, "")).serve().await;
    let head = "POST http://api.example.com/ HTTP/1.1\r\nContent-Type: application/json\r\n\
                Content-Length: 9\r\nExpect: 100-continue\r\n\r\n";
    assert!(sidecar.wire().await.ask(head).await.contains("100"));
    was_not_sent(&sidecar).await;
}

#[tokio::test]
async fn a_request_that_is_given_up_while_its_token_is_fetched_was_not_sent() {
    let upstream = Upstream::start().await;
    let (issuer, sidecar) = tokens::start(&upstream, OWN, WITH_SECRET).await;
    issuer.script(|_, _| http::Response::new(silent()));
    give_up(&sidecar, GET, async || !issuer.forms().is_empty()).await;
    was_not_sent(&sidecar).await;
}

#[tokio::test]
async fn a_request_that_is_given_up_was_sent_only_if_it_had_a_connection() {
    let mute = Upstream::speaking(None, async |mut wire| drop(wire.rest().await)).await;
    let sidecar = sidecar_for(&mute).await;
    give_up(&sidecar, GET, async || mute.connections() > 0).await;
    was_not_sent(&sidecar).await;

    let slow = Upstream::answering(tls(HTTP2), |_| std::future::pending()).await;
    let sidecar = sidecar_for(&slow).await;
    give_up(&sidecar, GET, async || !slow.seen().is_empty()).await;
    let line = sidecar.audit(1).await.remove(0);
    assert!(line["decision"] == "injected" && line["credential"] == "key");
}
