//! Upstreams that break, stall or lie.

use http::{Method, Request, Response};
use http_body_util::BodyExt;
use tokio::sync::mpsc;

use crate::support::*;

async fn whole_reply(client: &reqwest::Client) -> reqwest::Result<bytes::Bytes> {
    in_time(async { client.get(API).send().await?.bytes().await }).await
}

#[tokio::test]
async fn a_reply_cut_off_in_http1_never_looks_complete() {
    for framing in [
        "Content-Length: 100\r\n\r\nsome",
        "Transfer-Encoding: chunked\r\n\r\n4\r\nsome\r\n",
        "\r\nno close_notify follows",
    ] {
        let upstream = Upstream::speaking(tls(HTTP1), move |mut wire| async move {
            wire.head().await;
            wire.send(format!("HTTP/1.1 200 OK\r\n{framing}")).await;
        })
        .await;
        let sidecar = sidecar_for(&upstream).await;
        for client in sidecar.clients() {
            assert!(whole_reply(&client).await.is_err(), "{framing}");
        }
        assert_eq!(sidecar.audit(1).await[0]["error"], "reply_cut_off");
    }
}

#[tokio::test]
async fn a_stream_reset_in_http2_never_looks_complete() {
    for reason in [
        h2::Reason::INTERNAL_ERROR,
        h2::Reason::CANCEL,
        h2::Reason::NO_ERROR,
    ] {
        let (streams, mut opened) = mpsc::unbounded_channel();
        let upstream = Upstream::speaking(tls(HTTP2), move |wire| {
            let streams = streams.clone();
            async move {
                let mut connection = h2::server::handshake(wire.0).await.unwrap();
                while let Some(Ok((_, mut respond))) = connection.accept().await {
                    let mut stream = respond.send_response(Response::new(()), false).unwrap();
                    stream.send_data("data".into(), false).unwrap();
                    streams.send(stream).unwrap();
                }
            }
        })
        .await;
        let sidecar = sidecar_for(&upstream).await;
        for client in sidecar.clients() {
            let mut response = client.get(API).send().await.unwrap();
            assert_eq!(response.chunk().await.unwrap().unwrap(), "data");
            opened.recv().await.unwrap().send_reset(reason);
            assert!(in_time(response.chunk()).await.is_err(), "{reason:?}");
        }
    }
}

#[tokio::test]
async fn an_upload_that_the_agent_abandons_never_looks_complete() {
    let (outcomes, mut heard) = mpsc::unbounded_channel();
    let upstream = Upstream::answering(tls(HTTP1), move |request| {
        let outcomes = outcomes.clone();
        tokio::spawn(async move { outcomes.send(request.into_body().collect().await.is_ok()) });
        std::future::pending()
    })
    .await;
    let sidecar = sidecar_for(&upstream).await;
    let (mut sender, connection) = h2::client::handshake(sidecar.secure_wire("h2").await.0)
        .await
        .unwrap();
    tokio::spawn(connection);
    for (count, reason) in (1..).zip([h2::Reason::CANCEL, h2::Reason::NO_ERROR]) {
        let (_response, mut body) = sender
            .send_request(Request::post(API).body(()).unwrap(), false)
            .unwrap();
        body.send_data("half".into(), false).unwrap();
        eventually(async || upstream.seen().len() == count).await;
        body.send_reset(reason);
        assert_eq!(in_time(heard.recv()).await, Some(false), "{reason:?}");
    }
}

#[tokio::test]
async fn only_an_idempotent_request_is_sent_again_when_a_kept_connection_closes() {
    let (heard, mut arrivals) = mpsc::unbounded_channel();
    let upstream = Upstream::speaking(tls(HTTP1), move |mut wire| {
        let heard = heard.clone();
        async move {
            wire.head().await;
            heard.send("answered").unwrap();
            wire.send("HTTP/1.1 204 No Content\r\n\r\n").await;
            if !wire.head().await.is_empty() {
                heard.send("hung up").unwrap();
            }
        }
    })
    .await;
    let sidecar = sidecar_for(&upstream).await;
    let client = sidecar.client();
    let mut send_on_a_kept_connection = async |method: Method| loop {
        let response = client.request(method.clone(), API).send().await.unwrap();
        let arrived: Vec<_> = std::iter::from_fn(|| arrivals.try_recv().ok()).collect();
        if arrived != ["answered"] {
            break (response, arrived);
        }
        // It went on a new one. On a busy machine, the last may not yet have been free.
        assert_eq!(response.status(), 204);
    };

    let (response, arrived) = in_time(send_on_a_kept_connection(Method::GET)).await;
    assert_eq!(arrived, ["hung up", "answered"]);
    assert_eq!(response.status(), 204);

    let (response, arrived) = in_time(send_on_a_kept_connection(Method::POST)).await;
    assert_eq!(arrived, ["hung up"]);
    refused(response, 502, "upstream_unreachable").await;
}

