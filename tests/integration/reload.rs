//! Changes to the file and to secret files, while connections stay open.

use std::fs;
use std::os::unix::fs::symlink;

use rustix::process::Signal;

use crate::support::*;

const GET: &str = "GET / HTTP/1.1\r\nHost: api.example.com\r\n\r\n";

async fn until_sent(wire: &mut Wire, upstream: &Upstream, header: &str, value: &str) {
    eventually(async || {
        assert!(
            wire.ask(GET).await.starts_with("HTTP/1.1 200"),
            "a request failed during the change"
        );
        upstream.header(header) == [value]
    })
    .await;
}

#[tokio::test]
async fn edits_reach_an_open_connection_and_a_bad_one_changes_nothing() {
    let upstream = Upstream::start().await;
    let sidecar = sidecar_for(&upstream).await;
    let home = &sidecar.home;
    let mut wire = sidecar.secure_wire("http/1.1").await;
    let with_header = |name: &str| {
        file_with(
            &upstream,
            &RULE.replace('}', &format!(", inject: {{header: {name}}}}}")),
            "",
        )
    };

    home.write("credlane.yaml", with_header("x-in-place"));
    until_sent(&mut wire, &upstream, "x-in-place", KEY).await;

    home.write(".swap", with_header("x-renamed"));
    fs::rename(home.path(".swap"), home.path("credlane.yaml")).unwrap();
    until_sent(&mut wire, &upstream, "x-renamed", KEY).await;

    for (bad, reason) in [
        ("enviroment: {}", "credlane.yaml:1:1: error: unknown key"),
        ("", "is empty or gone"),
    ] {
        home.write("credlane.yaml", bad);
        sidecar.logs(reason).await;
        wire.ask(GET).await;
        assert_eq!(upstream.header("x-renamed"), [KEY]);
    }
    assert_eq!(
        upstream.connections(),
        1,
        "the upstream connection was kept too"
    );
}

#[tokio::test]
async fn a_secret_follows_a_kubernetes_symlink_swap_and_goes_with_its_file() {
    let upstream = Upstream::start().await;
    let home = Home::with(&file_with(&upstream, RULE, "").replace("env: KEY", "file: secret/key"));
    home.write("secret/..1/key", "first-secret\n");
    home.write("secret/..2/key", "\u{feff}other-secret\r\n");
    symlink("..1", home.path("secret/..data")).unwrap();
    symlink("..data/key", home.path("secret/key")).unwrap();
    let sidecar = home.serve().await;
    let mut wire = sidecar.secure_wire("http/1.1").await;
    until_sent(&mut wire, &upstream, "authorization", "Bearer first-secret").await;

    symlink("..2", home.path("secret/..next")).unwrap();
    fs::rename(home.path("secret/..next"), home.path("secret/..data")).unwrap();
    until_sent(&mut wire, &upstream, "authorization", "Bearer other-secret").await;

    fs::remove_file(home.path("secret/key")).unwrap();
    eventually(async || wire.ask(GET).await.contains("credential_unavailable")).await;
}

#[tokio::test]
async fn sighup_reloads() {
    let sidecar = Home::empty().serve().await;
    signal(&sidecar.child, Signal::HUP);
    sidecar.logs("reloaded").await;
}

#[tokio::test]
async fn a_tunnel_closes_when_its_host_comes_under_a_rule_and_others_stay() {
    let upstream = Upstream::speaking(None, async |wire| {
        let (mut from, mut to) = tokio::io::split(wire.0);
        let _ = tokio::io::copy(&mut from, &mut to).await;
    })
    .await;
    let sidecar = Home::with(&file_with(&upstream, "", "")).serve().await;
    let mut ruled = sidecar.tunnel("api.example.com:443").await;
    let mut other = sidecar.tunnel("other.example.com:443").await;
    sidecar
        .home
        .write("credlane.yaml", file_with(&upstream, RULE, ""));
    assert_eq!(ruled.rest().await, "");
    other.send("still here").await;
    assert_eq!(other.take(10).await, "still here");
}

#[tokio::test]
async fn a_replica_takes_its_files_egress_again_on_sighup() {
    let upstream = Upstream::answering(tls(HTTP1), async |_| {
        http::Response::builder()
            .status(401)
            .body(full(""))
            .unwrap()
    })
    .await;
    let home = Home::with("{}");
    let replica = Server::start(&home, home.command(&["control"])).await;
    home.write("credlane.yaml", "egress: [");
    signal(&replica.child, rustix::process::Signal::HUP);
    replica.logs("keeping the last good settings").await;

    home.write("credlane.yaml", file_with(&upstream, "", ""));
    signal(&replica.child, rustix::process::Signal::HUP);
    replica.logs("reloaded").await;
    for line in [
        "org create o",
        "workspace create w --org o",
        "agent create a --workspace w",
    ] {
        home.run(&line.split(' ').collect::<Vec<_>>()).await.ok();
    }
    home.run(&["tool", "install", API, "--name", "t", "--agent", "a"])
        .await;
    assert!(!upstream.seen().is_empty());
}
