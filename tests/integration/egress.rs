//! The way out: deny, the parent proxy, our own listeners, and the proxy password.

use std::sync::Arc;

use base64::prelude::*;
use parking_lot::Mutex;
use tokio::net::TcpStream;

use crate::support::*;

#[tokio::test]
async fn deny_lets_through_only_rules_and_the_allow_list() {
    let upstream = Upstream::start().await;
    let rule = "{destination: api.example.com, credentialRef: key, paths: [/ok]}";
    let sidecar = Home::with(&file_with(
        &upstream,
        rule,
        "unmatched: deny, allow: ['*.b.example.com']",
    ))
    .serve()
    .await;
    refused(
        sidecar.get(&format!("{API}/other")).await,
        403,
        "destination_denied",
    )
    .await;
    for target in [
        "other.example.com:443",
        "OTHER.example.com.:443",
        "api.example.com:8443",
    ] {
        let reply = sidecar
            .wire()
            .await
            .ask(&format!("CONNECT {target} HTTP/1.1\r\n\r\n"))
            .await;
        assert!(
            reply.starts_with("HTTP/1.1 403") && reply.contains("destination_denied"),
            "{reply}"
        );
    }
    assert_eq!(upstream.connections(), 0);
    assert_eq!(sidecar.get(&format!("{API}/ok")).await.status(), 200);
    assert_eq!(sidecar.get("https://a.b.example.com").await.status(), 200);
    assert_eq!(upstream.bearer(), None);

    let closed = Home::with(&file_with(&upstream, "", "unmatched: deny, allow: []"))
        .serve()
        .await;
    assert!(closed.client().get(API).send().await.is_err());
}

#[tokio::test]
async fn our_own_listener_is_out_of_reach_whatever_the_file_allows() {
    let sidecar = Home::with("egress: {allowAddresses: [127.0.0.0/8]}")
        .serve()
        .await;
    refused(
        sidecar
            .get(&format!("http://{}/", sidecar.address("proxy")))
            .await,
        403,
        "address_denied",
    )
    .await;
}

#[tokio::test]
async fn a_parent_proxy_carries_tunnels_intercepted_and_plain_requests() {
    let upstream = Upstream::start().await;
    let heads = Arc::new(Mutex::new(Vec::new()));
    let address = upstream.address;
    let log = heads.clone();
    let parent = Upstream::speaking(None, move |mut wire| {
        let log = log.clone();
        async move {
            let head = wire.head().await;
            log.lock().push(head.clone());
            if !head.starts_with("CONNECT") {
                return wire
                    .send(format!(
                        "HTTP/1.1 400 Bad\r\nContent-Length: {}\r\n\r\n{head}",
                        head.len()
                    ))
                    .await;
            }
            wire.send("HTTP/1.1 200 Connection established\r\n\r\n")
                .await;
            let _ = tokio::io::copy_bidirectional(
                &mut wire.0,
                &mut TcpStream::connect(address).await.unwrap(),
            )
            .await;
        }
    })
    .await;
    // 0.0.0.0 needs no DNS, is not exempt from the parent as loopback is, and cannot leave this
    // machine.
    let egress = format!(
        "proxy: 'http://me:p%40ss@{}', allowAddresses: [0.0.0.0]",
        parent.address
    );
    let sidecar = Home::with(&file_with(
        &upstream,
        "{destination: 0.0.0.0, credentialRef: key}",
        &egress,
    ))
    .serve()
    .await;

    sidecar.get("https://0.0.0.0/").await;
    assert_eq!(upstream.bearer().unwrap(), KEY);
    sidecar.get("https://0.0.0.0:8443/").await;
    assert_eq!(upstream.bearer(), None);
    let quoted = sidecar
        .get("http://0.0.0.0:8080/x")
        .await
        .text()
        .await
        .unwrap();
    assert!(quoted.contains("Proxy-Authorization: ****"), "{quoted}");

    let heads = heads.lock();
    let lines: Vec<_> = heads
        .iter()
        .map(|head| head.split(" HTTP/").next().unwrap())
        .collect();
    assert_eq!(
        lines,
        [
            "CONNECT 0.0.0.0:443",
            "CONNECT 0.0.0.0:8443",
            "GET http://0.0.0.0:8080/x"
        ]
    );
    assert!(
        heads
            .iter()
            .all(|head| head.contains(&BASE64_STANDARD.encode("me:p@ss")))
    );
}

