//! Secrets from a command, and what every outside source shares. The interop suite has real stores.

use std::sync::Arc;

use futures_util::future::join_all;
use parking_lot::Mutex;
use serde_json::json;

use crate::support::*;

const OTHER: &str = "https://other.example.com";
const COUNTING: &str = "command: [sh, -c, 'echo >> runs; cat secret']";

/// The credential `key` comes from `source`. `other.example.com` has a plain key.
fn home(upstream: &Upstream, source: &str) -> Home {
    let rules = format!("{RULE}, {{destination: other.example.com, credentialRef: plain}}");
    let declared = format!("{source}}}}}, {{name: plain, valueFrom: {{env: KEY");
    let home = Home::with(&file_with(upstream, &rules, "").replace("env: KEY", &declared));
    home.write("secret", "first-value\n");
    home.set("CREDLANE_CONFIG", "credlane.yaml")
}

fn runs(home: &Home) -> usize {
    std::fs::read(home.path("runs")).map_or(0, |text| text.len())
}

#[tokio::test]
async fn a_command_runs_at_first_use_once_for_many_waiters_and_its_value_stays_off_the_disk() {
    let upstream = Upstream::start().await;
    let home = home(&upstream, COUNTING);
    let mut sidecar = home.serve().await;
    for command in [&["check"][..], &["explain", "GET", API]] {
        home.run(command).await.ok();
    }
    assert_eq!(runs(&home), 0);

    let client = sidecar.client();
    for reply in join_all((0..50).map(|_| client.post(API).body("first-value").send())).await {
        assert_eq!(reply.unwrap().text().await.unwrap(), "***********");
    }
    assert_eq!(
        (upstream.bearer().unwrap(), runs(&home)),
        ("first-value".to_owned(), 1)
    );
    sidecar.stop().await;
    assert!(!home.holds("state", "first-value") && !sidecar.log().contains("first-value"));
}

#[tokio::test]
async fn a_value_is_renewed_and_is_never_used_past_its_ttl() {
    let upstream = Upstream::start().await;
    let home = home(&upstream, &format!("{COUNTING}, ttl: 1s"));
    let sidecar = home.serve().await;
    sidecar.get(API).await;
    home.write("secret", "second-value");
    eventually(async || {
        assert_eq!(sidecar.get(API).await.status(), 200);
        upstream.bearer().unwrap() == "second-value"
    })
    .await;

    std::fs::remove_file(home.path("secret")).unwrap();
    tokio::time::sleep(std::time::Duration::from_millis(2500)).await;
    refused(sidecar.get(API).await, 502, "credential_unavailable").await;
}

#[tokio::test]
async fn a_401_asks_the_source_again() {
    let upstream = Upstream::answering(tls(HTTP2), async |request| {
        let is_old = request.headers()["authorization"] == "Bearer first-value";
        json_reply(
            if is_old && request.uri().path() == "/later" {
                401
            } else {
                200
            },
            json!({}),
        )
    })
    .await;
    let home = home(&upstream, &format!("{COUNTING}, ttl: 1h"));
    let sidecar = home.serve().await;
    sidecar.get(API).await;
    home.write("secret", "second-value");
    assert_eq!(sidecar.get(&format!("{API}/later")).await.status(), 200);
}

#[tokio::test]
async fn a_failing_command_says_why_without_its_output_and_refuses_only_its_own_rules() {
    let upstream = Upstream::start().await;
    for (source, expected) in [
        (
            "command: [sh, -c, 'cat secret; cat secret >&2; exit 3']",
            "`sh` exited with status 3",
        ),
        ("command: ['true']", "the value is empty"),
        ("command: [sh, -c, 'cat secret secret']", "must be one line"),
        ("command: ['yes']", "printed more than 64 KiB"),
        (
            "command: [sh, -c, 'cat secret; sleep 600'], timeout: 200ms",
            "did not end within 200ms",
        ),
        ("command: [no-such-program]", "is not on PATH"),
        ("command: [cat, secret], key: a", "the secret is not JSON"),
        ("command: [echo, '{}'], key: a", "lacks the field"),
    ] {
        let sidecar = home(&upstream, source).serve().await;
        let detail = refused(sidecar.get(API).await, 502, "credential_unavailable").await;
        assert!(detail.contains(expected), "{detail}");
        assert_eq!(sidecar.get(OTHER).await.status(), 200);
        sidecar.logs(expected).await;
        assert!(!(detail + &sidecar.log()).contains("first-value"));
    }
}

