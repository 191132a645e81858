//! Hosts that disagree, hop-by-hop headers, and message boundaries.

use http::{Request, Response};
use http_body_util::BodyExt;

use crate::support::*;

const HOST: &str = "Host: api.example.com\r\n";

async fn http1_pair() -> (Upstream, Server) {
    let upstream = Upstream::answering(tls(HTTP1), async |request| {
        match request.into_body().collect().await {
            Ok(body) => Response::new(full(body.to_bytes())),
            Err(_) => Response::builder().status(400).body(full("")).unwrap(),
        }
    })
    .await;
    let sidecar = sidecar_for(&upstream).await;
    (upstream, sidecar)
}

#[tokio::test]
async fn every_name_of_the_host_must_agree_on_every_request() {
    let (upstream, sidecar) = http1_pair().await;
    let mut wire = sidecar.secure_wire("http/1.1").await;
    for (request, status) in [
        ("GET / HTTP/1.1\r\nHost: API.example.com.:443\r\n\r\n", 200),
        ("GET / HTTP/1.1\r\nHost: other.example.com\r\n\r\n", 421),
        ("GET / HTTP/1.1\r\nHost: api.example.com:8443\r\n\r\n", 421),
        (
            "GET https://other.example.com/ HTTP/1.1\r\nHost: api.example.com\r\n\r\n",
            421,
        ),
        (
            "GET / HTTP/1.1\r\nHost: api.example.com\r\nHost: other.example.com\r\n\r\n",
            400,
        ),
        ("GET / HTTP/1.1\r\n\r\n", 400),
        ("CONNECT api.example.com:443 HTTP/1.1\r\n\r\n", 400),
    ] {
        assert!(
            wire.ask(request)
                .await
                .starts_with(&format!("HTTP/1.1 {status}")),
            "{request}"
        );
    }
    assert_eq!(upstream.header("host"), ["api.example.com"]);

    let mut http2 = sidecar.http2().await;
    for request in [
        Request::get("https://other.example.com/"),
        Request::get(API).header("host", "other.example.com"),
    ] {
        assert_eq!(
            http2
                .send_request(request.body(full("")).unwrap())
                .await
                .unwrap()
                .status(),
            421
        );
    }

    let tunnel = sidecar.tunnel("api.example.com:443").await;
    let mut wrong_sni = tunnel
        .secure(
            &sidecar.bundle(),
            "other.example.com",
            "api.example.com",
            "http/1.1",
        )
        .await
        .unwrap();
    assert!(
        wrong_sni
            .ask(&format!("GET / HTTP/1.1\r\n{HOST}\r\n"))
            .await
            .contains("host_mismatch")
    );
    for request in ["GET http://api.example.com/", "CONNECT api.example.com:443"] {
        let reply = sidecar
            .wire()
            .await
            .ask(&format!(
                "{request} HTTP/1.1\r\nHost: other.example.com\r\n\r\n"
            ))
            .await;
        assert!(reply.contains("host_mismatch"), "{request}");
    }
    assert_eq!(upstream.seen().len(), 1);
}

#[tokio::test]
async fn a_tunnel_to_one_host_cannot_greet_a_ruled_one() {
    let (_upstream, sidecar) = http1_pair().await;
    let tunnel = sidecar.tunnel("other.example.com:443").await;
    assert!(
        tunnel
            .secure(
                &sidecar.bundle(),
                "api.example.com",
                "api.example.com",
                "http/1.1"
            )
            .await
            .is_err()
    );
    assert_eq!(sidecar.audit(1).await[0]["error"], "host_mismatch");
}

#[tokio::test]
async fn malformed_targets_are_refused() {
    let (upstream, sidecar) = http1_pair().await;
    for target in [
        "CONNECT api.example.com",
        "CONNECT /",
        "CONNECT [api.example.com]:443",
        "CONNECT me@api.example.com:443",
        "CONNECT api.example.com:0",
        "CONNECT 0x7f.1:443",
        "CONNECT 2130706433:443",
        "CONNECT api.example.com\0.x:443",
        "CONNECT [::1%25lo]:443",
        "GET /",
        "GET ftp://api.example.com/",
        "GET http://me@api.example.com/",
    ] {
        assert!(
            sidecar
                .wire()
                .await
                .ask(&format!("{target} HTTP/1.1\r\n\r\n"))
                .await
                .starts_with("HTTP/1.1 400"),
            "{target}"
        );
    }
    assert_eq!(upstream.connections(), 0);
}

