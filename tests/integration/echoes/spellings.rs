//! A secret is masked in base64 of the spelling in which it was sent, as in a cursor.

use base64::prelude::*;
use http::Response;

use super::text;
use crate::support::*;

const ODD: &str = r#"k3y/with+odd:"signs"=\0123456789"#;

#[tokio::test]
async fn the_base64_of_what_was_sent_is_masked_at_each_alignment() {
    let upstream = Recorder::answering(&["api.example.com"], |head, body| {
        let header = head.headers.get("authorization");
        let sent = header.map_or("", |value| value.to_str().unwrap());
        let sent = format!("{} {sent} {body}", head.uri);
        let cursors = ["", "a", "ab"].into_iter().flat_map(|before| {
            let cursor = format!("{before}{sent}");
            [
                BASE64_STANDARD.encode(&cursor),
                BASE64_URL_SAFE_NO_PAD.encode(&cursor),
            ]
        });
        Response::new(full(Vec::from_iter(cursors).join("\n")))
    })
    .await;
    let form = ("application/x-www-form-urlencoded", "key=x");
    for (inject, (kind, body), source) in [
        ("query: key", form, "env: KEY"),
        ("query: key", form, "command: [cat, secret]"),
        ("path: '/bot{secret}/'", form, "env: KEY"),
        ("form: key", form, "env: KEY"),
        (
            "json: /key",
            ("application/json", r#"{"key":"x"}"#),
            "env: KEY",
        ),
        ("basic: {}", form, "env: KEY"),
        ("basic: {username: git}", form, "command: [cat, secret]"),
    ] {
        let rule = RULE.replace('}', &format!(", inject: {{{inject}}}}}"));
        let file = file_with(&upstream.server, &rule, "").replace("env: KEY", source);
        let home = Home::with(&file).set("KEY", ODD);
        home.write("secret", ODD);
        let sidecar = home.set("CREDLANE_CONFIG", "credlane.yaml").serve().await;
        let request = sidecar.client().post(format!("{API}/botx/list"));
        let reply = text(request.header("content-type", kind).body(body)).await;
        assert_eq!(reply.lines().count(), 6, "{reply}");
        for cursor in reply.lines() {
            assert!(
                cursor.contains(&"*".repeat(ODD.len() * 4 / 3 - 1)),
                "{inject}: {cursor}"
            );
        }
    }
}
