//! Held requests, and who answers them.

use base64::prelude::*;
use serde_json::{Value, json};
use tokio::task::JoinHandle;

use super::remote::{control, remote};
use super::*;
use crate::calls::{MCP, call, outcome, post, rule, told};

const APPROVALS: &str = "/v1/approvals";
const ASK: &str = "mcp: {ask: [merge]}";

async fn start(rules: &str, wait: &str) -> (Recorder, Server, Api) {
    let upstream = Recorder::start(&["api.example.com"]).await;
    let file = file_with(&upstream.server, rules, "");
    let home = Home::with(&format!("{file}limits: {{approvalWait: {wait}}}"));
    let sidecar = home.on_test_database().await.serve().await;
    let api = sidecar.api();
    (upstream, sidecar, api)
}

fn held(sidecar: &Server, body: &Value) -> JoinHandle<reqwest::Response> {
    let sending = sidecar.client().post(MCP).json(body).send();
    tokio::spawn(async { in_time(sending).await.unwrap() })
}

/// The newest that is pending, once there is one.
async fn pending(api: &Api) -> Value {
    let path = format!("{APPROVALS}?status=pending");
    eventually(async || !api.items(&path).await.is_empty()).await;
    api.items(&path).await.remove(0)
}

fn path_of(approval: &Value) -> String {
    format!("{APPROVALS}/{}", approval["id"].as_str().unwrap())
}

async fn answer(api: &Api, decision: &str) -> Value {
    let path = path_of(&pending(api).await);
    api.expect(200, "POST", &path, json!({ "decision": decision }))
        .await
}

#[tokio::test]
async fn a_held_call_is_shown_as_text_goes_once_it_is_approved_and_is_recorded() {
    let (upstream, sidecar, api) = start(&rule(ASK), "10m").await;
    let body = call(
        "merge",
        json!({ "title": "<b>\u{202e}private", "key": KEY }),
    );
    let request = held(&sidecar, &body);
    let approval = pending(&api).await;
    let shown = json!([
        approval["agent_id"],
        approval["call"],
        approval["destination"],
        approval["credential"]
    ]);
    assert_eq!(shown, json!(["default", "merge", API, "key"]));
    let expected = format!(
        "{{\n  \"key\": \"{}\",\n  \"title\": \"<b>\\u{{202e}}private\"\n}}",
        masked()
    );
    assert_eq!(approval["arguments"], expected);
    assert!(upstream.bodies().is_empty() && !sidecar.home.holds("state", "private\\"));

    let id = approval["id"].as_str().unwrap();
    sidecar.logs(&format!("credlane approval show {id}")).await;
    assert!(
        sidecar
            .home
            .run(&["approval", "list"])
            .await
            .ok()
            .contains(id)
    );
    assert!(
        sidecar
            .home
            .run(&["approval", "show", id])
            .await
            .ok()
            .contains("\"title\": \"<b>")
    );
    sidecar.home.run(&["approval", "approve", id]).await.ok();
    assert_eq!(outcome(&request.await.unwrap()), "sent");
    assert_eq!(upstream.bodies(), [body.to_string()]);

    let approval = api.get(&path_of(&approval)).await;
    assert!(approval["status"] == "approved" && approval["used_at"].is_string());
    let line = &sidecar.audit(1).await[0];
    let audited = json!([
        line["call"],
        line["call_decision"],
        line["approval"],
        line["approver"]
    ]);
    assert_eq!(audited, json!(["merge", "ask", id, approval["decided_by"]]));
    let change = &api.items("/v1/changes").await[0];
    assert_eq!(
        json!([change["action"], change["actor"]]),
        json!(["approval.approved", line["approver"]])
    );
    assert!(!format!("{line}{change}{}", sidecar.log()).contains("private"));
    api.refuses(
        "POST",
        &path_of(&approval),
        json!({ "decision": "deny" }),
        409,
        "policy_conflict",
    )
    .await;
}

