//! SOCKS5 on the proxy's port.

use serde_json::json;
use tokio::io::AsyncReadExt;

use crate::support::*;

async fn read(wire: &mut Wire, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    in_time(wire.0.read_exact(&mut bytes)).await.unwrap();
    bytes
}

fn counted(text: &str) -> Vec<u8> {
    [&[text.len() as u8], text.as_bytes()].concat()
}

fn connect(host: &str, port: u16) -> Vec<u8> {
    [&[5, 1, 0, 3][..], &counted(host), &port.to_be_bytes()].concat()
}

/// Sends `request` with no password, and gives the reply's status.
async fn ask(server: &Server, request: &[u8]) -> (u8, Wire) {
    let mut wire = server.wire().await;
    wire.send([5, 1, 0]).await;
    assert_eq!(read(&mut wire, 2).await, [5, 0]);
    wire.send(request).await;
    (read(&mut wire, 10).await[1], wire)
}

#[tokio::test]
async fn a_ruled_host_is_intercepted_and_gets_its_key() {
    let upstream = Upstream::start().await;
    let server = sidecar_for(&upstream).await;
    let (status, mut wire) = ask(&server, &connect("API.example.com.", 80)).await;
    assert_eq!(status, 0);
    let head = wire
        .ask("GET /a HTTP/1.1\r\nHost: api.example.com\r\n\r\n")
        .await;
    assert!(head.starts_with("HTTP/1.1 200"), "{head}");
    assert_eq!(upstream.bearer().as_deref(), Some(KEY));
}

#[tokio::test]
async fn an_allowed_address_is_tunnelled_and_the_rest_is_refused_as_a_connect_is() {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let port = listener.local_addr().unwrap().port();
    let file = format!("egress: {{unmatched: deny, allow: ['127.0.0.1:{port}']}}");
    let server = Home::with(&file).serve().await;

    let by_address = [&[5, 1, 0, 1, 127, 0, 0, 1][..], &port.to_be_bytes()].concat();
    let (status, mut wire) = ask(&server, &by_address).await;
    assert_eq!(status, 0);
    let mut far = Wire::new(listener.accept().await.unwrap().0);
    far.send("first").await;
    drop(far);
    assert_eq!(wire.rest().await, "first");
    drop(wire);
    assert_eq!(server.audit(1).await[0]["decision"], "tunnelled");

    let (status, mut wire) = ask(&server, &connect("other.example.com", 22)).await;
    assert_eq!((status, &*wire.rest().await), (2, ""));
    let line = &server.audit(2).await[1];
    assert_eq!(
        json!([line["method"], line["host"], line["port"], line["error"]]),
        json!(["CONNECT", "other.example.com", 22, "destination_denied"])
    );
}

#[tokio::test]
async fn other_commands_and_malformed_destinations_are_refused() {
    let server = Home::with("egress: {unmatched: deny}").serve().await;
    let cases = [
        (vec![5, 2, 0, 1, 127, 0, 0, 1, 0, 80], 7),
        (vec![5, 3, 0, 1, 127, 0, 0, 1, 0, 80], 7),
        (vec![5, 1, 0, 9], 8),
        (connect("a b\r\n", 80), 1),
        (connect("", 80), 1),
        (connect("0x7f.1", 80), 1),
        (connect("a.example.com", 0), 1),
    ];
    for (request, expected) in &cases {
        assert_eq!(ask(&server, request).await.0, *expected, "{request:?}");
    }
    for line in server.audit(cases.len()).await {
        assert_eq!(line["error"], "bad_request", "{line}");
    }
}

#[tokio::test]
async fn a_proxy_with_a_password_needs_it() {
    let home =
        Home::with("egress: {unmatched: deny}").set("CREDLANE_PROXY_PASSWORD", "open-sesame");
    let server = home.serve().await;
    let mut wire = server.wire().await;
    wire.send([5, 1, 0]).await;
    assert_eq!(read(&mut wire, 2).await, [5, 0xff]);

    for (password, status) in [("open-sesam", 1), ("", 1), ("open-sesame", 0)] {
        let mut wire = server.wire().await;
        wire.send([5, 2, 0, 2]).await;
        assert_eq!(read(&mut wire, 2).await, [5, 2]);
        wire.send([vec![1], counted("anyone"), counted(password)].concat())
            .await;
        assert_eq!(read(&mut wire, 2).await, [1, status]);
        if status == 0 {
            wire.send(connect("a.example.com", 443)).await;
            assert_eq!(read(&mut wire, 10).await[1], 2);
        }
        assert_eq!(wire.rest().await, "");
    }
}

#[tokio::test]
async fn a_handshake_that_stalls_is_closed() {
    let server = Home::with("limits: {headerTimeout: 1s}").serve().await;
    let mut wire = server.wire().await;
    wire.send([5, 3, 0]).await;
    assert_eq!(wire.rest().await, "");
    assert_eq!(server.audit(1).await[0]["error"], "agent_timeout");
}
