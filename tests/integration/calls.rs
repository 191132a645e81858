//! Call policy in the file: MCP tools, GraphQL mutations and rate limits.

mod example;
mod graphql;
mod listing;
mod reading;

use serde_json::{Value, json};

use crate::support::*;

pub const MCP: &str = "https://api.example.com/mcp";
pub const LISTS: &str = "mcp: {allow: ['get_*', {name: create_page, when: {/space: ['drafts-*'], /live: false}}], deny: ['delete_*', get_key]}";

pub fn rule(more: &str) -> String {
    RULE.replace('}', &format!(", {more}}}"))
}

pub async fn start(rules: &str) -> (Recorder, Server) {
    let upstream = Recorder::start(&["api.example.com"]).await;
    let file = file_with(&upstream.server, rules, "") + "limits: {approvalWait: 0}";
    (upstream, Home::with(&file).serve().await)
}

pub fn call(name: &str, arguments: Value) -> Value {
    json!({ "jsonrpc": "2.0", "id": 7, "method": "tools/call", "params": { "name": name, "arguments": arguments } })
}

pub async fn post(sidecar: &Server, url: &str, body: &Value) -> reqwest::Response {
    in_time(sidecar.client().post(url).json(body).send())
        .await
        .unwrap()
}

/// The refusal's code, or `sent`.
pub fn outcome(response: &reqwest::Response) -> &str {
    let code = response.headers().get("credlane-error");
    code.map_or("sent", |code| code.to_str().unwrap())
}

/// Checks that a call was refused in the form that a model reads, and returns that text.
pub async fn told(response: reqwest::Response, code: &str) -> String {
    assert_eq!(
        (response.status().as_u16(), outcome(&response)),
        (200, code)
    );
    let reply: Value = response.json().await.unwrap();
    assert_eq!(reply["result"]["isError"], true, "{reply}");
    reply["result"]["content"][0]["text"]
        .as_str()
        .unwrap()
        .to_owned()
}

#[tokio::test]
async fn an_allowed_call_goes_as_it_was_written_and_a_denied_one_gets_a_reason() {
    let (upstream, sidecar) = start(&rule(LISTS)).await;
    let written = r#"{"id":1, "method":"tools\/call","params":{"name":"g\u0065t_page","arguments":{"n":1.10,"note":"private"}}}"#;
    for client in sidecar.clients() {
        assert_eq!(
            outcome(&client.post(MCP).body(written).send().await.unwrap()),
            "sent"
        );
        assert_eq!(
            (upstream.body(), upstream.server.bearer()),
            (written.to_owned(), Some(KEY.to_owned()))
        );
    }
    let draft = call("create_page", json!({ "space": "drafts-1", "live": false }));
    assert_eq!(outcome(&post(&sidecar, MCP, &draft).await), "sent");

    for (name, arguments, reason) in [
        (
            "delete_page",
            json!({ "note": "private" }),
            "denies `delete_page`. Do not",
        ),
        ("get_key", json!({}), "denies `get_key`. Do not"),
        ("move_page", json!({}), "denies `move_page`. Do not"),
        (
            "create_page",
            json!({ "space": "live", "live": false }),
            "with these arguments",
        ),
        (
            "create_page",
            json!({ "space": ["drafts-1"], "live": false }),
            "with these arguments",
        ),
        (
            "create_page",
            json!({ "space": "drafts-1" }),
            "with these arguments",
        ),
    ] {
        let text = told(
            post(&sidecar, MCP, &call(name, arguments)).await,
            "call_denied",
        )
        .await;
        assert!(
            text.contains(reason) && text.contains("the file (line 1)"),
            "{text}"
        );
    }
    assert_eq!(upstream.bodies().len(), 3);

    let audit = sidecar.audit(9).await;
    let seen = |name: &str| {
        let line = audit.iter().find(|line| line["call"] == name).unwrap();
        json!([line["decision"], line["call_decision"], line["error"]])
    };
    assert_eq!(seen("get_page"), json!(["injected", "allow", null]));
    assert_eq!(
        seen("delete_page"),
        json!(["refused", "deny", "call_denied"])
    );
    assert!(!json!(audit).to_string().contains("private"));
}