#[tokio::test]
async fn an_approval_serves_that_very_call_once_also_with_a_new_id_and_after_a_restart() {
    let (upstream, mut sidecar, api) = start(&rule(ASK), "0").await;
    let body = call("merge", json!({ "a": 1, "b": 2 }));
    let text = told(post(&sidecar, MCP, &body).await, "approval_required").await;
    assert!(text.contains(pending(&api).await["approval_url"].as_str().unwrap()));
    told(post(&sidecar, MCP, &body).await, "approval_required").await;
    assert_eq!(api.items(APPROVALS).await.len(), 1);

    sidecar.stop().await;
    let sidecar = sidecar.home.serve().await;
    answer(&sidecar.api(), "approve").await;
    let client = sidecar.client();
    let with_params = |more| {
        overlaid(
            body.clone(),
            &json!({ "params": overlaid(body["params"].clone(), &more) }),
        )
    };
    for other in [
        client
            .post(MCP)
            .json(&call("merge", json!({ "a": 1, "b": 3 }))),
        client
            .post(MCP)
            .json(&with_params(json!({ "requestState": "more" }))),
        client.post(MCP).json(&json!([body, body])),
        client.post(MCP).json(&body).bearer_auth("its-own"),
        client.post(MCP).json(&body).header("accept-version", "2"),
        client.post(MCP).json(&body).header("x-account", "another"),
        client.post(format!("{MCP}?account=another")).json(&body),
    ] {
        assert_eq!(outcome(&other.send().await.unwrap()), "approval_required");
    }

    let again = overlaid(
        with_params(json!({ "_meta": { "progressToken": 9 } })),
        &json!({ "id": "new" }),
    );
    let replies = futures_util::future::join_all((0..8).map(|_| post(&sidecar, MCP, &again))).await;
    assert_eq!(
        replies
            .iter()
            .filter(|reply| outcome(reply) == "sent")
            .count(),
        1
    );
    assert_eq!(upstream.bodies(), [again.to_string()]);
}

#[tokio::test]
async fn a_denial_or_a_new_policy_ends_the_wait_and_a_stop_does_too() {
    let (upstream, mut sidecar, api) = start(&rule(ASK), "10m").await;
    let body = call("merge", json!({}));
    let request = held(&sidecar, &body);
    answer(&api, "deny").await;
    told(request.await.unwrap(), "approval_denied").await;
    told(post(&sidecar, MCP, &body).await, "approval_denied").await;

    let file = sidecar.home.read("credlane.yaml");
    let request = held(&sidecar, &call("merge", json!({ "n": 2 })));
    pending(&api).await;
    sidecar.home.write(
        "credlane.yaml",
        file.replace("ask: [merge]", "ask: [other], deny: [merge]"),
    );
    told(request.await.unwrap(), "call_denied").await;

    let request = held(&sidecar, &call("other", json!({})));
    sidecar.logs("held for approval: other").await;
    sidecar.stop().await;
    told(request.await.unwrap(), "approval_required").await;
    assert!(upstream.bodies().is_empty());
}

#[tokio::test]
async fn a_rule_can_hold_every_request_and_the_agent_has_only_so_many() {
    let rules = format!(
        "{}, {RULE}",
        rule("methods: [POST], paths: ['/charges'], approval: required")
    );
    let (upstream, sidecar, api) = start(&rules, "0").await;
    let charge = async |path: &str, amount: usize, attempt: &str| {
        let request = sidecar
            .client()
            .post(format!("{API}{path}"))
            .header("idempotency-key", attempt);
        request
            .header("x-api-key", "its-own")
            .form(&[("amount", amount)])
            .send()
            .await
            .unwrap()
    };
    let problem: Value = charge("/charges", 0, "first").await.json().await.unwrap();
    let approval = answer(&api, "approve").await;
    assert_eq!(
        json!([problem["status"], problem["approval_url"]]),
        json!([403, approval["approval_url"]])
    );
    assert_eq!(
        json!([approval["target"], approval["body"]]),
        json!(["/charges", "amount=0"])
    );
    assert!(
        approval["headers"]
            .as_str()
            .unwrap()
            .contains("x-api-key: (not shown)")
    );
    assert_eq!(outcome(&charge("/charges", 0, "second").await), "sent");
    assert_eq!(sidecar.get(&format!("{API}/charges")).await.status(), 200);

    for amount in 0..20 {
        let path = ["/charges", "/Charges/", "/charges.json"][amount % 3];
        refused(charge(path, amount, "").await, 403, "approval_required").await;
    }
    assert!(
        refused(charge("/charges", 20, "").await, 503, "overloaded")
            .await
            .contains("20 requests")
    );
    assert_eq!(upstream.bodies().len(), 2);
    let first = api
        .get(&format!("{APPROVALS}?agent_id=default&limit=15"))
        .await;
    let rest = api
        .items(&format!(
            "{APPROVALS}?cursor={}",
            first["next_cursor"].as_str().unwrap()
        ))
        .await;
    assert_eq!((rest.len(), &rest[5]["id"]), (6, &approval["id"]));
}

