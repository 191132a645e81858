//! What happens at `limits.memory` and `limits.requests`. The interop tests check the memory itself.

use std::time::Duration;

use bytes::Bytes;
use http::{Request, Response};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Incoming;
use rustix::process::{Resource, getrlimit, setrlimit};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

use crate::support::*;

const HITS: &str = "limit_hits_total{limit=\"memory\"}";

/// Sends zeros for ever at `/endless`, and otherwise echoes.
async fn limited(limits: &str) -> Server {
    // The crowds outnumber the usual limit of 1,024 open files.
    let mut files = getrlimit(Resource::Nofile);
    files.current = files.maximum;
    setrlimit(Resource::Nofile, files).unwrap();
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

async fn unfinished_head(sidecar: &Server) -> Wire {
    let head = "GET http://api.example.com/ HTTP/1.1\r\nCookie: ".to_owned() + &"x".repeat(60_000);
    let mut wire = sidecar.wire().await;
    let _ = wire.0.write_all(head.as_bytes()).await;
    wire
}

/// Opens quiet streams, each on its own connection, until one is refused.
async fn fill_with_quiet_streams(sidecar: &Server) -> Vec<Wire> {
    let request = "POST http://api.example.com/ HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n";
    let mut crowd = Vec::new();
    loop {
        let mut wire = sidecar.wire().await;
        let reply = wire.ask(request).await;
        if !reply.starts_with("HTTP/1.1 200") {
            assert!(reply.starts_with("HTTP/1.1 503"), "{reply}");
            assert!(reply.contains("limits.memory"), "{reply}");
            return crowd;
        }
        crowd.push(wire);
    }
}

async fn still_echoes((sender, reply): &mut (Pipe, Incoming)) {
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
    let mut crowd = Vec::new();
    for _ in 0..700 {
        crowd.push(unfinished_head(&sidecar).await);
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
async fn no_request_is_refused_while_there_are_stalled_connections_to_close() {
    let sidecar = limited("memory: 32MiB, headerTimeout: 1h").await;
    let request = "POST http://api.example.com/ HTTP/1.1\r\nContent-Length: 2\r\n\r\nhi";
    let mut crowd = Vec::new();
    while sidecar.metric(HITS).await < 300.0 {
        for _ in 0..20 {
            crowd.push(unfinished_head(&sidecar).await);
        }
        // Together, so that the room made for one is taken by another.
        let replies = (0..50).map(async |_| sidecar.wire().await.ask(request).await);
        for reply in futures_util::future::join_all(replies).await {
            assert!(reply.starts_with("HTTP/1.1 200"), "{reply}");
        }
    }
}

#[tokio::test]
async fn with_only_quiet_streams_to_close_a_request_is_refused_though_connections_trickle_in() {
    let sidecar = limited("memory: 32MiB").await;
    let mut quiet = sidecar.open_stream(Request::post(API)).await;
    let mut sender = sidecar.http2().await;
    let mut streams = Vec::new();
    let mut open = async || {
        let (upload, body) = piped();
        let reply = sender.send_request(Request::post(API).body(body).unwrap());
        let reply = in_time(reply).await.unwrap();
        let status = reply.status();
        streams.push((upload, reply));
        status
    };
    // So that its connection is never idle.
    assert_eq!(open().await, 200);
    let _crowd = fill_with_quiet_streams(&sidecar).await;

    let trickle = async {
        let mut idle = Vec::new();
        loop {
            idle.insert(0, sidecar.wire().await);
            idle.truncate(100);
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    };
    tokio::select! {
        () = trickle => {}
        () = async { while open().await != 503 {} } => {}
    }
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

#[tokio::test]
async fn idle_connections_are_closed_before_a_quiet_stream() {
    let sidecar = limited("memory: 32MiB, headerTimeout: 1h").await;
    let mut quiet = sidecar.open_stream(Request::post(API)).await;
    let mut crowd = Vec::new();
    // Each is too small to count as stalled.
    while sidecar.metric(HITS).await < 100.0 {
        for _ in 0..100 {
            let mut wire = sidecar.wire().await;
            let _ = wire.0.write_all(&[b'x'; 15_000]).await;
            crowd.push(wire);
        }
    }
    still_echoes(&mut quiet).await;
}

#[tokio::test]
async fn uploads_that_the_upstream_does_not_read_are_freed_when_they_are_closed_or_given_up() {
    for alpn in [HTTP1, HTTP2] {
        let upstream = Upstream::answering(tls(alpn), async |request| {
            if request.uri().path() == "/deaf" {
                std::future::pending::<()>().await;
            }
            echo(request).await
        })
        .await;
        let file = file_with(&upstream, RULE, "") + "limits: {memory: 32MiB, headerTimeout: 2s}";
        let sidecar = Home::with(&file).serve().await;
        let mut quiet = sidecar.open_stream(Request::post(API)).await;
        let mut uploads = tokio::task::JoinSet::new();
        for _ in 0..120 {
            let mut stream = TcpStream::connect(sidecar.address("proxy")).await.unwrap();
            stream.set_zero_linger().unwrap();
            let head =
                "POST http://api.example.com/deaf HTTP/1.1\r\nContent-Length: 999999999\r\n\r\n";
            uploads.spawn(async move {
                stream.write_all(head.as_bytes()).await?;
                tokio::io::copy(&mut tokio::io::repeat(0), &mut stream).await
            });
        }
        eventually(async || sidecar.metric(HITS).await > 0.0).await;
        uploads.shutdown().await;
        eventually(async || sidecar.metric("open_connections").await == 1.0).await;
        still_echoes(&mut quiet).await;
        assert_eq!(sidecar.get(API).await.status(), 200);
    }
}
