//! Crashes, and the master key.

use serde_json::json;

use super::*;

#[tokio::test]
async fn every_acknowledged_write_survives_kill_9() {
    let upstream = Upstream::start().await;
    let (mut sidecar, mut api) = plane(&upstream).await;
    let mut acknowledged = Vec::new();
    for round in 0..5 {
        let (acks, mut acked) = tokio::sync::mpsc::unbounded_channel();
        for writer in 0..3 {
            let api = api.clone();
            let acks = acks.clone();
            tokio::spawn(async move {
                for number in 0..60 {
                    let name = format!("n-{round}-{writer}-{number}");
                    let body = credential(
                        "org",
                        "inherit",
                        KEY,
                        json!({ "name": name, "service": name }),
                    );
                    let Ok(response) = api.request("POST", CREDENTIALS).json(&body).send().await
                    else {
                        return;
                    };
                    assert_eq!(response.status(), 201);
                    acks.send(name).unwrap();
                }
            });
        }
        drop(acks);
        for _ in 0..5 + 3 * round {
            acknowledged.push(in_time(acked.recv()).await.unwrap());
        }
        sidecar.child.kill().await.unwrap();
        while let Some(name) = acked.recv().await {
            acknowledged.push(name);
        }

        sidecar = sidecar.home.serve().await;
        api = sidecar.api();
        let stored = api
            .items(&format!(
                "{CREDENTIALS}?scope=org&scope_id=default&limit=1000"
            ))
            .await;
        let lost: Vec<_> = acknowledged
            .iter()
            .filter(|name| stored.iter().all(|item| item["name"] != **name))
            .collect();
        assert!(lost.is_empty(), "{lost:?}");
    }
}

#[tokio::test]
async fn the_master_key_rotates_under_a_running_sidecar() {
    let upstream = Upstream::start().await;
    let (mut sidecar, api) = plane(&upstream).await;
    let path = api
        .create(
            CREDENTIALS,
            credential("org", "inherit", "before", json!({})),
        )
        .await;
    let home = sidecar.home.clone();
    let old_key = sidecar.home.read("state/master.key");
    home.run(&["rotate-key"]).await.ok();
    assert!(!home.read("state/master.key").contains(old_key.trim()));
    assert_eq!(sent(&sidecar.client(), &upstream, API).await, "before");
    api.expect(200, "PATCH", &path, json!({ "value": "after" }))
        .await;
    sidecar.stop().await;

    home.clone()
        .set("CREDLANE_MASTER_KEY", &old_key)
        .run(&["serve"])
        .await
        .failed(1, "is not the one that this database is encrypted with");
    let present = home.read("state/master.key");
    let next = "A".repeat(43) + "=";
    home.clone()
        .set("CREDLANE_MASTER_KEY", &present)
        .run(&["rotate-key"])
        .await
        .failed(1, "put a new key before");
    home.clone()
        .set("CREDLANE_MASTER_KEY", &format!("{next},{present}"))
        .run(&["rotate-key"])
        .await
        .ok();
    assert_eq!(
        sent(
            &home
                .set("CREDLANE_MASTER_KEY", &next)
                .serve()
                .await
                .client(),
            &upstream,
            API
        )
        .await,
        "after"
    );
}