#[tokio::test]
async fn padding_does_not_hide_an_argument_from_the_approver() {
    let (_upstream, sidecar, api) = start(&rule(ASK), "0").await;
    post(
        &sidecar,
        MCP,
        &call("merge", json!({ "a": "x".repeat(1 << 20), "z": "live" })),
    )
    .await;
    let approval = pending(&api).await;
    let arguments = approval["arguments"].as_str().unwrap();
    assert!(
        approval["is_cut"] == true
            && arguments.contains("more bytes]")
            && arguments.contains("\"live\"")
    );
}

#[tokio::test]
async fn a_body_that_only_looks_like_a_call_is_approved_byte_for_byte_and_shown_plainly() {
    let (_upstream, sidecar, api) = start(&rule("approval: required"), "0").await;
    let send = async |kind: &str, body: Vec<u8>| {
        let request = sidecar.client().post(API).header("content-type", kind);
        outcome(&request.body(body).send().await.unwrap()).to_owned()
    };
    let with_id = |id: &str| {
        overlaid(call("x", json!({})), &json!({ "id": id }))
            .to_string()
            .into_bytes()
    };
    for (kind, again) in [
        ("application/x-www-form-urlencoded", "approval_required"),
        ("application/json", "sent"),
    ] {
        send(kind, with_id("&amount=1&")).await;
        let approval = answer(&api, "approve").await;
        assert_eq!(approval.to_string().contains("amount"), again != "sent");
        assert_eq!(send(kind, with_id("&amount=9&")).await, again);
    }

    send(
        "text/plain",
        format!("a\u{e0100}\u{3164}{}b", "\n".repeat(3000)).into(),
    )
    .await;
    assert_eq!(
        pending(&api).await["body"],
        "a\\u{e0100}\\u{3164} [3000 blank characters] b"
    );
    send("text/plain", vec![0xff]).await;
    assert_eq!(pending(&api).await["is_cut"], true);
}

#[tokio::test]
async fn a_restore_does_not_bring_back_an_approval() {
    let upstream = Upstream::start().await;
    let home = Home::with(&(file_with(&upstream, &rule(ASK), "") + "limits: {approvalWait: 0}"));
    let sidecar = home.serve().await;
    let send = async || outcome(&post(&sidecar, MCP, &call("merge", json!({}))).await).to_owned();
    send().await;
    answer(&sidecar.api(), "approve").await;
    home.run(&["backup", "saved"]).await.ok();
    assert_eq!(send().await, "sent");
    home.run(&["restore", "--replace", "saved"]).await.ok();
    assert_eq!(send().await, "approval_required");
}

#[tokio::test]
async fn the_approver_is_told_for_whom_and_another_user_cannot_use_the_approval() {
    let upstream = Upstream::start().await;
    let rules = crate::tokens::EXCHANGE.replace('}', ", approval: required}");
    let issuer = Issuer::start().await;
    let file = crate::tokens::file(&upstream, &issuer, &rules, crate::tokens::WITH_SECRET);
    let sidecar = Home::with(&(file + "limits: {approvalWait: 0}"))
        .serve()
        .await;
    let as_user = async |user: &str| {
        let token = issuer.token_of(user, json!({}));
        let request = sidecar.client().post(API).bearer_auth(&token).body("same");
        outcome(&request.send().await.unwrap()).to_owned()
    };
    assert_eq!(as_user("first-user").await, "approval_required");
    let approval = answer(&sidecar.api(), "approve").await;
    assert!(approval["user"] == "first-user" && !approval.to_string().contains("eyJ"));
    assert_eq!(as_user("second-user").await, "approval_required");
    assert_eq!(as_user("first-user").await, "sent");
}

#[tokio::test]
async fn a_remote_sidecar_holds_a_call_and_its_token_cannot_answer() {
    let upstream = Upstream::start().await;
    let (_control, api) = control().await;
    let (sidecar, _) = remote(&api, &file_with(&upstream, &rule(ASK), "")).await;
    let request = held(&sidecar, &call("merge", json!({})));
    let approval = pending(&api).await;
    assert_eq!(approval["agent_id"], "scout");

    let own = api.with_token(sidecar.home.variable("CREDLANE_CONTROL_TOKEN").unwrap());
    own.refuses(
        "POST",
        &path_of(&approval),
        json!({ "decision": "approve" }),
        403,
        "forbidden",
    )
    .await;
    let link = approval["approval_url"]
        .as_str()
        .unwrap()
        .replace(&api.base, "");
    let page = own
        .request("GET", &link)
        .send()
        .await
        .unwrap()
        .text()
        .await
        .unwrap();
    assert!(page.contains("Sign in") && !page.contains("merge"));

    answer(&api, "approve").await;
    assert_eq!(outcome(&request.await.unwrap()), "sent");
}

