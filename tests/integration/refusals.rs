//! What `run` tells the operator, and `credlane suggest`.

use serde_json::json;
use tokio::io::AsyncReadExt;

use crate::support::*;

/// Sends `urls` under `run`, and gives its standard error.
async fn told(home: &Home, flags: &[&str], urls: &[String]) -> String {
    let (mut child, client, _) = agent(home, flags).await;
    for url in urls {
        let _ = client.get(url).send().await;
    }
    drop((client, child.stdin.take()));
    let mut told = String::new();
    let mut stderr = child.stderr.take().unwrap();
    in_time(stderr.read_to_string(&mut told)).await.unwrap();
    told
}

#[tokio::test]
async fn a_refused_host_is_told_once_and_the_summary_allows_it() {
    let upstream = Upstream::start().await;
    let home = Home::with(&file_with(&upstream, RULE, "unmatched: deny"));
    let urls = [
        API,
        "https://other.example.com/a",
        "https://other.example.com/b",
        "http://plain.example.com:8080/",
    ]
    .map(str::to_owned);
    let told = told(&home, &[], &urls).await;
    let (at_once, summary) = told.split_once("refused while the command ran:").unwrap();
    assert_eq!(at_once.matches("other.example.com").count(), 1, "{told}");
    assert!(at_once.contains("`egress.allow`") && !told.contains("api.example.com"));
    assert!(summary.contains("2  other.example.com (destination_denied)"));
    assert!(
        summary.ends_with(
            "\negress:\n  allow:\n    - http://plain.example.com:8080\n    - other.example.com\n"
        ),
        "{told}"
    );
}

#[tokio::test]
async fn a_refused_path_is_named_and_the_logs_format_and_level_apply() {
    let narrow = "{destination: api.example.com, credentialRef: key, paths: [/ruled]}";
    let home = Home::with(&file_with(
        &Upstream::start().await,
        narrow,
        "unmatched: deny",
    ));
    let urls = [format!("{API}/other?q=private")];
    let text = told(&home, &[], &urls).await;
    assert!(
        text.contains("No rule fits GET /other. ") && text.contains("`paths`"),
        "{text}"
    );

    assert_eq!(told(&home, &["--log-level=error"], &urls).await, "");
    let lines = told(&home, &["--log-format=json"], &urls).await;
    let lines = lines.lines().map(serde_json::from_str::<serde_json::Value>);
    assert_eq!(
        lines
            .filter(|line| line.as_ref().unwrap()["level"] == "WARN")
            .count(),
        2
    );
}

#[tokio::test]
async fn a_flood_of_hosts_is_counted_and_a_host_that_holds_a_secret_is_not_named() {
    let home = Home::with(&file_with(
        &Upstream::start().await,
        RULE,
        "unmatched: deny",
    ));
    let mut urls = vec![format!("https://{KEY}.example.com")];
    urls.extend((0..120).map(|n| format!("https://host{n}.example.com")));
    let told = told(&home, &[], &urls).await;
    assert_eq!(told.matches("credlane: refused host").count(), 100);
    assert!(
        told.contains("21  to other hosts") && !told.contains(KEY),
        "{told}"
    );
}

#[tokio::test]
async fn a_well_known_key_that_no_rule_covers_is_named_and_its_value_is_not() {
    let home = Home::empty()
        .set("OPENAI_API_KEY", KEY)
        .set("VAULT_TOKEN", "hvs.made-up-for-a-test")
        .set("GROQ_API_KEY", "")
        .set("GITHUB_TOKEN", "ghp_made-up-for-a-test");
    let ran = home
        .run(&["run", "--service", "github", "--", "true"])
        .await;
    let warnings: Vec<_> = ran.err.lines().collect();
    assert_eq!(warnings.len(), 2, "{ran:?}");
    assert!(warnings[0].contains("OPENAI_API_KEY") && warnings[0].contains("--service openai"));
    assert!(warnings[1].contains("VAULT_TOKEN") && warnings[1].contains("valueFrom"));
    assert!(!ran.err.contains(KEY) && !ran.err.contains("made-up"));
}