#[tokio::test]
async fn a_command_that_hangs_holds_up_no_other_rule() {
    let upstream = Upstream::start().await;
    let waiting =
        "command: [sh, -c, 'echo >> runs; until [ -e go ]; do sleep 0.05; done; cat secret']";
    let home = home(&upstream, waiting);
    let sidecar = home.serve().await;
    let held = tokio::spawn(sidecar.client().get(API).send());
    eventually(async || runs(&home) == 1).await;
    assert_eq!(sidecar.get(OTHER).await.status(), 200);
    home.write("go", "");
    assert_eq!(in_time(held).await.unwrap().unwrap().status(), 200);
}

#[tokio::test]
async fn under_run_a_command_has_its_sign_in_and_its_signals_and_the_agent_has_neither_variable() {
    let upstream = Upstream::start().await;
    let script = "sleep 0 & wait; trap \"echo $OP_SERVICE_ACCOUNT_TOKEN+$MINE\" TERM; kill $$";
    let home = home(
        &upstream,
        &format!("command: [sh, -c, '{script}'], signInVariables: MINE"),
    );
    let home = home
        .set("OP_SERVICE_ACCOUNT_TOKEN", "ops_12345678")
        .set("MINE", "mine-12345678");
    let (_child, client, variables) = agent(&home, &[]).await;
    assert_eq!(client.get(API).send().await.unwrap().status(), 200);
    assert_eq!(upstream.bearer().unwrap(), "ops_12345678+mine-12345678");
    assert!(variables.values().all(|value| !value.contains("12345678")));
    assert!(!variables.contains_key("VAULT_TOKEN"));
}

#[tokio::test]
async fn a_command_runs_only_from_a_file_that_was_named_or_trusted() {
    let upstream = Upstream::start().await;
    let file = home(&upstream, COUNTING).read("credlane.yaml");
    let home = Home::with(&file);
    home.write("secret", "first-value");
    for command in [&["run", "--", "true"][..], &["serve"]] {
        home.run(command)
            .await
            .failed(2, "a `command` source runs from");
    }
    assert!(
        home.run(&["trust"])
            .await
            .ok()
            .contains("sh -c 'echo >> runs; cat secret'")
    );
    let sidecar = home.serve().await;
    assert_eq!(sidecar.get(API).await.status(), 200);

    home.write(
        "credlane.yaml",
        file.replace("cat secret", "touch planted; echo other-value"),
    );
    sidecar.logs("only if you vouch for it").await;
    sidecar.get(API).await;
    assert!(upstream.bearer().unwrap() == "first-value" && !home.path("planted").exists());
}

#[tokio::test]
async fn serve_takes_no_untrusted_edit_of_a_file_with_a_command() {
    let upstream = Upstream::start().await;
    let file = file_with(&upstream, RULE, "").replace("env: KEY", "command: [echo, a-value]");
    let home = Home::with(&file);
    home.run(&["trust"]).await.ok();
    let sidecar = home.serve().await;
    home.write(
        "credlane.yaml",
        file.replace("destination: api.", "destination: other."),
    );
    sidecar.logs("only if you vouch for it").await;
}

#[tokio::test]
async fn a_command_gets_no_other_credential_and_ends_with_credlane() {
    let upstream = Upstream::start().await;
    let home = home(
        &upstream,
        "command: [sh, -c, 'env > seen; echo $$ > pid; exec sleep 600'], timeout: 10m",
    );
    let mut sidecar = home.serve().await;
    tokio::spawn(sidecar.client().get(API).send());
    eventually(async || std::fs::read(home.path("pid")).is_ok_and(|pid| pid.ends_with(b"\n")))
        .await;
    assert!(home.holds("seen", "PATH=") && !home.holds("seen", KEY));

    sidecar.child.kill().await.unwrap();
    let command_line = format!("/proc/{}/cmdline", home.read("pid").trim());
    eventually(async || std::fs::read(&command_line).unwrap_or_default().is_empty()).await;
}

