//! Tokens made from a private key in the file: a GitHub App's, and a Google service account's.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use serde_json::{Value, json};

use crate::support::*;

pub const GITHUB: &str = "https://api.github.com/repos/o/docs";
pub const STORAGE: &str = "https://storage.googleapis.com/storage/v1/b";
const TOKEN_URL: &str = "https://oauth2.googleapis.com/token";

pub static RSA: LazyLock<rcgen::KeyPair> =
    LazyLock::new(|| rcgen::KeyPair::generate_for(&rcgen::PKCS_RSA_SHA256).unwrap());

pub fn key_file() -> String {
    let account = json!({ "project_id": "the-project", "client_email": "real@example.com", "private_key": RSA.serialize_pem() });
    format!("{account:#}")
}

fn claims_by_our_key(jwt: &str) -> Value {
    let mut rules = Validation::new(Algorithm::RS256);
    rules.validate_aud = false;
    let key = DecodingKey::from_rsa_pem(RSA.public_key_pem().as_bytes()).unwrap();
    jsonwebtoken::decode(jwt, &key, &rules).unwrap().claims
}

/// GitHub and Google. They refuse their first token at /later, and echo a token at /echo.
pub async fn vendors() -> Recorder {
    let hosts = [
        "api.github.com",
        "github.com",
        "oauth2.googleapis.com",
        "storage.googleapis.com",
        "iamcredentials.googleapis.com",
    ];
    let count = AtomicUsize::new(0);
    Recorder::answering(&hosts, move |head, body| {
        let next = || format!("minted-{}", count.fetch_add(1, Ordering::SeqCst) + 1);
        let sent = head
            .headers
            .get("authorization")
            .map_or("", |value| value.to_str().unwrap());
        match head.uri.path() {
            "/app/installations/2/access_tokens" => {
                let claims = claims_by_our_key(sent.strip_prefix("Bearer ").unwrap());
                assert!(claims["iss"] == "1" && claims["exp"].as_u64().unwrap() <= now() + 600);
                json_reply(
                    201,
                    json!({ "token": next(), "expires_at": "2999-01-01T00:00:00Z" }),
                )
            }
            "/token" if body.contains("assertion=") => {
                let claims = claims_by_our_key(&query_of(&format!("?{body}"))["assertion"]);
                assert!(claims["iss"] == "real@example.com" && claims["aud"] == TOKEN_URL);
                json_reply(200, json!({ "access_token": next(), "expires_in": 3599 }))
            }
            path if path.starts_with("/app/") => json_reply(404, json!({})),
            "/later" if sent == "Bearer minted-1" => json_reply(401, json!({})),
            _ => json_reply(200, json!(sent)),
        }
    })
    .await
}

fn app_file(upstream: &Recorder, settings: &str) -> Home {
    let home = Home::with(&format!(
        "credentials: [{{name: github, kind: github_app, githubApp: {{appId: 1, {settings}}}, valueFrom: {{file: app.pem}}}}]\n{}",
        upstream.egress()
    ));
    home.write("app.pem", RSA.serialize_pem());
    home
}

#[tokio::test]
async fn an_installations_token_is_narrowed_and_serves_the_api_and_git() {
    let upstream = vendors().await;
    let home = app_file(
        &upstream,
        "installationId: 2, repositories: [docs], permissions: {pull_requests: write}",
    );
    let (_child, client, variables) = agent(&home, &["--service", "github"]).await;
    assert_eq!(variables["GH_TOKEN"], HELD);
    let echoed = client
        .get(GITHUB)
        .send()
        .await
        .unwrap()
        .text()
        .await
        .unwrap();
    assert_eq!(
        (&*echoed, &*upstream.header("authorization")),
        ("\"Bearer ********\"", "Bearer minted-1")
    );
    let narrowed = json!({ "repositories": ["docs"], "permissions": { "pull_requests": "write" } });
    assert_eq!(upstream.bodies()[0], narrowed.to_string());

    client
        .get("https://github.com/o/docs.git/info/refs")
        .send()
        .await
        .unwrap();
    assert_eq!(
        upstream.header("authorization"),
        "Basic eC1hY2Nlc3MtdG9rZW46bWludGVkLTE="
    );
    assert_eq!(
        client
            .get("https://api.github.com/later")
            .send()
            .await
            .unwrap()
            .status(),
        200
    );
    assert_eq!(upstream.header("authorization"), "Bearer minted-2");
}

