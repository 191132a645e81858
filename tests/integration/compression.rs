//! Compressed replies keep their bytes, unless they hold an echo.

use std::io::Write;

use bytes::Bytes;
use http::Request;
use http_body_util::BodyExt;

use crate::support::*;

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
    for coding in [
        "compress",
        "x-xz",
        "x-deflate",
        "gzip, gzip, gzip, gzip, gzip",
    ] {
        refused(
            coded(&sidecar, coding, KEY.into()).await.unwrap(),
            502,
            "upstream_unreachable",
        )
        .await;
    }
    let mut damaged = compress("gzip", &[b"some text"]).concat();
    damaged[10] = 0xff;
    refused(
        coded(&sidecar, "gzip", damaged).await.unwrap(),
        502,
        "upstream_unreachable",
    )
    .await;
    for coding in CODINGS {
        let mut ends_in_the_key = compress(coding, &[&KEY.as_bytes()[..20]]);
        ends_in_the_key.pop();
        let reply = async {
            coded(&sidecar, coding, ends_in_the_key.concat())
                .await?
                .bytes()
                .await
        };
        assert!(reply.await.is_err(), "{coding}");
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

fn noise(length: usize) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(2);
    (0..length)
        .map(|_| random.choice(*b"abcdefgh \n").unwrap())
        .collect()
}

#[tokio::test]
async fn a_reply_with_no_echo_keeps_its_bytes_and_its_length() {
    let (_upstream, sidecar) = mirror().await;
    let gzip = compress("gzip", &[b"text"]).concat();
    let mut bodies = vec![
        ("gzip", [&gzip[..], &[0; 512]].concat()),
        ("gzip", gzip[..gzip.len() - 4].to_vec()),
        ("gzip", compress("deflate", &[b"text"]).concat()),
        ("gzip", b"not compressed after all".to_vec()),
        ("gzip", b"x".to_vec()),
        ("gzip, br", compress("br", &[&gzip]).concat()),
        ("none", b"plain".to_vec()),
        ("UTF-8", b"plain".to_vec()),
    ];
    let large = noise(1_500_000);
    for coding in CODINGS {
        for parts in [&[][..], &[&b"ends in sk-"[..]], &[&large[..], b"end"]] {
            bodies.push((coding, compress(coding, parts).concat()));
        }
    }
    for (coding, body) in bodies {
        let response = coded(&sidecar, coding, body.clone()).await.unwrap();
        assert_eq!(
            response.content_length(),
            Some(body.len() as u64),
            "{coding}"
        );
        assert!(response.bytes().await.unwrap() == body, "{coding}");
    }
}

#[tokio::test]
async fn an_echo_is_masked_under_an_odd_coding() {
    let (_upstream, sidecar) = mirror().await;
    for coding in ["none", "UTF-8", "identity", "gzip", "zstd"] {
        assert_eq!(
            coded(&sidecar, coding, KEY.into())
                .await
                .unwrap()
                .text()
                .await
                .unwrap(),
            masked()
        );
    }
    let packed = compress("gzip", &[KEY.as_bytes()]).concat();
    let reply = coded(&sidecar, "gzip;q=1.0", packed)
        .await
        .unwrap()
        .bytes()
        .await
        .unwrap();
    assert_eq!(decompress("gzip", &reply).0, masked().as_bytes());

    let twice = compress("br", &[&compress("gzip", &[KEY.as_bytes()]).concat()]).concat();
    let reply = coded(&sidecar, "gzip, br", twice)
        .await
        .unwrap()
        .bytes()
        .await
        .unwrap();
    assert_eq!(
        decompress("gzip", &decompress("br", &reply).0).0,
        masked().as_bytes()
    );

    let mut named = flate2::GzBuilder::new()
        .filename(KEY)
        .write(Vec::new(), Default::default());
    named.write_all(b"text").unwrap();
    let reply = coded(&sidecar, "gzip", named.finish().unwrap())
        .await
        .unwrap()
        .bytes()
        .await
        .unwrap();
    assert!(!String::from_utf8_lossy(&reply).contains(KEY));
    assert_eq!(decompress("gzip", &reply), (b"text".to_vec(), true));
}

#[tokio::test]
async fn a_late_echo_cuts_the_reply_off_before_any_byte_of_it() {
    let (_upstream, sidecar) = mirror().await;
    for (count, coding) in (1..).zip(CODINGS) {
        let pieces = compress(coding, &[b"data: one\n\n", format!("{KEY}\n\n").as_bytes()]);
        let request = Request::post(API).header(
            "x-reply-content-encoding",
            coding.trim_start_matches("raw "),
        );
        let (sender, mut reply) = sidecar.open_stream(request).await;
        sender.send(data(pieces[0].clone())).await.unwrap();
        let mut received = in_time(reply.frame())
            .await
            .unwrap()
            .unwrap()
            .into_data()
            .unwrap()
            .to_vec();
        for byte in &pieces[1] {
            let _ = sender.send(data(vec![*byte])).await;
        }
        while let Ok(frame) = in_time(reply.frame()).await.expect("it looks complete") {
            received.extend(frame.into_data().unwrap());
        }
        assert_eq!(
            decompress(coding, &received).0,
            b"data: one\n\n",
            "{coding}"
        );
        assert!(
            !String::from_utf8_lossy(&received).contains("sk-"),
            "{coding}"
        );
        let line = &sidecar.audit(count).await[count - 1];
        assert_eq!(
            (&line["error"], &line["scrubbed"]),
            (&"echo_cut_off".into(), &1.into())
        );
    }
}

#[tokio::test]
async fn decoders_with_large_windows_take_turns_and_all_finish() {
    let plain = [noise(100_000), vec![0; 3_000_000], KEY[..3].into()].concat();
    let (upstream, _) = mirror().await;
    // Its pool has room for two of these brotli windows.
    let sidecar = Home::with(&(file_with(&upstream, RULE, "") + "limits: {memory: 32MiB}"))
        .serve()
        .await;
    for coding in ["br", "zstd"] {
        let body = Bytes::from(compress(coding, &[&plain[..1000], &plain[1000..]]).concat());
        let replies =
            (0..6).map(async |_| coded(&sidecar, coding, body.to_vec()).await?.bytes().await);
        for reply in futures_util::future::join_all(replies).await {
            assert!(reply.unwrap() == body, "{coding}");
        }
    }
}
