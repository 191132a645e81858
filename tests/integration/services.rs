//! The built-in services: each one's key goes where its clients need it, and nowhere else.

use base64::prelude::*;

use crate::support::*;

struct Running {
    upstream: Recorder,
    client: reqwest::Client,
    variables: std::collections::HashMap<String, String>,
    _child: tokio::process::Child,
}

async fn run(service: &str, variable: &str, hosts: &[&str]) -> Running {
    let upstream = Recorder::start(hosts).await;
    let home = Home::with(&upstream.egress()).set(variable, KEY);
    let (_child, client, variables) = agent(&home, &["--service", service]).await;
    Running {
        upstream,
        client,
        variables,
        _child,
    }
}

impl Running {
    async fn authorization(&self, method: &str, url: &str, own: &str) -> String {
        let mut request = self
            .client
            .request(method.parse().unwrap(), format!("https://{url}"));
        if !own.is_empty() {
            request = request.header("authorization", own);
        }
        assert_eq!(request.send().await.unwrap().status(), 200, "{url}");
        self.upstream.header("authorization")
    }
}

fn basic(user: &str) -> String {
    format!("Basic {}", BASE64_STANDARD.encode(format!("{user}:{KEY}")))
}

fn bearer() -> String {
    format!("Bearer {KEY}")
}

#[tokio::test]
async fn thirty_services_are_listed_and_each_has_a_variable_and_a_host() {
    let listed = Home::empty().run(&["services", "--json"]).await.json();
    let all = listed["items"].as_array().unwrap();
    assert!(all.len() >= 30);
    for service in all {
        assert!(
            service["variables"][0].is_string() && service["destinations"][0].is_string(),
            "{service}"
        );
    }
    assert!(
        Home::empty()
            .run(&["services"])
            .await
            .ok()
            .contains("api.telegram.org")
    );
}

#[tokio::test]
async fn githubs_key_goes_to_git_and_downloads_but_not_where_it_does_harm() {
    let hosts = [
        "github.com",
        "codeload.github.com",
        "api.business.githubcopilot.com",
    ];
    let github = run("github", "GH_TOKEN", &hosts).await;
    let git = basic("x-access-token");
    let held = format!("token {HELD}");
    for (method, url, own, expected) in [
        (
            "GET",
            "github.com/o/r.git/info/refs?service=git-upload-pack",
            "",
            &*git,
        ),
        (
            "POST",
            "github.com/o/r.git/info/lfs/objects/batch",
            "",
            &git,
        ),
        (
            "POST",
            "github.com/o/r.git/info/lfs/locks/verify",
            "RemoteAuth handed",
            "RemoteAuth handed",
        ),
        ("GET", "github.com/o/r/archive/main.zip", "", &git),
        ("GET", "github.com/o/r/releases/download/v1/a.tgz", "", &git),
        (
            "HEAD",
            "github.com/o/r/releases/download/v1/a.tgz",
            &held,
            "",
        ),
        (
            "HEAD",
            "github.com/o/r/releases/latest/download/a.tgz",
            "",
            "",
        ),
        ("POST", "github.com/login/device/code", "", ""),
        ("GET", "codeload.github.com/o/r/zip/main", "", &bearer()),
        (
            "GET",
            "api.business.githubcopilot.com/models",
            &held,
            &bearer(),
        ),
    ] {
        assert_eq!(
            github.authorization(method, url, own).await,
            expected,
            "{method} {url}"
        );
    }
}

#[tokio::test]
async fn a_key_that_was_stored_for_fewer_hosts_leaves_the_others_alone() {
    let upstream = Recorder::start(&["api.github.com", "codeload.github.com"]).await;
    let home = Home::with(&upstream.egress().replace("deny", "allow"));
    let create = [
        "credential",
        "create",
        "github",
        "--destination",
        "api.github.com",
    ];
    home.run_with_input(&create, KEY).await.ok();
    let (_child, client, variables) = agent(&home, &["--service", "github"]).await;
    let running = Running {
        upstream,
        client,
        variables,
        _child,
    };
    assert_eq!(
        running.authorization("GET", "api.github.com", "").await,
        bearer()
    );
    assert_eq!(
        running
            .authorization("GET", "codeload.github.com", "")
            .await,
        ""
    );
}

#[tokio::test]
async fn a_rule_in_the_file_replaces_the_agents_value_and_an_odd_path_gets_no_more_than_a_plain_one()
 {
    let upstream = Recorder::start(&["registry.npmjs.org", "github.com", "slack.com"]).await;
    let [rules, credentials] = [
        "{destination: HOST, credentialRef: NAME}",
        "{name: NAME, valueFrom: {env: KEY}}",
    ]
    .map(|item| {
        [
            ("registry.npmjs.org", "npm"),
            ("github.com", "github"),
            ("slack.com", "slack"),
        ]
        .map(|(host, name)| item.replace("HOST", host).replace("NAME", name))
        .join(", ")
    });
    let file =
        format!("environment: {{credentialRouting: [{rules}]}}\ncredentials: [{credentials}]\n");
    let sidecar = Home::with(&(file + &upstream.egress())).serve().await;
    let request = sidecar.client().get("https://registry.npmjs.org");
    request.bearer_auth("dummy").send().await.unwrap();
    assert_eq!(upstream.header("authorization"), bearer());

    for target in [
        "github.com//login/oauth",
        "github.com/x/../login/oauth",
        "slack.com/api/../upload",
    ] {
        let form =
            "Content-Type: application/x-www-form-urlencoded\r\nContent-Length: 7\r\n\r\ntoken=x";
        let host = target.split('/').next().unwrap();
        let request = format!("POST http://{target} HTTP/1.1\r\nHost: {host}\r\n{form}");
        assert!(
            sidecar
                .wire()
                .await
                .ask(&request)
                .await
                .starts_with("HTTP/1.1 200")
        );
        assert_eq!(upstream.body(), "token=x");
        assert_eq!(
            upstream.header("authorization").is_empty(),
            target.starts_with("github")
        );
    }
}

