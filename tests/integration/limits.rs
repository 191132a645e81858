//! What an agent may hold, what happens when the machine runs short, and stopping.

use std::time::Duration;

use http::{Request, Response};
use rustix::process::Signal;
use tokio::sync::mpsc;

use crate::support::*;

const GET: &str = "GET http://api.example.com/ HTTP/1.1\r\nHost: api.example.com\r\n";

async fn limited(upstream: &Upstream, limits: &str) -> Server {
    Home::with(&(file_with(upstream, RULE, "") + &format!("limits: {{{limits}}}")))
        .serve()
        .await
}

#[tokio::test]
async fn a_large_head_passes_and_an_oversized_one_is_refused() {
    let upstream = Upstream::answering(tls(HTTP1), echo).await;
    let sidecar = sidecar_for(&upstream).await;
    for (size, status) in [(60_000, 200), (70_000, 431)] {
        let reply = sidecar
            .wire()
            .await
            .ask(&format!("{GET}Cookie: {}\r\n\r\n", "x".repeat(size)))
            .await;
        assert!(reply.starts_with(&format!("HTTP/1.1 {status}")), "{size}");
        let request = Request::get(API)
            .header("cookie", "x".repeat(size))
            .body(full(""))
            .unwrap();
        assert_eq!(
            sidecar
                .http2()
                .await
                .send_request(request)
                .await
                .unwrap()
                .status(),
            status
        );
    }
}

#[tokio::test]
async fn connections_and_streams_have_stated_limits() {
    let sidecar = limited(&Upstream::start().await, "connections: 2").await;
    let (_sender, connection) = h2::client::handshake(sidecar.secure_wire("h2").await.0)
        .await
        .unwrap();
    let mut connection = std::pin::pin!(connection);
    eventually(async || {
        futures_util::FutureExt::now_or_never(connection.as_mut()).is_none()
            && connection.max_concurrent_send_streams() == 256
    })
    .await;

    let second = sidecar.tunnel("other.example.com:443").await;
    refused(
        sidecar.get("http://api.example.com").await,
        503,
        "overloaded",
    )
    .await;
    drop(second);
    eventually(async || sidecar.get("http://api.example.com").await.status() == 200).await;
}

#[tokio::test]
async fn a_slow_head_or_handshake_is_cut_off_and_an_idle_connection_is_not() {
    let sidecar = limited(
        &Upstream::start().await,
        "headerTimeout: 1s, handshakeTimeout: 1s",
    )
    .await;
    let mut idle = sidecar.wire().await;
    let mut slow = sidecar.wire().await;
    let mut silent = sidecar.wire().await;
    let get = format!("{GET}\r\n");
    idle.ask(&get).await;
    slow.ask(&get).await;
    slow.send(GET).await;
    let mut shy = sidecar.tunnel("api.example.com:443").await;
    for wire in [&mut slow, &mut silent, &mut shy] {
        assert_eq!(wire.rest().await, "");
    }
    assert!(idle.ask(&get).await.starts_with("HTTP/1.1 200"));

    let sidecar = limited(&Upstream::start().await, "idleTimeout: 500ms").await;
    let idle = sidecar.http2().await;
    eventually(async || idle.is_closed()).await;
}

async fn streaming(
    alpn: &[&str],
) -> (
    Server,
    mpsc::UnboundedReceiver<mpsc::Sender<std::io::Result<http_body::Frame<bytes::Bytes>>>>,
) {
    let (streams, opened) = mpsc::unbounded_channel();
    let upstream = Upstream::answering(tls(alpn), move |_| {
        let (sender, body) = piped();
        streams.send(sender).unwrap();
        async { Response::new(body) }
    })
    .await;
    (sidecar_for(&upstream).await, opened)
}

#[tokio::test]
async fn a_reader_that_stops_stops_the_upstream() {
    // Far more than the kernel's buffers on two sockets.
    const ENDLESS: usize = 1024;
    for alpn in [HTTP1, HTTP2] {
        let (sidecar, mut opened) = streaming(alpn).await;
        for client in sidecar.clients() {
            let _unread = client.get(API).send().await.unwrap();
            let sender = opened.recv().await.unwrap();
            let mut chunks = 0;
            while tokio::time::timeout(
                Duration::from_secs(1),
                sender.send(data(vec![0; 128 * 1024])),
            )
            .await
            .is_ok()
            {
                chunks += 1;
                assert!(chunks < ENDLESS, "the proxy takes all that it is sent");
            }
        }
    }
}

