//! The inject forms outside a header of their own, and `replace: placeholder`.

use std::sync::Arc;

use base64::prelude::*;
use futures_util::{SinkExt, StreamExt};
use parking_lot::Mutex;
use serde_json::json;
use tokio_tungstenite::tungstenite::handshake::server;
use tokio_tungstenite::tungstenite::protocol::frame::Frame;
use tokio_tungstenite::tungstenite::protocol::frame::coding::{Data, OpCode};
use tokio_tungstenite::tungstenite::{ClientRequestBuilder, Message};

use crate::support::*;

const FORM: &str = "application/x-www-form-urlencoded";
const JSON: &str = "application/json";
const MULTIPART: &str = "multipart/form-data; boundary=B0";

fn rule(more: &str) -> String {
    RULE.replace('}', &format!(", {more}}}"))
}

async fn start(more: &str) -> (Recorder, Server) {
    let upstream = Recorder::start(&["api.example.com"]).await;
    let sidecar = Home::with(&file_with(&upstream.server, &rule(more), ""))
        .serve()
        .await;
    (upstream, sidecar)
}

async fn post(sidecar: &Server, kind: &str, body: &str) -> reqwest::Response {
    let request = sidecar.client().post(API).header("content-type", kind);
    in_time(request.body(body.to_owned()).send()).await.unwrap()
}

fn part(name: &str, value: &str) -> String {
    format!("--B0\r\nContent-Disposition: form-data; name=\"{name}\"\r\n\r\n{value}\r\n")
}

