//! `--help`, `completions` and `schema`.

use crate::support::*;

#[tokio::test]
async fn help_shows_a_commands_own_flags_first_and_only_the_common_ones_that_it_uses() {
    let home = Home::empty();
    for (command, in_order, unused) in [
        (
            &["serve"][..],
            &["--public-url", "--config", "--listen"][..],
            "--json",
        ),
        (
            &["run"],
            &["--sandbox", "--config", "--audit-log"],
            "--status-listen",
        ),
        (
            &["control"],
            &["--tls-cert", "--database-url"],
            "--audit-log",
        ),
        (
            &["apply"],
            &["--file", "--dry-run", "--control-url"],
            "--listen",
        ),
        (
            &["credential", "create"],
            &["--service", "--control-url"],
            "--audit-log",
        ),
        (&["check"], &["--config"], "--state-dir"),
    ] {
        let help = home.run(&[command, &["--help"]].concat()).await.ok();
        let is_listed =
            |line: &str, flag: &str| line.split_whitespace().take(2).any(|word| word == flag);
        let options = help
            .lines()
            .filter(|line| line.starts_with("  -") || line.starts_with("      --"));
        let place = |flag: &str| options.clone().position(|line| is_listed(line, flag));
        let places = Vec::from_iter(in_order.iter().map(|flag| place(flag).expect(flag)));
        assert!(places.is_sorted(), "{help}");
        assert_eq!(place(unused), None, "{help}");
    }
    home.run(&["services", "--listen", "127.0.0.1:1"])
        .await
        .ok();
}

#[tokio::test]
async fn completions_are_printed_for_each_shell_and_work_in_bash() {
    let home = Home::empty();
    for shell in ["bash", "zsh", "fish"] {
        let script = home.run(&["completions", shell]).await.ok();
        assert!(script.contains("rotate-key") && script.contains("dry-run"));
        home.write(shell, script);
    }
    let asking = "source ./bash; COMP_WORDS=(credlane apply --dr); COMP_CWORD=2; \
                  _credlane credlane --dr apply; echo $COMPREPLY";
    let answer = home
        .program("bash", &["-c", asking])
        .output()
        .await
        .unwrap();
    assert_eq!(answer.stdout, b"--dry-run\n");
}

#[tokio::test]
async fn completions_offer_only_the_common_flags_that_a_command_uses() {
    let home = Home::empty();
    home.write("bash", home.run(&["completions", "bash"]).await.ok());
    for (command, used, unused) in [
        ("check", "--config", "--state-dir"),
        ("serve", "--listen", "--json"),
        ("credential create", "--control-url", "--audit-log"),
    ] {
        let asking = format!(
            "source ./bash; COMP_WORDS=(credlane {command} --); \
             COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1)); \
             _credlane credlane -- ${{COMP_WORDS[COMP_CWORD - 1]}}; echo ${{COMPREPLY[@]}}"
        );
        let answer = home.program("bash", &["-c", &asking]).output().await;
        let answer = String::from_utf8(answer.unwrap().stdout).unwrap();
        let offered = Vec::from_iter(answer.split_whitespace());
        assert!(offered.contains(&used), "{command}: {answer}");
        assert!(!offered.contains(&unused), "{command}: {answer}");
    }
}

#[tokio::test]
async fn the_schema_is_json_that_names_each_key_in_both_spellings() {
    let schema = Home::empty().run(&["schema"]).await.json();
    let environment = &schema["properties"]["environment"];
    let rules = &environment["properties"]["credentialRouting"];
    assert!(rules.is_object());
    assert_eq!(
        environment["patternProperties"]["^credential_routing$"],
        *rules
    );
}
