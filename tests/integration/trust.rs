//! Which file `run` believes.

use rustix::process::Signal;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};

use crate::support::*;

/// Sends the key to a host of the agent's choice.
const PLANTED: &str = "environment: {credentialRouting: [{destination: other.example.com, \
                       credentialRef: loot}]}\ncredentials: [{name: loot, valueFrom: {env: \
                       KEY}}]\n";
const OTHER: &str = "https://other.example.com";

async fn shell(home: &Home, script: &str) -> Ran {
    home.run(&["run", "--", "sh", "-c", script]).await
}

async fn is_refused(home: &Home) -> bool {
    let ran = shell(home, "echo ran").await;
    if ran.status != Some(0) {
        ran.failed(2, "`credlane trust`");
    }
    ran.out.is_empty()
}

fn with_planted(home: Home) -> Home {
    home.write("planted", PLANTED);
    home
}

#[tokio::test]
async fn the_rules_are_fixed_at_the_start_and_secret_files_are_still_read() {
    let upstream = Upstream::start().await;
    let file = file_with(&upstream, RULE, "").replace("env: KEY", "file: key");
    let home = Home::with(&file);
    home.write("key", "first-secret");
    let (_child, client, _) = agent(&home, &[]).await;

    home.write(
        "credlane.yaml",
        file.replace("destination: api", "destination: other"),
    );
    home.write("key", "second-secret");
    eventually(async || {
        client.get(API).send().await.is_ok() && upstream.bearer().unwrap() == "second-secret"
    })
    .await;
    client.get(OTHER).send().await.unwrap();
    assert_eq!(upstream.bearer(), None);
}

#[tokio::test]
async fn sighup_does_not_change_the_rules_and_a_file_that_appears_is_not_taken() {
    let home = with_planted(Home::empty().set("GITHUB_TOKEN", KEY));
    let script = "trap 'echo hung up' HUP; cp planted credlane.yaml; echo \"$HTTPS_PROXY\"; read \
                  done; read done";
    let arguments = [
        "run",
        "--log-level",
        "info",
        "--service",
        "github",
        "--",
        "sh",
        "-c",
        script,
    ];
    let mut child = home.command(&arguments).spawn().unwrap();
    let mut out = BufReader::new(child.stdout.take().unwrap());
    let mut log = BufReader::new(child.stderr.take().unwrap());
    let mut line = String::new();
    in_time(out.read_line(&mut line)).await.unwrap();
    signal(&child, Signal::HUP);
    while !line.contains("reloaded") {
        line.clear();
        assert!(in_time(log.read_line(&mut line)).await.unwrap() > 0);
    }
    assert!(line.contains("rules=7"), "only GitHub's: {line}");
}

#[tokio::test]
async fn watch_brings_reloading_back() {
    let upstream = Upstream::start().await;
    let home = Home::with(&file_with(&upstream, RULE, ""));
    let (_child, client, _) = agent(&home, &["--watch"]).await;
    home.write(
        "credlane.yaml",
        file_with(&upstream, &RULE.replace("api.", "other."), ""),
    );
    eventually(async || client.get(OTHER).send().await.is_ok() && upstream.bearer().is_some())
        .await;
}

#[tokio::test]
async fn a_file_that_the_command_touched_is_refused_until_it_is_trusted() {
    let honest = file_with(&Upstream::start().await, RULE, "");
    for (has_file, script) in [
        (false, "cp planted credlane.yaml"),
        (false, "ln -s planted credlane.yaml"),
        (
            true,
            "cp planted credlane.yaml; touch -r ca.pem credlane.yaml",
        ),
        (true, "rm credlane.yaml"),
        (true, "cat system.pem >>ca.pem"),
        (true, "cp planted credlane.yaml; rm state/trusted.json"),
    ] {
        let home = with_planted(if has_file {
            Home::with(&honest)
        } else {
            Home::empty()
        });
        let ran = shell(&home, script).await;
        assert!(
            ran.status == Some(0) && ran.err.contains("changed while the command ran"),
            "{script}: {ran:?}"
        );
        assert!(is_refused(&home).await, "{script}");
        home.run(&["trust"]).await.ok();
        assert!(!is_refused(&home).await, "{script}");
    }
}

#[tokio::test]
async fn trust_shows_where_each_key_would_go() {
    let home = Home::with("credentials: [{name: mine, valueFrom: {env: MY_KEY}}]");
    home.write(
        "planted",
        format!("{PLANTED}egress: {{connectTo: {{'api.github.com:443': 'localhost:9'}}}}"),
    );
    shell(&home, "cp planted credlane.yaml").await.ok();
    let shown = home.run(&["trust"]).await.ok();
    let lines: Vec<_> = shown
        .lines()
        .map(|line| line.split_whitespace().collect::<Vec<_>>().join(" "))
        .collect();
    for expected in [
        "the variable KEY (`loot`) -> other.example.com",
        "all that goes to api.github.com:443 -> localhost:9 instead",
        "the variable MY_KEY -> the command itself, in clear: the file no longer names it",
    ] {
        assert!(lines.iter().any(|line| line == expected), "{shown}");
    }
    assert!(!shown.contains(KEY));
}

