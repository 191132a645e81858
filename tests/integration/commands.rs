//! `serve`, `env` and `explain`.

use std::os::unix::fs::PermissionsExt;

use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn serve_needs_no_set_up_and_keeps_its_ca() {
    let home = Home::empty();
    home.serve().await.stop().await;
    let mode = |name| home.path(name).metadata().unwrap().permissions().mode() & 0o777;
    assert_eq!((mode("state"), mode("state/ca.key")), (0o700, 0o600));
    let ca = home.read("state/trust/ca.pem");
    let bundle = home.read("state/trust/bundle.pem");
    assert_eq!(bundle, home.read("system.pem") + &ca);

    let _again = home.serve().await;
    assert_eq!(home.read("state/trust/ca.pem"), ca);
}

#[tokio::test]
async fn the_end_of_the_ca_is_announced_and_the_rollover_works() {
    let home = Home::empty();
    let ca_ending_in = |days| {
        let key = rcgen::KeyPair::generate().unwrap();
        let mut params = rcgen::CertificateParams::default();
        params.not_after = time::OffsetDateTime::now_utc() + time::Duration::days(days);
        home.write(
            "state/ca.key",
            key.serialize_pem() + &params.self_signed(&key).unwrap().pem(),
        );
    };
    ca_ending_in(30);
    home.serve().await.logs("the CA expires on").await;
    ca_ending_in(-1);
    home.run(&["serve"]).await.failed(1, "delete ca.key");
    std::fs::remove_file(home.path("state/ca.key")).unwrap();
    assert!(!home.serve().await.log().contains("expires"));
}

#[tokio::test]
async fn env_points_a_shell_at_the_running_sidecar() {
    let home = Home::with(&file_with(&Upstream::start().await, RULE, ""));
    home.run(&["env"])
        .await
        .failed(1, "no `credlane serve` is running");
    let mut sidecar = home.serve().await;
    let script = home.run(&["env"]).await.ok()
        + "echo $https_proxy $KEY $NO_PROXY; test -s \"$SSL_CERT_FILE\"";
    let output = home.program("sh", &["-c", &script]).output().await.unwrap();
    let expected = format!(
        "http://{} credlane-placeholder localhost,127.0.0.1,::1\n",
        sidecar.address("proxy")
    );
    assert_eq!(
        (
            output.status.success(),
            String::from_utf8(output.stdout).unwrap()
        ),
        (true, expected)
    );

    sidecar.child.kill().await.unwrap();
    home.run(&["env"])
        .await
        .failed(1, "no `credlane serve` is running");
}

#[tokio::test]
async fn env_has_a_write_that_another_process_has_just_acknowledged() {
    let home = Home::with(
        "environment: {credentialRouting: [{destination: api.github.com, credentialRef: github}]}",
    );
    let _sidecar = home.serve().await;
    let control = Server::start(&home, home.command(&["control"])).await;
    let api = control.api();
    for _ in 0..3 {
        let github =
            json!({ "name": "github", "service": "github", "destinations": ["api.github.com"] });
        let stored = api
            .create(CREDENTIALS, credential("org", "inherit", KEY, github))
            .await;
        assert!(home.run(&["env"]).await.ok().contains("GH_TOKEN"));
        api.delete(&stored).await;
        assert!(!home.run(&["env"]).await.ok().contains("GH_TOKEN"));
    }
}

#[tokio::test]
async fn explain_gives_the_reason_and_sends_nothing() {
    let upstream = Upstream::start().await;
    let home = Home::with(&file_with(
        &upstream,
        "{destination: api.example.com, credentialRef: key, paths: ['/v1/**']}",
        "",
    ));
    let text = home
        .run(&["explain", "get", "http://api.example.com/v1/me"])
        .await
        .ok();
    for part in [
        "https://api.example.com/v1/me",
        "api.example.com (file:1)",
        "inherited from the workspace",
        "Bearer <secret>",
    ] {
        assert!(text.contains(part), "{text}");
    }
    for (url, decision, code) in [
        ("https://api.example.com/v2", "passed", json!(null)),
        ("https://other.example.com", "tunnelled", json!(null)),
        (
            "https://api.example.com/v1/../x",
            "refused",
            json!("ambiguous_path"),
        ),
        (
            "http://169.254.169.254/",
            "refused",
            json!("address_denied"),
        ),
    ] {
        let explanation = home.run(&["explain", "--json", "GET", url]).await.json();
        assert_eq!(
            (&explanation["decision"], &explanation["refusal"]["code"]),
            (&json!(decision), &code),
            "{url}"
        );
    }
    home.run(&["explain", "GET", "ftp://x"])
        .await
        .failed(2, "scheme");
    assert!(upstream.connections() == 0 && !home.path("state").exists());
}

#[tokio::test]
async fn each_state_folder_has_a_ca_of_its_own() {
    let upstream = Upstream::start().await;
    let ours = sidecar_for(&upstream).await;
    let theirs = sidecar_for(&upstream).await;
    let name = "api.example.com";
    for (trusted, is_accepted) in [(&ours, true), (&theirs, false)] {
        let tunnel = ours.tunnel("api.example.com:443").await;
        assert_eq!(
            tunnel
                .secure(&trusted.bundle(), name, name, "http/1.1")
                .await
                .is_ok(),
            is_accepted
        );
    }
}

#[tokio::test]
async fn serve_writes_only_to_its_state_and_trust_folders() {
    let upstream = Upstream::start().await;
    let home = Home::with(&file_with(&upstream, RULE, ""));
    let folder = home.path("").display().to_string();
    let home = home.set("HOME", &folder).set("TMPDIR", &folder);
    let sidecar = Server::start(&home, home.command(&["serve", "--trust-dir", "shared"])).await;
    sidecar
        .api()
        .post(CREDENTIALS, credential("org", "inherit", KEY, json!({})))
        .await;
    assert_eq!(
        sidecar
            .wire()
            .await
            .ask("GET http://api.example.com/ HTTP/1.1\r\n\r\n")
            .await[9..12],
        *"200"
    );

    let entries = std::fs::read_dir(&folder).unwrap();
    let mut names: Vec<_> = entries.map(|entry| entry.unwrap().file_name()).collect();
    names.sort();
    assert_eq!(
        names,
        ["ca.pem", "credlane.yaml", "shared", "state", "system.pem"]
    );
    assert!(home.holds("shared", "CERTIFICATE") && !home.holds("shared", "PRIVATE KEY"));
}
