//! Files as people save them, and the messages for their mistakes.

use crate::support::*;

const CLEAN: &str = "\
environment:
  credentialRouting:
    - destination: \"*.example.com\"
      credentialRef: key
      ttl: 15m
      inject: { header: x-key, prefix: \"1.10\" }
credentials:
  - name: key
    valueFrom: { file: key.txt }
";

#[tokio::test]
async fn every_way_of_saving_a_file_gives_the_clean_result() {
    let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(order).collect::<Vec<u8>>()
    };
    let merged = CLEAN.replace("credentialRef: key", "<<: *shared") + "...\n";
    let variants = [
        format!("\u{feff}{CLEAN}").into_bytes(),
        CLEAN.replace('\n', "\r\n").into_bytes(),
        utf16(&format!("\u{feff}{CLEAN}"), u16::to_le_bytes),
        utf16(&format!("\u{feff}{CLEAN}"), u16::to_be_bytes),
        utf16(CLEAN, u16::to_le_bytes),
        CLEAN.replace("15m", "900").into_bytes(),
        CLEAN.replace("15m", "1h30m").into_bytes(),
        CLEAN.replace("\"1.10\"", "1.10").into_bytes(),
        CLEAN
            .replace("credentialRef", "credential_ref")
            .into_bytes(),
        format!("x-shared: &shared {{credentialRef: key}}\n{merged}").into_bytes(),
    ];
    let home = Home::with(CLEAN);
    let explain = async || {
        let mut explanation = home.run(&["explain", "GET", API, "--json"]).await.json();
        explanation["rule_origin"].take();
        explanation
    };
    let clean = explain().await;
    assert_eq!(clean["inject"][0], "x-key: 1.10<secret>");
    for variant in variants {
        home.write("credlane.yaml", &variant);
        assert_eq!(
            explain().await,
            clean,
            "{}",
            String::from_utf8_lossy(&variant)
        );
    }
}

#[tokio::test]
async fn every_mistake_is_reported_at_once_with_its_place_and_fix() {
    let file = "\
environment:
  credentialRouting:
    - destination: *.slack.com
      injectionMethod: token_exhange
    - destination: \"*\"
      credentialRef: kye
      tll: 5m
    - destination: a.example.com/v1
      injectionMethod: client_credentials
      ttl: soon
      methods: []
credentials:
  - name: key
    value: sk-do-not-echo
egress:
  proxy: socks5://me:sk-do-not-echo@proxy
";
    let ran = Home::with(file).run(&["check"]).await;
    let expected = [
        ("3:20: error", "put the value in quotes"),
        ("4:24: error", "did you mean `token_exchange`?"),
        ("5:20: error", "*.example.com"),
        ("6:22: warning", "credlane credential create"),
        ("7:7: error", "did you mean `ttl`?"),
        ("8:20: error", "`paths`"),
        ("10:12: error", "1h30m"),
        ("11:16: error", "the list is empty"),
        ("13:5: error", "needs `valueFrom`"),
        ("14:5: error", "did you mean `valueFrom`?"),
        ("16:10: error", "http://host:port"),
    ];
    assert_eq!(
        (ran.status, ran.err.lines().count()),
        (Some(2), expected.len()),
        "{}",
        ran.err
    );
    for (line, (place, fix)) in ran.err.lines().zip(expected) {
        assert!(
            line.starts_with(&format!("credlane.yaml:{place}")) && line.contains(fix),
            "{line}"
        );
    }
    assert!(!ran.err.contains("sk-do-not-echo"));
}

#[tokio::test]
async fn files_that_are_not_yaml_say_why() {
    let bomb: String = (1..12)
        .map(|n| {
            format!(
                "x-{n}: &a{n} [{}]\n",
                vec![format!("*a{}", n - 1); 9].join(",")
            )
        })
        .collect();
    for (file, message) in [
        (
            "egress:\n\tunmatched: deny\n".into(),
            "2:1: error: YAML cannot be indented with tabs",
        ),
        (
            "org: a\nagent:\u{a0}b\nworkspace: c".into(),
            "2:7: error: this is a no-break space",
        ),
        ("agent: a\nagent: b\n".into(), "2:1: error"),
        (
            b"agent: a\norg: caf\xe9\n".to_vec(),
            "line 2 is not valid UTF-8",
        ),
        (
            format!("org: {}{}", "[".repeat(200), "]".repeat(200)).into_bytes(),
            "nests more than 32 levels",
        ),
        (
            format!("x-0: &a0 x\n{bomb}").into_bytes(),
            "aliases that expand it too far",
        ),
        (vec![b'#'; 9 << 20], "larger than 8 MiB"),
    ] {
        let home = Home::empty();
        home.write("credlane.yaml", file);
        home.run(&["check"]).await.failed(2, message);
        home.run(&["serve"]).await.failed(2, message);
    }
}

#[tokio::test]
async fn the_examples_are_valid_and_check_touches_nothing() {
    let home = Home::empty();
    let examples: Vec<_> = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/config"))
        .unwrap()
        .collect();
    assert!(!examples.is_empty());
    for example in examples {
        let report = home
            .run(&[
                "check",
                "--json",
                "-c",
                example.unwrap().path().to_str().unwrap(),
            ])
            .await
            .json();
        assert!(
            report["valid"] == true && report["rules"].as_u64() > Some(0),
            "{report}"
        );
    }
    assert!(!home.path("state").exists());
}
