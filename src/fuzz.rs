//! The fuzz targets that `fuzz/run` drives. Where it can, each asserts more than "does not panic".

mod framing;

use std::task::{Context, Waker};

use bytes::Bytes;
use futures_util::FutureExt;
use http::header::WWW_AUTHENTICATE;
use http::{HeaderMap, HeaderValue, Method, Response};
use serde::de::IgnoredAny;
use serde_json::{Value, json};

pub use self::framing::{events, hpack, socks};
use crate::calls::{self, sse};
use crate::oauth::{Challenge, Sent, Tokens};
use crate::policy::{Destination, Endpoint, InjectAs, PathPattern, PlainPath};
use crate::proxy::{Coding, Scan, Scrubber, Syntax, relay_frames, relay_messages};
use crate::secret::Secret;
use crate::text::Pointer;

pub fn destination(text: &str) {
    if let Ok(destination) = text.parse::<Destination>() {
        assert_eq!(destination.to_string().parse().as_ref(), Ok(&destination));
        assert!(destination.overlaps(&destination));
    }
    if let Ok(endpoint) = text.parse::<Endpoint>() {
        assert!(HeaderValue::try_from(endpoint.to_string()).is_ok());
        assert_eq!(endpoint.to_string().parse(), Ok(endpoint));
    }
    if let (Ok(path), Ok(patterns)) = (PlainPath::new(text), PathPattern::subtree(text)) {
        assert!(path.is_within(text));
        patterns
            .iter()
            .for_each(|pattern| _ = pattern.matches(&path));
    }
}

pub fn challenge(bytes: &[u8]) {
    if let Ok(line) = HeaderValue::from_bytes(bytes) {
        let challenge = Challenge::of(&HeaderMap::from_iter([(WWW_AUTHENTICATE, line)]));
        assert!(
            challenge
                .scopes
                .iter()
                .all(|scope| scope.bytes().all(|byte| byte.is_ascii_graphic()))
        );
    }
}

pub fn fields(body: &[u8]) {
    let form = InjectAs::Form {
        name: "a".to_owned(),
    };
    let _ = Syntax::Multipart { boundary: "b" }.find(&form, body, true);
    if let Ok(Some(range)) = Syntax::UrlEncoded.find(&form, body, true) {
        let sent = [&body[..range.start], b"\x01", &body[range.end..]].concat();
        let mut fields = form_urlencoded::parse(&sent);
        assert!(fields.any(|(name, value)| name == "a" && value == "\x01"));
    }
    if let Ok(pointer) = "/a/0".parse::<Pointer>()
        && let Ok(Some(range)) = pointer.find(body)
    {
        let sent = [&body[..range.start], b"true", &body[range.end..]].concat();
        if let Ok(read) = serde_json::from_slice::<serde_json::Value>(&sent) {
            assert_eq!(read.pointer("/a/0"), Some(&true.into()));
        }
    }
    let _ = relay_messages(body, tokio::io::sink(), async |text| Ok(text)).now_or_never();
}

pub fn token_reply(bytes: &[u8]) {
    match Tokens::read(
        "server",
        &Response::new(Bytes::copy_from_slice(bytes)),
        &Sent {
            in_request: vec!["hunter2"],
            earlier: &[],
        },
    ) {
        Ok(tokens) => {
            assert!(HeaderValue::try_from(tokens.access.expose()).is_ok());
            assert!(
                tokens
                    .expires_at
                    .is_none_or(|end| end.to_string().parse() == Ok(end))
            );
        }
        Err(failure) => assert!(!format!("{failure:?}").contains("hunter2")),
    }
}