#[tokio::test]
async fn hop_by_hop_headers_stop_here_and_cannot_take_ours_with_them() {
    let (upstream, sidecar) = http1_pair().await;
    let hops = "Connection: x-one, upgrade\r\nConnection: authorization, host, \
                http2-settings\r\nX-One: 1\r\nUpgrade: h2c\r\nHTTP2-Settings: AA\r\nKeep-Alive: \
                5\r\nProxy-Connection: keep-alive\r\nProxy-Authorization: Basic eDp4\r\nTE: \
                gzip\r\n";
    sidecar
        .secure_wire("http/1.1")
        .await
        .ask(&format!("GET / HTTP/1.1\r\n{HOST}{hops}\r\n"))
        .await;
    let mut names: Vec<_> = upstream
        .last()
        .headers
        .keys()
        .map(ToString::to_string)
        .collect();
    names.sort();
    assert_eq!(names, ["authorization", "host"]);
}

#[tokio::test]
async fn bodies_keep_their_framing() {
    let (upstream, sidecar) = http1_pair().await;
    let mut wire = sidecar.secure_wire("http/1.1").await;
    wire.ask(&format!(
        "POST / HTTP/1.1\r\n{HOST}Content-Length: 0\r\n\r\n"
    ))
    .await;
    assert_eq!(upstream.header("content-length"), ["0"]);
    wire.ask(&format!("DELETE / HTTP/1.1\r\n{HOST}\r\n")).await;
    assert!(
        upstream.header("transfer-encoding").is_empty()
            && upstream.header("content-length").is_empty()
    );
    let chunked = "Transfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n";
    assert!(
        wire.ask(&format!("GET / HTTP/1.1\r\n{HOST}{chunked}"))
            .await
            .ends_with("\r\n\r\nhi")
    );

    assert!(
        wire.ask(&format!(
            "POST / HTTP/1.1\r\n{HOST}Content-Length: 4\r\n{chunked}"
        ))
        .await
        .ends_with("\r\n\r\nhi")
    );
    assert!(upstream.header("content-length").is_empty());
    assert_eq!(
        wire.rest().await,
        "",
        "a connection that mixed the two framings is not used again"
    );

    for host in [HOST, ""] {
        let reply = sidecar
            .wire()
            .await
            .ask(&format!(
                "GET http://api.example.com/ HTTP/1.0\r\n{host}\r\n"
            ))
            .await;
        assert!(reply.starts_with("HTTP/1.0 200"));
        assert_eq!(upstream.header("host"), ["api.example.com"]);
    }
}

#[tokio::test]
async fn unclear_framing_never_reaches_the_upstream() {
    let (upstream, sidecar) = http1_pair().await;
    for rest in [
        "1.0\r\nTransfer-Encoding: chunked",
        "1.1\r\nTransfer-Encoding: chunked, gzip",
        "1.1\r\nTransfer-Encoding: gzip, chunked",
        "1.1\r\nContent-Length: 5\r\nContent-Length: 6",
    ] {
        let reply = sidecar
            .secure_wire("http/1.1")
            .await
            .ask(&format!("POST / HTTP/{rest}\r\n{HOST}\r\n0\r\n\r\n"))
            .await;
        assert!(reply.contains(" 400 "), "{rest}: {reply}");
    }

    let smuggled = format!("GET /smuggled HTTP/1.1\r\n{HOST}\r\n");
    let mut wire = sidecar.secure_wire("http/1.1").await;
    wire.send(format!(
        "TRACE / HTTP/1.1\r\n{HOST}Content-Length: {}\r\n\r\n{smuggled}GET / HTTP/1.0\r\nHost: \
         x\r\n\r\n",
        smuggled.len()
    ))
    .await;
    assert!(!wire.rest().await.contains(" 200 "));
    assert_eq!(upstream.connections(), 0);
}

#[tokio::test]
async fn http2_becomes_sound_http1() {
    let (upstream, sidecar) = http1_pair().await;
    let (mut sender, connection) = h2::client::handshake(sidecar.secure_wire("h2").await.0)
        .await
        .unwrap();
    tokio::spawn(connection);
    let cookies = Request::get(API)
        .header("cookie", "a=1")
        .header("cookie", "b=2");
    sender
        .send_request(cookies.body(()).unwrap(), true)
        .unwrap()
        .0
        .await
        .unwrap();
    assert_eq!(upstream.header("cookie"), ["a=1; b=2"]);

    let understated = Request::post(API)
        .header("content-length", "0")
        .body(())
        .unwrap();
    let (response, mut body) = sender.send_request(understated, false).unwrap();
    body.send_data(format!("GET /smuggled HTTP/1.1\r\n{HOST}\r\n").into(), true)
        .unwrap();
    assert!(response.await.is_err());
    sidecar.get(API).await;
    assert!(
        upstream
            .seen()
            .iter()
            .all(|request| request.uri != "/smuggled")
    );
}

