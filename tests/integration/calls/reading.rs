//! Requests that some server would read as another call than we do.

use super::*;

const JSON: (&str, &str) = ("content-type", "application/json");

#[tokio::test]
async fn a_body_that_parsers_disagree_on_is_refused() {
    let (upstream, sidecar) =
        start(&rule("mcp: {deny: [drop, {name: put, when: {/to: live}}]}")).await;
    let with_params =
        |params: &str| format!(r#"{{"id":1,"method":"tools/call","params":{{{params}}}}}"#);
    let denied = with_params(r#""name":"drop""#);
    let texts = [
        with_params(r#""name":"get","name":"drop""#),
        with_params(r#""name":"get","n\u0061me":"drop""#),
        with_params(r#""name":"get","Name":"drop""#),
        with_params(r#""name":"get","name\u0000":"drop""#),
        with_params(r#""name":"get","name\u0000x":"drop""#),
        with_params(r#""name":"get","na_me":"drop""#),
        with_params(r#""name":"drop\u0000""#),
        with_params(r#""name":"drop\ud800""#),
        with_params(r#""name":["drop"]"#),
        with_params(r#""name":"put","argumentſ":{"to":"live"}"#),
        with_params(r#""name":"put","arguments":{"to":"draft","To":"live"}"#),
        with_params(r#""name":"put","arguments":"{\"to\":\"live\"}""#),
        with_params(r#""name":"get","arguments":{"n":NaN}"#),
        with_params(&format!(
            r#""name":"get","arguments":{{"a":{}{}}}"#,
            "[".repeat(200),
            "]".repeat(200)
        )),
        denied.replace("method", "Method"),
        denied.replace("tools/call", "Tools/Call"),
        denied.replace("tools/call", "tools/call "),
        denied.replace("\"id\":1", "\"method\":\"ping\""),
        denied.replace("\"id\":1", "\"result\":{}"),
        denied.replace("params", "paramſ"),
        r#"{"id":1,"method":"tools/call","params":["drop"]}"#.to_owned(),
        format!("[[{denied}]]"),
        format!(r#"{{"method":"ping"}}{denied}"#),
        format!("\u{feff}{denied}"),
        format!("/**/{denied}"),
        json!(denied).to_string(),
        String::new(),
    ];
    let utf16 = denied.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let client = sidecar.client();
    for body in texts.map(String::into_bytes).into_iter().chain([utf16]) {
        let reply = client.post(MCP).body(body.clone()).send().await.unwrap();
        assert_eq!(outcome(&reply), "bad_request", "{}", body.escape_ascii());
    }
    for (name, arguments) in [
        ("DROP", json!({})),
        ("put", json!({ "To": "live" })),
        ("put", json!({ "to": 1 })),
    ] {
        told(
            post(&sidecar, MCP, &call(name, arguments)).await,
            "call_denied",
        )
        .await;
    }
    assert!(upstream.bodies().is_empty());
}

#[tokio::test]
async fn the_head_cannot_change_what_the_body_means() {
    let (upstream, sidecar) = start(&rule(LISTS)).await;
    let allowed = call(
        "get_page",
        json!({ "region": "eu", "text": "&method=tools/call&" }),
    );
    let send = async |url: &str, headers: &[(&str, &str)], body: &Value| {
        let request = headers
            .iter()
            .fold(sidecar.client().post(url), |request, (name, value)| {
                request.header(*name, *value)
            });
        outcome(&request.body(body.to_string()).send().await.unwrap()).to_owned()
    };
    for header in [
        ("content-encoding", "gzip"),
        ("content-type", "application/json; charset=utf-7"),
        ("content-type", "application/x-www-form-urlencoded"),
        ("content-type", "multipart/form-data; boundary=a"),
        ("content-type", "application/msgpack"),
        ("mcp-method", "ping"),
        ("mcp-name", "delete_page"),
        ("mcp_name", "delete_page"),
        ("mcp-name", "=?base64?ZGVsZXRlX3BhZ2U=?="),
        ("mcp-param-region", "us"),
        ("mcp-param-zone", "us"),
    ] {
        let json = (header.0 != "content-type").then_some(JSON);
        assert_eq!(
            send(
                MCP,
                &Vec::from_iter(json.into_iter().chain([header])),
                &allowed
            )
            .await,
            "bad_request",
            "{header:?}"
        );
    }
    assert_eq!(
        send(&format!("{MCP}?method=tools/call"), &[JSON], &allowed).await,
        "bad_request"
    );
    assert_eq!(send(MCP, &[], &allowed).await, "bad_request");
    let hop = format!(
        "POST /mcp HTTP/1.1\r\nHost: api.example.com\r\nContent-Type: application/json\r\nConnection: content-type\r\nContent-Length: {}\r\n\r\n{allowed}",
        allowed.to_string().len()
    );
    assert!(
        sidecar
            .secure_wire("http/1.1")
            .await
            .ask(&hop)
            .await
            .contains("names another header")
    );
    for kind in [
        "Application/JSON",
        "text/plain",
        "application/x-www-form-urlencoded",
    ] {
        assert_eq!(
            send(
                MCP,
                &[("content-type", kind)],
                &call("delete_page", json!({}))
            )
            .await,
            "call_denied"
        );
    }
    let socket = "GET /mcp HTTP/1.1\r\nHost: api.example.com\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n";
    assert!(
        sidecar
            .secure_wire("http/1.1")
            .await
            .ask(socket)
            .await
            .starts_with("HTTP/1.1 403")
    );
    assert!(upstream.bodies().is_empty());

    let agreeing = [
        JSON,
        ("mcp-method", "tools/call"),
        ("mcp-name", "=?base64?Z2V0X3BhZ2U=?="),
        ("mcp-param-zone", "eu"),
    ];
    assert_eq!(send(MCP, &agreeing, &allowed).await, "sent");
}

#[tokio::test]
async fn a_request_past_a_stated_size_is_refused() {
    let (upstream, sidecar) = start(&rule(LISTS)).await;
    let with_text = |bytes| call("get_page", json!({ "text": "x".repeat(bytes) }));
    for (body, limit) in [
        (with_text(4 << 20), "4 MiB"),
        (
            call("get_page", json!({ "all": vec![0; 100_000] })),
            "100,000",
        ),
        (json!(vec![with_text(0); 101]), "100 messages"),
    ] {
        assert!(
            refused(post(&sidecar, MCP, &body).await, 413, "too_large")
                .await
                .contains(limit)
        );
    }
    assert_eq!(
        outcome(&post(&sidecar, MCP, &with_text(4_000_000)).await),
        "sent"
    );
    assert_eq!(upstream.bodies().len(), 1);
}