#[tokio::test]
async fn what_suggest_prints_lets_the_same_traffic_through_under_deny() {
    let upstream = Upstream::start().await;
    let narrow = "{destination: api.example.com, credentialRef: key}, \
                  {destination: example.com, credentialRef: key, paths: [/ruled]}";
    let home = Home::with(&file_with(&upstream, narrow, ""));
    let urls = [API, "https://other.example.com", "https://example.com/open"].map(str::to_owned);
    assert_eq!(told(&home, &["--audit-log", "audit"], &urls).await, "");
    assert_eq!(
        home.run(&["suggest", "audit"]).await.ok(),
        "egress:\n  unmatched: deny\n  allow:\n    - example.com\n    - other.example.com\n"
    );

    let allow = &home.run(&["suggest", "--json", "audit"]).await.json()["egress"]["allow"];
    let egress = format!("unmatched: deny, allow: {allow}");
    home.write("credlane.yaml", file_with(&upstream, narrow, &egress));
    assert_eq!(told(&home, &[], &urls).await, "");
    assert_eq!(upstream.seen().len(), 6);
}

#[tokio::test]
async fn suggest_gets_the_scheme_right_on_any_port() {
    let narrow = "{destination: 'api.example.com:8443', credentialRef: key, paths: [/ruled]}";
    let home = Home::with(&file_with(
        &Upstream::start().await,
        narrow,
        "unmatched: deny",
    ));
    let urls = [
        format!("{API}:8443"),
        "http://plain.example.com:443".to_owned(),
    ];
    let list = "allow:\n    - api.example.com:8443\n    - http://plain.example.com:443\n";
    assert!(
        told(&home, &["--audit-log", "audit"], &urls)
            .await
            .ends_with(list)
    );
    assert!(home.run(&["suggest", "audit"]).await.ok().ends_with(list));
}

#[tokio::test]
async fn suggest_prints_a_valid_file_whatever_the_log_holds() {
    let line = |method: &str, host: &str, port: u16, decision: &str, error: Option<&str>| {
        let line = json!({
            "method": method, "host": host, "port": port, "decision": decision, "error": error
        });
        format!("{line}\n")
    };
    let log = [
        line(
            "CONNECT",
            "null",
            443,
            "refused",
            Some("destination_denied"),
        ),
        line("CONNECT", "[2001:db8::1]", 22, "tunnelled", None),
        line("GET", "old.example.com", 8080, "passed", None),
        line(
            "CONNECT",
            "inner.example.com",
            443,
            "refused",
            Some("address_denied"),
        ),
        line(
            "CONNECT",
            "guess.example.com",
            443,
            "refused",
            Some("proxy_auth_required"),
        ),
        line(
            "CONNECT",
            "a.example.com\n    - '*.com'",
            443,
            "tunnelled",
            None,
        ),
        "{\"torn\n".to_owned(),
    ];
    let home = Home::empty();
    let ran = home.run_with_input(&["suggest", "-"], &log.concat()).await;
    assert!(ran.err.contains("inner.example.com is left out") && ran.err.contains("skipped: 2"));
    let file = ran.ok();
    assert!(file.ends_with(
        "allow:\n    - \"[2001:db8::1]:22\" # careful: this machine, or a private address\n    - http://old.example.com:8080\n    - \"null\"\n"
    ));
    home.write("credlane.yaml", file);
    home.run(&["check"]).await.ok();

    home.run(&["suggest", "credlane.yaml"])
        .await
        .failed(1, "has no audit lines");
    home.run(&["suggest", "absent"])
        .await
        .failed(1, "--audit-log");
    assert!(
        home.run(&["suggest", "-"])
            .await
            .ok()
            .ends_with("allow: []\n")
    );
}
