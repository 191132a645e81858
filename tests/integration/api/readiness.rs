//! A control plane is ready while a revocation would be taken and delivered.

use serde_json::{Value, json};

use super::remote::{control, remote};
use super::*;

const RULE: &str = "{destination: api.example.com, credentialRef: stored, ttl: 1s}";

async fn becomes_ready(server: &Server, is_ready: bool) {
    eventually(async || server.status("/readyz").await.status().is_success() == is_ready).await;
    assert_eq!(server.metric("database_up").await, f64::from(is_ready));
    assert_eq!(server.status("/healthz").await.status(), 200);
}

#[tokio::test]
async fn a_replica_whose_writes_fail_is_not_ready_and_sends_no_heartbeat() {
    let upstream = Upstream::start().await;
    let (control, api) = control().await;
    let path = api
        .create(CREDENTIALS, credential("org", "inherit", KEY, json!({})))
        .await;
    let (sidecar, _) = remote(&api, &file_with(&upstream, RULE, "")).await;
    let client = sidecar.client();
    assert_eq!(sent(&client, &upstream, API).await, KEY);

    // Nobody tries to write, so the replica has to find out by itself.
    let lock = control.home.hold_off_writers().await;
    becomes_ready(&control, false).await;
    control.logs("nothing can be revoked").await;
    sidecar.logs("no feed from the control plane").await;
    eventually(async || sent(&client, &upstream, API).await == "credential_unavailable").await;
    api.get(&path).await;

    drop(lock);
    becomes_ready(&control, true).await;
    eventually(async || sent(&client, &upstream, API).await == KEY).await;
    api.delete(&path).await;
}

#[tokio::test]
async fn a_revocation_that_fails_where_the_small_write_does_not_makes_a_replica_unready() {
    let (control, api) = control().await;
    let path = api
        .create(CREDENTIALS, credential("org", "inherit", KEY, json!({})))
        .await;
    let rename = async |from: &str, to: &str| {
        let statement = format!("ALTER TABLE changes RENAME COLUMN {from} TO {to}");
        control.home.execute(&statement).await;
    };
    // The watcher reads that column too, so it has to have seen the last change.
    let sidecar = api
        .as_new_token("/v1/agents/scout/tokens", json!({ "name": "t" }))
        .await;
    let mut feed = sidecar.follow(&json!({})).await.unwrap();
    api.expect(200, "PATCH", &path, json!({ "sharing_mode": "enforce" }))
        .await;
    while feed.next().await["credentials"][0]["sharing"] != "enforce" {}

    rename("actor", "other").await;
    api.refuses("DELETE", &path, Value::Null, 503, "store_unavailable")
        .await;
    becomes_ready(&control, false).await;
    control.logs("nothing can be revoked").await;
    rename("other", "actor").await;
    becomes_ready(&control, true).await;
    api.delete(&path).await;
    assert_eq!(control.home.count("changes WHERE revision < 0").await, 0);
}

/// A limit on the size of files fails writes as a full disk does, and needs no mount.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_sidecar_on_a_full_disk_is_not_ready_but_serves_its_agent() {
    use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit};

    let upstream = Upstream::start().await;
    let home = Home::with(&file_with(&upstream, RULE, ""));
    let line = [
        "-c",
        "trap '' XFSZ; exec \"$0\" serve",
        env!("CARGO_BIN_EXE_credlane"),
    ];
    let sidecar = Server::start(&home, home.program("sh", &line)).await;
    let api = sidecar.api();
    let path = api
        .create(CREDENTIALS, credential("org", "inherit", KEY, json!({})))
        .await;
    let usual = getrlimit(Resource::Fsize);
    let limit_files = |current| {
        let process = Pid::from_raw(sidecar.child.id().unwrap() as i32);
        prlimit(process, Resource::Fsize, Rlimit { current, ..usual }).unwrap();
    };

    // There is room for a small write, but not for a revocation.
    let journal = home.path("state/credlane.db-wal").metadata().unwrap();
    limit_files(Some(journal.len() + 13_000));
    api.refuses("DELETE", &path, Value::Null, 503, "store_unavailable")
        .await;
    becomes_ready(&sidecar, false).await;
    // It reads the database itself, so it misses no revocation, however long this lasts.
    tokio::time::sleep(std::time::Duration::from_secs(3)).await;
    assert_eq!(sent(&sidecar.client(), &upstream, API).await, KEY);
    assert_eq!(sidecar.status("/readyz").await.status(), 503);

    limit_files(usual.current);
    becomes_ready(&sidecar, true).await;
    api.delete(&path).await;
}