#[tokio::test]
async fn sigterm_lets_a_stream_finish_and_waits_for_nothing_else() {
    let (first, mut opened) = streaming(HTTP2).await;
    let mut sidecar = Server::start(
        &first.home,
        first.home.command(&["serve", "--drain-timeout", "1h"]),
    )
    .await;
    let _idle = sidecar.secure_wire("http/1.1").await;
    let _idle_http2 = sidecar.http2().await;
    let response = sidecar.get(API).await;
    let sender = opened.recv().await.unwrap();
    signal(&sidecar.child, Signal::TERM);
    eventually(async || sidecar.status("/readyz").await.status() == 503).await;
    sender.send(data("the end")).await.unwrap();
    drop(sender);
    assert_eq!(response.text().await.unwrap(), "the end");
    assert!(in_time(sidecar.child.wait()).await.unwrap().success());
    assert_eq!(sidecar.audit(1).await.last().unwrap()["status"], 200);
}

#[tokio::test]
async fn running_out_of_file_descriptors_is_survived_and_reported() {
    let home = Home::with(&file_with(&Upstream::start().await, RULE, ""));
    let sidecar = Server::start(
        &home,
        home.program(
            "sh",
            &[
                "-c",
                "ulimit -n 64; exec \"$0\" serve",
                env!("CARGO_BIN_EXE_credlane"),
            ],
        ),
    )
    .await;
    let crowd = futures_util::future::join_all((0..80).map(|_| sidecar.wire())).await;
    sidecar.logs("cannot accept connections").await;
    drop(crowd);
    eventually(async || sidecar.get(API).await.status() == 200).await;
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_full_disk_under_the_audit_log_is_survived_and_reported() {
    let sidecar = Home::with(&file_with(&Upstream::start().await, RULE, ""))
        .set("CREDLANE_AUDIT_LOG", "/dev/full")
        .serve()
        .await;
    sidecar.get(API).await;
    sidecar.logs("cannot write the audit log").await;
    assert_eq!(sidecar.get(API).await.status(), 200);
    eventually(async || {
        sidecar
            .status("/metrics")
            .await
            .text()
            .await
            .unwrap()
            .contains("credlane_audit_lines_lost_total 2")
    })
    .await;
}

#[tokio::test]
async fn the_pool_keeps_few_idle_connections_however_many_hosts_are_called() {
    let closed = std::sync::Arc::new(tokio::sync::Semaphore::new(0));
    let count = closed.clone();
    let upstream = Upstream::speaking(tls(HTTP2), move |wire| {
        let count = count.clone();
        async move {
            let mut connection = h2::server::handshake(wire.0).await.unwrap();
            while let Some(Ok((_, mut respond))) = connection.accept().await {
                respond.send_response(Response::new(()), true).unwrap();
            }
            count.add_permits(1);
        }
    })
    .await;
    let hosts: Vec<_> = (0..300).map(|n| format!("h{n}.example.com")).collect();
    let routes: String = hosts
        .iter()
        .map(|host| format!("'{host}:443': '{}', ", upstream.address))
        .collect();
    let file = file_with(
        &upstream,
        "{destination: '*.example.com', credentialRef: key}",
        "",
    );
    let sidecar = Home::with(&file.replace("connectTo: {", &format!("connectTo: {{{routes}")))
        .serve()
        .await;
    let mut wire = sidecar.wire().await;
    for host in hosts.iter().chain(hosts.last()) {
        let reply = wire
            .ask(&format!("GET http://{host}/ HTTP/1.1\r\n\r\n"))
            .await;
        assert!(reply.starts_with("HTTP/1.1 200"), "{reply}");
    }
    in_time(closed.acquire_many(300 - 256))
        .await
        .unwrap()
        .forget();
    assert_eq!(upstream.connections(), 300);
}
