//! `credlane run`.

use std::os::unix::process::ExitStatusExt;

use base64::prelude::*;
use rustix::process::Signal;

use crate::support::*;

#[tokio::test]
async fn the_child_is_authenticated_and_holds_no_secret() {
    let upstream = Upstream::start().await;
    let home = Home::with(&file_with(&upstream, RULE, ""))
        .set("COPY", &format!("x-{KEY}"))
        .set("CREDLANE_CONTROL_TOKEN", "t");
    let _beside = home.serve().await;
    let (_child, client, variables) = agent(&home, &[]).await;
    client.get(API).send().await.unwrap();
    assert_eq!(upstream.bearer().unwrap(), KEY);

    assert_eq!(
        (&*variables["KEY"], &*variables["COPY"]),
        ("credlane-placeholder", "x-credlane-placeholder")
    );
    assert!(!variables.contains_key("CREDLANE_CONTROL_TOKEN"));
    assert_eq!(variables["NODE_USE_ENV_PROXY"], "1");

    let address = variables["HTTPS_PROXY"]
        .rsplit('@')
        .next()
        .unwrap()
        .parse()
        .unwrap();
    assert!(
        Wire::to(address)
            .await
            .ask("CONNECT api.example.com:443 HTTP/1.1\r\n\r\n")
            .await
            .contains("proxy_auth_required")
    );
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn the_child_cannot_read_the_key_from_its_parent() {
    let home = Home::with(&file_with(&Upstream::start().await, RULE, ""));
    let ran = home
        .run(&["run", "--", "sh", "-c", "cat /proc/$PPID/environ"])
        .await;
    assert!(
        ran.err.contains("Permission denied") || ran.out.contains("KEY=****"),
        "{ran:?}"
    );
    assert!(!ran.out.contains(KEY));
}

#[tokio::test]
async fn no_proxy_leaves_out_a_loopback_host_that_a_rule_names() {
    let home = Home::with(&file_with(
        &Upstream::start().await,
        "{destination: 'localhost:9', credentialRef: key}",
        "",
    ));
    assert_eq!(agent(&home, &[]).await.2["no_proxy"], "127.0.0.1,::1");
}

#[tokio::test]
async fn the_exit_status_and_signals_are_passed_on_and_stdout_is_the_childs() {
    let home = Home::empty();
    let ran = home
        .run_with_input(
            &["run", "--audit-log", "-", "--", "sh", "-c", "cat; exit 7"],
            "typed",
        )
        .await;
    assert_eq!((ran.status, &*ran.out, &*ran.err), (Some(7), "typed", ""));
    home.run(&["run", "--", "no-such-program"])
        .await
        .failed(127, "cannot run no-such-program");
    for sent in [
        Signal::TERM,
        Signal::INT,
        Signal::HUP,
        Signal::QUIT,
        Signal::ALARM,
        Signal::PIPE,
        Signal::XCPU,
    ] {
        let (mut child, ..) = agent(&home, &[]).await;
        let _open = child.stdin.take();
        signal(&child, sent);
        assert_eq!(
            in_time(child.wait()).await.unwrap().signal(),
            Some(sent.as_raw())
        );
    }
}

#[tokio::test]
async fn each_service_sends_its_key_in_its_own_form() {
    let basic = |pair: String| format!("Basic {}", BASE64_STANDARD.encode(pair));
    let cases = [
        (
            "github",
            "GITHUB_TOKEN",
            "api.github.com",
            "authorization",
            format!("Bearer {KEY}"),
        ),
        (
            "github",
            "GH_TOKEN",
            "github.com",
            "authorization",
            basic(format!("x-access-token:{KEY}")),
        ),
        (
            "openai",
            "OPENAI_API_KEY",
            "api.openai.com",
            "authorization",
            format!("Bearer {KEY}"),
        ),
        (
            "anthropic",
            "ANTHROPIC_API_KEY",
            "api.anthropic.com",
            "x-api-key",
            KEY.into(),
        ),
        (
            "gemini",
            "GEMINI_API_KEY",
            "generativelanguage.googleapis.com",
            "x-goog-api-key",
            KEY.into(),
        ),
        (
            "stripe",
            "STRIPE_API_KEY",
            "api.stripe.com",
            "authorization",
            basic(format!("{KEY}:")),
        ),
        (
            "gitlab",
            "GITLAB_TOKEN",
            "gitlab.com",
            "private-token",
            KEY.into(),
        ),
        (
            "datadog",
            "DD_API_KEY",
            "api.datadoghq.com",
            "dd-api-key",
            KEY.into(),
        ),
        (
            "datadog",
            "DD_API_KEY",
            "api.datadoghq.eu",
            "dd-application-key",
            "the-app-key".into(),
        ),
    ];
    for (service, variable, host, header, expected) in cases {
        let certificate = rcgen::CertificateParams::new([host.to_owned()]).unwrap();
        let upstream = Upstream::answering(Some(server_tls(&certificate, &CA, HTTP1)), echo).await;
        let home = Home::with(&format!(
            "egress: {{caFiles: [ca.pem], connectTo: {{'{host}:443': '{}'}}}}",
            upstream.address
        ));
        let home = home.set(variable, KEY).set("DD_APP_KEY", "the-app-key");
        let (_child, client, variables) = agent(&home, &["--service", service]).await;
        client.get(format!("https://{host}/")).send().await.unwrap();
        assert_eq!(upstream.header(header), [expected]);
        let shape = if service == "stripe" { "sk_live_" } else { "" };
        assert_eq!(variables[variable], format!("{shape}credlane-placeholder"));
    }
}

#[tokio::test]
async fn a_service_needs_no_file_and_says_which_variable_it_wants() {
    let arguments = [
        "run",
        "--service",
        "github",
        "--",
        "sh",
        "-c",
        "echo $GH_TOKEN",
    ];
    Home::empty()
        .run(&arguments)
        .await
        .failed(2, "set GH_TOKEN or GITHUB_TOKEN");
    assert_eq!(
        Home::empty()
            .set("GITHUB_TOKEN", KEY)
            .run(&arguments)
            .await
            .ok(),
        "credlane-placeholder\n"
    );
    Home::empty()
        .run(&["run", "--service", "githb", "--", "true"])
        .await
        .failed(2, "github");
}

/// Root may look into any process, so it first gives up its capabilities.
#[cfg(target_os = "linux")]
#[test]
fn the_child_cannot_look_into_its_parents_memory() {
    use rustix::thread::{CapabilitySet, remove_capability_from_bounding_set};

    let home = Home::empty();
    let look = |parent: &[&str]| {
        let line = [parent, &["sh", "-c", "cat /proc/$PPID/maps"]].concat();
        let mut command = home.program(line[0], &line[1..]).into_std();
        // The bounding set is a thread's own, so no other test loses anything.
        let start = move || {
            for capability in CapabilitySet::all().iter() {
                // Only root can, and only root has to.
                let _ = remove_capability_from_bounding_set(capability);
            }
            command.output().unwrap()
        };
        std::thread::spawn(start).join().unwrap()
    };
    assert!(
        look(&["sh", "-c", r#""$@"; exit"#, "sh"]).status.success(),
        "an ordinary parent can be looked into"
    );
    let hidden = look(&[env!("CARGO_BIN_EXE_credlane"), "run", "--"]);
    assert!(
        String::from_utf8_lossy(&hidden.stderr).contains("maps: Permission denied"),
        "{hidden:?}"
    );
}