#[tokio::test]
async fn an_app_that_gets_no_token_says_why() {
    let upstream = vendors().await;
    let home = app_file(&upstream, "installationId: 3");
    let (_child, client, _) = agent(&home, &["--service", "github"]).await;
    let detail = refused(
        client.get(GITHUB).send().await.unwrap(),
        502,
        "token_request_failed",
    )
    .await;
    assert!(detail.contains("check the installation's id"), "{detail}");

    let home = app_file(&upstream, "installationId: 2");
    home.write("app.pem", KEY);
    let (_child, client, _) = agent(&home, &["--service", "github"]).await;
    let detail = refused(
        client.get(GITHUB).send().await.unwrap(),
        502,
        "credential_unavailable",
    )
    .await;
    assert!(detail.contains("not an RSA key"), "{detail}");
    assert!(home.run(&["doctor"]).await.out.contains("not an RSA key"));

    for (settings, expected) in [
        ("installationId: 2, repositories: []", "list 1 to 500"),
        (
            "installationId: 2, repositories: [o/docs]",
            "without the owner",
        ),
        ("installationId: 2, permissions: {}", "give at least one"),
        ("installationId: '2/../3'", "give the number"),
    ] {
        app_file(&upstream, settings)
            .run(&["check"])
            .await
            .failed(2, expected);
    }
}

#[tokio::test]
async fn a_google_library_gets_a_dummy_key_and_a_dummy_token_and_its_calls_get_the_real_one() {
    let upstream = vendors().await;
    let home = Home::with(&upstream.egress()).set("GOOGLE_APPLICATION_CREDENTIALS", "account.json");
    home.write("account.json", key_file());
    let (_child, client, variables) =
        agent(&home, &["--service", "google", "--audit-log", "audit"]).await;
    let dummy: Value =
        serde_json::from_str(&home.read(&variables["GOOGLE_APPLICATION_CREDENTIALS"])).unwrap();
    assert!(dummy["project_id"] == "the-project" && dummy["private_key"] != RSA.serialize_pem());

    let grant = [
        ("grant_type", "urn:ietf:params:oauth:grant-type:jwt-bearer"),
        ("assertion", "a.b.c"),
    ];
    let reply: Value = client
        .post(dummy["token_uri"].as_str().unwrap())
        .form(&grant)
        .send()
        .await
        .unwrap()
        .json()
        .await
        .unwrap();
    assert!(reply["access_token"] == HELD && upstream.server.seen().is_empty());
    eventually(async || home.read("audit").contains(r#""decision":"answered""#)).await;

    client.get(STORAGE).bearer_auth(HELD).send().await.unwrap();
    assert_eq!(upstream.header("authorization"), "Bearer minted-1");
    for handing_out in [
        TOKEN_URL,
        "https://iamcredentials.googleapis.com/v1/projects/-/serviceAccounts/a:generateAccessToken",
        "https://storage.googleapis.com/storage/v1/projects/p/hmacKeys",
        "https://storage.googleapis.com/storage/v1/projects/p/%68macKeys",
    ] {
        let reply = client
            .post(handing_out)
            .bearer_auth(HELD)
            .body("grant_type=other")
            .send()
            .await
            .unwrap();
        assert_eq!(
            (reply.status().as_u16(), &*upstream.header("authorization")),
            (200, "")
        );
    }
}
