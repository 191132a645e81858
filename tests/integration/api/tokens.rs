//! Control-plane tokens: what a revocation ends, and replacing the first one.

use serde_json::{Value, json};

use super::*;

struct Minted {
    api: Api,
    path: String,
}

async fn mint(by: &Api, path: &str, body: Value) -> Minted {
    let token = by.post(path, body).await;
    let path = format!("/v1/tokens/{}", token["id"].as_str().unwrap());
    Minted {
        api: by.with_token(token["token"].as_str().unwrap()),
        path,
    }
}

async fn org_admin(by: &Api) -> Minted {
    mint(
        by,
        "/v1/tokens",
        json!({ "name": "t", "role": "org_admin", "scope": "org", "scope_id": "default" }),
    )
    .await
}

async fn sidecar_token(by: &Api) -> Minted {
    mint(by, "/v1/agents/default/tokens", json!({ "name": "t" })).await
}

async fn works(api: &Api) -> bool {
    api.call("GET", "/openapi.json", Value::Null).await.0 == 200
}

#[tokio::test]
async fn what_a_token_minted_ends_with_it_unless_another_admin_takes_that_over() {
    let (_sidecar, root) = plane(&Upstream::start().await).await;
    let first = org_admin(&root).await;
    let heir = org_admin(&root).await;
    let second = org_admin(&first.api).await;
    let third = org_admin(&second.api).await;
    let sidecar = sidecar_token(&third.api).await;

    let keeping = format!("{}?keep_minted=true", first.path);
    for own in [&first, &third] {
        own.api
            .refuses("DELETE", &keeping, Value::Null, 403, "forbidden")
            .await;
    }
    heir.api.delete(&keeping).await;
    assert!(!works(&first.api).await && works(&second.api).await && works(&sidecar.api).await);

    let unrelated = sidecar_token(&root).await;
    root.delete(&heir.path).await;
    for ended in [heir, second, third, sidecar] {
        assert!(!works(&ended.api).await);
    }
    assert!(works(&unrelated.api).await);
}

#[tokio::test]
async fn only_the_present_admin_token_works_and_what_the_last_one_minted_goes_on() {
    for commands in 0..3 {
        let (mut server, old) = plane(&Upstream::start().await).await;
        let home = server.home.clone();
        let sidecar = sidecar_token(&old).await;
        server.stop().await;
        let mut replaced = vec![old.token];
        std::fs::remove_file(home.path("state/admin.token")).unwrap();
        for round in 0..commands {
            if round > 0 {
                replaced.push(home.read("state/admin.token").trim().to_owned());
                std::fs::remove_file(home.path("state/admin.token")).unwrap();
            }
            home.run(&["org", "list"]).await.ok();
            let with_old = home.clone().set("CREDLANE_CONTROL_TOKEN", &replaced[0]);
            with_old.run(&["org", "list"]).await.failed(1, "revoked");
        }

        let server = home.serve().await;
        let present = server.api();
        assert!(works(&present).await && works(&present.with_token(&sidecar.api.token)).await);
        for token in replaced {
            assert!(
                !works(&present.with_token(&token)).await,
                "after {commands} commands"
            );
        }
    }
}

#[tokio::test]
async fn a_supplied_admin_token_survives_a_command_and_is_replaced_by_the_next_one_supplied() {
    let home = Home::empty().on_test_database().await;
    let [first, second] = ["first", "second"].map(|word| word.repeat(6));
    let supplying = |token: &str| home.clone().set("CREDLANE_ADMIN_TOKEN", token);
    supplying(&first).serve().await.stop().await;
    home.run(&["org", "list"]).await.ok();
    let mut server = supplying(&first).serve().await;
    assert!(works(&server.api()).await && works(&server.api().with_token(&first)).await);
    server.stop().await;

    supplying(&second).run(&["org", "list"]).await.ok();
    let server = supplying(&second).serve().await;
    assert!(
        works(&server.api().with_token(&second)).await
            && !works(&server.api().with_token(&first)).await
    );
}

#[tokio::test]
async fn a_token_ends_at_its_expiry_with_what_it_made_and_its_sidecars_feed() {
    let (control, api) = super::remote::control().await;
    let made = control
        .home
        .run(&[
            "token",
            "create",
            "brief",
            "--role",
            "root",
            "--expires-in",
            "1h",
            "--json",
        ])
        .await
        .json();
    let brief = api.with_token(made["token"].as_str().unwrap());
    let longer = json!({ "name": "child", "expires_in": 7200 });
    let child = brief.post("/v1/agents/scout/tokens", longer).await;
    assert_eq!(child["expires_at"], made["expires_at"]);
    let sidecar = Home::empty()
        .set("CREDLANE_CONTROL_URL", &api.base)
        .set("CREDLANE_CONTROL_TOKEN", child["token"].as_str().unwrap())
        .serve()
        .await;
    eventually(async || sidecar.status("/readyz").await.status() == 200).await;

    let later = made["expires_at"].as_str().unwrap();
    let soon = humantime::format_rfc3339_millis(
        std::time::SystemTime::now() + std::time::Duration::from_secs(2),
    );
    control
        .home
        .execute(&format!(
            "UPDATE records SET body = REPLACE(body, '{later}', '{soon}')"
        ))
        .await;
    // A change has the feed read again, after which only the expiry can end it.
    api.post(CREDENTIALS, credential("org", "inherit", KEY, json!({})))
        .await;
    eventually(async || sidecar.status("/readyz").await.status() == 503).await;
    brief
        .refuses(
            "GET",
            "/v1/orgs",
            serde_json::Value::Null,
            401,
            "unauthorized",
        )
        .await;
    let past = json!({ "name": "t", "role": "root", "expires_at": "2020-01-01T00:00:00Z" });
    api.refuses("POST", "/v1/tokens", past, 400, "bad_request")
        .await;
}
