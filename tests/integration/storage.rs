//! The state folder: its key, its backups, and its released formats.

use std::fs;

use serde_json::json;
use sqlx::Connection;

use crate::support::*;

async fn with_credential(upstream: &Upstream) -> (Server, String) {
    let rules = "{destination: '*.example.com', credentialRef: stored}";
    let sidecar = Home::with(&file_with(upstream, rules, "")).serve().await;
    let path = sidecar
        .api()
        .create(CREDENTIALS, credential("org", "inherit", KEY, json!({})))
        .await;
    (sidecar, path)
}

pub async fn edit(home: &Home, statement: &'static str) {
    let mut database =
        sqlx::SqliteConnection::connect(home.path("state/credlane.db").to_str().unwrap())
            .await
            .unwrap();
    assert_eq!(
        sqlx::raw_sql(statement)
            .execute(&mut database)
            .await
            .unwrap()
            .rows_affected(),
        1
    );
    database.close().await.unwrap();
}

#[tokio::test]
async fn a_wrong_or_missing_key_stops_start_up_and_changes_nothing() {
    let (mut sidecar, _) = with_credential(&Upstream::start().await).await;
    sidecar.stop().await;
    let home = &sidecar.home;
    let key = sidecar.home.path("state/master.key");
    let before = fs::read(home.path("state/credlane.db")).unwrap();
    for (content, message) in [
        ("A".repeat(43) + "=", "is not the one"),
        ("short".to_owned(), "not 32 bytes"),
    ] {
        fs::write(&key, content).unwrap();
        home.run(&["serve"]).await.failed(1, message);
    }
    fs::remove_file(&key).unwrap();
    home.run(&["serve"])
        .await
        .failed(1, "cannot read the master key");
    assert!(!key.exists() && fs::read(home.path("state/credlane.db")).unwrap() == before);
}

#[tokio::test]
async fn a_value_is_bound_to_its_row_and_its_destinations() {
    let upstream = Upstream::start().await;
    for (statement, url) in [
        (
            "UPDATE records SET body = replace(body, 'api.example', 'other.example') WHERE kind = \
             'credential'",
            "https://other.example.com",
        ),
        (
            "UPDATE records SET workspace_id = 'default' WHERE kind = 'credential'",
            API,
        ),
    ] {
        let (mut sidecar, _) = with_credential(&upstream).await;
        sidecar.stop().await;
        edit(&sidecar.home, statement).await;
        assert!(
            refused(
                sidecar.home.serve().await.get(url).await,
                502,
                "credential_unavailable"
            )
            .await
            .contains("decrypted")
        );
    }
}

#[tokio::test]
async fn a_backup_made_online_restores_here_and_elsewhere() {
    let upstream = Upstream::start().await;
    let (sidecar, path) = with_credential(&upstream).await;
    let home = &sidecar.home;
    let key = sidecar.home.read("state/master.key");
    home.run(&["backup", "kept.db"]).await.ok();
    home.run(&["backup", "kept.db"]).await.failed(1, "exists");
    sidecar.api().delete(&path).await;
    home.run(&["rotate-key"]).await.ok();
    home.run(&["restore", "kept.db"])
        .await
        .failed(1, "--replace");
    home.run(&["restore", "credlane.yaml", "--replace"])
        .await
        .failed(1, "is not a backup");
    home.run(&["restore", "kept.db", "--replace"]).await.ok();
    sidecar.get(API).await;
    assert_eq!(upstream.bearer().unwrap(), KEY);

    let elsewhere = Home::with(&home.read("credlane.yaml"));
    let backup = home.path("kept.db");
    elsewhere
        .run(&["restore", backup.to_str().unwrap()])
        .await
        .failed(1, "master key");
    elsewhere.write("state/master.key", key);
    elsewhere
        .run(&["restore", backup.to_str().unwrap()])
        .await
        .ok();
    assert_eq!(
        (
            elsewhere.serve().await.get(API).await.status().as_u16(),
            upstream.bearer().unwrap().as_str()
        ),
        (200, KEY)
    );
}

#[tokio::test]
async fn a_later_format_or_a_damaged_file_is_refused() {
    let home = Home::empty();
    home.serve().await.stop().await;
    edit(
        &home,
        "INSERT INTO _sqlx_migrations SELECT 99, description, installed_on, success, checksum, 0 \
         FROM _sqlx_migrations LIMIT 1",
    )
    .await;
    home.run(&["serve"])
        .await
        .failed(1, "from a later credlane");
    home.write(
        "state/credlane.db",
        "not a database, though long enough to have a header",
    );
    home.run(&["serve"]).await.failed(1, "cannot open");
}

#[tokio::test]
async fn processes_that_start_together_share_one_new_state() {
    let home = Home::empty();
    let runs = futures_util::future::join_all(
        (0..6).map(|_| home.run(&["run", "--", "sh", "-c", "tail -n 5 $SSL_CERT_FILE"])),
    )
    .await;
    let authorities: std::collections::BTreeSet<_> = runs.into_iter().map(Ran::ok).collect();
    assert_eq!(authorities.len(), 1);
}

