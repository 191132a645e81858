//! Logs whose reader stalls, and an audit log that is rotated.

use rustix::process::Signal;
use serde_json::Value;
use tokio::io::{AsyncBufReadExt, BufReader};

use crate::support::*;

#[tokio::test]
async fn a_stalled_reader_of_both_logs_blocks_nothing() {
    let upstream = Upstream::start().await;
    let home = Home::with(&file_with(&upstream, RULE, "")).set("CREDLANE_LOG_FORMAT", "json");
    let line = [
        "-c",
        "exec \"$0\" serve 2>&1",
        env!("CARGO_BIN_EXE_credlane"),
    ];
    let mut child = home.program("sh", &line).spawn().unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
    let ready = in_time(lines.next_line()).await.unwrap().unwrap();
    let ready: Value = serde_json::from_str(&ready).unwrap();
    let address = |name: &str| ready[name].as_str().unwrap().parse().unwrap();

    // Each gives a warning and a long audit line. Together they overflow the pipe and the queue.
    let mut wire = Wire::to(address("proxy")).await;
    let echoed = format!(
        "POST http://api.example.com/{} HTTP/1.1\r\nContent-Length: {}\r\n\r\n{KEY}",
        "x".repeat(8000),
        KEY.len()
    );
    for _ in 0..700 {
        assert!(wire.ask(&echoed).await.starts_with("HTTP/1.1 200"));
    }
    let mut status = Wire::to(address("status")).await;
    let metrics = status.ask("GET /metrics HTTP/1.1\r\n\r\n").await;
    assert!(metrics.contains("credlane_secrets_scrubbed_total"));
    assert!(!metrics.contains("credlane_audit_lines_lost_total 0"));
    signal(&child, Signal::TERM);
    assert!(in_time(child.wait()).await.unwrap().success());
}

#[tokio::test]
async fn the_audit_log_follows_each_way_of_rotating_it() {
    let home = Home::with(&file_with(&Upstream::start().await, RULE, ""));
    let sidecar = home.set("CREDLANE_AUDIT_LOG", "audit.log").serve().await;
    let home = &sidecar.home;
    let log = home.path("audit.log");
    let lands = async |path: &str| {
        sidecar.get(&format!("{API}{path}")).await;
        eventually(async || log.exists() && home.read("audit.log").contains(path)).await;
        assert_eq!(home.read("audit.log").lines().count(), 1);
    };
    lands("/first").await;

    std::fs::rename(&log, home.path("audit.1")).unwrap();
    signal(&sidecar.child, Signal::HUP);
    sidecar.logs("reloaded").await;
    lands("/after-a-signal").await;

    std::fs::rename(&log, home.path("audit.2")).unwrap();
    home.write("audit.log", "");
    lands("/after-a-new-file").await;

    std::fs::remove_file(&log).unwrap();
    lands("/after-a-deletion").await;
    assert_eq!(sidecar.metric("audit_lines_lost_total").await, 0.0);
}
