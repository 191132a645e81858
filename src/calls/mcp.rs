//! The JSON-RPC messages of an MCP request, in every revision.

mod mirrors;

use http::Method;
use serde_json::{Value, json};

use self::mirrors::Mirrors;
use super::json::{self, check_spelling, letters_of};
use super::{MAX_CALLS, MAX_NAME_BYTES, Request, is_one_of, too_large, unreadable};
use crate::policy::{Call, parameters};
use crate::refusal::{Refusal, Result};
use crate::text::json::{Json, Object};

const CALL: &str = "tools/call";
const LIST: &str = "tools/list";
const ENVELOPE: [&str; 6] = ["jsonrpc", "id", "method", "params", "result", "error"];
const REVISION_KEY: &str = "io.modelcontextprotocol/protocolVersion";
/// From this revision on, a result states its type.
const TYPED_RESULTS: &str = "2026-07-28";
/// Outside the range that JSON-RPC and MCP reserve.
const REFUSED: i32 = -31403;

#[derive(Default)]
pub struct Messages {
    pub calls: Vec<Call>,
    pub lists_tools: bool,
    /// With each call's arguments moved to `calls`.
    messages: Vec<Object>,
    is_batch: bool,
    is_exact: bool,
    has_typed_results: bool,
}

pub fn read(request: Request<'_>) -> Result<Messages> {
    let is_call_field = |name: &str| is_one_of(&["method", "params"], name);
    if parameters(request.query).any(|(name, _)| is_call_field(&name)) {
        return Err(unreadable("its URL names a JSON-RPC method"));
    }
    let mirrors = Mirrors::of(request.headers);
    let is_bodiless =
        [Method::GET, Method::HEAD, Method::DELETE, Method::OPTIONS].contains(request.method);
    if request.body.is_empty() && is_bodiless {
        mirrors.check(&Object::default())?;
        return Ok(Messages::default());
    }
    let parsed = json::parse(request.text(is_call_field)?.0)?;
    let revision = request.headers.get("mcp-protocol-version");
    let mut read = Messages {
        is_batch: matches!(parsed.value, Json::Array(_)),
        is_exact: parsed.is_exact,
        has_typed_results: revision
            .is_some_and(|revision| revision.as_bytes() >= TYPED_RESULTS.as_bytes()),
        ..Messages::default()
    };
    let messages = match parsed.value {
        Json::Array(many) if many.len() > MAX_CALLS => {
            return Err(too_large("has more than 100 messages"));
        }
        Json::Array(many) => many.into_vec(),
        one => vec![one],
    };
    for message in messages {
        let Json::Object(message) = message else {
            return Err(not_a_message());
        };
        mirrors.check(&message)?;
        read.add(message)?;
    }
    Ok(read)
}

impl Messages {
    fn add(&mut self, mut message: Object) -> Result<()> {
        check_spelling(&message, &ENVELOPE)?;
        let is_response = message.contains_key("result") || message.contains_key("error");
        let method = match message.get("method") {
            None if is_response && !message.contains_key("params") => "",
            Some(Json::String(method)) if !is_response => &**method,
            _ => return Err(not_a_message()),
        };
        let is_disguised = |known| method != known && letters_of(method) == letters_of(known);
        if !method.bytes().all(|byte| byte.is_ascii_graphic())
            || is_disguised(CALL)
            || is_disguised(LIST)
        {
            return Err(unreadable("its method is spelled in an unusual way"));
        }
        self.lists_tools |= method == LIST;
        if method == CALL {
            self.has_typed_results |= revision_of(&message).and_then(Json::as_str).is_some();
            self.calls.push(take_call(&mut message)?);
        }
        self.messages.push(message);
        Ok(())
    }

    /// Whether this is one call and nothing else, so that it is surely meant for an MCP server.
    pub fn is_one_bare_call(&self) -> bool {
        let is_bare = |message: &Object| {
            message.len() == 4
                && message.contains_key("id")
                && message["jsonrpc"].as_str() == Some("2.0")
        };
        matches!(&self.messages[..], [only] if is_call(only) && is_bare(only))
    }

    /// What the messages ask for, without what a client changes when it tries again. For one plain
    /// call, that is its arguments. None if it cannot be written exactly.
    pub fn essence(&self) -> Option<Json> {
        if !self.is_exact || self.calls.is_empty() {
            return None;
        }
        let mut calls = self.calls.iter();
        let mut all = self.messages.clone();
        for message in &mut all {
            let call = is_call(message).then(|| calls.next()).flatten();
            message.remove("jsonrpc");
            if message.contains_key("method") {
                message.remove("id");
            }
            if let Some(Json::Object(params)) = message.get_mut("params") {
                params.remove("_meta");
                if let Some(call) = call {
                    params.insert("arguments", call.arguments.clone());
                }
            }
        }
        if let [only] = &mut all[..]
            && only.len() == 2
            && let Some(Json::Object(params)) = only.get_mut("params")
            && params.len() == 2
        {
            return params.remove("arguments");
        }
        Some(Json::Array(all.into_iter().map(Json::Object).collect()))
    }

    /// The reply that tells the model of a refusal. None if no call waits for one.
    pub fn refused(&self, refusal: &Refusal) -> Option<Value> {
        let text = format!(
            "credlane refused this call ({}). {}",
            refusal.code, refusal.detail
        );
        let mut result = json!({ "content": [{ "type": "text", "text": text }], "isError": true });
        if self.has_typed_results {
            result["resultType"] = "complete".into();
        }
        let requests = self
            .messages
            .iter()
            .filter(|message| message.contains_key("method"));
        let replies = requests.filter_map(|message| {
            let id = message.get("id").filter(|id| matches!(id, Json::String(_) | Json::Number(_)))?;
            Some(match is_call(message) {
                true => json!({ "jsonrpc": "2.0", "id": id, "result": result }),
                false => json!({ "jsonrpc": "2.0", "id": id, "error": { "code": REFUSED, "message": text } }),
            })
        });
        let mut replies = Vec::from_iter(replies);
        if !replies.iter().any(|reply| reply.get("result").is_some()) {
            return None;
        }
        if self.is_batch {
            Some(replies.into())
        } else {
            replies.pop()
        }
    }
}

fn is_call(message: &Object) -> bool {
    message["method"].as_str() == Some(CALL)
}

fn revision_of(message: &Object) -> Option<&Json> {
    message.get("params")?.get("_meta")?.get(REVISION_KEY)
}

fn take_call(message: &mut Object) -> Result<Call> {
    let malformed = || unreadable("a call needs a plain `name`, and an object as its `arguments`");
    let Some(Json::Object(params)) = message.get_mut("params") else {
        return Err(malformed());
    };
    check_spelling(params, &["name", "arguments"])?;
    let is_plain = |name: &&str| {
        (1..=MAX_NAME_BYTES).contains(&name.len()) && !name.contains(char::is_control)
    };
    let name = params.get("name").and_then(Json::as_str).filter(is_plain);
    let name = name.ok_or_else(malformed)?.to_owned();
    let arguments = match params.remove("arguments") {
        None | Some(Json::Null) => Json::Object(Object::default()),
        Some(arguments @ Json::Object(_)) => arguments,
        Some(_) => return Err(malformed()),
    };
    Ok(Call { name, arguments })
}

fn not_a_message() -> Refusal {
    unreadable(
        "it is not a JSON-RPC message. If this URL is not for MCP, an operator can narrow the rule's `paths`",
    )
}
