//! What happens at `limits.memory` and `limits.requests`. The interop tests check the memory itself.

use bytes::Bytes;
use http::{Request, Response};
use http_body_util::{BodyExt, StreamBody};

use crate::support::*;

const HITS: &str = "limit_hits_total{limit=\"memory\"}";

/// Sends zeros for ever at `/endless`, and otherwise echoes.
async fn limited(limits: &str) -> Server {
    let upstream = Upstream::answering(tls(HTTP2), async |request| {
        if request.uri().path() != "/endless" {
            return echo(request).await;
        }
        let chunks = futures_util::stream::repeat_with(|| data(Bytes::from_static(&[0; 16384])));
        Response::new(StreamBody::new(chunks).boxed_unsync())
    })
    .await;
    let file = file_with(&upstream, RULE, "") + &format!("limits: {{{limits}}}");
    Home::with(&file).serve().await
}

async fn still_echoes((sender, reply): &mut (Pipe, hyper::body::Incoming)) {
    sender.send(data("alive\n")).await.unwrap();
    let frame = in_time(reply.frame()).await.unwrap().unwrap();
    assert_eq!(frame.into_data().unwrap(), "alive\n");
}

#[tokio::test]
async fn unread_replies_are_closed_for_memory_and_a_quiet_stream_is_not() {
    let sidecar = limited("memory: 32MiB").await;
    let mut quiet = sidecar.open_stream(Request::post(API)).await;
    let io = sidecar.secure_wire("h2").await.0;
    let closed_window = h2::client::Builder::new()
        .initial_window_size(0)
        .handshake::<_, Bytes>(io);
    let (mut sender, connection) = closed_window.await.unwrap();
    let endless = || Request::get(format!("{API}/endless")).body(()).unwrap();
    let _unread: Vec<_> = (0..100)
        .map(|_| sender.send_request(endless(), true))
        .collect();
    let _ = in_time(connection).await;

    assert!(sidecar.metric(HITS).await >= 1.0);
    sidecar.logs("hold too much memory").await;
    assert!(
        sidecar
            .audit(100)
            .await
            .iter()
            .all(|line| line["error"] == "overloaded")
    );
    still_echoes(&mut quiet).await;
    assert_eq!(sidecar.get(API).await.status(), 200);
}

#[tokio::test]
async fn unfinished_heads_are_closed_to_make_room_for_a_request() {
    let sidecar = limited("memory: 32MiB, headerTimeout: 1h").await;
    let mut quiet = sidecar.open_stream(Request::post(API)).await;
    let head = format!(
        "GET http://api.example.com/ HTTP/1.1\r\nCookie: {}",
        "x".repeat(60_000)
    );
    let mut crowd = Vec::new();
    for _ in 0..700 {
        let mut wire = sidecar.wire().await;
        let _ = tokio::io::AsyncWriteExt::write_all(&mut wire.0, head.as_bytes()).await;
        crowd.push(wire);
    }
    eventually(async || sidecar.metric(HITS).await > 0.0).await;
    eventually(async || {
        sidecar
            .client()
            .get(API)
            .send()
            .await
            .is_ok_and(|reply| reply.status() == 200)
    })
    .await;
    still_echoes(&mut quiet).await;
}

#[tokio::test]
async fn requests_are_limited_over_all_connections() {
    let sidecar = limited("requests: 3").await;
    let mut open = Vec::new();
    for _ in 0..3 {
        open.push(sidecar.open_stream(Request::post(API)).await);
    }
    let detail = refused(
        sidecar.get("http://api.example.com").await,
        503,
        "overloaded",
    )
    .await;
    assert!(detail.contains("limits.requests"));
    assert_eq!(
        sidecar.metric("limit_hits_total{limit=\"requests\"}").await,
        1.0
    );
    open.pop();
    eventually(async || sidecar.get("http://api.example.com").await.status() == 200).await;
}