#[tokio::test]
async fn the_password_challenge_keeps_the_socket_for_a_retry() {
    let upstream = Upstream::start().await;
    let sidecar = Home::with(&file_with(&upstream, RULE, ""))
        .set("CREDLANE_PROXY_PASSWORD", "open-sesame")
        .serve()
        .await;
    refused(
        sidecar.get("http://api.example.com/").await,
        407,
        "proxy_auth_required",
    )
    .await;

    let mut wire = sidecar.wire().await;
    let connect = |header: String| format!("CONNECT api.example.com:443 HTTP/1.1\r\n{header}\r\n");
    let basic = |pair: &str| {
        format!(
            "Proxy-Authorization: Basic {}\r\n",
            BASE64_STANDARD.encode(pair)
        )
    };
    for header in [String::new(), basic("git:wrong")] {
        let reply = wire.ask(&connect(header)).await;
        assert!(
            reply.starts_with("HTTP/1.1 407") && reply.contains("proxy-authenticate: Basic"),
            "{reply}"
        );
    }
    assert!(
        wire.ask(&connect(basic("git:open-sesame")))
            .await
            .starts_with("HTTP/1.1 200")
    );
}

#[tokio::test]
async fn a_listener_beyond_loopback_gets_a_password() {
    let sidecar = Home::with("egress: {unmatched: deny}")
        .set("CREDLANE_LISTEN", "0.0.0.0:0")
        .serve()
        .await;
    let mut wire = Wire::to(([127, 0, 0, 1], sidecar.address("proxy").port()).into()).await;
    assert!(
        wire.ask("CONNECT api.example.com:443 HTTP/1.1\r\n\r\n")
            .await
            .starts_with("HTTP/1.1 407")
    );
    assert!(
        sidecar
            .home
            .run(&["env"])
            .await
            .ok()
            .contains(&sidecar.home.read("state/proxy.password"))
    );
}

#[tokio::test]
async fn no_listener_of_ours_is_reached_by_a_request_or_a_tunnel() {
    let sidecar = Home::with("egress: {allowAddresses: [127.0.0.0/8]}")
        .serve()
        .await;
    for address in ["proxy", "control", "status"].map(|listener| sidecar.address(listener)) {
        refused(
            sidecar.get(&format!("http://{address}/")).await,
            403,
            "address_denied",
        )
        .await;
        let reply = sidecar
            .wire()
            .await
            .ask(&format!("CONNECT {address} HTTP/1.1\r\n\r\n"))
            .await;
        assert!(reply.contains("address_denied"), "{reply}");
    }
    let another = Upstream::answering(None, echo).await;
    assert_eq!(
        sidecar
            .get(&format!("http://{}/", another.address))
            .await
            .status(),
        200
    );
}

#[tokio::test]
async fn a_run_does_not_reach_the_listeners_of_a_serve_on_its_state() {
    let home = Home::with("egress: {allowAddresses: [127.0.0.0/8]}");
    let beside = home.serve().await;
    let (_child, client, _) = agent(&home, &[]).await;
    for address in ["proxy", "control", "status"].map(|listener| beside.address(listener)) {
        refused(
            client
                .get(format!("http://{address}/"))
                .send()
                .await
                .unwrap(),
            403,
            "address_denied",
        )
        .await;
    }
    let another = Upstream::answering(None, echo).await;
    assert_eq!(
        client
            .get(format!("http://{}/", another.address))
            .send()
            .await
            .unwrap()
            .status(),
        200
    );
}

#[tokio::test]
async fn the_listeners_of_a_credlane_that_starts_later_are_out_of_reach_too() {
    let home = Home::with("egress: {allowAddresses: [127.0.0.0/8]}");
    home.serve().await.stop().await;
    let (_child, client, _) = agent(&home, &[]).await;
    let later = home.serve().await;
    let url = format!("http://{}/healthz", later.address("status"));
    eventually(async || client.get(&url).send().await.unwrap().status() == 403).await;
}