#[tokio::test]
async fn every_revisions_messages_pass_and_its_refusals_have_its_form() {
    let (upstream, sidecar) = start(&rule(LISTS)).await;
    let ping = json!({ "jsonrpc": "2.0", "id": "p", "method": "ping" });
    for message in [
        ping.clone(),
        json!({ "jsonrpc": "2.0", "method": "notifications/initialized" }),
        json!({ "jsonrpc": "2.0", "id": 1, "result": {} }),
        json!([ping, call("get_page", json!({}))]),
    ] {
        assert_eq!(outcome(&post(&sidecar, MCP, &message).await), "sent");
    }
    assert_eq!(
        outcome(&sidecar.client().delete(MCP).send().await.unwrap()),
        "sent"
    );

    let denied = call("delete_page", json!({}));
    let replies: Value = post(&sidecar, MCP, &json!([ping, denied]))
        .await
        .json()
        .await
        .unwrap();
    assert_eq!(json!([replies[0]["id"], replies[1]["id"]]), json!(["p", 7]));
    assert!(replies[0]["error"]["message"].is_string() && replies[1]["result"]["isError"] == true);
    assert!(replies[1]["result"]["resultType"].is_null());

    let current = sidecar
        .client()
        .post(MCP)
        .header("mcp-protocol-version", "2026-07-28");
    let reply: Value = current
        .json(&denied)
        .send()
        .await
        .unwrap()
        .json()
        .await
        .unwrap();
    assert_eq!(reply["result"]["resultType"], "complete");

    let notification = overlaid(denied, &json!({ "id": null }));
    refused(post(&sidecar, MCP, &notification).await, 403, "call_denied").await;
    assert_eq!(upstream.bodies().len(), 5);
}

#[tokio::test]
async fn the_lists_hold_for_their_url_whichever_rule_carries_the_credential() {
    let guarded = rule(&format!("methods: [POST], paths: [/mcp], {LISTS}"));
    let denied = call("delete_page", json!({}));
    let below = rule(&format!("paths: ['/mcp/**'], {LISTS}"));
    for rules in [
        format!("{below}, {RULE}"),
        format!("{guarded}, {RULE}"),
        format!("{RULE}, {guarded}"),
        guarded,
    ] {
        let (upstream, sidecar) = start(&rules).await;
        for (method, path) in [
            ("POST", "/mcp"),
            ("PUT", "/mcp"),
            ("GET", "/mcp"),
            ("POST", "/MCP/"),
            ("POST", "/mcp/x"),
            ("POST", "/mcp.json"),
            ("POST", "/%6dcp"),
        ] {
            let request = sidecar
                .client()
                .request(method.parse().unwrap(), format!("{API}{path}"));
            assert_eq!(
                outcome(&request.json(&denied).send().await.unwrap()),
                "call_denied",
                "{method} {path}"
            );
        }
        let elsewhere = sidecar
            .client()
            .post(format!("{API}/x"))
            .header("x-original-url", "/mcp");
        assert_ne!(
            outcome(&elsewhere.json(&denied).send().await.unwrap()),
            "sent"
        );
        assert!(upstream.bodies().is_empty());
        assert_eq!(
            outcome(&post(&sidecar, &format!("{API}/mcpx"), &denied).await),
            "sent"
        );
    }
}

#[tokio::test]
async fn a_request_with_no_such_policy_is_not_buffered() {
    let upstream = Upstream::start().await;
    let rules = [
        rule("paths: ['/files/**'], rateLimit: {requests: 9, per: 1h}"),
        rule(LISTS),
    ]
    .join(", ");
    let sidecar = Home::with(&file_with(&upstream, &rules, "")).serve().await;
    let (sender, mut reply) = sidecar
        .open_stream(http::Request::post(format!("{API}/files/a")))
        .await;
    sender.send(data("first")).await.unwrap();
    let frame = in_time(http_body_util::BodyExt::frame(&mut reply)).await;
    assert_eq!(frame.unwrap().unwrap().into_data().unwrap(), "first");
}

