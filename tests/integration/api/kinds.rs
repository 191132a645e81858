//! Stored keys that sign: AWS, GitHub Apps and Google service accounts, in the cascade.

use serde_json::{Value, json};

use super::lifetimes::Feed;
use super::*;
use crate::aws::{signed, verified, with_sts};
use crate::minted::{GITHUB, RSA, STORAGE, key_file, vendors};

const S3: &str = "https://b.s3.amazonaws.com";

fn file(upstream: &Recorder) -> String {
    let rules = "{destination: api.github.com, credentialRef: github}, {destination: '*.amazonaws.com', \
                 credentialRef: aws}, {destination: storage.googleapis.com, credentialRef: google}";
    format!(
        "environment: {{credentialRouting: [{rules}]}}\n{}",
        upstream.egress()
    )
}

async fn start(upstream: &Recorder) -> Server {
    Home::with(&file(upstream))
        .on_test_database()
        .await
        .serve()
        .await
}

async fn create(home: &Home, words: &str, value: &str) -> Ran {
    let arguments = Vec::from_iter(["credential", "create"].into_iter().chain(words.split(' ')));
    home.run_with_input(&arguments, value).await
}

fn app(more: Value) -> Value {
    let usual = json!({ "name": "github", "service": "github", "destinations": null, "github_app": { "app_id": 1, "installation_id": 2 } });
    credential(
        "org",
        "inherit",
        &RSA.serialize_pem(),
        overlaid(usual, &more),
    )
}