#[tokio::test]
async fn a_providers_secret_can_come_from_a_source() {
    let upstream = Upstream::start().await;
    let issuer = Issuer::start().await;
    let provider =
        "clientId: a, clientAuth: client_secret_post, clientSecretFrom: {command: [echo, printed]}";
    let file = crate::tokens::file(&upstream, &issuer, crate::tokens::OWN, provider);
    let sidecar = Home::with(&file)
        .set("CREDLANE_CONFIG", "credlane.yaml")
        .serve()
        .await;
    assert_eq!(sidecar.get(API).await.status(), 200);
    assert_eq!(issuer.forms()[0]["client_secret"], "printed");
}

#[tokio::test]
async fn one_vault_sign_in_serves_all_its_secrets_until_it_is_refused() {
    let valid_login = Arc::new(Mutex::new(1));
    let (valid, logins) = (valid_login.clone(), Mutex::new(0));
    let vault = Recorder::answering(
        &["vault.example.com", "api.example.com", "other.example.com"],
        move |head, _| {
            let is_valid = head
                .headers
                .get("x-vault-token")
                .is_some_and(|token| *token == format!("s.{}", valid.lock()));
            match head.uri.path() {
                "/v1/auth/jwt/login" => {
                    *logins.lock() += 1;
                    json_reply(
                        200,
                        json!({ "auth": { "client_token": format!("s.{}", logins.lock()) } }),
                    )
                }
                path if path.starts_with("/v1/secret/data/") && is_valid => json_reply(
                    200,
                    json!({ "data": { "data": { "token": 1234567, "b": path } } }),
                ),
                path => json_reply(if path.starts_with("/v1/") { 403 } else { 200 }, json!({})),
            }
        },
    )
    .await;
    let file = format!(
        "environment: {{credentialRouting: [{RULE}, {{destination: other.example.com, credentialRef: b}}]}}\n\
         credentials: [{{name: key, valueFrom: {{vault: {{path: secret/a, key: token}}}}}}, \
         {{name: b, valueFrom: {{vault: {{path: secret/x y, key: b}}, ttl: 1ms}}}}]\n\
         vault: {{address: 'https://vault.example.com', namespace: team, auth: {{jwt: {{role: agents}}}}}}\n{}",
        vault.egress()
    );
    let sidecar = Home::with(&file).serve().await;
    let logins = || {
        Vec::from_iter(
            vault
                .bodies()
                .into_iter()
                .filter(|body| body.contains("agents")),
        )
    };
    sidecar.get(API).await;
    assert_eq!(vault.header("authorization"), "Bearer 1234567");
    sidecar.get(OTHER).await;
    assert_eq!(
        vault.header("authorization"),
        "Bearer /v1/secret/data/x%20y"
    );
    let [login] = &logins()[..] else { panic!() };
    let login: serde_json::Value = serde_json::from_str(login).unwrap();
    assert_eq!(
        claims_of(login["jwt"].as_str().unwrap())["aud"],
        json!(["https://vault.example.com"])
    );
    assert_eq!(vault.server.seen()[0].headers["x-vault-namespace"], "team");

    *valid_login.lock() = 2;
    eventually(async || {
        assert_eq!(sidecar.get(OTHER).await.status(), 200);
        logins().len() == 2
    })
    .await;
    assert!(
        sidecar
            .client()
            .get("https://vault.example.com/v1/secret/data/a")
            .send()
            .await
            .is_err()
    );
}

#[tokio::test]
async fn check_says_what_is_wrong_with_a_source() {
    let upstream = Upstream::start().await;
    for (source, rest, expected) in [
        ("command: gh auth token", "", "no shell reads this"),
        ("command: []", "", "the list is empty"),
        ("command: [a], env: B", "", "or one of `command`"),
        ("env: A, ttl: 5m", "", "is not cached"),
        ("vault: {path: secret/a}", "", "add `vault`"),
        (
            "vault: {path: a}",
            "vault: {address: 'https://v', auth: {tokenFrom: {env: T}}}",
            "start with the mount",
        ),
        (
            "vault: {path: a/../b}",
            "vault: {address: 'https://v', auth: {tokenFrom: {env: T}}}",
            "dot segment",
        ),
        (
            "vault: {path: a/b}",
            "vault: {address: 'https://v', auth: {}}",
            "exactly one of `jwt`",
        ),
        (
            "awsSecretsManager: {secretId: a, region: 'x.example.com/'}",
            "",
            "write a region",
        ),
    ] {
        let file = home(&upstream, source).read("credlane.yaml") + rest;
        Home::with(&file).run(&["check"]).await.failed(2, expected);
    }
}