#[tokio::test]
async fn a_rate_limit_counts_each_call_outlasts_a_reload_and_then_opens_again() {
    let limits = [
        rule(&format!(
            "paths: [/mcp], {LISTS}, rateLimit: {{requests: 3, per: 1h}}"
        )),
        rule("paths: [/brief], rateLimit: {requests: 1, per: 1s}"),
        rule("rateLimit: {requests: 2, per: 1h}"),
    ];
    let (upstream, sidecar) = start(&limits.join(", ")).await;
    let replies = futures_util::future::join_all((0..10).map(|_| sidecar.get(API))).await;
    assert_eq!(
        replies.iter().filter(|reply| reply.status() == 200).count(),
        2
    );

    sidecar.home.write(
        "credlane.yaml",
        format!("\n{}", sidecar.home.read("credlane.yaml")),
    );
    sidecar.logs("reloaded").await;
    let over = sidecar.get(API).await;
    let wait: u32 = over.headers()["retry-after"]
        .to_str()
        .unwrap()
        .parse()
        .unwrap();
    assert!((3000..=3600).contains(&wait));
    assert!(
        refused(over, 429, "rate_limited")
            .await
            .contains("2 requests in 1h")
    );

    let one = call("get_page", json!({}));
    told(
        post(&sidecar, MCP, &call("delete_page", json!({}))).await,
        "call_denied",
    )
    .await;
    for (body, expected) in [
        (json!([one, one, one, one]), "rate_limited"),
        (json!([one, one]), "sent"),
        (json!([one, one]), "rate_limited"),
        (one.clone(), "sent"),
    ] {
        assert_eq!(outcome(&post(&sidecar, MCP, &body).await), expected);
    }
    assert!(
        told(post(&sidecar, MCP, &one).await, "rate_limited")
            .await
            .contains("Wait")
    );
    assert_eq!(upstream.bodies().len(), 4);

    for _ in 0..2 {
        eventually(async || sidecar.get(&format!("{API}/brief")).await.status() == 200).await;
    }
}

#[tokio::test]
async fn explain_takes_a_call() {
    let upstream = Upstream::start().await;
    let home = Home::with(&file_with(
        &upstream,
        &rule(&LISTS.replace("deny:", "ask: [create_page], deny:")),
        "",
    ));
    let explain = async |more: &[&str]| home.run(&[&["explain", "POST", MCP], more].concat()).await;
    assert!(
        explain(&[])
            .await
            .ok()
            .contains("depends on the call, by the file (line 1): deny delete_*")
    );
    assert!(
        explain(&["--call", "create_page"])
            .await
            .ok()
            .contains("held for approval")
    );
    let draft = [
        "--json",
        "--call",
        "create_page",
        "--arguments",
        r#"{"space": "drafts-1", "live": false}"#,
    ];
    assert_eq!(explain(&draft).await.json()["call_decision"], "allow");
    assert_eq!(
        explain(&["--json", "--call", "delete_x"]).await.json()["refusal"]["code"],
        "call_denied"
    );
    explain(&["--call", "a", "--arguments", "[1]"])
        .await
        .failed(2, "a JSON object");
}

#[tokio::test]
async fn check_says_what_is_wrong_with_a_call_policy() {
    let upstream = Upstream::start().await;
    for (policy, message) in [
        ("mcp: {alow: [a]}", "did you mean `allow`"),
        ("mcp: ", "this has no value"),
        ("mcp: {deny: ['a[']}", "unclosed character class"),
        ("mcp: {deny: [{when: {/a: b}}]}", "needs `name`"),
        (
            "mcp: {allow: [{name: a, when: {space: b}}]}",
            "write a JSON pointer",
        ),
        (
            "mcp: {allow: [{name: a, when: {/a: []}}]}",
            "the list is empty",
        ),
        (
            "mcp: {allow: [{name: a, when: {/a: 1.5}}]}",
            "a whole number",
        ),
        ("mcp: {allow: [{name: a, when: }]}", "this has no value"),
        ("mcp: {deny: [a]}, graphql: {deny: [a]}", "MCP or GraphQL"),
        ("approval: yes", "`required`"),
        ("rateLimit: {requests: 0, per: 1m}", "from 1 to 100000"),
        ("rateLimit: {requests: 1}", "needs `per`"),
    ] {
        let home = Home::with(&file_with(&upstream, &rule(policy), ""));
        home.run(&["check"]).await.failed(2, message);
    }
}
