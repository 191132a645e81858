//! Replies that come early, and what the audit log and the metrics say of each way to end.

use http::Response;
use http_body_util::BodyExt;
use rustix::process::Signal;
use serde_json::json;
use tokio::io::AsyncWriteExt;

use crate::support::*;

const POST: &str = "POST / HTTP/1.1\r\nHost: api.example.com\r\n";

/// Checks the newest of `count` audit lines, and that its error was counted once.
async fn ended(sidecar: &Server, count: usize, expected: serde_json::Value) {
    let lines = sidecar.audit(count).await;
    let line = &lines[count - 1];
    assert_eq!(
        json!([line["decision"], line["status"], line["error"]]),
        expected
    );
    let series = format!("errors_total{{code={}}}", line["error"]);
    assert_eq!(sidecar.metric(&series).await, 1.0);
}

#[tokio::test]
async fn a_refusal_from_a_server_that_then_closes_reaches_a_client_that_is_still_sending() {
    let upstream = Upstream::speaking(tls(HTTP1), async |mut wire| {
        wire.head().await;
        wire.send("HTTP/1.1 413 Too Large\r\nConnection: close\r\nContent-Length: 2\r\n\r\nno")
            .await;
    })
    .await;
    let sidecar = sidecar_for(&upstream).await;
    let body = vec![0; 8_000_000];
    for expect in ["", "Expect: 100-continue\r\n"].repeat(10) {
        let mut wire = sidecar.secure_wire("http/1.1").await;
        wire.send(format!(
            "{POST}{expect}Content-Length: {}\r\n\r\n",
            body.len()
        ))
        .await;
        // As Python does, send it all before reading anything.
        in_time(wire.send(&body)).await;
        wire.0.shutdown().await.unwrap();
        let reply = wire.rest().await;
        assert!(
            reply.contains("HTTP/1.1 413") && reply.ends_with("no"),
            "{reply}"
        );
    }
    let client = sidecar.client();
    for _ in 0..10 {
        let response = client.post(API).body(body.clone()).send().await.unwrap();
        assert_eq!(response.status(), 413);
        assert_eq!(response.text().await.unwrap(), "no");
    }
}

#[tokio::test]
async fn a_reply_before_the_body_says_that_the_connection_closes_or_leaves_it_open() {
    let upstream = Upstream::answering(tls(HTTP2), async |_| Response::new(full("early"))).await;
    let sidecar = sidecar_for(&upstream).await;
    for start in [POST, "POST / HTTP/1.1\r\nHost: other.example.com\r\n"] {
        let mut wire = sidecar.secure_wire("http/1.1").await;
        for _ in 0..2 {
            let whole = wire
                .ask(&format!("{start}Content-Length: 2\r\n\r\nhi"))
                .await;
            assert!(
                whole.starts_with("HTTP/1.1") && !whole.contains("connection: close"),
                "{whole}"
            );
        }
        let partial = wire
            .ask(&format!("{start}Content-Length: 100\r\n\r\nhi"))
            .await;
        assert!(partial.contains("connection: close"), "{partial}");
    }
}

#[tokio::test]
async fn a_connect_that_no_request_follows_is_logged_as_what_it_was() {
    let upstream = Upstream::start().await;
    let file = file_with(&upstream, RULE, "") + "limits: {handshakeTimeout: 2s}";
    let sidecar = Home::with(&file).serve().await;
    let name = "api.example.com";
    let tunnel = sidecar.tunnel("api.example.com:443").await;
    assert!(
        tunnel
            .secure(CA.pem().as_bytes(), name, name, "h2")
            .await
            .is_err()
    );
    ended(&sidecar, 1, json!(["incomplete", null, "agent_tls_failed"])).await;

    drop(sidecar.secure_wire("http/1.1").await);
    ended(&sidecar, 2, json!(["incomplete", null, "agent_hung_up"])).await;

    let _silent = sidecar.tunnel("api.example.com:443").await;
    ended(&sidecar, 3, json!(["incomplete", null, "agent_timeout"])).await;
    for line in sidecar.audit(3).await {
        assert_eq!(
            json!([line["method"], line["host"]]),
            json!(["CONNECT", name])
        );
    }
}

#[tokio::test]
async fn a_head_that_is_not_http_gets_the_cause_and_a_line() {
    let sidecar = sidecar_for(&Upstream::start().await).await;
    let mut wire = sidecar.secure_wire("http/1.1").await;
    wire.ask("GET / HTTP/1.1\r\nHost: api.example.com\r\n\r\n")
        .await;
    let reply = wire.ask("GET / HTTP/1.1\r\nNo colon\r\n\r\n").await;
    assert!(
        reply.contains("credlane-error: bad_request") && reply.contains("header"),
        "{reply}"
    );
    ended(&sidecar, 2, json!(["refused", 400, "bad_request"])).await;
}

#[tokio::test]
async fn a_stream_is_logged_by_who_ended_it() {
    let upstream = Upstream::answering(tls(HTTP2), async |_| Response::new(silent())).await;
    let home = Home::with(&file_with(&upstream, RULE, ""));
    let mut sidecar = home.set("CREDLANE_DRAIN_TIMEOUT", "0s").serve().await;
    let _open = sidecar.get(API).await;
    drop(sidecar.get(API).await);
    ended(&sidecar, 1, json!(["injected", 200, "agent_hung_up"])).await;
    signal(&sidecar.child, Signal::TERM);
    assert!(in_time(sidecar.child.wait()).await.unwrap().success());
    assert_eq!(sidecar.audit(2).await[1]["error"], "shut_down");
}

#[tokio::test]
async fn an_abandoned_upload_is_a_hang_up_and_a_bad_chunk_is_a_refusal() {
    let upstream = Upstream::answering(tls(HTTP2), async |request| {
        Response::new(full(
            request
                .into_body()
                .collect()
                .await
                .map(|body| body.to_bytes())
                .unwrap_or_default(),
        ))
    })
    .await;
    let sidecar = sidecar_for(&upstream).await;
    let start = format!("{POST}Transfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n");
    let mut wire = sidecar.secure_wire("http/1.1").await;
    wire.send(&start).await;
    eventually(async || upstream.seen().len() == 1).await;
    drop(wire);
    ended(&sidecar, 1, json!(["injected", null, "agent_hung_up"])).await;

    sidecar
        .secure_wire("http/1.1")
        .await
        .ask(&format!("{start}zz\r\n"))
        .await;
    ended(&sidecar, 2, json!(["refused", 400, "bad_request"])).await;
}
