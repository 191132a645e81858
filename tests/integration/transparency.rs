//! A client cannot tell the proxy from a direct connection.

use std::sync::Arc;

use futures_util::{SinkExt, StreamExt};
use http::{HeaderMap, Request, Response, Version};
use http_body::Frame;
use http_body_util::BodyExt;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::AsyncWriteExt;
use tokio::sync::{Barrier, mpsc};
use tokio_tungstenite::tungstenite::Message;

use crate::support::*;

#[tokio::test]
async fn each_side_negotiates_its_own_version_and_connections_are_reused() {
    let payload: Vec<u8> = (0..3_000_000u32).map(|index| (index % 251) as u8).collect();
    for (alpn, upstream_version) in [(HTTP1, Version::HTTP_11), (HTTP2, Version::HTTP_2)] {
        let upstream = Upstream::answering(tls(alpn), async |request| {
            Response::new(full(
                request.into_body().collect().await.unwrap().to_bytes(),
            ))
        })
        .await;
        let sidecar = sidecar_for(&upstream).await;
        for (client, version) in sidecar
            .clients()
            .into_iter()
            .zip([Version::HTTP_11, Version::HTTP_2])
        {
            let response = client
                .post(format!("{API}/@scope%2fname//x?a=%20"))
                .body(payload.clone())
                .send()
                .await
                .unwrap();
            assert_eq!(
                (response.version(), upstream.last().version),
                (version, upstream_version)
            );
            assert_eq!(response.content_length(), Some(payload.len() as u64));
            assert!(response.bytes().await.unwrap() == payload);
            assert_eq!(
                upstream.last().uri.path_and_query().unwrap(),
                "/@scope%2fname//x?a=%20"
            );
        }
        assert_eq!(upstream.connections(), 1);
    }
}

#[tokio::test]
async fn grpc_streams_both_ways_with_trailers() {
    let upstream = Upstream::start().await;
    let sidecar = sidecar_for(&upstream).await;
    let (sender, body) = piped();
    let request = Request::post(API)
        .header("te", "trailers")
        .header("content-type", "application/grpc");
    let mut reply = sidecar
        .http2()
        .await
        .send_request(request.body(body).unwrap())
        .await
        .unwrap()
        .into_body();
    for message in ["one", "two"] {
        sender.send(data(message)).await.unwrap();
        assert_eq!(
            in_time(reply.frame())
                .await
                .unwrap()
                .unwrap()
                .into_data()
                .unwrap(),
            message
        );
    }
    let trailers = HeaderMap::from_iter([("grpc-status".parse().unwrap(), "0".parse().unwrap())]);
    sender
        .send(Ok(Frame::trailers(trailers.clone())))
        .await
        .unwrap();
    assert_eq!(reply.collect().await.unwrap().trailers(), Some(&trailers));
    assert_eq!(upstream.header("te"), ["trailers"]);
}

#[tokio::test]
async fn trailers_cross_between_the_versions() {
    let upstream = Upstream::answering(tls(HTTP2), async |request| {
        let mut response = echo(request).await;
        response
            .headers_mut()
            .insert("trailer", "x-sum".parse().unwrap());
        response
    })
    .await;
    let sidecar = sidecar_for(&upstream).await;
    let mut wire = sidecar.secure_wire("http/1.1").await;
    wire.send(
        "POST / HTTP/1.1\r\nHost: api.example.com\r\nTE: trailers\r\nTrailer: \
         x-sum\r\nConnection: close\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\nx-sum: \
         7\r\n\r\n",
    )
    .await;
    assert!(
        wire.rest()
            .await
            .ends_with("2\r\nhi\r\n0\r\nx-sum: 7\r\n\r\n")
    );
}

#[tokio::test]
async fn clear_text_http2_stays_http2() {
    let upstream = Upstream::answering(None, echo).await;
    let rule = format!(
        "{{destination: 'http://{}', credentialRef: key}}",
        upstream.address
    );
    let sidecar = Home::with(&file_with(&upstream, &rule, "")).serve().await;
    let io = TokioIo::new(sidecar.tunnel(&upstream.address.to_string()).await.0);
    let (mut sender, connection) = hyper::client::conn::http2::handshake(TokioExecutor::new(), io)
        .await
        .unwrap();
    tokio::spawn(connection);
    sender
        .send_request(
            Request::get(format!("http://{}/", upstream.address))
                .body(full(""))
                .unwrap(),
        )
        .await
        .unwrap();
    assert_eq!(
        (upstream.last().version, upstream.bearer().unwrap().as_str()),
        (Version::HTTP_2, KEY)
    );
}

