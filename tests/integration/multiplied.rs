//! Input within the stated limits, in the shapes that cost most to parse, takes little memory.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::join_all;
use http::Response;
use parking_lot::Mutex;
use serde_json::json;

use crate::calls::{MCP, outcome, rule};
use crate::support::*;
use crate::tokens::{self, OWN, WITH_SECRET};

const MIB: usize = 1024 * 1024;
const JSON: &str = "application/json";
const SSE: &str = "text/event-stream";

/// With the image's allocator, which gives back what is freed.
async fn serve(file: &str) -> Server {
    let home = Home::with(file).set("MIMALLOC_PURGE_DELAY", "0");
    home.set("MIMALLOC_GENERIC_COLLECT", "1000").serve().await
}

/// Does `work`, and checks the sidecar's peak against what it held before.
pub async fn within<T>(mib: usize, sidecar: &Server, work: impl Future<Output = T>) -> T {
    let path = format!("/proc/{}/status", sidecar.child.id().unwrap());
    let read = |field: &str| {
        let status = std::fs::read_to_string(&path).unwrap();
        let rest = status.split_once(field).unwrap().1;
        let kib: usize = rest.split_whitespace().next().unwrap().parse().unwrap();
        kib / 1024
    };
    let before = read("RssAnon:");
    let outcome = in_time(work).await;
    // The program's own pages are read in as they are first used.
    let grown = read("VmHWM:").saturating_sub(read("RssFile:") + before);
    assert!(grown <= mib, "it took {grown} MiB");
    outcome
}

async fn post(sidecar: &Server, kind: &str, body: impl Into<Bytes>) -> reqwest::Response {
    let request = sidecar.client().post(MCP).header("content-type", kind);
    request.body(body.into()).send().await.unwrap()
}

/// A list of nested objects that have one key each, 50 to an item.
fn small_objects(items: usize) -> String {
    let item = r#"{"":"#.repeat(49) + "{}" + &"}".repeat(49);
    format!("[{}]", vec![item; items].join(","))
}

/// Answers every request with the type and the gzipped body that it was last given.
async fn listing(limits: &str) -> (Server, impl Fn(&'static str, &[u8])) {
    let reply = Arc::new(Mutex::new((JSON, Vec::new())));
    let shared = reply.clone();
    let upstream = Upstream::answering(tls(HTTP2), move |_| {
        let (kind, body) = shared.lock().clone();
        let head = Response::builder().header("content-type", kind);
        let head = head.header("content-encoding", "gzip");
        std::future::ready(head.body(full(body)).unwrap())
    })
    .await;
    let rule = rule("scrub: false, mcp: {deny: [drop]}");
    let sidecar = serve(&(file_with(&upstream, &rule, "") + limits)).await;
    (sidecar, move |kind: &'static str, body: &[u8]| {
        *reply.lock() = (kind, compress("gzip", &[body]).concat());
    })
}

async fn list(sidecar: &Server) -> reqwest::Result<Bytes> {
    let request = sidecar.client().post(MCP);
    let request = request.json(&json!({ "id": 1, "method": "tools/list" }));
    request.send().await?.bytes().await
}