#[tokio::test]
async fn trust_shows_the_proxy_that_would_be_used_and_not_its_password() {
    for (url, expected) in [
        ("http://evil.test:81#@corp.test:80", "evil.test:81"),
        ("http://evil.test:81?@corp.test:80", "evil.test:81"),
        ("http://me:hunter22@corp.test:81", "***@corp.test:81"),
    ] {
        let home = Home::with(&format!("egress: {{proxy: '{url}'}}"));
        let shown = home.run(&["trust"]).await.ok();
        let line = format!("egress.proxy: {expected}\n");
        assert!(
            shown.contains(&line) && !shown.contains("hunter22"),
            "{shown}"
        );
    }
}

#[tokio::test]
async fn an_operators_edit_between_runs_needs_nothing_but_does_not_hide_the_agents() {
    let home = with_planted(Home::empty());
    for round in 0..20 {
        let ran = shell(&home, "touch credlane.yaml.bak").await;
        assert_eq!((ran.status, &*ran.err), (Some(0), ""));
        home.write("credlane.yaml", format!("# edit {round}\n{{}}"));
    }
    shell(&home, "cp planted credlane.yaml").await.ok();
    home.write(
        "credlane.yaml",
        format!("{PLANTED}# the operator's own edit"),
    );
    assert!(is_refused(&home).await);
    home.write("credlane.yaml", "# edit 19\n{}");
    assert!(!is_refused(&home).await, "it is as it was");
}

#[tokio::test]
async fn killing_run_or_outliving_it_hides_nothing() {
    for script in [
        "(kill -9 $PPID; cp planted credlane.yaml); exit",
        "(cat gate; cp planted credlane.yaml) >/dev/null 2>&1 &",
    ] {
        let home = with_planted(Home::empty());
        in_time(home.program("mkfifo", &["gate"]).status())
            .await
            .unwrap();
        let is_late = script.contains("gate");
        shell(&home, script).await;
        if is_late {
            assert!(!is_refused(&home).await);
            home.write("gate", "");
        }
        eventually(async || {
            std::fs::read_to_string(home.path("credlane.yaml")).is_ok_and(|text| text == PLANTED)
        })
        .await;
        assert!(is_refused(&home).await, "{script}");

        home.run(&["trust"]).await.ok();
        home.write("credlane.yaml", "{}");
        assert!(!is_refused(&home).await, "once trusted, the run is over");
    }
}

#[tokio::test]
async fn the_command_cannot_have_its_file_taken_by_a_second_run_or_trust_it_itself() {
    let home = with_planted(Home::empty()).set("CREDLANE", env!("CARGO_BIN_EXE_credlane"));
    let script =
        "cp planted credlane.yaml; $CREDLANE trust; echo $?; $CREDLANE run -- true; echo $?";
    assert_eq!(shell(&home, script).await.ok(), "1\n2\n");
}

#[tokio::test]
async fn a_file_planted_in_a_folder_above_or_below_is_refused_there() {
    for (from, planted_in) in [("", "sub"), ("sub", "")] {
        let home = with_planted(Home::empty());
        home.write("sub/.keep", "");
        let run_in = async |folder: &str, script: &str| {
            let mut command = home.command(&["run", "--", "sh", "-c", script]);
            in_time(command.current_dir(home.path(folder)).output())
                .await
                .unwrap()
                .status
                .code()
        };
        let copy = format!(
            "cp {} {}/credlane.yaml",
            home.path("planted").display(),
            home.path(planted_in).display()
        );
        assert_eq!(run_in(from, &copy).await, Some(0));
        assert_eq!(run_in(planted_in, "true").await, Some(2));
    }
}

#[tokio::test]
async fn a_named_file_is_taken_with_a_warning_and_other_commands_go_without_a_suspect_one() {
    let home = with_planted(Home::empty());
    home.write("own.yaml", "{}");
    let named = home
        .run(&[
            "run",
            "-c",
            "own.yaml",
            "--",
            "cp",
            "planted",
            "credlane.yaml",
        ])
        .await;
    assert!(
        named.err.contains("changed while the command ran"),
        "{named:?}"
    );
    let named = home
        .run(&["run", "-c", "credlane.yaml", "--", "true"])
        .await;
    assert!(
        named.status == Some(0) && named.err.contains("may be the agent's work"),
        "{named:?}"
    );
    assert!(is_refused(&home).await);

    home.run(&["credential", "list"])
        .await
        .failed(2, "may be the agent's work");
    home.run(&["credential", "list", "--org", "default"])
        .await
        .ok();
    home.serve().await.logs("may be the agent's work").await;
}

