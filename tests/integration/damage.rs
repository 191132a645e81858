//! Damaged state gets its cause and the next step, and a restore has a way forward.

use std::fs;

use serde_json::json;

use crate::storage::edit;
use crate::support::*;

const DATABASE: &str = "state/credlane.db";

/// A state folder with a stored key for [`API`], and its backup in `kept.db`.
async fn backed_up(upstream: &Upstream) -> Server {
    let rule = "{destination: api.example.com, credentialRef: stored}";
    let sidecar = Home::with(&file_with(upstream, rule, "")).serve().await;
    sidecar
        .api()
        .create(CREDENTIALS, credential("org", "inherit", KEY, json!({})))
        .await;
    sidecar.home.run(&["backup", "kept.db"]).await.ok();
    sidecar
}

async fn restores(home: &Home, upstream: &Upstream) -> String {
    let said = home.run(&["restore", "kept.db", "--replace"]).await.ok();
    assert_eq!(home.serve().await.get(API).await.status(), 200);
    assert_eq!(upstream.bearer().unwrap(), KEY);
    said
}

#[tokio::test]
async fn a_damaged_database_stops_start_up_and_a_restore_keeps_it_aside() {
    let upstream = Upstream::start().await;
    let damages: [fn(&mut Vec<u8>); 6] = [
        |bytes| bytes.truncate(1),
        |bytes| {
            let columns: Vec<_> = memchr::memmem::find_iter(bytes, b" sealed ").collect();
            columns.into_iter().for_each(|at| bytes[at + 1] ^= 1);
        },
        |bytes| bytes.truncate(bytes.len() / 2),
        Vec::clear,
        |bytes| bytes[..16].fill(b'x'),
        |bytes| bytes[4096..].fill(0xff),
    ];
    for damage in damages {
        let mut sidecar = backed_up(&upstream).await;
        sidecar.stop().await;
        let home = &sidecar.home;
        let mut bytes = fs::read(home.path(DATABASE)).unwrap();
        damage(&mut bytes);
        home.write(DATABASE, &bytes);
        for command in [
            &["serve"][..],
            &["run", "--", "true"],
            &["org", "list"],
            &["backup", "new.db"],
        ] {
            home.run(command)
                .await
                .failed(1, "credlane restore --replace");
        }
        home.run(&["restore", "kept.db"])
            .await
            .failed(1, "pass --replace");

        let said = restores(home, &upstream).await;
        let kept = said
            .split_once("kept as ")
            .unwrap()
            .1
            .trim_end_matches(['.', '\n']);
        assert!(fs::read(kept).unwrap() == bytes);
    }
}

#[tokio::test]
async fn a_damaged_row_is_named() {
    let upstream = Upstream::start().await;
    for statement in [
        "UPDATE records SET body = '{' WHERE kind = 'credential'",
        "UPDATE records SET created_at = 'x' WHERE kind = 'credential'",
    ] {
        let mut sidecar = backed_up(&upstream).await;
        sidecar.stop().await;
        let home = &sidecar.home;
        edit(home, statement).await;
        let ran = home.run(&["serve"]).await;
        ran.failed(1, "the stored credential cred_");
        ran.failed(1, "or delete the row");
        restores(home, &upstream).await;
    }
}

#[tokio::test]
async fn a_value_that_does_not_decrypt_is_named_and_costs_a_backup_nothing_else() {
    let sidecar = backed_up(&Upstream::start().await).await;
    let home = &sidecar.home;
    edit(
        home,
        "UPDATE records SET sealed = substr(sealed, 1, 30) WHERE kind = 'credential'",
    )
    .await;
    home.run(&["backup", "later.db"])
        .await
        .failed(0, "does not decrypt");
    home.run(&["org", "create", "since"]).await.ok();
    home.run(&["restore", "later.db", "--replace"])
        .await
        .failed(0, "credential cred_");
    assert!(!home.run(&["org", "list"]).await.ok().contains("since"));
}

#[tokio::test]
async fn a_damaged_backup_changes_nothing() {
    let upstream = Upstream::start().await;
    let sidecar = backed_up(&upstream).await;
    let bytes = fs::read(sidecar.home.path("kept.db")).unwrap();
    sidecar.home.write("kept.db", &bytes[..bytes.len() / 2]);
    let ran = sidecar.home.run(&["restore", "kept.db", "--replace"]).await;
    ran.failed(1, "use another backup");
    assert_eq!(sidecar.get(API).await.status(), 200);
}

#[tokio::test]
async fn every_other_damaged_file_names_itself() {
    for (file, next_step) in [
        ("ca.key", "delete ca.key"),
        ("master.key", "put back"),
        ("admin.token", "delete it"),
    ] {
        let home = Home::empty();
        home.serve().await.stop().await;
        for content in [&b""[..], b"\xff\xfe"] {
            home.write(&format!("state/{file}"), content);
            let ran = home.run(&["serve"]).await;
            ran.failed(1, file);
            ran.failed(1, next_step);
        }
    }
}

#[tokio::test]
async fn an_empty_file_that_is_named_allows_nothing() {
    let home = Home::with("# cut off he");
    for command in [&["check"][..], &["serve"], &["run", "--", "true"]] {
        let line = [&["-c", "credlane.yaml"], command].concat();
        home.run(&line).await.failed(2, "write `{}`");
    }
    home.run(&["run", "-c", "/dev/null", "--", "true"])
        .await
        .ok();
    let found = home.run(&["run", "--", "true"]).await;
    found.failed(0, "the file is empty");
}
