//! `credlane doctor`. Its check of the sandbox depends on the machine, and is among the interop tests.

use crate::support::*;

/// Each finding that is not `ok`, as one line.
async fn complaints(home: &Home, flags: &[&str]) -> Vec<String> {
    let ran = home.run(&[&["doctor", "--json"], flags].concat()).await;
    assert!(!ran.out.contains(KEY) && !ran.err.contains(KEY));
    let report: serde_json::Value = serde_json::from_str(&ran.out).unwrap();
    let checks = report["checks"].as_array().unwrap();
    let has_failed = checks.iter().any(|check| check["status"] == "failed");
    assert_eq!(ran.status, Some(has_failed.into()));
    checks
        .iter()
        .filter(|check| check["status"] != "ok" && check["check"] != "sandbox")
        .map(|check| ["status", "check", "detail"].map(|field| check[field].as_str().unwrap()))
        .map(|fields| fields.join(" "))
        .collect()
}

fn assert_says(complaints: &[String], expected: &[&str]) {
    assert_eq!(complaints.len(), expected.len(), "{complaints:#?}");
    for (complaint, start) in complaints.iter().zip(expected) {
        assert!(complaint.starts_with(start), "{complaints:#?}");
    }
}

#[tokio::test]
async fn a_sound_set_up_passes_and_nothing_is_written() {
    let home = Home::with(&file_with(&Upstream::start().await, RULE, ""));
    assert_says(&complaints(&home, &["-c", "credlane.yaml"]).await, &[]);
    assert!(!home.path("state").exists());

    let untrusted = complaints(&home, &[]).await;
    assert_says(&untrusted, &["warning file --sandbox takes"]);
    home.run(&["trust", "--yes"]).await.ok();
    assert_says(&complaints(&home, &[]).await, &[]);
}

#[tokio::test]
async fn every_fault_is_named_at_once() {
    let file = "environment: {credentialRouting: [{destination: a.example.com, credentialRef: absent}]}\n\
                credentials: [{name: unset, valueFrom: {env: UNSET}}]";
    let home = Home::with(file).set("OPENAI_API_KEY", KEY);
    home.run(&["run", "--", "true"]).await.ok();
    home.write("state/ca.key", "damaged");
    let mut found = complaints(&home, &["-c", "credlane.yaml"]).await;
    found.retain(|complaint| !complaint.starts_with("warning file credlane.yaml:"));
    assert_says(
        &found,
        &[
            "failed state ",
            "failed secrets the variable UNSET is not set",
            "failed rules no credential `absent`",
            "warning variables OPENAI_API_KEY",
        ],
    );
}

#[tokio::test]
async fn a_broken_file_a_missing_key_and_an_absent_control_plane_fail() {
    let broken = Home::with("egress: {unmatched: maybe}");
    assert_says(
        &complaints(&broken, &[]).await,
        &["failed file credlane.yaml:1:"],
    );

    let piped = Home::with("credentials: [{name: key, valueFrom: {file: pipe}}]");
    piped.program("mkfifo", &["pipe"]).status().await.unwrap();
    let found = complaints(&piped, &["-c", "credlane.yaml"]).await;
    assert!(found.iter().any(|found| found.contains("is a pipe")));

    let home = Home::empty();
    let lacking = complaints(&home, &["--service", "github"]).await;
    assert_says(&lacking, &["failed rules --service github has no key"]);

    let mut server = home.serve().await;
    let url = format!("http://{}", server.address("control"));
    let token = home.run(&["agent", "token", "default"]).await.ok();
    let remote = Home::empty().set("CREDLANE_CONTROL_TOKEN", token.trim());
    assert_says(&complaints(&remote, &["--control-url", &url]).await, &[]);
    server.stop().await;
    let unreachable = complaints(&remote, &["--control-url", &url]).await;
    assert_says(&unreachable, &["failed control "]);
}
