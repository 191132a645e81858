//! An upstream that echoes the secret.

use base64::prelude::*;
use futures_util::{SinkExt, StreamExt};
use http::{HeaderMap, Request, Response};
use http_body::Frame;
use http_body_util::BodyExt;
use tokio::sync::mpsc;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::protocol::frame;

use crate::support::*;

#[tokio::test]
async fn an_echo_is_masked_everywhere_in_the_reply_and_is_counted() {
    let upstream = Upstream::speaking(tls(HTTP1), async |mut wire| {
        wire.head().await;
        let body = format!(
            "{KEY} {} {}",
            BASE64_STANDARD.encode(format!("user:{KEY}")),
            KEY.replace('-', "%2D")
        );
        wire.send(format!(
            "HTTP/1.1 401 Bad key {KEY}\r\nX-Seen: Bearer {KEY}\r\n{KEY}: 1\r\nContent-Length: \
             {}\r\n\r\n",
            body.len()
        ))
        .await;
        for byte in body.bytes() {
            wire.send([byte]).await;
        }
    })
    .await;
    let sidecar = sidecar_for(&upstream).await;
    let reply = sidecar
        .secure_wire("http/1.1")
        .await
        .ask("GET / HTTP/1.1\r\nHost: api.example.com\r\n\r\n")
        .await;
    let body = format!("{} dXNlcjp{}g== {}****", masked(), "*".repeat(34), masked());
    assert_eq!(
        reply,
        format!(
            "HTTP/1.1 401 Unauthorized\r\nX-Seen: Bearer {}\r\nContent-Length: {}\r\n\r\n{body}",
            masked(),
            body.len()
        )
    );
    assert_eq!(sidecar.audit(1).await[0]["scrubbed"], 6);
    sidecar.logs("echoed the credential").await;
    assert!(
        sidecar
            .status("/metrics")
            .await
            .text()
            .await
            .unwrap()
            .contains("credlane_secrets_scrubbed_total 6")
    );
}

#[tokio::test]
async fn scrub_false_leaves_the_reply_alone() {
    let upstream = Upstream::start().await;
    let sidecar = Home::with(&file_with(
        &upstream,
        &RULE.replace('}', ", scrub: false}"),
        "",
    ))
    .serve()
    .await;
    assert_eq!(
        sidecar
            .client()
            .post(API)
            .body(KEY)
            .send()
            .await
            .unwrap()
            .text()
            .await
            .unwrap(),
        KEY
    );
}

#[tokio::test]
async fn a_grpc_message_is_masked_and_never_held_back() {
    let (_upstream, sidecar) = mirror().await;
    let message =
        |flag: u8, text: &str| [&[flag, 0, 0, 0, text.len() as u8], text.as_bytes()].concat();
    let call = async |body| {
        sidecar
            .http2()
            .await
            .send_request(
                Request::post(API)
                    .header("x-reply-content-type", "application/grpc")
                    .body(body)
                    .unwrap(),
            )
            .await
    };
    let (sender, body) = piped();
    let mut reply = call(body).await.unwrap().into_body();
    for (sent, expected) in [("ends in sk-", "ends in sk-"), (KEY, &masked())] {
        sender.send(data(message(0, sent))).await.unwrap();
        assert_eq!(
            in_time(reply.frame())
                .await
                .unwrap()
                .unwrap()
                .into_data()
                .unwrap(),
            message(0, expected)
        );
    }
    sender
        .send(Ok(Frame::trailers(HeaderMap::from_iter([(
            "grpc-message".parse().unwrap(),
            KEY.parse().unwrap(),
        )]))))
        .await
        .unwrap();
    assert_eq!(
        reply.collect().await.unwrap().trailers().unwrap()["grpc-message"],
        masked()
    );

    assert!(
        async {
            call(full(message(1, "compressed")))
                .await?
                .into_body()
                .collect()
                .await
        }
        .await
        .is_err()
    );
}