#[tokio::test]
async fn events_pass_at_once_outlast_every_timer_and_end_with_the_client() {
    for alpn in [HTTP1, HTTP2] {
        let (streams, mut opened) = mpsc::unbounded_channel();
        let upstream = Upstream::answering(tls(alpn), move |_| {
            let (sender, body) = piped();
            streams.send(sender).unwrap();
            async { Response::new(body) }
        })
        .await;
        let file = file_with(&upstream, RULE, "") + "limits: {idleTimeout: 500ms}";
        let sidecar = Home::with(&file).serve().await;
        for client in sidecar.clients() {
            let mut response = client.get(API).send().await.unwrap();
            let events = opened.recv().await.unwrap();
            for pause in [0, 900] {
                tokio::time::sleep(std::time::Duration::from_millis(pause)).await;
                events.send(data("data: tick\n\n")).await.unwrap();
                assert_eq!(
                    in_time(response.chunk()).await.unwrap().unwrap(),
                    "data: tick\n\n"
                );
            }
            drop(response);
            in_time(events.closed()).await;
        }
    }
}

#[tokio::test]
async fn long_streams_do_not_starve_later_requests() {
    // More than the upstream allows on one connection, and none answers until all have arrived.
    let all_arrived = Arc::new(Barrier::new(151));
    let gate = all_arrived.clone();
    let upstream = Upstream::answering(tls(HTTP2), move |request| {
        let gate = gate.clone();
        async move {
            if request.uri().path() == "/held" {
                gate.wait().await;
            }
            Response::new(full(""))
        }
    })
    .await;
    let sidecar = sidecar_for(&upstream).await;
    let client = sidecar.client();
    client.get(API).send().await.unwrap();
    let requests =
        futures_util::future::join_all((0..150).map(|_| client.get(format!("{API}/held")).send()));
    let (responses, _) = in_time(async { tokio::join!(requests, all_arrived.wait()) }).await;
    assert!(
        responses
            .into_iter()
            .all(|response| response.unwrap().status() == 200)
    );
}

#[tokio::test]
async fn a_websocket_is_authenticated_and_outlasts_the_idle_limit() {
    let upstream = Upstream::speaking(tls(HTTP2), async |wire| {
        let check = |request: &Request<()>, response| {
            assert_eq!(request.headers()["authorization"], format!("Bearer {KEY}"));
            Ok(response)
        };
        let (sink, stream) = tokio_tungstenite::accept_hdr_async(wire.0, check)
            .await
            .unwrap()
            .split();
        let _ = stream.forward(sink).await;
    })
    .await;
    let sidecar = Home::with(&(file_with(&upstream, RULE, "") + "limits: {idleTimeout: 500ms}"))
        .serve()
        .await;
    let wire = sidecar.secure_wire("http/1.1").await;
    let (mut socket, _) = tokio_tungstenite::client_async("wss://api.example.com/chat", wire.0)
        .await
        .unwrap();
    for (pause, message) in [
        (0, Message::text("hello")),
        (900, Message::binary(vec![7; 200_000])),
    ] {
        tokio::time::sleep(std::time::Duration::from_millis(pause)).await;
        socket.send(message.clone()).await.unwrap();
        assert_eq!(in_time(socket.next()).await.unwrap().unwrap(), message);
    }
}

#[tokio::test]
async fn header_case_and_the_reason_phrase_survive() {
    let upstream = Upstream::speaking(tls(HTTP1), async |mut wire| {
        let head = wire.head().await.replace(KEY, "");
        wire.send(format!(
            "HTTP/1.1 200 Fine\r\nX-MiXed: 1\r\nContent-Length: {}\r\n\r\n{head}",
            head.len()
        ))
        .await;
    })
    .await;
    let sidecar = sidecar_for(&upstream).await;
    let request =
        "GET /a HTTP/1.1\r\nHost: api.example.com\r\nx-oDd: 1\r\nAuthorization: Bearer \r\n\r\n";
    let reply = sidecar.secure_wire("http/1.1").await.ask(request).await;
    assert_eq!(
        reply,
        format!(
            "HTTP/1.1 200 Fine\r\nX-MiXed: 1\r\nContent-Length: {}\r\n\r\n{request}",
            request.len()
        )
    );
}

