//! An upstream that echoes the secret.

use std::io::{Read, Write};

use base64::prelude::*;
use futures_util::{SinkExt, StreamExt};
use http::{HeaderMap, Request, Response};
use http_body::Frame;
use http_body_util::BodyExt;
use tokio::sync::mpsc;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::protocol::frame;

use crate::support::*;

const CODINGS: [&str; 5] = ["gzip", "deflate", "raw deflate", "br", "zstd"];

fn masked() -> String {
    "*".repeat(KEY.len())
}

/// Compresses `parts` as one stream, flushed after each; the last piece is the stream's end.
fn compress(coding: &str, parts: &[&[u8]]) -> Vec<Vec<u8>> {
    let file = tempfile::NamedTempFile::new().unwrap();
    let level = flate2::Compression::default();
    let sink = file.reopen().unwrap();
    let mut encoder: Box<dyn Write> = match coding {
        "gzip" => Box::new(flate2::write::GzEncoder::new(sink, level)),
        "deflate" => Box::new(flate2::write::ZlibEncoder::new(sink, level)),
        "raw deflate" => Box::new(flate2::write::DeflateEncoder::new(sink, level)),
        "br" => Box::new(brotli::CompressorWriter::new(sink, 4096, 3, 22)),
        _ => Box::new(zstd::Encoder::new(sink, 3).unwrap().auto_finish()),
    };
    let written = || {
        let mut bytes = Vec::new();
        file.as_file().read_to_end(&mut bytes).unwrap();
        bytes
    };
    let mut pieces = Vec::new();
    for part in parts {
        encoder
            .write_all(part)
            .and_then(|()| encoder.flush())
            .unwrap();
        pieces.push(written());
    }
    drop(encoder);
    pieces.push(written());
    pieces
}

/// As much as can be read, and whether the stream was whole.
fn decompress(coding: &str, bytes: &[u8]) -> (Vec<u8>, bool) {
    let mut decoder: Box<dyn Read> = match coding {
        "gzip" => Box::new(flate2::read::GzDecoder::new(bytes)),
        "deflate" => Box::new(flate2::read::ZlibDecoder::new(bytes)),
        "raw deflate" => Box::new(flate2::read::DeflateDecoder::new(bytes)),
        "br" => Box::new(brotli::Decompressor::new(bytes, 4096)),
        _ => Box::new(zstd::Decoder::new(bytes).unwrap()),
    };
    let mut plain = Vec::new();
    let is_whole = decoder.read_to_end(&mut plain).is_ok();
    (plain, is_whole)
}

/// Echoes the body, with each `x-reply-` header of the request as a header of the reply.
async fn mirror() -> (Upstream, Server) {
    let upstream = Upstream::answering(tls(HTTP2), async |request| {
        let asked = request.headers().iter().filter_map(|(name, value)| {
            Some((
                name.as_str().strip_prefix("x-reply-")?.parse().unwrap(),
                value.clone(),
            ))
        });
        let headers: HeaderMap = asked.collect();
        let mut response = echo(request).await;
        *response.headers_mut() = headers;
        response
    })
    .await;
    let sidecar = sidecar_for(&upstream).await;
    (upstream, sidecar)
}

fn coded(
    sidecar: &Server,
    coding: &str,
    body: Vec<u8>,
) -> impl Future<Output = reqwest::Result<reqwest::Response>> {
    sidecar
        .client()
        .post(API)
        .header(
            "x-reply-content-encoding",
            coding.trim_start_matches("raw "),
        )
        .body(body)
        .send()
}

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
async fn a_compressed_body_is_masked_and_otherwise_keeps_its_content() {
    let (_upstream, sidecar) = mirror().await;
    let noise: Vec<u8> = std::iter::repeat_with({
        let mut random = fastrand::Rng::with_seed(1);
        move || random.alphabetic() as u8
    })
    .take(100_000)
    .collect();
    let zeros = vec![0; 32 * 1024 * 40];
    for coding in CODINGS {
        for (parts, end) in [
            (
                [&zeros, &KEY.as_bytes()[..9], &KEY.as_bytes()[9..]],
                masked(),
            ),
            ([&zeros[..], &noise, b"sk-"], "sk-".to_owned()),
        ] {
            let response = coded(&sidecar, coding, compress(coding, &parts).concat())
                .await
                .unwrap();
            assert_eq!(
                response.headers()["content-encoding"],
                coding.trim_start_matches("raw ")
            );
            let mut expected = parts.concat();
            let got = decompress(coding, &response.bytes().await.unwrap());
            expected.splice(expected.len() - end.len().., end.bytes());
            assert!(got == (expected, true), "{coding}");
        }
    }
    for coding in ["gzip", "zstd"] {
        let two_streams = [&KEY[..9], &KEY[9..]]
            .map(|part| compress(coding, &[part.as_bytes()]).concat())
            .concat();
        let response = coded(&sidecar, coding, two_streams).await.unwrap();
        assert_eq!(
            decompress(coding, &response.bytes().await.unwrap()).0,
            masked().as_bytes()
        );
    }
}

#[tokio::test]
async fn a_compressed_event_is_not_delayed() {
    let (_upstream, sidecar) = mirror().await;
    let large = "x".repeat(100_000) + "\n\n";
    for coding in CODINGS {
        let events = [&b"data: one\n\n"[..], large.as_bytes(), b"data: three\n\n"];
        let (sender, body) = piped();
        let request = Request::post(API)
            .header(
                "x-reply-content-encoding",
                coding.trim_start_matches("raw "),
            )
            .body(body)
            .unwrap();
        let mut reply = sidecar
            .http2()
            .await
            .send_request(request)
            .await
            .unwrap()
            .into_body();
        let mut received = Vec::new();
        for (count, piece) in (1..=3).zip(compress(coding, &events)) {
            sender.send(data(piece)).await.unwrap();
            while decompress(coding, &received).0 != events[..count].concat() {
                received.extend(
                    in_time(reply.frame())
                        .await
                        .unwrap()
                        .unwrap()
                        .into_data()
                        .unwrap(),
                );
            }
        }
    }
}

#[tokio::test]
async fn an_encoding_that_cannot_be_read_is_no_way_round() {
    let (upstream, sidecar) = mirror().await;
    for coding in ["compress", "gzip, gzip"] {
        refused(
            coded(&sidecar, coding, KEY.into()).await.unwrap(),
            502,
            "upstream_unreachable",
        )
        .await;
    }
    for coding in CODINGS {
        let mut cut_off = compress(coding, &[b"some text"]);
        cut_off.pop();
        for body in [KEY.into(), cut_off.concat()] {
            assert!(
                async { coded(&sidecar, coding, body).await?.bytes().await }
                    .await
                    .is_err(),
                "{coding}"
            );
        }
    }
    for (asked, range, sent) in [
        ("br;q=0.5, dcz, *", false, "br;q=0.5"),
        ("compress", false, "identity"),
        ("gzip", true, "identity"),
    ] {
        let request = sidecar.client().get(API).header("accept-encoding", asked);
        if range {
            request.header("range", "bytes=5-")
        } else {
            request
        }
        .send()
        .await
        .unwrap();
        assert_eq!(upstream.header("accept-encoding"), [sent]);
    }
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