#[tokio::test]
async fn a_websocket_message_is_masked_across_fragments_and_cannot_be_compressed() {
    let (offers, mut offered) = mpsc::unbounded_channel();
    let upstream = Upstream::speaking(tls(HTTP1), move |wire| {
        let offers = offers.clone();
        async move {
            let note = |request: &Request<()>, response: Response<()>| {
                offers
                    .send(request.headers().contains_key("sec-websocket-extensions"))
                    .unwrap();
                Ok(response)
            };
            let mut socket = tokio_tungstenite::accept_hdr_async(wire.0, note)
                .await
                .unwrap();
            let fragment = |text: &'static str, kind, is_last| {
                Message::Frame(frame::Frame::message(
                    text,
                    frame::coding::OpCode::Data(kind),
                    is_last,
                ))
            };
            for message in [
                fragment(&KEY[..9], frame::coding::Data::Text, false),
                Message::Ping(KEY.into()),
                fragment(&KEY[9..], frame::coding::Data::Continue, true),
                Message::text("ends in sk-"),
            ] {
                socket.send(message).await.unwrap();
            }
            while socket.next().await.is_some_and(|message| message.is_ok()) {}
        }
    })
    .await;
    let sidecar = sidecar_for(&upstream).await;
    let request = tokio_tungstenite::tungstenite::ClientRequestBuilder::new(
        "wss://api.example.com/".parse().unwrap(),
    );
    let request = request.with_header("Sec-WebSocket-Extensions", "permessage-deflate");
    let (mut socket, _) =
        tokio_tungstenite::client_async(request, sidecar.secure_wire("http/1.1").await.0)
            .await
            .unwrap();
    for expected in [
        Message::Ping(masked().into()),
        Message::text(masked()),
        Message::text("ends in sk-"),
    ] {
        assert_eq!(in_time(socket.next()).await.unwrap().unwrap(), expected);
    }
    assert_eq!(offered.recv().await, Some(false));
}

#[tokio::test]
async fn a_websocket_that_compresses_unasked_is_cut_off() {
    const TEXT: u8 = 0x81;
    const COMPRESSED: u8 = 0x40;
    let upstream = Upstream::speaking(tls(HTTP1), async |mut wire| {
        wire.head().await;
        wire.send(
            "HTTP/1.1 101 Switching Protocols\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n",
        )
        .await;
        wire.send([&[TEXT, 5][..], b"plain", &[TEXT | COMPRESSED, 6], b"packed"].concat())
            .await;
        wire.rest().await;
    })
    .await;
    let sidecar = sidecar_for(&upstream).await;
    let mut wire = sidecar.secure_wire("http/1.1").await;
    let opening = "GET / HTTP/1.1\r\nHost: api.example.com\r\nConnection: upgrade\r\nUpgrade: \
                   websocket\r\n\r\n";
    assert!(wire.ask(opening).await.starts_with("HTTP/1.1 101"));
    let received = wire.rest().await;
    assert!(received.ends_with("plain"), "{received}");
}

#[tokio::test]
async fn grpc_compression_is_not_offered_unless_the_rule_does_not_scrub() {
    let upstream = Upstream::start().await;
    for (scrub, grpc, http) in [(true, "identity", "identity"), (false, "gzip", "compress")] {
        let rule = RULE.replace('}', &format!(", scrub: {scrub}}}"));
        let sidecar = Home::with(&file_with(&upstream, &rule, "")).serve().await;
        let call = sidecar
            .client()
            .post(API)
            .header("content-type", "application/grpc");
        call.header("grpc-accept-encoding", "gzip")
            .header("accept-encoding", "compress")
            .send()
            .await
            .unwrap();
        assert_eq!(upstream.header("grpc-accept-encoding"), [grpc]);
        assert_eq!(upstream.header("accept-encoding"), [http]);
    }
}

#[tokio::test]
async fn a_secret_of_six_bytes_is_masked() {
    let upstream = Upstream::start().await;
    let sidecar = Home::with(&file_with(&upstream, RULE, ""))
        .set("KEY", "s3cr3t")
        .serve()
        .await;
    let reply = sidecar
        .client()
        .post(API)
        .body("is s3cr3t.")
        .send()
        .await
        .unwrap();
    assert_eq!(reply.text().await.unwrap(), "is ******.");
}
