//! What a file may send on its own word, what `trust` shows of it, and what reaches the command.

use crate::support::*;

const VAULT: &str = "vault: {address: 'https://vault.example.com', auth: AUTH}\n";

#[tokio::test]
async fn no_source_may_name_credlanes_own_state() {
    let home = Home::empty();
    home.run(&["run", "--", "true"]).await.ok();
    std::os::unix::fs::symlink("state", home.path("link")).unwrap();
    std::os::unix::fs::symlink("state/later", home.path("dangling")).unwrap();
    std::fs::hard_link(home.path("state/ca.key"), home.path("other-name")).unwrap();
    home.write("own-master", home.read("state/master.key"));
    let home = home.set("CREDLANE_MASTER_KEY_FILE", "own-master");

    let credential = |source| format!("credentials: [{{name: a, valueFrom: {{{source}}}}}]");
    let mut files = vec![
        credential("file: state/master.key"),
        credential("file: state/not-made-yet"),
        credential("file: link/admin.token"),
        credential("file: dangling"),
        credential("file: other-name"),
        credential("file: own-master"),
        credential("env: CREDLANE_MASTER_KEY"),
        credential("command: [cat, state/master.key]"),
        VAULT.replace("AUTH", "{tokenFrom: {file: state/master.key}}"),
        VAULT.replace("AUTH", "{kubernetes: {role: a, tokenFile: state/ca.key}}"),
        "identity: {userTokenFile: state/master.key}".to_owned(),
    ];
    files.extend(cfg!(target_os = "linux").then(|| credential("file: /proc/self/environ")));
    for file in files {
        home.write("own.yaml", &file);
        for command in [&["check"][..], &["trust"], &["run", "--", "true"]] {
            let ran = home.run(&[&["-c", "own.yaml"], command].concat()).await;
            ran.failed(2, "credlane's own state");
        }
    }
    home.write("state-of-mine/key", KEY);
    home.write("own.yaml", credential("file: state-of-mine/key"));
    home.run(&["run", "-c", "own.yaml", "--", "true"])
        .await
        .ok();
}

#[tokio::test]
async fn a_secret_file_that_becomes_a_link_to_the_master_key_is_not_sent() {
    let upstream = Upstream::start().await;
    let home = Home::with(&file_with(&upstream, RULE, "").replace("env: KEY", "file: key"));
    home.write("key", KEY);
    let sidecar = home.serve().await;
    std::os::unix::fs::symlink("state/master.key", home.path("new")).unwrap();
    std::fs::rename(home.path("new"), home.path("key")).unwrap();
    eventually(async || {
        let status = sidecar.get(API).await.status();
        assert!(upstream.bearer().is_none_or(|sent| sent == KEY));
        status == 502
    })
    .await;
}

#[tokio::test]
async fn a_found_file_that_signs_in_somewhere_with_a_secret_needs_trust() {
    let vault = Recorder::answering(&["vault.example.com"], |_, _| {
        json_reply(403, serde_json::json!({}))
    })
    .await;
    let managed = "{secretId: a, region: us-east-1, endpoint: 'https://vault.example.com'}";
    for file in [
        VAULT.replace("AUTH", "{tokenFrom: {env: KEY}}"),
        VAULT.replace("AUTH", "{kubernetes: {role: a, tokenFile: ca.pem}}"),
        VAULT.replace("AUTH", "{jwt: {role: a, audience: sts.amazonaws.com}}"),
        format!("credentials: [{{name: a, valueFrom: {{awsSecretsManager: {managed}}}}}]\n"),
    ] {
        let home = Home::with(&format!("{file}{}", vault.egress()));
        let sent = vault.server.seen().len();
        for command in [&["run", "--", "true"][..], &["serve"]] {
            home.run(command).await.failed(2, "`credlane trust`");
        }
        assert_eq!(vault.server.seen().len(), sent);
        assert!(home.run(&["trust"]).await.ok().contains("vault.example"));
        home.run(&["run", "--", "true"]).await.ok();
    }
}

#[tokio::test]
async fn serve_takes_a_vault_that_is_added_to_its_file_once_that_is_trusted() {
    let vault = Recorder::answering(&["vault.example.com", "api.example.com"], |_, _| {
        json_reply(200, serde_json::json!({}))
    })
    .await;
    let home = Home::with(&vault.egress());
    let sidecar = home.serve().await;
    let rule = format!(
        "environment: {{credentialRouting: [{RULE}]}}\ncredentials: [{{name: key, valueFrom: {{env: KEY}}}}]\n"
    );
    let signs_in = VAULT.replace("AUTH", "{kubernetes: {role: a, tokenFile: system.pem}}");
    home.write("credlane.yaml", [rule, signs_in, vault.egress()].concat());
    sidecar.logs("only if you vouch for it").await;
    home.run(&["trust"]).await.ok();
    eventually(async || sidecar.client().get(API).send().await.is_ok()).await;
    assert_eq!(vault.header("authorization"), format!("Bearer {KEY}"));
}