#[tokio::test]
async fn a_host_with_no_rule_is_opened_by_an_approval_and_closed_by_a_denial() {
    let upstream = Upstream::start().await;
    let file = file_with(&upstream, RULE, "unmatched: ask") + "limits: {approvalWait: 10m}";
    let sidecar = Home::with(&file).on_test_database().await.serve().await;
    let api = sidecar.api();
    assert_eq!(sidecar.get(API).await.status(), 200);

    let host = "other.example.com:443";
    let (mut tunnel, approval) = tokio::join!(sidecar.tunnel(host), answer(&api, "approve"));
    assert_eq!(
        json!([approval["kind"], approval["destination"]]),
        json!(["host", host])
    );
    let _second = sidecar.tunnel(host).await;
    assert_eq!(api.items(APPROVALS).await.len(), 1);

    api.expect(
        200,
        "POST",
        &path_of(&approval),
        json!({ "decision": "deny" }),
    )
    .await;
    assert_eq!(tunnel.rest().await, "");
    assert!(
        sidecar
            .audit(3)
            .await
            .iter()
            .any(|line| line["approver"] == approval["decided_by"])
    );
    let connect = format!("CONNECT {host} HTTP/1.1\r\nHost: {host}\r\n\r\n");
    assert!(
        sidecar
            .wire()
            .await
            .ask(&connect)
            .await
            .starts_with("HTTP/1.1 403 credlane approval_denied")
    );
}

#[tokio::test]
async fn a_webhook_is_signed_is_tried_again_and_has_no_arguments() {
    let failures = std::sync::atomic::AtomicUsize::new(0);
    let hook = Recorder::answering(&["other.example.com"], move |_, _| {
        let is_first = failures.fetch_add(1, std::sync::atomic::Ordering::SeqCst) == 0;
        json_reply(if is_first { 500 } else { 200 }, json!({}))
    })
    .await;
    let file =
        file_with(&hook.server, &rule("mcp: {ask: ['*']}"), "") + "limits: {approvalWait: 0}";
    let sidecar = Home::with(&file).on_test_database().await.serve().await;
    let api = sidecar.api();
    let url = "https://other.example.com/hooks/hidden-path";
    let key = sidecar
        .home
        .run_with_input(&["webhook", "add", "--org", "default"], url)
        .await
        .ok();
    let listed = sidecar.home.run(&["--json", "webhook", "list"]).await.ok();
    assert!(
        listed.contains("other.example.com")
            && !listed.contains("hidden")
            && !listed.contains("whsec")
    );

    post(
        &sidecar,
        MCP,
        &call("<!channel>", json!({ "note": "private" })),
    )
    .await;
    eventually(async || hook.bodies().len() == 2).await;
    let body = hook.body();
    let signed = format!(
        "{}.{}.{body}",
        hook.header("webhook-id"),
        hook.header("webhook-timestamp")
    );
    let key = BASE64_STANDARD
        .decode(key.trim().strip_prefix("whsec_").unwrap())
        .unwrap();
    let key = aws_lc_rs::hmac::Key::new(aws_lc_rs::hmac::HMAC_SHA256, &key);
    let signature = BASE64_STANDARD.encode(aws_lc_rs::hmac::sign(&key, signed.as_bytes()));
    assert_eq!(hook.header("webhook-signature"), format!("v1,{signature}"));
    let notice: Value = serde_json::from_str(&body).unwrap();
    assert_eq!(
        notice["data"]["approval_url"],
        pending(&api).await["approval_url"]
    );
    assert!(!body.contains("private") && !notice["text"].as_str().unwrap().contains('<'));

    answer(&api, "deny").await;
    eventually(async || hook.body().contains("approval.denied")).await;

    let role = json!({ "name": "t", "role": "workspace_admin", "scope": "workspace", "scope_id": "default" });
    let private = json!({ "scope": "workspace", "scope_id": "default", "url": format!("http://{}", hook.server.address) });
    let admin = api.as_new_token("/v1/tokens", role).await;
    admin
        .refuses("POST", "/v1/webhooks", private, 403, "address_denied")
        .await;
}