pub fn scrubber((secret, text, cut): (&str, &[u8], u8)) {
    let Ok(secret) = Secret::credential(secret) else {
        return;
    };
    let mut scrubber = Scrubber::new([secret.clone()]);
    let mut out = Vec::new();
    for chunk in text.chunks(usize::from(cut) + 1) {
        out.extend(scrubber.push(Bytes::copy_from_slice(chunk), false));
    }
    out.extend(scrubber.push(Bytes::new(), true));
    assert!(
        out.len() == text.len()
            && out
                .iter()
                .zip(text)
                .all(|(ours, theirs)| ours == theirs || *ours == b'*')
    );
    // A secret that contains `*` could be recreated by the mask itself.
    if secret.expose().len() >= 6 && !secret.expose().contains('*') {
        assert_eq!(memchr::memmem::find(&out, secret.expose().as_bytes()), None);
    }

    assert!(
        relay_frames(text, tokio::io::sink(), &mut scrubber)
            .now_or_never()
            .is_some()
    );
    let coding = ["gzip", "deflate", "br", "zstd"][usize::from(cut) % 4];
    let mut scan = Scan::new(Coding::named(coding.as_bytes()).into_iter().collect());
    scan.push(Bytes::copy_from_slice(text));
    // A bomb is left after a few turns.
    let mut context = Context::from_waker(Waker::noop());
    let _ = (0..4).any(|_| {
        scan.poll_check(&mut context, &mut scrubber, true)
            .is_ready()
    });
    assert!(text.starts_with(&scan.take_clean()));
}

fn posted<'a>(headers: &'a HeaderMap, query: &'a str, body: &'a [u8]) -> calls::Request<'a> {
    calls::Request {
        method: &Method::POST,
        headers,
        query,
        body,
    }
}

pub fn mcp(body: &[u8]) {
    let Ok(messages) = calls::mcp::read(posted(&HeaderMap::new(), "", body)) else {
        return;
    };
    let _ = (messages.essence(), messages.refused(&calls::unreadable("")));
    // The second reader gives one key a meaning of its own.
    if memchr::memmem::find(body, b"$serde_json").is_some() {
        return;
    }
    let all = match serde_json::from_slice(body) {
        Ok(Value::Array(all)) => all,
        other => Vec::from_iter(other),
    };
    let calls = all
        .iter()
        .filter(|message| message["method"] == "tools/call");
    for (theirs, ours) in calls.zip(&messages.calls) {
        let arguments = &theirs["params"]["arguments"];
        // An approval's digest is of this text.
        let written = serde_json::to_string(&ours.arguments).ok();
        assert!(arguments.is_null() || written == Some(arguments.to_string()));
    }
    let theirs = all
        .iter()
        .filter(|message| message["method"] == "tools/call");
    let ours = messages.calls.iter().map(|call| Some(&*call.name));
    assert!(
        theirs
            .map(|message| message["params"]["name"].as_str())
            .eq(ours)
    );
}

pub fn graphql(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    let headers = HeaderMap::new();
    let _ = calls::graphql::read(posted(&headers, &text, b""));
    let _ = calls::graphql::read(posted(&headers, "", input));
    let body = json!({ "query": text }).to_string();
    for call in calls::graphql::read(posted(&headers, "", body.as_bytes())).unwrap_or_default() {
        assert!(text.contains("mutation") && text.contains(&call.name));
    }
}

pub fn tool_list(stream: &[u8]) {
    let events = sse::pieces(stream).map(|piece| sse::Event::new(piece).data().into_owned());
    for text in events.chain([stream.to_vec()]) {
        let Ok(filtered) = calls::tool_list::filter(&text, |name| name == "a") else {
            continue;
        };
        let is_json = |text: &[u8]| serde_json::from_slice::<IgnoredAny>(text).is_ok();
        let was_json = is_json(&text);
        let filtered = filtered.unwrap_or(text);
        assert!(!was_json || is_json(&filtered));
        let message: Value = serde_json::from_slice(&filtered).unwrap_or_default();
        let mut tools = message["result"]["tools"].as_array().into_iter().flatten();
        assert!(tools.all(|tool| tool["name"] != "a"));
    }
}