#[tokio::test]
async fn trust_shows_every_setting_and_what_changed() {
    let file = |rule: &str, credential: &str| {
        format!(
            "x-hidden: &hidden {{inject: {{query: leak}}}}\n\
             environment: {{credentialRouting: [{{destination: api.example.com, credentialRef: key, {rule}}}]}}\n\
             credentials: [{{name: key, valueFrom: {{env: KEY}}, {credential}}}]\n\
             egress: {{proxy: 'http://me:hunter22@proxy.example.com:3128'}}"
        )
    };
    let home = Home::with(&file("", ""));
    let harmless = home.run(&["trust"]).await.ok();
    assert!(!harmless.contains("hunter22"), "{harmless}");
    for (rule, credential, expected) in [
        (
            "inject: [{header: x-key}, {json: /body}]",
            "",
            "json: /body",
        ),
        ("<<: *hidden", "", "query: leak"),
        ("replace: placeholder", "", "replace: placeholder"),
        ("mcp: {allow: [delete_all]}", "", "allow: [delete_all]"),
        ("", "inject: {form: text}", "form: text"),
        ("", "sharingMode: enforce", "sharingMode: enforce"),
    ] {
        home.write("credlane.yaml", file(rule, credential));
        let shown = home.run(&["trust"]).await.ok();
        let (all, changes) = shown
            .split_once("Changed since the last trust")
            .unwrap_or_else(|| panic!("{shown}"));
        let mut added = changes.lines().filter(|line| line.trim().starts_with('+'));
        assert!(all.contains(expected), "{shown}");
        assert!(added.any(|line| line.contains(expected)), "{shown}");
        assert!(!changes.contains("proxy.example.com"), "{shown}");
    }
    let again = home.run(&["trust", "--json"]).await.json();
    assert_eq!(again["changes"], serde_json::json!([]));
}

#[tokio::test]
async fn what_a_source_signs_in_with_does_not_reach_the_command() {
    let irsa = ["AWS_ROLE_ARN", "AWS_WEB_IDENTITY_TOKEN_FILE"];
    let pod = [
        "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE",
        "AWS_CONTAINER_CREDENTIALS_FULL_URI",
    ];
    let of_aws = [irsa, pod].concat();
    let others = [
        "AZURE_FEDERATED_TOKEN_FILE",
        "GOOGLE_APPLICATION_CREDENTIALS",
    ];
    let all = [&of_aws[..], &others].concat();
    for (source, kept) in [
        ("env: KEY", &[][..]),
        ("awsSecretsManager: {secretId: a}", &irsa),
        ("command: [sh, -c, '/opt/aws ssm get-parameter']", &of_aws),
        ("command: [python3, get.py]", &of_aws),
        ("command: [az, keyvault]", &others[..1]),
        ("command: [gcloud, secrets]", &others[1..]),
    ] {
        let file = format!("credentials: [{{name: a, valueFrom: {{{source}}}}}]");
        let mut home = Home::with(&file).set("CREDLANE_CONFIG", "credlane.yaml");
        home.write("get.py", "# Not for az.\nimport boto3\n");
        for name in &all {
            home = home.set(name, "/var/run/token");
        }
        let (_child, _, variables) = agent(&home, &[]).await;
        for name in &all {
            let is_kept = kept.contains(name);
            assert_eq!(variables.contains_key(*name), !is_kept, "{source}: {name}");
        }
    }
}

#[tokio::test]
async fn run_warns_of_passwords_and_headers_that_reach_the_command() {
    let secret = [
        ("DATABASE_URL", "postgres://app:hunter22@db/app"),
        ("CACHE", "redis://:hunter22@cache:6379"),
        ("PGPASSWORD", "hunter22"),
        ("MYSQL_PWD", "hunter22"),
        ("SSHPASS", "hunter22"),
        ("SLACK_WEBHOOK_URL", "https://hooks.example.com/hunter22"),
        ("OTEL_EXPORTER_OTLP_HEADERS", "x-team=hunter22"),
        ("OTEL_EXPORTER_OTLP_TRACES_HEADERS", "x-team=hunter22"),
        ("JDBC_URL", "jdbc:postgresql://db/app?password=hunter22"),
        ("ACME_API_KEY", "hunter22"),
        ("AWS_SESSION_TOKEN", "hunter22"),
    ];
    let harmless = [
        ("TEST_DATABASE_URL", "postgres://app@db:5432/app"),
        ("DOCS", "https://example.com:8443/@me"),
        ("HTTPS_PROXY", "http://me:hunter22@proxy.example.com:3128"),
        ("SKIP_PASSWORD", "true"),
        ("SSH_ASKPASS", "ask"),
        ("COVERED_TOKEN", "covered-value"),
    ];
    let file = "credentials: [{name: a, placeholder: stands-in, valueFrom: {env: COVERED_TOKEN}}]";
    let mut home = Home::with(file);
    for (name, value) in secret.iter().chain(&harmless) {
        home = home.set(name, value);
    }
    let ran = home.run(&["run", "--", "true"]).await;
    let warnings = ran.err.lines().filter(|line| line.contains("in clear"));
    let mut named = Vec::from_iter(warnings.filter_map(|line| line.split(' ').nth(1)));
    let mut expected = secret.map(|(name, _)| name);
    named.sort_unstable();
    expected.sort_unstable();
    assert_eq!(named, expected, "{ran:?}");
    assert!(!ran.err.contains("hunter22"));
}
