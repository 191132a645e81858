//! A fetched secret is masked at every host that it is bound to, as one in a file is.

use http::Response;
use serde_json::json;

use super::text;
use crate::minted::RSA;
use crate::support::*;

const OTHER: &str = "https://other.example.com";

/// It has the key from an earlier run, and shows it in every reply.
async fn keeper() -> Upstream {
    Upstream::answering(tls(HTTP2), async |_| Response::new(full(KEY))).await
}

/// Only a POST gets the key, which is bound to two hosts.
fn home(upstream: &Upstream, command: &str) -> Home {
    let rules = ["api", "other"]
        .map(|host| {
            format!("{{destination: {host}.example.com, credentialRef: key, methods: [POST]}}")
        })
        .join(", ");
    let unbound = "{destination: example.com, credentialRef: plain}";
    let source =
        format!("command: [sh, -c, '{command}']}}}}, {{name: plain, valueFrom: {{env: PLAIN");
    let file = file_with(upstream, &format!("{rules}, {unbound}"), "");
    let home = Home::with(&file.replace("env: KEY", &source));
    home.write("secret", KEY);
    home.set("CREDLANE_CONFIG", "credlane.yaml")
        .set("PLAIN", "another-key")
}

#[tokio::test]
async fn a_commands_value_is_masked_by_another_host_and_before_its_first_use() {
    let upstream = keeper().await;
    let masked = "*".repeat(KEY.len());
    for is_used_first in [true, false] {
        let home = home(&upstream, "echo >> runs; cat secret");
        let sidecar = home.serve().await;
        let client = sidecar.client();
        // Masking it at a host that it is not bound to would confirm a guess.
        assert_eq!(text(client.get("https://example.com")).await, KEY);
        assert!(!home.path("runs").exists());
        if is_used_first {
            assert_eq!(text(client.post(API)).await, masked);
        }
        for request in [client.get(OTHER), client.get(API), client.post(OTHER)] {
            assert_eq!(text(request).await, masked);
        }
        assert_eq!(home.read("runs"), "\n");
    }
}

#[tokio::test]
async fn a_failing_source_refuses_no_other_request_to_its_hosts_and_is_asked_again() {
    let upstream = keeper().await;
    let home = home(&upstream, "cat later");
    let sidecar = home.serve().await;
    assert_eq!(sidecar.get(OTHER).await.status(), 200);
    home.write("later", KEY);
    eventually(async || text(sidecar.client().get(OTHER)).await != KEY).await;
}

#[tokio::test]
async fn a_key_that_is_revoked_during_the_wait_is_not_sent() {
    let upstream = keeper().await;
    let home = home(
        &upstream,
        "touch asked; until [ -e go ]; do sleep 0.05; done; cat secret",
    );
    let stored = "credentialRouting: [{destination: api.example.com, credentialRef: stored, methods: [GET]}, ";
    let file = home.read("credlane.yaml");
    home.write(
        "credlane.yaml",
        file.replace("credentialRouting: [", stored),
    );
    let sidecar = home.serve().await;
    let api = sidecar.api();
    let body = credential("org", "inherit", "a-stored-key", json!({}));
    let path = api.create(CREDENTIALS, body).await;
    let waiting = tokio::spawn(sidecar.client().get(API).send());
    eventually(async || waiting.is_finished() || home.path("asked").exists()).await;
    api.delete(&path).await;
    home.write("go", "");
    let reply = in_time(waiting).await.unwrap().unwrap();
    refused(reply, 502, "credential_unavailable").await;
    assert!(upstream.seen().is_empty());
}

#[tokio::test]
async fn a_minted_token_is_masked_by_the_credentials_other_hosts() {
    let upstream = Recorder::answering(&["api.github.com", "github.com"], |_, _| {
        json_reply(
            201,
            json!({ "token": KEY, "expires_at": "2999-01-01T00:00:00Z" }),
        )
    })
    .await;
    let app = "{name: github, kind: github_app, githubApp: {appId: 1, installationId: 2}, valueFrom: {file: app.pem}}";
    let home = Home::with(&format!("credentials: [{app}]\n{}", upstream.egress()));
    home.write("app.pem", RSA.serialize_pem());
    let (_child, client, _) = agent(&home, &["--service", "github"]).await;
    for url in ["https://api.github.com", "https://github.com/login/x"] {
        let reply = text(client.get(url)).await;
        assert!(reply.contains(&"*".repeat(KEY.len())), "{reply}");
    }
}

#[tokio::test]
async fn an_aws_session_token_is_masked_before_its_first_use() {
    let host = "b.s3.amazonaws.com";
    let upstream = Recorder::answering(&[host], |_, _| Response::new(full(KEY))).await;
    for source in ["file: keys", "command: [cat, keys]"] {
        let home = Home::with(&format!(
            "environment: {{credentialRouting: [{{destination: '*.amazonaws.com', credentialRef: aws}}]}}\n\
             credentials: [{{name: aws, kind: aws, aws: {{services: [s3]}}, valueFrom: {{{source}}}}}]\n{}",
            upstream.egress()
        ));
        let keys =
            json!({ "AccessKeyId": "ASIA1", "SecretAccessKey": "the-secret", "SessionToken": KEY });
        home.write("keys", keys.to_string());
        let sidecar = home.set("CREDLANE_CONFIG", "credlane.yaml").serve().await;
        let reply = text(sidecar.client().get(format!("https://{host}"))).await;
        assert_eq!(reply, "*".repeat(KEY.len()), "{source}");
    }
}
