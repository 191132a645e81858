//! Requests that are still under way when what allowed them ends.

use http::{Request, Response};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use serde_json::json;

use super::*;

pub async fn is_open((sender, stream): &mut (Pipe, Incoming)) -> bool {
    let _ = sender.send(data("open\n")).await;
    in_time(stream.frame())
        .await
        .is_some_and(|frame| frame.is_ok())
}

pub async fn ends((_sender, mut stream): (Pipe, Incoming)) {
    assert!(in_time(stream.frame()).await.unwrap().is_err());
}

#[tokio::test]
async fn a_stream_under_a_workspaces_enforce_ends_when_the_org_adds_its_own() {
    for service in ["svc", "another"] {
        let upstream = Upstream::start().await;
        let (sidecar, api) = plane(&upstream).await;
        api.post(
            CREDENTIALS,
            credential("workspace", "enforce", "of-the-workspace", json!({})),
        )
        .await;
        let mut stream = sidecar.open_stream(Request::post(API)).await;
        let elsewhere =
            json!({ "name": "x", "service": "x", "destinations": ["other.example.com"] });
        api.post(
            CREDENTIALS,
            credential("org", "enforce", "of-another-host", elsewhere),
        )
        .await;
        assert_eq!(
            sent(&sidecar.client(), &upstream, API).await,
            "of-the-workspace"
        );
        assert!(is_open(&mut stream).await);

        api.post(
            CREDENTIALS,
            credential(
                "org",
                "enforce",
                "of-the-org",
                json!({ "service": service }),
            ),
        )
        .await;
        ends(stream).await;
    }
}

#[tokio::test]
async fn a_stream_ends_with_its_second_credential() {
    let upstream = Upstream::start().await;
    let rule = "{destination: api.example.com, credentialRef: key, inject: {header: x-app, \
                credentialRef: stored}}";
    let (sidecar, api) = plane_with(&upstream, rule).await;
    api.post(
        CREDENTIALS,
        credential("org", "inherit", "fallback", json!({})),
    )
    .await;
    let second = api
        .create(
            CREDENTIALS,
            credential("workspace", "inherit", "nearer", json!({})),
        )
        .await;
    let stream = sidecar.open_stream(Request::post(API)).await;
    api.delete(&second).await;
    ends(stream).await;
}

#[tokio::test]
async fn a_stream_ends_when_its_tool_is_uninstalled() {
    let upstream = Upstream::start().await;
    let (sidecar, api) = plane_with(&upstream, "").await;
    api.post(CREDENTIALS, credential("org", "inherit", KEY, json!({})))
        .await;
    api.post(
        "/v1/agents/default/tools",
        json!({ "tool": "svc", "url": API, "use_inherited": true }),
    )
    .await;
    let stream = sidecar.open_stream(Request::post(API)).await;
    api.delete("/v1/agents/default/tools/svc").await;
    ends(stream).await;
}

#[tokio::test]
async fn a_long_download_and_an_unanswered_upload_end_with_their_credential() {
    let upstream = Upstream::answering(tls(HTTP2), async |request| {
        if request.method() == "POST" {
            let _ = request.into_body().collect().await;
        }
        let (sender, body) = piped();
        tokio::spawn(async move { sender.closed().await });
        Response::builder()
            .header("content-length", 1_000_000)
            .body(body)
            .unwrap()
    })
    .await;
    let (sidecar, api) = plane(&upstream).await;
    let path = api
        .create(CREDENTIALS, credential("org", "inherit", KEY, json!({})))
        .await;
    let download = sidecar.get(API).await;
    let mut upload = sidecar.secure_wire("http/1.1").await;
    upload
        .send("POST / HTTP/1.1\r\nHost: api.example.com\r\nContent-Length: 2\r\n\r\n1")
        .await;
    eventually(async || upstream.seen().len() == 2).await;

    api.delete(&path).await;
    assert!(in_time(download.bytes()).await.is_err());
    assert!(upload.head().await.contains("credential_unavailable"));
}

#[tokio::test]
async fn an_upload_that_was_answered_early_still_ends_with_its_credential() {
    let (outcomes, mut outcome) = tokio::sync::mpsc::unbounded_channel();
    let upstream = Upstream::answering(tls(HTTP2), move |request| {
        let outcomes = outcomes.clone();
        tokio::spawn(async move { outcomes.send(request.into_body().collect().await.is_ok()) });
        std::future::ready(json_reply(200, json!({})))
    })
    .await;
    let (sidecar, api) = plane(&upstream).await;
    let path = api
        .create(CREDENTIALS, credential("org", "inherit", KEY, json!({})))
        .await;
    let (_sender, reply) = sidecar.open_stream(Request::post(API)).await;
    reply.collect().await.unwrap();
    api.delete(&path).await;
    assert_eq!(in_time(outcome.recv()).await, Some(false));
}

#[tokio::test]
async fn a_request_whose_body_is_awaited_is_decided_by_the_policy_after_it() {
    let call = r#"{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{"name":"get_a"}}"#;
    for (reason_to_read, kind, body) in [
        ("mcp: {deny: [delete]}", "application/json", call),
        (
            "inject: {form: key}",
            "application/x-www-form-urlencoded",
            "key=held",
        ),
        (
            "methods: [POST]",
            "application/x-www-form-urlencoded",
            "a=b",
        ),
    ] {
        let upstream = Upstream::start().await;
        let rule =
            format!("{{destination: api.example.com, credentialRef: stored, {reason_to_read}}}");
        let (sidecar, api) = plane_with(&upstream, &rule).await;
        let key = credential("org", "inherit", "soon-revoked", json!({}));
        let path = api.create(CREDENTIALS, key).await;

        let mut wire = sidecar.secure_wire("http/1.1").await;
        let head = format!(
            "POST / HTTP/1.1\r\nHost: api.example.com\r\nContent-Type: {kind}\r\n\
             Content-Length: {}\r\nExpect: 100-continue\r\n\r\n",
            body.len()
        );
        assert!(wire.ask(&head).await.starts_with("HTTP/1.1 100"));
        api.delete(&path).await;

        let reply = wire.ask(body).await;
        assert!(
            reply.contains("No credential named"),
            "{reason_to_read}: {reply}"
        );
        assert_eq!(upstream.connections(), 0, "{reason_to_read}");
    }
}

#[tokio::test]
async fn streams_that_are_revoked_in_both_directions_are_all_audited_as_that() {
    const STREAMS: usize = 100;
    let upstream = Upstream::answering(tls(&["http/1.1"]), echo).await;
    let (sidecar, api) = plane(&upstream).await;
    let key = credential("org", "inherit", KEY, json!({}));
    let path = api.create(CREDENTIALS, key).await;
    let mut wires = Vec::new();
    for _ in 0..STREAMS {
        let mut wire = sidecar.secure_wire("http/1.1").await;
        let half = "POST / HTTP/1.1\r\nHost: api.example.com\r\nContent-Length: 8\r\n\r\nhalf";
        wire.send(half).await;
        assert!(wire.head().await.starts_with("HTTP/1.1 200"));
        wires.push(wire);
    }
    api.delete(&path).await;
    for line in sidecar.audit(STREAMS).await {
        assert_eq!(line["error"], "credential_unavailable");
    }
}