#[tokio::test]
async fn an_upload_that_expects_100_gets_it_and_then_the_real_reply() {
    let upstream = Upstream::speaking(tls(HTTP1), async |mut wire| {
        assert!(!wire.head().await.to_lowercase().contains("expect"));
        wire.send("HTTP/1.1 100 Continue\r\n\r\n").await;
        let body = wire.take(2).await;
        wire.send(format!(
            "HTTP/1.1 201 Created\r\nContent-Length: 2\r\n\r\n{body}"
        ))
        .await;
    })
    .await;
    let sidecar = sidecar_for(&upstream).await;
    let mut wire = sidecar.secure_wire("http/1.1").await;
    let interim = wire
        .ask(
            "PUT / HTTP/1.1\r\nHost: api.example.com\r\nExpect: 100-continue\r\nContent-Length: \
             2\r\n\r\n",
        )
        .await;
    assert!(interim.starts_with("HTTP/1.1 100"));
    assert_eq!(
        wire.ask("hi").await,
        "HTTP/1.1 201 Created\r\nContent-Length: 2\r\n\r\nhi"
    );
}

#[tokio::test]
async fn a_tunnel_is_untouched_lets_the_server_speak_first_and_passes_a_half_close() {
    let upstream = Upstream::speaking(None, async |mut wire| {
        wire.send("hello").await;
        let heard = wire.rest().await;
        wire.send(heard).await;
    })
    .await;
    let sidecar = sidecar_for(&upstream).await;
    let mut wire = sidecar.wire().await;
    wire.ask("CONNECT other.example.com:443 HTTP/1.1\r\n\r\nearly ")
        .await;
    assert_eq!(wire.take(5).await, "hello");
    wire.send("late").await;
    wire.0.shutdown().await.unwrap();
    assert_eq!(wire.rest().await, "early late");
}

#[tokio::test]
async fn only_ruled_hosts_show_our_certificate_and_it_passes_strict_checks() {
    let upstream = Upstream::start().await;
    let sidecar = sidecar_for(&upstream).await;
    let leaf_of = async |name: &str| {
        sidecar
            .tunnel(&format!("{name}:443"))
            .await
            .leaf(&sidecar.bundle(), name)
            .await
    };
    let theirs = leaf_of("other.example.com").await;
    let ours = leaf_of("api.example.com").await;
    let ca = pem::parse(sidecar.home.read("state/trust/ca.pem")).unwrap();
    let [theirs, leaf, ca] = [&theirs[..], &ours, ca.contents()]
        .map(|der| x509_parser::parse_x509_certificate(der).unwrap().1);
    assert_eq!(theirs.issuer().to_string(), "CN=test CA");
    assert_eq!(leaf.issuer(), ca.subject());

    use x509_parser::extensions::ParsedExtension::{AuthorityKeyIdentifier, SubjectKeyIdentifier};
    let ids = |certificate: &x509_parser::certificate::X509Certificate<'_>, of_issuer: bool| {
        certificate
            .extensions()
            .iter()
            .find_map(|extension| match extension.parsed_extension() {
                SubjectKeyIdentifier(id) if !of_issuer => Some(id.0.to_vec()),
                AuthorityKeyIdentifier(id) if of_issuer => {
                    Some(id.key_identifier.as_ref()?.0.to_vec())
                }
                _ => None,
            })
    };
    assert_eq!(ids(&leaf, true).unwrap(), ids(&ca, false).unwrap());
    assert!(ids(&leaf, false).is_some());
    assert!(ca.key_usage().unwrap().unwrap().value.key_cert_sign());
    assert!(
        leaf.extended_key_usage()
            .unwrap()
            .unwrap()
            .value
            .server_auth
    );
    assert_eq!(
        leaf.public_key().parsed().unwrap().key_size(),
        256,
        "P-256 is the cheapest to sign with"
    );
}
