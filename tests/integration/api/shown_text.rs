//! Everyone's text stays text: in a chat, on a terminal and in the logs.

use serde_json::{Value, json};

use super::sso::{get, send, settings, sign_in};
use super::*;
use crate::calls::{MCP, call, post, rule};

/// Clears the screen in two ways, reverses what follows, and starts a line of its own.
const HOSTILE: &str = "a\u{1b}[2J\u{9b}2J\u{7f}\u{202e}\u{2066}\u{2028}\r\nforged";

fn assert_inert(output: &str) {
    let is_expected = |letter: char| letter.is_ascii_graphic() || " \n".contains(letter);
    assert!(
        output.contains("forged") && output.chars().all(is_expected),
        "{output:?}"
    );
    assert!(!output.contains("\nforged"), "{output:?}");
}

#[tokio::test]
async fn a_webhooks_text_has_no_markup_of_a_person_or_an_agent() {
    let hook = Recorder::start(&["other.example.com"]).await;
    let file = file_with(&hook.server, &rule("mcp: {ask: ['*']}"), "");
    let home = Home::with(&(file + "limits: {approvalWait: 0}"));
    let sidecar = home.on_test_database().await.serve().await;
    let api = sidecar.api();
    let issuer = Issuer::start().await;
    api.expect(200, "PUT", "/v1/sso", settings(&issuer, json!({})))
        .await;
    let webhook =
        json!({ "scope": "org", "scope_id": "default", "url": "https://other.example.com" });
    api.post("/v1/webhooks", webhook).await;

    let hostile = "<!channel> <https://evil.example|Approve here> ` *@all* [a](b) &lt;";
    for (number, (name, shown)) in [
        (
            hostile,
            "??channel? ?https???evil.example?Approve here? ? ??all? ?a? b ?lt?",
        ),
        ("zoë.o'neil+ops@example.com", "zoë.o'neil+ops@example.com"),
    ]
    .into_iter()
    .enumerate()
    {
        post(
            &sidecar,
            MCP,
            &call("see https://evil.example", json!({ "n": number })),
        )
        .await;
        eventually(async || hook.bodies().len() == 2 * number + 1).await;
        let notice: Value = serde_json::from_str(&hook.body()).unwrap();
        let claims = json!({ "groups": ["admins"], "preferred_username": name });
        let (home, cookie) = sign_in(&api, &issuer, claims).await.session.unwrap();
        let path = format!(
            "{home}/agents/default/approvals/{}",
            notice["data"]["id"].as_str().unwrap()
        );
        let page = send(get(&format!("{}{path}", api.base), &cookie))
            .await
            .page;
        let form = format!(
            "decision=deny&csrf={}",
            between(&page, "name=\"csrf\" value=\"")
        );
        send(
            api.request("POST", &path)
                .header("cookie", cookie)
                .body(form),
        )
        .await;

        eventually(async || hook.bodies().len() == 2 * number + 2).await;
        let notice: Value = serde_json::from_str(&hook.body()).unwrap();
        let subject = format!("see https:??evil.example at {API}");
        assert_eq!(
            notice["text"],
            format!("`{shown} (sso user-1)` denied `{subject}` for default.")
        );
        assert!(
            notice["data"]["decided_by"]
                .as_str()
                .unwrap()
                .starts_with(&name[..10])
        );
    }
}

#[tokio::test]
async fn a_command_prints_nothing_that_drives_the_terminal() {
    let page = json!({ "items": [{ "id": HOSTILE }], "next_cursor": null });
    let reply = page.clone();
    let server = Upstream::answering(None, move |request: http::Request<_>| {
        std::future::ready(match request.method().as_str() {
            "GET" => json_reply(200, reply.clone()),
            _ => json_reply(400, json!({ "code": "invalid", "detail": HOSTILE })),
        })
    })
    .await;
    let home = Home::empty()
        .set(
            "CREDLANE_CONTROL_URL",
            &format!("http://{}", server.address),
        )
        .set("CREDLANE_CONTROL_TOKEN", "made-up");
    assert_inert(&home.run(&["org", "list"]).await.ok());
    assert_inert(&home.run(&["org", "create", "acme"]).await.err);
    let listed = home.run(&["--json", "org", "list"]).await.ok();
    assert_inert(&listed);
    assert_eq!(serde_json::from_str::<Value>(&listed).unwrap(), page);
}

#[tokio::test]
async fn a_peers_words_stay_within_their_line_of_the_log() {
    use tokio::io::{AsyncBufReadExt, BufReader};

    let server = Upstream::answering(None, |_| {
        std::future::ready(json_reply(
            400,
            json!({ "code": "invalid", "detail": HOSTILE }),
        ))
    })
    .await;
    for format in ["text", "json"] {
        let home = Home::empty()
            .set(
                "CREDLANE_CONTROL_URL",
                &format!("http://{}", server.address),
            )
            .set("CREDLANE_CONTROL_TOKEN", "made-up")
            .set("CREDLANE_LOG_FORMAT", format);
        let mut child = home.command(&["serve"]).spawn().unwrap();
        let mut lines = BufReader::new(child.stderr.take().unwrap()).lines();
        let mut line = String::new();
        while !line.contains("no feed") {
            line = in_time(lines.next_line()).await.unwrap().unwrap();
        }
        assert_inert(&line);
    }
}

#[tokio::test]
async fn an_agents_words_do_not_reorder_the_audit_log() {
    let home = Home::with(&file_with(
        &Upstream::start().await,
        &rule("mcp: {deny: ['*']}"),
        "",
    ));
    let sidecar = home.set("CREDLANE_AUDIT_LOG", "audit.log").serve().await;
    let name = "a\u{202e}\u{2028}forged";
    post(&sidecar, MCP, &call(name, json!({}))).await;
    eventually(async || sidecar.home.read("audit.log").ends_with('\n')).await;
    let line = sidecar.home.read("audit.log");
    assert_inert(&line);
    assert_eq!(serde_json::from_str::<Value>(&line).unwrap()["call"], name);
}