#[tokio::test]
async fn a_private_key_stays_in_the_control_plane_and_sidecars_share_its_token() {
    let upstream = vendors().await;
    let control = start(&upstream).await;
    let words = "github --org default --kind github_app --app-id 1 --installation-id 2 --repository docs --permission contents=read";
    create(&control.home, words, &RSA.serialize_pem())
        .await
        .ok();
    create(
        &control.home,
        "google --kind google_service_account --scope a,b",
        &key_file(),
    )
    .await
    .ok();

    let api = control
        .api()
        .as_new_token("/v1/agents/default/tokens", json!({ "name": "t" }))
        .await;
    let home = Home::with(&file(&upstream)).set("CREDLANE_CONTROL_URL", &api.base);
    let remote = home.set("CREDLANE_CONTROL_TOKEN", &api.token).serve().await;
    eventually(async || remote.status("/readyz").await.status() == 200).await;
    for sidecar in [&remote, &control] {
        for (url, expected) in [(GITHUB, "minted-1"), (STORAGE, "minted-2")] {
            assert_eq!(
                sent(&sidecar.client(), &upstream.server, url).await,
                expected
            );
        }
    }
    assert!(upstream.bodies()[0].contains(r#""contents":"read""#));
    assert!(
        remote
            .home
            .read("state/trust/google.json")
            .contains("the-project")
    );
    assert_eq!(
        sent(
            &remote.client(),
            &upstream.server,
            "https://api.github.com/later"
        )
        .await,
        "minted-3"
    );

    for (version, expected) in [(1, r#""held""#), (0, "too old")] {
        let wanted = json!({ "references": [{ "name": "github" }, { "name": "google" }], "feed_version": version });
        let mut feed = api
            .request("POST", "/v1/sidecar/feed")
            .json(&wanted)
            .send()
            .await
            .unwrap();
        let line = String::from_utf8(feed.chunk().await.unwrap().unwrap().into()).unwrap();
        assert!(
            line.matches(expected).count() == 2 && !line.contains("PRIVATE KEY"),
            "{line}"
        );
    }
    let listed = control
        .home
        .run(&["credential", "list", "--org", "default", "--json"])
        .await
        .ok();
    assert!(listed.contains("github_app") && !listed.contains("PRIVATE KEY"));
}

#[tokio::test]
async fn a_sidecar_cannot_have_a_private_key_by_asking_to_refresh_it() {
    let control = start(&vendors().await).await;
    let api = control.api();
    let sidecar = api
        .as_new_token("/v1/agents/default/tokens", json!({ "name": "t" }))
        .await;
    let stored = |name: &str, value: &str, more: Value| {
        let names = json!({ "name": name, "service": name });
        credential("org", "inherit", value, overlaid(names, &more))
    };
    let google = json!({ "kind": "google_service_account" });
    let role = json!({ "role_arn": "arn:aws:iam::1:role/agents", "services": ["*"] });
    let role = json!({ "value": null, "aws": role });
    let token = json!({ "kind": "oauth_token" });
    for (body, by_refresh, by_mint) in [
        (app(json!({})), None, Some("minted-1")),
        (
            stored("google", &key_file(), google),
            None,
            Some("minted-2"),
        ),
        (stored("role", "", role), None, None),
        (stored("token", KEY, token), Some(KEY), None),
    ] {
        let id = api.post(CREDENTIALS, body).await["id"].take();
        for (version, rejected) in [(0, false), (1, false), (1, true)] {
            let ask = json!({ "credential": id, "version": version, "rejected": rejected });
            let ask = json!({ "refresh": ask });
            let (status, reply) = sidecar.call("POST", "/v1/sidecar/issue", ask).await;
            assert_eq!(reply["secret"].as_str(), by_refresh);
            assert_eq!(status, if by_refresh.is_some() { 200 } else { 403 });
        }
        let ask = json!({ "mint": { "credential": id } });
        let (_, reply) = sidecar.call("POST", "/v1/sidecar/issue", ask).await;
        assert_eq!(reply["secret"].as_str(), by_mint);
    }
}

#[tokio::test]
async fn a_feed_has_no_key_that_is_past_its_expiry() {
    let (_control, api) = super::remote::control().await;
    let sidecar = api
        .as_new_token("/v1/agents/scout/tokens", json!({ "name": "t" }))
        .await;
    for (end, is_fed) in [
        ("2999-01-01T00:00:00Z", true),
        ("2020-01-01T00:00:00Z", false),
    ] {
        let body = credential("org", "inherit", KEY, json!({ "expires_at": end }));
        let path = api.create(CREDENTIALS, body).await;
        let wanted = json!({ "references": [{ "name": "stored" }] });
        let mut feed = Feed::open(&sidecar, wanted).await.unwrap();
        let line = feed.next().await.unwrap().to_string();
        assert_eq!(line.contains(KEY), is_fed, "{line}");
        api.delete(&path).await;
    }
}

#[tokio::test]
async fn an_app_takes_its_place_in_the_cascade_and_only_its_winners_get_a_token() {
    let upstream = vendors().await;
    let sidecar = start(&upstream).await;
    let api = sidecar.api();
    let sent = async || sent(&sidecar.client(), &upstream.server, GITHUB).await;
    let id = api.post(CREDENTIALS, app(json!({}))).await["id"].take();
    assert_eq!(sent().await, "minted-1");

    let github = json!({ "name": "github", "service": "github", "destinations": null });
    api.post(
        CREDENTIALS,
        credential("workspace", "inherit", "nearer", github),
    )
    .await;
    assert_eq!(sent().await, "nearer");
    let own = api
        .as_new_token("/v1/agents/default/tokens", json!({ "name": "t" }))
        .await;
    own.refuses(
        "POST",
        "/v1/sidecar/issue",
        json!({ "mint": { "credential": id } }),
        403,
        "forbidden",
    )
    .await;

    let path = format!("{CREDENTIALS}/{}", id.as_str().unwrap());
    api.expect(200, "PATCH", &path, json!({ "sharing_mode": "enforce" }))
        .await;
    assert_eq!(sent().await, "minted-1");
    let narrower =
        json!({ "github_app": { "app_id": 1, "installation_id": 2, "repositories": ["a"] } });
    api.refuses("PATCH", &path, narrower.clone(), 400, "bad_request")
        .await;
    api.expect(
        200,
        "PATCH",
        &path,
        overlaid(narrower, &json!({ "value": RSA.serialize_pem() })),
    )
    .await;
    assert_eq!(sent().await, "minted-2");
}

#[tokio::test]
async fn a_workspaces_admin_cannot_point_a_keys_server_at_a_private_address() {
    let upstream = vendors().await;
    let private = Upstream::answering(None, echo).await;
    let sidecar = start(&upstream).await;
    let role = json!({ "name": "t", "role": "workspace_admin", "scope": "workspace", "scope_id": "default" });
    let admin = sidecar.api().as_new_token("/v1/tokens", role).await;
    let settings = json!({ "app_id": 1, "installation_id": 2, "api_url": format!("http://{}", private.address) });
    let body = app(
        json!({ "scope": "workspace", "github_app": settings, "destinations": ["api.github.com"] }),
    );
    let path = admin.create(CREDENTIALS, body).await;
    refused(sidecar.get(GITHUB).await, 502, "token_request_failed").await;
    assert_eq!(private.connections(), 0);

    // Nor does an org's admin vouch for that server unawares, by a rotation.
    let rotation = json!({ "value": RSA.serialize_pem() });
    let problem = sidecar
        .api()
        .refuses("PATCH", &path, rotation, 400, "bad_request")
        .await;
    assert!(
        problem["detail"]
            .as_str()
            .unwrap()
            .contains(&private.address.to_string())
    );

    let role = json!({ "role_arn": "arn:aws:iam::1:role/agents", "services": ["*"] });
    let body = credential(
        "workspace",
        "inherit",
        "",
        json!({ "value": null, "aws": role }),
    );
    admin
        .refuses("POST", CREDENTIALS, body, 403, "forbidden")
        .await;
}

#[tokio::test]
async fn a_rotated_service_account_brings_its_own_project() {
    let sidecar = start(&vendors().await).await;
    let api = sidecar.api();
    let key = |project: &str| {
        let file = serde_json::from_str(&key_file()).unwrap();
        overlaid(file, &json!({ "project_id": project })).to_string()
    };
    let body = credential(
        "org",
        "inherit",
        &key("old"),
        json!({ "kind": "google_service_account" }),
    );
    let path = api.create(CREDENTIALS, body).await;
    let rotated = api
        .expect(200, "PATCH", &path, json!({ "value": key("new") }))
        .await;
    assert_eq!(rotated["google"]["project_id"], "new");
}

#[tokio::test]
async fn a_stored_aws_key_is_rotated_with_its_id_and_a_role_needs_no_value() {
    let upstream = with_sts().await;
    let sidecar = start(&upstream).await;
    let home = &sidecar.home;
    let key_id = async |secret| {
        assert_eq!(
            signed(sidecar.client().get(S3), "s3")
                .send()
                .await
                .unwrap()
                .status(),
            200
        );
        verified(&upstream.server.last(), "", secret)
    };
    create(
        home,
        "aws --kind aws --access-key-id AKIA1 --aws-service s3",
        "first-secret",
    )
    .await
    .ok();
    assert_eq!(key_id("first-secret").await, "AKIA1");
    home.run_with_input(&["credential", "rotate", "aws"], "second-secret")
        .await
        .failed(1, "needs its access key id");
    home.run_with_input(
        &["credential", "rotate", "aws", "--access-key-id", "AKIA2"],
        "second-secret",
    )
    .await
    .ok();
    assert_eq!(key_id("second-secret").await, "AKIA2");
    assert_eq!(
        home.run(&["env", "--json"]).await.json()["AWS_SECRET_ACCESS_KEY"],
        HELD
    );

    let role = "aws --org default --sharing enforce --kind aws --role-arn arn:aws:iam::1:role/agents --aws-service s3";
    create(home, role, "").await.ok();
    assert_eq!(key_id("role/secret+key").await, "ASIAROLE");
    let unlisted = signed(sidecar.client().get(S3), "sqs")
        .send()
        .await
        .unwrap();
    refused(unlisted, 403, "destination_denied").await;
}

#[tokio::test]
async fn a_key_that_cannot_work_is_not_stored_and_nothing_sent_to_the_api_names_a_source() {
    let sidecar = start(&vendors().await).await;
    let api = sidecar.api();
    let empty = json!({ "app_id": 1, "installation_id": 2, "repositories": [] });
    for (more, field) in [
        (json!({ "value": KEY }), "value"),
        (json!({ "value": null }), "value"),
        (json!({ "github_app": empty }), "github_app.repositories"),
        (json!({ "kind": "api_key" }), "github_app"),
        (json!({ "kind": "aws", "github_app": null }), "aws"),
        (json!({ "google": {} }), "kind"),
        (json!({ "expires_in": 60 }), "kind"),
        (
            json!({ "kind": "google_service_account", "github_app": null }),
            "value",
        ),
    ] {
        let problem = api
            .refuses("POST", CREDENTIALS, app(more), 400, "bad_request")
            .await;
        assert!(
            problem["field"] == field && !problem.to_string().contains(KEY),
            "{problem}"
        );
    }
    for source in [
        json!({ "value_from": { "command": ["true"] } }),
        json!({ "value": { "command": ["true"] } }),
    ] {
        api.refuses(
            "POST",
            CREDENTIALS,
            credential("org", "inherit", KEY, source),
            400,
            "bad_request",
        )
        .await;
    }
}