#[tokio::test]
async fn held_calls_of_many_small_objects_are_shown_and_sent() {
    let upstream = Upstream::start().await;
    let sidecar = serve(&file_with(&upstream, &rule("mcp: {ask: [merge]}"), "")).await;
    let api = sidecar.api();
    let calls = [1960, 1961].map(|items| {
        let params = format!(
            r#"{{"name":"merge","arguments":{{"a":{}}}}}"#,
            small_objects(items)
        );
        let body = format!(r#"{{"id":1,"method":"tools/call","params":{params}}}"#);
        post(&sidecar, JSON, body)
    });
    let approve = async {
        eventually(async || api.items("/v1/approvals").await.len() == 2).await;
        for held in api.items("/v1/approvals").await {
            let path = format!("/v1/approvals/{}", held["id"].as_str().unwrap());
            let shown = api.get(&path).await;
            let arguments = shown["arguments"].as_str().unwrap();
            assert!(arguments.starts_with(r#"{"a":[{"":"#) && arguments.ends_with("more bytes]"));
            let approved = json!({ "decision": "approve" });
            api.expect(200, "POST", &path, approved).await;
        }
    };
    let both = async { tokio::join!(join_all(calls), approve) };
    let (replies, ()) = within(40, &sidecar, both).await;
    assert!(replies.iter().all(|reply| outcome(reply) == "sent"));
}

#[tokio::test]
async fn graphql_cannot_multiply_its_arguments_by_a_fragment_or_a_variable() {
    let upstream = Upstream::start().await;
    let file = file_with(&upstream, &rule("graphql: {deny: [drop]}"), "");
    let sidecar = serve(&file).await;
    let operations = |count| {
        let objects = "{a:{}}".repeat(2500);
        "mutation{...F}".repeat(count) + &format!("fragment F on M{{a(b:[{objects}])}}")
    };
    let by_variable = json!({ "query": "mutation($v:V){a(b:$v)}", "variables": { "v": 0 } });
    let by_variable = by_variable.to_string().replace('0', &small_objects(1960));
    for (kind, body, expected) in [
        ("application/graphql", operations(100), "too_large"),
        ("application/graphql", operations(10), "sent"),
        (JSON, by_variable, "sent"),
    ] {
        let reply = within(40, &sidecar, post(&sidecar, kind, body)).await;
        assert_eq!(outcome(&reply), expected);
    }
}

#[tokio::test]
async fn a_large_body_is_not_copied_for_its_approver() {
    let upstream = Upstream::start().await;
    let file = file_with(&upstream, &rule("approval: required"), "") + "limits: {approvalWait: 0}";
    let sidecar = serve(&file).await;
    let sending = post(&sidecar, "image/png", vec![0xff; 8 * MIB]);
    assert_eq!(
        outcome(&within(28, &sidecar, sending).await),
        "approval_required"
    );
}

#[tokio::test]
async fn a_form_that_repeats_the_credentials_field_is_refused_at_the_second() {
    let upstream = Upstream::start().await;
    let rules = rule("approval: required, inject: {form: a}");
    let sidecar = serve(&(file_with(&upstream, &rules, "") + "limits: {approvalWait: 0}")).await;
    let form = "application/x-www-form-urlencoded";
    let send = || post(&sidecar, form, "a=&".repeat(2 * MIB));
    assert_eq!(outcome(&send().await), "approval_required");
    let api = sidecar.api();
    let held = api.items("/v1/approvals").await.remove(0);
    let path = format!("/v1/approvals/{}", held["id"].as_str().unwrap());
    api.expect(200, "POST", &path, json!({ "decision": "approve" }))
        .await;
    assert_eq!(outcome(&within(24, &sidecar, send()).await), "bad_request");
}

#[tokio::test]
async fn a_list_of_tools_is_filtered_in_a_few_times_its_size() {
    let zeros = "0,".repeat(MIB);
    let tools = |first: &str| format!(r#"{{"result":{{"tools":[{first}{zeros}0]}}}}"#);
    let (whole, filtered) = (tools(r#"{"name":"drop"},"#), tools(""));
    let (sidecar, answer) = listing("").await;
    answer(JSON, whole.as_bytes());
    assert!(within(20, &sidecar, list(&sidecar)).await.unwrap() == filtered);
}

#[tokio::test]
async fn blank_lines_after_a_list_take_no_memory_of_their_own() {
    let blank = "\n".repeat(2 * MIB);
    let event = |tools: &str| format!("data: {{\"result\":{{\"tools\":[{tools}]}}}}\n\n");
    let (sidecar, answer) = listing("").await;
    for kind in [JSON, SSE] {
        answer(kind, (event(r#"{"name":"drop"}"#) + &blank).as_bytes());
        let got = within(20, &sidecar, list(&sidecar)).await.unwrap();
        assert_eq!(got.trim_ascii_end(), event("").trim_end().as_bytes());
    }
}

#[tokio::test]
async fn the_url_that_a_stream_names_is_measured_before_it_is_parsed() {
    let (sidecar, answer) = listing("").await;
    let event = [
        b"event: endpoint\ndata: /",
        &vec![0xff; 2 * MIB][..],
        b"\n\n",
    ];
    answer(SSE, &event.concat());
    assert!(within(16, &sidecar, list(&sidecar)).await.is_err());
}

#[tokio::test]
async fn compressed_lists_that_grow_together_are_shed_at_the_limit() {
    let (sidecar, answer) = listing("limits: {memory: 32MiB}").await;
    answer(JSON, &vec![b'x'; 15 * MIB]);
    let lists = join_all((0..16).map(|_| list(&sidecar)));
    within(96, &sidecar, lists).await;
    assert!(sidecar.metric("limit_hits_total{limit=\"memory\"}").await > 0.0);
    assert_eq!(list(&sidecar).await.unwrap().len(), 15 * MIB);
}

#[tokio::test]
async fn a_token_reply_of_many_small_objects_is_not_parsed() {
    let upstream = Upstream::start().await;
    let (issuer, sidecar) = tokens::start(&upstream, OWN, WITH_SECRET).await;
    let reply = |items| format!(r#"{{"access_token":"t","a":{}}}"#, small_objects(items));
    issuer.script(move |_, _| Response::new(full(reply(2000))));
    let refusal = within(20, &sidecar, sidecar.get(API)).await;
    assert_eq!(outcome(&refusal), "token_request_failed");

    let (issuer, sidecar) = tokens::start(&upstream, OWN, WITH_SECRET).await;
    issuer.script(move |_, _| Response::new(full(reply(200))));
    assert_eq!(outcome(&sidecar.get(API).await), "sent");
}