#[tokio::test]
async fn gitlab_takes_basic_for_git_and_its_header_for_the_api() {
    let gitlab = run("gitlab", "GITLAB_TOKEN", &["gitlab.com"]).await;
    let git = gitlab
        .authorization("GET", "gitlab.com/a/b/c.git/info/refs", "")
        .await;
    assert_eq!(
        (git, gitlab.upstream.header("private-token")),
        (basic("oauth2"), String::new())
    );
    let api = "gitlab.com/api/v4/projects/a%2Fb/repository/files/info/refs";
    assert_eq!(gitlab.authorization("GET", api, "").await, "");
    assert_eq!(gitlab.upstream.header("private-token"), KEY);
}

#[tokio::test]
async fn gemini_gets_its_key_only_where_the_client_put_it_or_the_path_needs_it() {
    let host = "generativelanguage.googleapis.com";
    let gemini = run("gemini", "GEMINI_API_KEY", &[host]).await;
    let upstream = &gemini.upstream;
    for (target, expected) in [
        (
            "/v1beta/models",
            ["/v1beta/models".into(), KEY.into(), String::new()],
        ),
        (
            &format!("/v1/m?key={HELD}"),
            [format!("/v1/m?key={KEY}"), String::new(), String::new()],
        ),
        (
            "/v1beta/openai/models",
            ["/v1beta/openai/models".into(), String::new(), bearer()],
        ),
    ] {
        let authorization = gemini
            .authorization("GET", &format!("{host}{target}"), "")
            .await;
        assert_eq!(
            [
                upstream.target(),
                upstream.header("x-goog-api-key"),
                authorization
            ],
            expected
        );
    }
}

#[tokio::test]
async fn slacks_placeholder_has_a_tokens_shape_and_is_replaced_in_the_form_too() {
    let slack = run("slack", "SLACK_BOT_TOKEN", &["slack.com"]).await;
    let held = &slack.variables["SLACK_BOT_TOKEN"];
    assert_eq!(*held, format!("xoxb-{HELD}"));
    let request = slack
        .client
        .post("https://slack.com/api/chat.postMessage")
        .bearer_auth(held);
    request
        .form(&[("token", held), ("text", held)])
        .send()
        .await
        .unwrap();
    assert_eq!(slack.upstream.header("authorization"), bearer());
    assert_eq!(slack.upstream.body(), format!("token={KEY}&text={held}"));
}

#[tokio::test]
async fn anthropic_takes_a_subscriptions_token_where_there_is_no_key() {
    let claude = run(
        "anthropic",
        "CLAUDE_CODE_OAUTH_TOKEN",
        &["api.anthropic.com"],
    )
    .await;
    assert!(claude.variables["CLAUDE_CODE_OAUTH_TOKEN"].ends_with(HELD));
    assert!(!claude.variables.contains_key("ANTHROPIC_API_KEY"));
    assert_eq!(
        claude
            .authorization("POST", "api.anthropic.com/v1/messages", "")
            .await,
        bearer()
    );
    assert_eq!(claude.upstream.header("x-api-key"), "");
}

#[tokio::test]
async fn a_key_takes_its_services_scheme_or_the_other_one_that_the_client_used() {
    let as_bearer = format!("Bearer {HELD}");
    for (service, variable, host, own, expected) in [
        (
            "discord",
            "DISCORD_TOKEN",
            "discord.com",
            "",
            format!("Bot {KEY}"),
        ),
        (
            "discord",
            "DISCORD_TOKEN",
            "discord.com",
            &as_bearer,
            bearer(),
        ),
        (
            "linear",
            "LINEAR_API_KEY",
            "api.linear.app",
            HELD,
            KEY.into(),
        ),
        (
            "linear",
            "LINEAR_API_KEY",
            "api.linear.app",
            &as_bearer,
            bearer(),
        ),
        (
            "pypi",
            "TWINE_PASSWORD",
            "upload.pypi.org",
            "",
            basic("__token__"),
        ),
        ("sentry", "SENTRY_AUTH_TOKEN", "de.sentry.io", "", bearer()),
    ] {
        let running = run(service, variable, &[host]).await;
        assert_eq!(running.authorization("GET", host, own).await, expected);
    }
}

#[tokio::test]
async fn a_credential_named_like_a_service_is_still_bearer_at_a_host_of_the_operators() {
    for name in ["discord", "linear", "pypi", "telegram", "aws", "google"] {
        let upstream = Upstream::start().await;
        let file = file_with(&upstream, RULE, "").replace(": key", &format!(": {name}"));
        Home::with(&file).serve().await.get(API).await;
        assert_eq!(upstream.bearer().unwrap(), KEY);
    }
}