#[tokio::test]
async fn a_connection_closed_while_idle_is_not_used() {
    let (closings, mut closed) = mpsc::unbounded_channel();
    let upstream = Upstream::speaking(tls(HTTP1), move |mut wire| {
        let closings = closings.clone();
        async move {
            wire.head().await;
            wire.send("HTTP/1.1 204 No Content\r\n\r\n").await;
            tokio::io::AsyncWriteExt::shutdown(&mut wire.0)
                .await
                .unwrap();
            closings.send(wire.rest().await).unwrap();
        }
    })
    .await;
    let sidecar = sidecar_for(&upstream).await;
    for _ in 0..3 {
        assert_eq!(
            sidecar.client().post(API).send().await.unwrap().status(),
            204
        );
        assert_eq!(in_time(closed.recv()).await.unwrap(), "");
    }
}

#[tokio::test]
async fn a_wrong_expired_or_untrusted_certificate_gets_no_request() {
    let mut expired = usual_names();
    expired.not_after = rcgen::date_time_ymd(2020, 1, 1);
    for (certificate, reason) in [
        (
            server_tls(
                &rcgen::CertificateParams::new(["elsewhere.test".to_owned()]).unwrap(),
                &CA,
                HTTP2,
            ),
            "not valid for name",
        ),
        (server_tls(&expired, &CA, HTTP2), "expired"),
        (
            server_tls(&usual_names(), &authority("stranger"), HTTP2),
            "UnknownIssuer",
        ),
    ] {
        let upstream = Upstream::answering(Some(certificate), echo).await;
        let detail = refused(
            sidecar_for(&upstream).await.get(API).await,
            502,
            "upstream_tls",
        )
        .await;
        assert!(
            detail.contains(reason) && upstream.seen().is_empty(),
            "{detail}"
        );
    }
}

#[tokio::test]
async fn a_stall_is_a_timeout_and_a_closed_port_is_unreachable() {
    for (handshakes, limit) in [(None, "handshakeTimeout"), (tls(HTTP1), "replyTimeout")] {
        let upstream =
            Upstream::speaking(handshakes, async |mut wire| drop(wire.rest().await)).await;
        let sidecar =
            Home::with(&(file_with(&upstream, RULE, "") + &format!("limits: {{{limit}: 1s}}")))
                .serve()
                .await;
        refused(
            sidecar.get("http://api.example.com").await,
            504,
            "upstream_timeout",
        )
        .await;
    }
    // Bound, so that it stays ours, and not listening.
    let mut upstream = Upstream::start().await;
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    upstream.address = socket.local_addr().unwrap();
    refused(
        sidecar_for(&upstream).await.get(API).await,
        502,
        "upstream_unreachable",
    )
    .await;
}

#[tokio::test]
async fn a_request_that_fails_on_a_new_connection_is_not_sent_again() {
    let upstream = Upstream::speaking(tls(HTTP1), async |mut wire| drop(wire.head().await)).await;
    refused(
        sidecar_for(&upstream).await.get(API).await,
        502,
        "upstream_unreachable",
    )
    .await;
    assert_eq!(upstream.connections(), 1);
}

#[tokio::test]
async fn a_token_reply_without_close_notify_is_taken_only_if_it_is_whole() {
    for (end, status) in [("}", 200), ("", 502)] {
        let upstream = Upstream::speaking(tls(HTTP1), move |mut wire| async move {
            let head = wire.ask("").await;
            wire.send(match head.starts_with("POST /token") {
                true => format!("HTTP/1.1 200 OK\r\n\r\n{{\"token_type\":\"Bearer\",\"access_token\":\"issued\"{end}"),
                false => "HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n".to_owned(),
            })
            .await;
        })
        .await;
        let rule = "{destination: api.example.com, injectionMethod: client_credentials}";
        let provider = "providers: [{name: default, tokenEndpoint: 'https://example.com/token'}]";
        let sidecar = Home::with(&(file_with(&upstream, rule, "") + provider))
            .serve()
            .await;
        assert_eq!(sidecar.get(API).await.status(), status);
    }
}