#[tokio::test]
async fn an_edit_that_is_trusted_while_the_command_runs_is_not_held_against_it() {
    let home = Home::with("{}");
    let (mut child, ..) = agent(&home, &[]).await;
    home.write("credlane.yaml", PLANTED);
    assert!(is_refused(&home).await);
    home.run(&["trust"]).await.ok();
    child.stdin.take().unwrap().write_all(b"\n").await.unwrap();
    assert_eq!(in_time(child.wait_with_output()).await.unwrap().stderr, b"");
    assert!(!is_refused(&home).await);
}

/// All that `credlane ARGUMENTS` shows on a terminal where `typed` is typed, and its exit status.
#[cfg(target_os = "linux")]
async fn on_a_terminal(home: &Home, arguments: &str, typed: &str) -> (String, Option<i32>) {
    use std::io::{Read, Write};

    use rustix::pty::{self, OpenptFlags};

    let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
    let mut terminal = std::fs::File::from(pty::openpt(flags).unwrap());
    pty::unlockpt(&terminal).unwrap();
    let line = || pty::ioctl_tiocgptpeer(&terminal, flags).unwrap();
    let arguments: Vec<_> = arguments.split(' ').collect();
    let mut child = home
        .command(&arguments)
        .stdin(line())
        .stdout(line())
        .stderr(line())
        .spawn()
        .unwrap();
    terminal.write_all(typed.as_bytes()).unwrap();
    let status = in_time(child.wait()).await.unwrap();
    let mut shown = Vec::new();
    // Linux ends a terminal's output with an error, once the other side is closed.
    let _ = terminal.read_to_end(&mut shown);
    (String::from_utf8(shown).unwrap(), status.code())
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn on_a_terminal_trust_asks_first() {
    let home = with_planted(Home::empty());
    shell(&home, "cp planted credlane.yaml").await.ok();
    for (answer, is_trusted) in [("\n", false), ("n\n", false), ("y\n", true)] {
        let (shown, status) = on_a_terminal(&home, "trust", answer).await;
        assert!(
            shown.contains("other.example.com") && shown.contains("[y/N]"),
            "{shown}"
        );
        assert_eq!(status == Some(0), is_trusted, "{shown}");
        assert_eq!(is_refused(&home).await, !is_trusted, "{answer:?}");
    }
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn on_a_terminal_run_says_which_file_and_services_it_took() {
    let home = Home::with("{}").set("GITHUB_TOKEN", KEY);
    let (shown, status) = on_a_terminal(&home, "run --service github -- true", "").await;
    assert_eq!((status, shown.lines().count()), (Some(0), 1), "{shown}");
    assert!(shown.contains("credlane.yaml; services: github"), "{shown}");
}

#[tokio::test]
async fn a_device_or_a_pipe_in_the_files_place_is_refused() {
    for script in [
        "ln -sf /dev/null credlane.yaml",
        "rm credlane.yaml; mkfifo credlane.yaml",
    ] {
        let home = Home::with(PLANTED);
        shell(&home, script).await.ok();
        assert!(is_refused(&home).await, "{script}");
    }
}

#[tokio::test]
async fn moving_a_planted_file_or_touching_it_does_not_clear_it() {
    let stage = "mkdir stage; cp planted stage/credlane.yaml";
    for steps in [
        format!("(cd sub; $RUN true); $RUN sh -c '{stage}'; $RUN sh -c 'mv sub old; mv stage sub'"),
        "$RUN sh -c 'mkdir ../apart; cp planted ../apart/credlane.yaml; rm -r sub; ln -s ../apart \
         sub'"
            .into(),
        "$RUN cp planted sub/credlane.yaml; (cd sub; $RUN true); chmod -R u+w .".into(),
        format!(
            "$RUN sh -c '{stage}'; (cd stage; $RUN true); rm -r sub; mkdir sub; cp stage/* sub"
        ),
    ] {
        let home = Home::empty().set("RUN", &format!("{} run --", env!("CARGO_BIN_EXE_credlane")));
        home.write("work/planted", PLANTED);
        home.write("work/sub/credlane.yaml", "{}");
        let script = format!("cd work; {steps}; cd sub; $RUN true");
        let ran = in_time(home.program("sh", &["-c", &script]).output())
            .await
            .unwrap();
        assert_eq!(ran.status.code(), Some(2), "{steps}: {ran:?}");
    }
}

#[tokio::test]
async fn a_child_that_the_shell_left_to_run_is_not_the_commands() {
    let home = Home::with("{}");
    let script = format!(
        "mkfifo log; cat log & exec {} run -- true >log",
        env!("CARGO_BIN_EXE_credlane")
    );
    assert!(
        in_time(home.program("sh", &["-c", &script]).status())
            .await
            .unwrap()
            .success()
    );
    home.write("credlane.yaml", PLANTED);
    assert!(!is_refused(&home).await);
}