fn lay_fixture(home: &Home, format: u8) -> std::path::PathBuf {
    let fixture = std::path::Path::new(env!("CARGO_MANIFEST_DIR"))
        .join(format!("tests/fixtures/format-{format}"));
    for file in fs::read_dir(fixture.join("state")).unwrap().flatten() {
        home.write(
            &format!("state/{}", file.file_name().display()),
            fs::read(file.path()).unwrap(),
        );
    }
    fixture
}

#[tokio::test]
async fn a_backup_leaves_the_format_as_it_is_and_a_restore_upgrades_it() {
    let home = Home::empty();
    lay_fixture(&home, 1);
    home.run(&["backup", "kept.db"]).await.ok();
    assert_eq!(home.count("_sqlx_migrations").await, 1);
    assert!(!home.holds("kept.db", "kept_until"));
    home.run(&["restore", "kept.db", "--replace"]).await.ok();
    assert_eq!(home.count("records WHERE vouched_by = ''").await, 0);
}

/// Never remake a fixture: it stands for what its format left on people's disks.
async fn opens_whole(format: u8) -> Server {
    let upstream = Upstream::start().await;
    let rules = "{destination: api.example.com, credentialRef: stored}, {destination: \
                 other.example.com, credentialRef: oauth}";
    let home = Home::with(&file_with(&upstream, rules, ""));
    let fixture = lay_fixture(&home, format);
    let sidecar = home.serve().await;
    for (url, value) in [
        (API, "own-value"),
        ("https://other.example.com", "oauth-value"),
    ] {
        sidecar.get(url).await;
        assert_eq!(upstream.bearer().unwrap(), value);
    }
    assert!(
        home.read("state/ca.key")
            .ends_with(&home.read("state/trust/ca.pem"))
    );

    // A later version may add fields to a reply, and never lose one.
    fn contains(whole: &serde_json::Value, part: &serde_json::Value) -> bool {
        match part {
            serde_json::Value::Object(fields) => fields
                .iter()
                .all(|(name, value)| contains(&whole[name], value)),
            serde_json::Value::Array(items) => items.iter().all(|item| {
                whole
                    .as_array()
                    .into_iter()
                    .flatten()
                    .any(|ours| contains(ours, item))
            }),
            _ => whole == part,
        }
    }
    let replies: serde_json::Map<_, _> =
        serde_json::from_slice(&fs::read(fixture.join("replies.json")).unwrap()).unwrap();
    for (path, then) in replies {
        let now = sidecar.api().get(&path).await;
        assert!(contains(&now, &then), "{path}: {now}");
    }
    sidecar
}

#[tokio::test]
async fn a_state_folder_of_format_1_opens_whole() {
    let home = opens_whole(1).await.home;
    assert!(
        home.run(&["rotate-key"])
            .await
            .ok()
            .contains("Values encrypted anew: 9."),
        "every sealed value still decrypts"
    );
}

#[tokio::test]
async fn a_state_folder_of_format_2_opens_whole() {
    let sidecar = opens_whole(2).await;
    refused(
        sidecar.get("https://localhost:9/mcp").await,
        403,
        "address_denied",
    )
    .await;
    refused(
        sidecar.get("https://a.b.example.com/v1").await,
        403,
        "tool_blocked",
    )
    .await;
    // Its flows are left out of the count, since the sweeper may have come to them.
    let home = &sidecar.home;
    assert_eq!(
        home.count("records WHERE sealed <> '' AND kind <> 'flow'")
            .await,
        9
    );
    home.run(&["rotate-key"]).await.ok();
}

#[tokio::test]
async fn a_backup_does_not_open_with_another_key_or_replace_a_file() {
    let (sidecar, _) = with_credential(&Upstream::start().await).await;
    let home = &sidecar.home;
    home.write("taken", "something else");
    home.run(&["backup", "taken"]).await.failed(1, "exists");
    assert_eq!(home.read("taken"), "something else");

    home.run(&["backup", "kept.db"]).await.ok();
    let elsewhere = Home::empty();
    elsewhere.write("state/master.key", "A".repeat(43) + "=");
    elsewhere
        .run(&["restore", home.path("kept.db").to_str().unwrap()])
        .await
        .failed(1, "master key");
}

#[tokio::test]
async fn a_truncated_epoch_file_loses_no_change() {
    let upstream = Upstream::start().await;
    let (sidecar, path) = with_credential(&upstream).await;
    sidecar.home.write("state/credlane.epoch", "");
    assert_eq!(sidecar.get(API).await.status(), 200);
    sidecar.api().delete(&path).await;
    refused(sidecar.get(API).await, 502, "credential_unavailable").await;
}
