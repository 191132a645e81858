//! Tools that can never be called are left out of lists, and the first transport's streams.

use std::sync::Arc;

use http_body_util::BodyExt;
use parking_lot::Mutex;

use super::*;

const SSE: &str = "text/event-stream";
const LIST: &str = r#"{"id":1,"result":{"tools":[{"name":"get_page","n":1.10}, {"name":"delete_page"},{"name":"create_page"},{"name":"move"}],"nextCursor":"c"}}"#;
const FILTERED: &str = r#"{"id":1,"result":{"tools":[{"name":"get_page","n":1.10},{"name":"create_page"}],"nextCursor":"c"}}"#;

#[tokio::test]
async fn a_list_is_filtered_in_every_form_and_nothing_else_changes() {
    let reply = Arc::new(Mutex::new((String::new(), "", Vec::new())));
    let shared = reply.clone();
    let upstream = Upstream::answering(tls(HTTP2), move |_| {
        let (kind, coding, body) = shared.lock().clone();
        let head = http::Response::builder().header("content-type", kind);
        std::future::ready(
            head.header("content-encoding", coding)
                .body(full(body))
                .unwrap(),
        )
    })
    .await;
    let sidecar = Home::with(&file_with(&upstream, &rule(LISTS), ""))
        .serve()
        .await;
    let list = json!({ "id": 1, "method": "tools/list" });

    let cached =
        |scope, ttl| format!(r#"{{"result":{{"cacheScope":"{scope}","tools":[],"ttlMs":{ttl}}}}}"#);
    let on_two_lines = |list: &str, end: &str| {
        format!(
            "data: {}{end}{end}",
            list.replacen(',', &format!(",{end}data: "), 1)
        )
    };
    let same = |kind, wrap: &dyn Fn(&str) -> String| (kind, wrap(LIST), wrap(FILTERED));
    for (kind, sent, expected) in [
        same("application/json", &|list| list.to_owned()),
        same("text/plain", &|list| format!("[{list}, {list}]")),
        same("application/json", &|list| {
            list.replace("tools", "t\\u006fols")
        }),
        same(SSE, &|list| {
            format!(": hello\n\nid: 1\ndata:\n\nid: 2\nretry: 5\ndata: {list}\n\n")
        }),
        same("application/json", &|list| format!("data: {list}\n\n")),
        (
            "application/json",
            format!("\u{feff}{LIST}"),
            FILTERED.to_owned(),
        ),
        (
            "application/json",
            cached("public", 9_000_000),
            cached("private", 60_000),
        ),
        (
            SSE,
            on_two_lines(LIST, "\r\n"),
            on_two_lines(FILTERED, "\n"),
        ),
        (
            "Text/Event-Stream; charset=utf-8",
            on_two_lines(LIST, "\r"),
            on_two_lines(FILTERED, "\n"),
        ),
        (
            SSE,
            format!("\u{feff}data:{LIST}"),
            format!("data: {FILTERED}\n\n"),
        ),
        (
            "text/html",
            "<p>Try again".to_owned(),
            "<p>Try again".to_owned(),
        ),
    ] {
        for coding in ["identity", "gzip"] {
            let body = match coding {
                "gzip" => compress(coding, &[sent.as_bytes()]).concat(),
                _ => sent.clone().into(),
            };
            *reply.lock() = (kind.to_owned(), coding, body);
            for client in sidecar.clients() {
                let got = client.post(MCP).json(&list).send().await.unwrap();
                assert!(!got.headers().contains_key("content-encoding"));
                assert_eq!(got.text().await.unwrap(), expected);
            }
        }
    }
    assert_eq!(upstream.header("accept-encoding"), ["identity"]);

    *reply.lock() = (
        "application/json".to_owned(),
        "identity",
        LIST.replace("1.10", "NaN").into(),
    );
    let got = async {
        sidecar
            .client()
            .post(MCP)
            .json(&list)
            .send()
            .await?
            .text()
            .await
    };
    assert!(got.await.is_err());
    assert!(
        post(&sidecar, MCP, &call("get_page", json!({})))
            .await
            .text()
            .await
            .unwrap()
            .contains("delete_page")
    );
}

/// An upstream whose GETs are streams that the test writes, and a stream that is open through it.
async fn open_stream(rules: &str) -> (Upstream, Server, Pipe, hyper::body::Incoming) {
    let (sender, body) = piped();
    let body = Mutex::new(Some(body));
    let upstream = Upstream::answering(tls(HTTP2), move |_| {
        let head = http::Response::builder().header("content-type", SSE);
        std::future::ready(head.body(body.lock().take().unwrap_or(full(""))).unwrap())
    })
    .await;
    let sidecar = Home::with(&file_with(&upstream, rules, "")).serve().await;
    let request = http::Request::get(format!("{API}/sse"))
        .body(full(""))
        .unwrap();
    let stream = sidecar
        .http2()
        .await
        .send_request(request)
        .await
        .unwrap()
        .into_body();
    (upstream, sidecar, sender, stream)
}

async fn next_text(stream: &mut hyper::body::Incoming) -> String {
    let frame = in_time(stream.frame()).await.unwrap().unwrap();
    String::from_utf8(frame.into_data().unwrap().into()).unwrap()
}

#[tokio::test]
async fn a_streams_policy_holds_where_it_sends_its_client_and_refusals_come_on_it() {
    let rules = format!("{}, {RULE}", rule(&format!("paths: [/sse], {LISTS}")));
    let (upstream, sidecar, sender, mut stream) = open_stream(&rules).await;
    let endpoint = "event: endpoint\ndata: /messages/?session=1\n\n";
    for (sent, expected) in [
        (endpoint.to_owned(), endpoint.to_owned()),
        (": ping\n".to_owned(), ": ping\n".to_owned()),
        (format!("data: {LIST}\n\n"), format!("data: {FILTERED}\n\n")),
    ] {
        for byte in sent.bytes() {
            sender.send(data(vec![byte])).await.unwrap();
        }
        assert_eq!(next_text(&mut stream).await, expected);
    }

    let denied = call("delete_page", json!({}));
    let reply = post(&sidecar, &format!("{API}/messages/?session=1"), &denied).await;
    assert_eq!(
        (reply.status().as_u16(), outcome(&reply)),
        (202, "call_denied")
    );
    let event = next_text(&mut stream).await;
    assert!(
        event.starts_with("event: message\ndata: {\"id\":7,") && event.contains("\"isError\":true")
    );
    told(
        post(&sidecar, &format!("{API}/Messages?session=1&a"), &denied).await,
        "call_denied",
    )
    .await;
    assert_eq!(upstream.seen().len(), 1);

    for session in 0..100 {
        let event = format!("event: endpoint\ndata: /v1/{session}/message\n\n");
        sender.send(data(event.clone())).await.unwrap();
        assert_eq!(next_text(&mut stream).await, event);
    }
    for (path, expected) in [("/v1/other/message", "call_denied"), ("/v1/things", "sent")] {
        assert_eq!(
            outcome(&post(&sidecar, &format!("{API}{path}"), &denied).await),
            expected
        );
    }

    sender
        .send(data(
            "event: endpoint\ndata: https://other.example.com/\n\n",
        ))
        .await
        .unwrap();
    assert!(in_time(stream.frame()).await.unwrap().is_err());
}

#[tokio::test]
async fn a_stream_that_no_policy_read_ends_when_one_is_set() {
    let (upstream, sidecar, _sender, mut stream) = open_stream(RULE).await;
    sidecar
        .home
        .write("credlane.yaml", file_with(&upstream, &rule(LISTS), ""));
    assert!(in_time(stream.frame()).await.unwrap().is_err());
    assert_eq!(sidecar.audit(1).await[0]["error"], "call_denied");
}
