//! What a server did not process is sent again, and nothing else is.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use bytes::Bytes;
use http::Response;
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;
use tokio::sync::mpsc;

use crate::support::*;

/// Resets the first `resets` streams for `reason` once some of their body has come, and echoes the
/// rest. Counts them all.
async fn resetting(reason: h2::Reason, resets: usize) -> (Upstream, Arc<AtomicUsize>) {
    let streams = Arc::new(AtomicUsize::new(0));
    let count = streams.clone();
    let upstream = Upstream::speaking(tls(HTTP2), move |wire| {
        let count = count.clone();
        async move {
            let handshake = h2::server::Builder::new()
                .initial_window_size(1 << 20)
                .initial_connection_window_size(1 << 24)
                .handshake::<_, Bytes>(wire.0);
            let mut connection = handshake.await.unwrap();
            while let Some(Ok((request, mut respond))) = connection.accept().await {
                let is_reset = count.fetch_add(1, SeqCst) < resets;
                tokio::spawn(async move {
                    let mut body = request.into_body();
                    let mut bytes = Vec::new();
                    while !(is_reset && bytes.len() > 200_000)
                        && let Some(data) = body.data().await
                    {
                        let data = data.unwrap();
                        body.flow_control().release_capacity(data.len()).unwrap();
                        bytes.extend(data);
                    }
                    if is_reset {
                        return respond.send_reset(reason);
                    }
                    let mut reply = respond.send_response(Response::new(()), false).unwrap();
                    reply.send_data(bytes.into(), true).unwrap();
                });
            }
        }
    })
    .await;
    (upstream, streams)
}

#[tokio::test]
async fn a_refused_stream_is_sent_again_whole_whatever_its_size() {
    for size in [0, 10, 50_000, 6_000_000] {
        let (upstream, streams) = resetting(h2::Reason::REFUSED_STREAM, 3).await;
        let body: Vec<u8> = (0..size).map(|index| (index % 251) as u8).collect();
        let sidecar = sidecar_for(&upstream).await;
        let response = sidecar
            .client()
            .post(API)
            .body(body.clone())
            .send()
            .await
            .unwrap();
        assert_eq!(response.status(), 200, "{size}");
        assert!(response.bytes().await.unwrap() == body);
        assert_eq!(streams.load(SeqCst), 4);
    }
}

#[tokio::test]
async fn another_reset_is_final_and_so_is_endless_refusal() {
    for (reason, attempts, advice) in [
        (h2::Reason::INTERNAL_ERROR, 1, "may have acted"),
        (h2::Reason::REFUSED_STREAM, 8, "did not act"),
    ] {
        let (upstream, streams) = resetting(reason, usize::MAX).await;
        let sidecar = sidecar_for(&upstream).await;
        let response = sidecar.client().post(API).body("x").send().await.unwrap();
        assert!(
            refused(response, 502, "upstream_unreachable")
                .await
                .contains(advice)
        );
        assert_eq!(streams.load(SeqCst), attempts);
    }
}

#[tokio::test]
async fn a_goaway_decides_by_its_last_stream_id() {
    const SETTINGS: [u8; 9] = [0, 0, 0, 4, 0, 0, 0, 0, 0];
    const HEADERS: u8 = 1;
    for (last_stream, status, connections) in [(0, 200, 2), (1, 502, 1)] {
        let is_first = Arc::new(Mutex::new(true));
        let upstream = Upstream::speaking(tls(HTTP2), move |mut wire| {
            let is_first = std::mem::take(&mut *is_first.lock());
            async move {
                wire.take(24).await;
                wire.send(SETTINGS).await;
                let mut head = [0; 9];
                while head[3] != HEADERS {
                    wire.0.read_exact(&mut head).await.unwrap();
                    wire.take(usize::from(head[1]) << 8 | usize::from(head[2]))
                        .await;
                }
                if is_first {
                    wire.send([0, 0, 8, 7, 0, 0, 0, 0, 0, 0, 0, 0, last_stream, 0, 0, 0, 0])
                        .await;
                } else {
                    // `:status: 200`, and the end of the stream.
                    wire.send([0, 0, 1, HEADERS, 5, 0, 0, 0, 1, 0x88]).await;
                    wire.rest().await;
                }
            }
        })
        .await;
        let sidecar = sidecar_for(&upstream).await;
        let response = sidecar.client().post(API).body("x").send().await.unwrap();
        assert_eq!(
            (response.status().as_u16(), upstream.connections()),
            (status, connections)
        );
    }
}

/// HAProxy's `option nolinger` closes in this way, which looks just like a close with the request unread.
#[tokio::test]
async fn a_post_that_was_read_is_not_sent_again_after_an_orderly_close_and_a_reset() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let mut upstream = Upstream::start().await;
    upstream.address = listener.local_addr().unwrap();
    let (heard, mut requests) = mpsc::unbounded_channel();
    tokio::spawn(async move {
        let acceptor = tokio_rustls::TlsAcceptor::from(tls(HTTP1).unwrap());
        loop {
            let (stream, _) = listener.accept().await.unwrap();
            stream.set_zero_linger().unwrap();
            let mut wire = Wire::new(acceptor.accept(stream).await.unwrap());
            let heard = heard.clone();
            tokio::spawn(async move {
                wire.ask("").await;
                heard.send("answered").unwrap();
                if !wire.ask("HTTP/1.1 204 No Content\r\n\r\n").await.is_empty() {
                    heard.send("hung up").unwrap();
                }
                let _ = wire.0.shutdown().await;
            });
        }
    });
    let sidecar = sidecar_for(&upstream).await;
    let mut wire = sidecar.secure_wire("http/1.1").await;
    let post = "POST / HTTP/1.1\r\nHost: api.example.com\r\nContent-Length: 2\r\n\r\nhi";
    // On a busy machine, a request may come before the last one's connection is free.
    eventually(async || {
        let reply = wire.ask(post).await;
        let arrived: Vec<_> = std::iter::from_fn(|| requests.try_recv().ok()).collect();
        let status = match arrived[..] {
            ["answered"] => 204,
            ["hung up"] => 502,
            _ => panic!("the upstream {arrived:?}"),
        };
        assert!(reply.starts_with(&format!("HTTP/1.1 {status}")), "{reply}");
        status == 502
    })
    .await;
}