#[tokio::test]
async fn bodyless_and_close_delimited_replies_arrive_as_sent() {
    let upstream = Upstream::speaking(tls(HTTP1), async |mut wire| {
        let reply = match wire.head().await.split(' ').nth(1).unwrap() {
            "/head" => "HTTP/1.1 200 OK\r\nContent-Length: 42\r\nConnection: close\r\n\r\n",
            "/empty" => "HTTP/1.1 204 No Content\r\nConnection: close\r\n\r\n",
            "/switch" => {
                "HTTP/1.1 101 Switching Protocols\r\nConnection: upgrade\r\nUpgrade: h2c\r\n\r\n"
            }
            _ => "HTTP/1.0 200 OK\r\n\r\nuntil the end",
        };
        wire.send(reply).await;
        let _ = tokio::io::AsyncWriteExt::shutdown(&mut wire.0).await;
    })
    .await;
    let sidecar = sidecar_for(&upstream).await;
    for client in sidecar.clients() {
        assert_eq!(
            client
                .head(format!("{API}/head"))
                .send()
                .await
                .unwrap()
                .headers()["content-length"],
            "42"
        );
        let empty = client.get(format!("{API}/empty")).send().await.unwrap();
        assert!(empty.status() == 204 && empty.headers().is_empty());
        assert_eq!(
            client.get(API).send().await.unwrap().text().await.unwrap(),
            "until the end"
        );
        refused(
            client.get(format!("{API}/switch")).send().await.unwrap(),
            502,
            "upstream_unreachable",
        )
        .await;
    }
}

#[tokio::test]
async fn a_declined_upgrade_leaves_the_connection_under_policy() {
    let (_upstream, sidecar) = http1_pair().await;
    let mut wire = sidecar.secure_wire("http/1.1").await;
    let declined = wire
        .ask(&format!(
            "GET / HTTP/1.1\r\n{HOST}Connection: upgrade\r\nUpgrade: websocket\r\n\r\n"
        ))
        .await;
    assert!(declined.starts_with("HTTP/1.1 200"));
    assert!(
        wire.ask("GET / HTTP/1.1\r\nHost: other.example.com\r\n\r\n")
            .await
            .contains("host_mismatch")
    );
}

#[tokio::test]
async fn a_tunnel_to_an_allowed_host_cannot_greet_a_denied_one() {
    let upstream = Upstream::start().await;
    let file = file_with(&upstream, "", "unmatched: deny, allow: [other.example.com]");
    let sidecar = Home::with(&file).serve().await;
    let greet = async |name| {
        sidecar
            .tunnel("other.example.com:443")
            .await
            .secure(&sidecar.bundle(), name, name, "http/1.1")
            .await
    };
    assert!(greet("example.com").await.is_err());
    assert_eq!(sidecar.audit(1).await[0]["error"], "host_mismatch");
    assert!(greet("other.example.com").await.is_ok());
}

#[tokio::test]
async fn quotes_and_angle_brackets_in_a_url_are_passed_on_escaped() {
    const RAW: &str = "/a<b>/`?q=stars:>100+\"x\"";
    const ESCAPED: &str = "/a%3Cb%3E/%60?q=stars:%3E100+%22x%22";
    let (upstream, sidecar) = http1_pair().await;
    let mut secure = sidecar.secure_wire("http/1.1").await;
    let mut plain = sidecar.wire().await;
    for _ in 0..2 {
        for (wire, origin) in [(&mut secure, ""), (&mut plain, "http://api.example.com")] {
            let request =
                format!("POST {origin}{RAW} HTTP/1.1\r\n{HOST}Content-Length: 3\r\n\r\n<a>");
            assert!(wire.ask(&request).await.ends_with("\r\n\r\n<a>"));
            assert_eq!(upstream.last().uri, ESCAPED);
        }
    }

    // As Go does, the first request puts its path in the HPACK table and the second refers to it.
    let authority = [&[0x82, 0x87, 0x01, 15], &b"api.example.com"[..]].concat();
    let indexed = [&[0x44, RAW.len() as u8], RAW.as_bytes()].concat();
    let with_a_space = b"\x04\x04/> a".to_vec();
    let mut wire = sidecar.secure_wire("h2").await;
    wire.send(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0")
        .await;
    let before = sidecar.audit(4).await.len();
    for (count, (path, status)) in
        (1..).zip([(indexed, 200), (vec![0x80 | 62], 200), (with_a_space, 400)])
    {
        let length = (authority.len() + path.len()) as u8;
        let head = [0, 0, length, 1, 5, 0, 0, 0, 2 * count - 1];
        for byte in [&head[..], &authority, &path].concat() {
            wire.send([byte]).await;
        }
        let lines = sidecar.audit(before + usize::from(count)).await;
        assert_eq!(lines.last().unwrap()["status"], status);
        assert_eq!(upstream.last().uri, ESCAPED);
    }
    assert_eq!(upstream.seen().len(), 6);
}