#[tokio::test]
async fn a_secret_goes_to_its_one_place_and_every_other_placeholder_stays() {
    let form = |held| format!("text={HELD}&token={held}&xtoken={HELD}");
    let multipart = |held| [part("text", HELD), part("token", held), "--B0--\r\n".into()].concat();
    let object = |held| {
        format!(r#"{{"key": "{HELD}", "auth": {{"key" : "{held}", "n": 1.10, "b": ["{HELD}"]}}}}"#)
    };
    let cases = [
        ("path: '/bot{secret}/'", FORM, form(HELD), form(HELD)),
        ("cookie: session", FORM, form(HELD), form(HELD)),
        ("form: token", FORM, form(HELD), form(KEY)),
        ("form: token", MULTIPART, multipart(HELD), multipart(KEY)),
        ("json: /auth/key", JSON, object(HELD), object(KEY)),
    ];
    for (inject, kind, body, expected) in cases {
        let (upstream, sidecar) = start(&format!("inject: {{{inject}}}")).await;
        let at = |place: &str| if inject.starts_with(place) { KEY } else { HELD };
        let target = |held| format!("/bot{held}/bot{HELD}/x?token={HELD}");
        let cookies = |held| format!("session={held}; other={HELD}");
        for client in sidecar.clients() {
            let request = client
                .post(format!("{API}{}", target(HELD)))
                .header("content-type", kind)
                .header("cookie", cookies(HELD))
                .header("x-note", HELD);
            assert_eq!(
                request.body(body.clone()).send().await.unwrap().status(),
                200
            );
            assert_eq!(upstream.target(), target(at("path")));
            assert_eq!(upstream.header("cookie"), cookies(at("cookie")));
            assert_eq!(upstream.body(), expected);
            assert_eq!(upstream.text().matches(KEY).count(), 1, "{inject}");
        }
        let audit = sidecar.audit(2).await;
        assert_eq!(audit[0]["decision"], "injected");
        assert!(!json!(audit).to_string().contains(KEY));
    }
}

#[tokio::test]
async fn a_secret_is_encoded_for_its_place_and_scrubbed_as_it_was_sent() {
    let odd = "12:a/b c+\"d\\é&=?";
    let in_url = "a%2Fb%20c%2B%22d%5C%C3%A9%26%3D%3F";
    for (inject, kind, body, expected) in [
        (
            "path: '/{secret}.json'",
            FORM,
            "",
            format!("/12:{in_url}.json "),
        ),
        ("form: t", FORM, "t=", format!("/x.json t=12%3A{in_url}")),
        (
            "json: /0",
            JSON,
            "[null]",
            format!("/x.json {}", json!([odd])),
        ),
    ] {
        let upstream = Recorder::answering(&["api.example.com"], |head, body| {
            http::Response::new(full(format!("{} {body}", head.uri.path())))
        })
        .await;
        let file = file_with(
            &upstream.server,
            &rule(&format!("inject: {{{inject}}}")),
            "",
        );
        let sidecar = Home::with(&file).set("KEY", odd).serve().await;
        let request = sidecar
            .client()
            .post(format!("{API}/x.json"))
            .header("content-type", kind);
        let echoed = request
            .body(body)
            .send()
            .await
            .unwrap()
            .text()
            .await
            .unwrap();
        assert_eq!(
            format!("{} {}", upstream.target(), upstream.body()),
            expected
        );
        assert!(
            echoed.len() == expected.len() && !echoed.contains("12"),
            "{echoed}"
        );
    }
}

#[tokio::test]
async fn a_request_without_the_place_goes_on_with_no_secret() {
    let (upstream, sidecar) =
        start("inject: [{path: '/bot{secret}/'}, {form: token}, {json: /key}]").await;
    for path in ["/getMe", "/x/botA/", "/botA"] {
        assert_eq!(sidecar.get(&format!("{API}{path}")).await.status(), 200);
        assert_eq!(upstream.target(), path);
    }
    for (kind, body) in [
        (FORM, "a=b"),
        (JSON, r#"{"a": {"key": 1}}"#),
        (JSON, r#"{"key": "#),
    ] {
        assert_eq!(post(&sidecar, kind, body).await.status(), 200);
        assert_eq!(upstream.body(), body);
    }
    for line in sidecar.audit(6).await {
        assert_eq!(
            (&line["decision"], &line["credential"]),
            (&json!("passed"), &json!(null))
        );
    }
}

#[tokio::test]
async fn a_field_that_a_server_could_read_as_part_of_another_gets_no_secret() {
    let (upstream, sidecar) = start("inject: [{form: token}, {json: /token}]").await;
    let token = part("token", "x") + "--B0--\r\n";
    let open_part = "--B0\r\nContent-Disposition: form-data; name=\"text\"\r\n";
    let as_form = r#"{"a": "&text=", "token": "x"}"#;
    for (kind, body) in [
        (FORM, r#"{"text": "&token=x&"}"#.to_owned()),
        (FORM, "<text>&token=x&</text>".to_owned()),
        (FORM, "text=a;token=x".to_owned()),
        (FORM, as_form.to_owned()),
        ("text/plain", "token=x".to_owned()),
        (&format!("{FORM}; charset=ibm037"), "token=x".to_owned()),
        (&format!("{JSON}, {FORM}"), as_form.to_owned()),
        (&format!("{JSON}; a={FORM}"), as_form.to_owned()),
        (&format!("{FORM}+json"), as_form.to_owned()),
        (&format!("{MULTIPART}; boundary=other"), token.clone()),
        (&format!("{MULTIPART}/b"), token.replace("B0", "B0/b")),
        (
            "multipart/form-data; boundary=\"B0/b\"",
            part("a", "@")
                .replace("B0", "B0/b")
                .replace('@', &format!("\r\n{open_part}"))
                + &token.replace("B0", "B0/b"),
        ),
        (
            MULTIPART,
            token.replace(
                "\r\n\r\n",
                "\r\nContent-Type: text/plain; charset=utf-16le\r\n\r\n",
            ),
        ),
        (
            MULTIPART,
            token.replace("\r\n\r\n", "\r\nContent-Transfer-Encoding: base64\r\n\r\n"),
        ),
        (MULTIPART, part("_charset_", "cp037") + &token),
        (MULTIPART, format!("{open_part}\r\n{token}")),
        (
            MULTIPART,
            format!("{open_part}Content-Length: 99\r\n\r\na\r\n{token}"),
        ),
        (MULTIPART, part("a", &format!("b\n{open_part}")) + &token),
        (
            MULTIPART,
            token.replace("\"token\"", "\"token\"; name=\"text\""),
        ),
    ] {
        assert_eq!(post(&sidecar, kind, &body).await.status(), 200);
        assert_eq!(upstream.body(), body);
    }
    for (kind, body) in [
        (FORM, "token=a&%74oken=b".to_owned()),
        (JSON, r#"{"token": 1, "\u0074oken": 2}"#.to_owned()),
        (MULTIPART, part("token", "a") + &token),
    ] {
        refused(post(&sidecar, kind, &body).await, 400, "bad_request").await;
    }
}

#[tokio::test]
async fn a_large_form_streams_after_its_field_and_a_large_json_body_is_refused() {
    let (upstream, sidecar) = start("inject: [{form: token}, {json: /token}]").await;
    let file = "x".repeat(17 << 20);
    let upload = |held| {
        [
            part("token", held),
            part("file", &file),
            "--B0--\r\n".into(),
        ]
        .concat()
    };
    assert_eq!(post(&sidecar, MULTIPART, &upload(HELD)).await.status(), 200);
    assert!(upstream.body() == upload(KEY));

    let large = json!({ "token": HELD, "file": file }).to_string();
    let detail = refused(post(&sidecar, JSON, &large).await, 413, "too_large").await;
    assert!(detail.contains("16 MiB"));
}

#[tokio::test]
async fn a_cookie_comes_first_and_replaces_each_spelling_of_the_agents_own() {
    let (upstream, sidecar) = start("inject: {cookie: session}").await;
    let request = sidecar
        .client()
        .get(API)
        .header("cookie", "a=\"; SESSION=1");
    request
        .header("cookie", "%73ession=2; b=c")
        .send()
        .await
        .unwrap();
    assert_eq!(
        upstream.header("cookie"),
        format!("session={KEY}; a=\"; b=c")
    );
}

#[tokio::test]
async fn a_renewed_token_goes_in_the_body_of_the_second_attempt() {
    let upstream = Recorder::answering(&["api.example.com"], |_, body| {
        json_reply(if body.contains("access-1") { 401 } else { 200 }, json!({}))
    })
    .await;
    let rule = crate::tokens::OWN.replace('}', ", inject: {form: token}}");
    let (_issuer, sidecar) = crate::tokens::start(&upstream.server, &rule, "").await;
    assert_eq!(post(&sidecar, FORM, "a=b&token=").await.status(), 200);
    assert_eq!(
        upstream.bodies(),
        ["a=b&token=access-1", "a=b&token=access-2"]
    );
}

type Heard = Arc<Mutex<Vec<String>>>;

/// Picks the last subprotocol, and sends each message back. It notes the offer, and each message.
async fn gateway() -> (Upstream, Heard) {
    let heard = Heard::default();
    let shared = heard.clone();
    let upstream = Upstream::speaking(tls(HTTP1), move |wire| {
        let heard = shared.clone();
        async move {
            let pick = |request: &server::Request, mut reply: server::Response| {
                assert!(!request.headers().contains_key("sec-websocket-extensions"));
                if let Some(offer) = request.headers().get("sec-websocket-protocol") {
                    let offer = offer.to_str().unwrap();
                    let last = offer.rsplit(", ").next().unwrap().parse().unwrap();
                    reply.headers_mut().insert("sec-websocket-protocol", last);
                    heard.lock().push(offer.to_owned());
                }
                Ok(reply)
            };
            let mut socket = tokio_tungstenite::accept_hdr_async(wire.0, pick)
                .await
                .unwrap();
            while let Some(Ok(message)) = socket.next().await {
                if message.is_text() || message.is_binary() {
                    heard.lock().push(message.to_text().unwrap().to_owned());
                    socket.send(message).await.unwrap();
                }
            }
        }
    })
    .await;
    (upstream, heard)
}

fn opening() -> ClientRequestBuilder {
    ClientRequestBuilder::new("wss://api.example.com/".parse().unwrap())
}

#[tokio::test]
async fn a_subprotocol_carries_the_secret_and_the_agent_sees_the_one_that_it_offered() {
    let (upstream, heard) = gateway().await;
    let file = file_with(&upstream, &rule("inject: {subprotocol: key.}"), "");
    let sidecar = Home::with(&file).serve().await;
    let own = format!("key.{HELD}");
    let request = opening()
        .with_sub_protocol(format!("chat.{HELD}"))
        .with_sub_protocol(&own);
    let wire = sidecar.secure_wire("http/1.1").await;
    let (mut socket, reply) = tokio_tungstenite::client_async(request, wire.0)
        .await
        .unwrap();
    assert_eq!(reply.headers()["sec-websocket-protocol"], own);
    socket.send(Message::text(&own)).await.unwrap();
    in_time(socket.next()).await.unwrap().unwrap();
    assert_eq!(*heard.lock(), [format!("chat.{HELD}, key.{KEY}"), own]);

    let wire = sidecar.secure_wire("http/1.1").await;
    let (_, reply) = tokio_tungstenite::client_async(opening(), wire.0)
        .await
        .unwrap();
    assert!(!reply.headers().contains_key("sec-websocket-protocol"));
    assert_eq!(heard.lock()[2], format!("key.{KEY}"));
}

#[tokio::test]
async fn a_text_message_gets_the_current_secret_in_its_one_field() {
    let (upstream, heard) = gateway().await;
    let file = file_with(&upstream, &rule("inject: {websocketJson: /d/token}"), "");
    let home = Home::with(&file.replace("env: KEY", "file: key"));
    home.write("key", KEY);
    let sidecar = home.serve().await;
    let request = opening().with_header("Sec-WebSocket-Extensions", "permessage-deflate");
    let wire = sidecar.secure_wire("http/1.1").await;
    let (mut socket, _) = tokio_tungstenite::client_async(request, wire.0)
        .await
        .unwrap();
    let mut exchange = async |messages: Vec<Message>| {
        for message in messages {
            socket.send(message).await.unwrap();
        }
        loop {
            if let Message::Text(_) | Message::Binary(_) =
                in_time(socket.next()).await.unwrap().unwrap()
            {
                return heard.lock().pop().unwrap();
            }
        }
    };
    let identify =
        |token: &str| format!(r#"{{"token":"{HELD}","d":{{"token":"{token}","text":"{HELD}"}}}}"#);
    let fragments = |text: &str| {
        let (start, end) = text.split_at(50);
        let frame = |text: &str, kind, is_last| {
            Message::Frame(Frame::message(text.to_owned(), OpCode::Data(kind), is_last))
        };
        vec![
            frame(start, Data::Text, false),
            Message::Ping("".into()),
            frame(end, Data::Continue, true),
        ]
    };
    let held = identify(HELD);
    assert_eq!(exchange(vec![Message::text(&held)]).await, identify(KEY));
    assert_eq!(exchange(fragments(&held)).await, identify(KEY));
    assert_eq!(exchange(vec![Message::binary(held.clone())]).await, held);
    assert_eq!(exchange(vec![Message::text(HELD)]).await, HELD);
    let large = held.clone() + &" ".repeat(300_000);
    assert!(exchange(fragments(&large)).await == large);

    home.write("key", "the-rotated-key");
    eventually(async || exchange(vec![Message::text(&held)]).await == identify("the-rotated-key"))
        .await;
    socket.send(Message::text(&held)).await.unwrap();
    let echo = in_time(socket.next()).await.unwrap().unwrap();
    assert_eq!(echo, Message::text(identify(&"*".repeat(15))));
}

#[tokio::test]
async fn replace_placeholder_leaves_a_token_that_the_host_handed_out() {
    let upstream = Recorder::start(&["api.example.com"]).await;
    let file = file_with(&upstream.server, &rule("replace: placeholder"), "");
    let home = Home::with(&file.replace("name: key,", "name: key, placeholder: shaped-0000,"));
    let sidecar = home.serve().await;
    let sent = async |own: Option<&str>| {
        let request = own.iter().fold(sidecar.client().get(API), |request, own| {
            request.header("authorization", *own)
        });
        request.send().await.unwrap();
        upstream.header("authorization")
    };
    let basic = |password| format!("Basic {}", BASE64_STANDARD.encode(format!("me:{password}")));
    let injected = format!("Bearer {KEY}");
    assert_eq!(sent(None).await, injected);
    for held in [
        format!("token {HELD}"),
        basic(HELD),
        basic("shaped-0000"),
        "Basic bWU6********".into(),
    ] {
        assert_eq!(sent(Some(&held)).await, injected);
    }
    for own in ["Bearer handed-out".to_owned(), basic("handed-out")] {
        assert_eq!(sent(Some(&own)).await, own);
    }
    assert_eq!(sidecar.audit(7).await[6]["decision"], "passed");
    assert_eq!(
        home.run(&["env", "--json"]).await.json()["KEY"],
        "shaped-0000"
    );

    let enforced = credential("org", "enforce", "enforced-key", json!({}));
    sidecar.api().post(CREDENTIALS, enforced).await;
    assert_eq!(sent(Some("Bearer handed-out")).await, "Bearer enforced-key");
}

#[tokio::test]
async fn an_enforced_credential_takes_its_places_from_the_agent_where_no_rule_fits() {
    let (upstream, sidecar) = start("paths: [/none]").await;
    let inject = json!([{ "path": "/bot{secret}/" }, { "cookie": "s" }, { "form": "token" }]);
    let enforced = credential(
        "org",
        "enforce",
        "enforced-key",
        json!({ "inject": inject }),
    );
    sidecar.api().post(CREDENTIALS, enforced).await;
    let request = sidecar
        .client()
        .post(format!("{API}/botmine/x"))
        .header("cookie", "s=mine; a=b");
    request.form(&[("token", "mine")]).send().await.unwrap();
    assert!(!upstream.text().contains("mine") && !upstream.text().contains("enforced-key"));
    assert_eq!(upstream.header("cookie"), "a=b");

    for (kind, body) in [
        (&*format!("{FORM}; v=1"), "token=mine"),
        (FORM, "a+b=1&token=mine"),
    ] {
        refused(post(&sidecar, kind, body).await, 400, "bad_request").await;
    }
    refused(
        sidecar.get(&format!("{API}/%62otmine/x")).await,
        400,
        "ambiguous_path",
    )
    .await;
    assert_eq!(post(&sidecar, FORM, "a+b=1").await.status(), 200);
}

#[tokio::test]
async fn bodies_that_stall_while_they_are_read_are_closed_when_memory_is_short() {
    let upstream = Upstream::start().await;
    let file = file_with(&upstream, &rule("inject: {json: /key}"), "") + "limits: {memory: 32MiB}";
    let sidecar = Home::with(&file).serve().await;
    let mut stalled = Vec::new();
    // It takes a new request to notice that memory is short, so they go on until one has.
    for size in [9, 5, 3].into_iter().chain([1; 40]) {
        if !sidecar.audit(0).await.is_empty() {
            break;
        }
        let mut wire = sidecar.secure_wire("http/1.1").await;
        let head = "POST / HTTP/1.1\r\nHost: api.example.com\r\nContent-Type: application/json\r\nContent-Length: 16000000\r\n\r\n";
        let start = head.to_owned() + &" ".repeat((size << 20) - 1000);
        let _ = tokio::io::AsyncWriteExt::write_all(&mut wire.0, start.as_bytes()).await;
        stalled.push(wire);
    }
    assert_eq!(sidecar.audit(1).await[0]["error"], "overloaded");
    eventually(async || {
        sidecar
            .client()
            .get(API)
            .send()
            .await
            .is_ok_and(|reply| reply.status() == 200)
    })
    .await;
}

#[tokio::test]
async fn a_sidecar_of_the_first_release_is_not_fed_a_form_that_it_cannot_read() {
    let (_upstream, sidecar) = start("scrub: true").await;
    let create = [
        "credential",
        "create",
        "bot",
        "--destination",
        "api.example.com",
        "--path",
        "/bot{secret}/",
    ];
    sidecar
        .home
        .run_with_input(&create, "stored-key")
        .await
        .ok();
    let api = sidecar.api();
    let api = api
        .as_new_token("/v1/agents/default/tokens", json!({ "name": "t" }))
        .await;
    for (version, is_fed) in [(json!({}), false), (json!({ "feed_version": 1 }), true)] {
        let wanted = overlaid(json!({ "references": [{ "name": "bot" }] }), &version);
        let mut feed = api
            .request("POST", "/v1/sidecar/feed")
            .json(&wanted)
            .send()
            .await
            .unwrap();
        let line = String::from_utf8(feed.chunk().await.unwrap().unwrap().into()).unwrap();
        assert_eq!(
            [
                line.contains("{secret}"),
                line.contains("stored-key"),
                !line.contains("too old")
            ],
            [is_fed; 3]
        );
    }
}

#[tokio::test]
async fn check_refuses_a_form_that_is_written_wrongly() {
    let upstream = Upstream::start().await;
    for (more, expected) in [
        ("inject: {path: /bot}", "with one {secret}"),
        ("inject: {path: '/{secret}/{secret}'}", "with one {secret}"),
        ("inject: {cookie: 'a b'}", "`cookie` takes letters"),
        ("inject: {json: auth.key}", "a JSON pointer"),
        ("inject: {form: a, json: /a}", "exactly one of"),
        ("inject: {cookie: a, prefix: b}", "exactly one of"),
        ("replace: never", "use one of `always`, `placeholder`"),
    ] {
        let home = Home::with(&file_with(&upstream, &rule(more), ""));
        home.run(&["check"]).await.failed(2, expected);
    }
}
