//! The JSON-RPC messages of an MCP request, in every revision.

use std::cell::LazyCell;
use std::collections::HashMap;

use base64::prelude::*;
use http::{HeaderMap, Method};
use serde_json::{Map, Value, json};

use super::json::{self, check_spelling, letters_of};
use super::{MAX_CALLS, MAX_NAME_BYTES, Request, is_one_of, too_large, unreadable};
use crate::policy::{Call, parameters};
use crate::refusal::{Refusal, Result};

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
    messages: Vec<Map<String, Value>>,
    is_batch: bool,
    is_exact: bool,
    has_typed_results: bool,
}

pub fn read(request: Request<'_>) -> Result<Messages> {
    let is_call_field = |name: &str| is_one_of(&["method", "params"], name);
    if parameters(request.query).any(|(name, _)| is_call_field(&name)) {
        return Err(unreadable("its URL names a JSON-RPC method"));
    }
    let is_bodiless =
        [Method::GET, Method::HEAD, Method::DELETE, Method::OPTIONS].contains(request.method);
    if request.body.is_empty() && is_bodiless {
        check_mirrors(request.headers, &Map::new())?;
        return Ok(Messages::default());
    }
    let parsed = json::parse(request.text(is_call_field)?.0)?;
    let revision = request.headers.get("mcp-protocol-version");
    let mut read = Messages {
        is_batch: parsed.value.is_array(),
        is_exact: parsed.is_exact,
        has_typed_results: revision
            .is_some_and(|revision| revision.as_bytes() >= TYPED_RESULTS.as_bytes()),
        ..Messages::default()
    };
    let messages = match parsed.value {
        Value::Array(many) if many.len() > MAX_CALLS => {
            return Err(too_large("has more than 100 messages"));
        }
        Value::Array(many) => many,
        one => vec![one],
    };
    for message in messages {
        let Value::Object(message) = message else {
            return Err(not_a_message());
        };
        check_mirrors(request.headers, &message)?;
        read.add(message)?;
    }
    Ok(read)
}

impl Messages {
    fn add(&mut self, mut message: Map<String, Value>) -> Result<()> {
        check_spelling(&message, &ENVELOPE)?;
        let is_response = message.contains_key("result") || message.contains_key("error");
        let method = match message.get("method") {
            None if is_response && !message.contains_key("params") => "",
            Some(Value::String(method)) if !is_response => method,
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
            self.has_typed_results |= revision_of(&message).is_some_and(Value::is_string);
            self.calls.push(take_call(&mut message)?);
        }
        self.messages.push(message);
        Ok(())
    }

    /// Whether this is one call and nothing else, so that it is surely meant for an MCP server.
    pub fn is_one_bare_call(&self) -> bool {
        let is_bare = |message: &Map<_, _>| {
            message.len() == 4
                && message.contains_key("id")
                && message
                    .get("jsonrpc")
                    .is_some_and(|version| version == "2.0")
        };
        matches!(&self.messages[..], [only] if is_call(only) && is_bare(only))
    }

    /// What the messages ask for, without what a client changes when it tries again. For one plain
    /// call, that is its arguments. None if it cannot be written exactly.
    pub fn essence(&self) -> Option<Value> {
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
            if let Some(Value::Object(params)) = message.get_mut("params") {
                params.remove("_meta");
                params.extend(call.map(|call| ("arguments".to_owned(), call.arguments.clone())));
            }
        }
        let has_two_keys =
            |value: &Value| value.as_object().is_some_and(|fields| fields.len() == 2);
        Some(match &all[..] {
            [only] if only.len() == 2 && only.get("params").is_some_and(has_two_keys) => {
                self.calls[0].arguments.clone()
            }
            _ => all.into(),
        })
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
            let id = message.get("id").filter(|id| id.is_string() || id.is_number())?;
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

fn is_call(message: &Map<String, Value>) -> bool {
    message.get("method").is_some_and(|method| method == CALL)
}

fn revision_of(message: &Map<String, Value>) -> Option<&Value> {
    message.get("params")?.get("_meta")?.get(REVISION_KEY)
}

fn take_call(message: &mut Map<String, Value>) -> Result<Call> {
    let malformed = || unreadable("a call needs a plain `name`, and an object as its `arguments`");
    let params = message
        .get_mut("params")
        .and_then(Value::as_object_mut)
        .ok_or_else(malformed)?;
    check_spelling(params, &["name", "arguments"])?;
    let is_plain = |name: &&str| {
        (1..=MAX_NAME_BYTES).contains(&name.len()) && !name.contains(char::is_control)
    };
    let name = params.get("name").and_then(Value::as_str).filter(is_plain);
    let name = name.ok_or_else(malformed)?.to_owned();
    let arguments = match params.remove("arguments") {
        None | Some(Value::Null) => json!({}),
        Some(arguments @ Value::Object(_)) => arguments,
        Some(_) => return Err(malformed()),
    };
    Ok(Call { name, arguments })
}

/// A gateway may route by the headers that repeat parts of the body, so they must agree with it.
fn check_mirrors(headers: &HeaderMap, message: &Map<String, Value>) -> Result<()> {
    let params = message.get("params").unwrap_or(&Value::Null);
    let named = LazyCell::new(|| {
        let arguments = params["arguments"].as_object().into_iter().flatten();
        HashMap::<_, _>::from_iter(arguments.map(|(key, value)| (letters_of(key), value)))
    });
    for (name, value) in headers
        .iter()
        .filter(|(name, _)| name.as_str().starts_with("mcp"))
    {
        let stated = decoded(value.as_bytes());
        let literal = serde_json::from_slice::<Value>(&stated).ok();
        let is_stated = |value: &Value| match value {
            Value::String(text) => text.as_bytes() == stated,
            Value::Number(_) | Value::Bool(_) => Some(value) == literal.as_ref(),
            _ => false,
        };
        let agrees = match &*name.as_str().replace('_', "-") {
            "mcp-method" => message.get("method").is_some_and(is_stated),
            "mcp-name" if is_call(message) => is_stated(&params["name"]),
            "mcp-name" => ["name", "uri", "taskId"]
                .iter()
                .any(|key| is_stated(&params[key])),
            "mcp-protocol-version" => revision_of(message).is_none_or(is_stated),
            // Only the tool's schema says which argument it repeats, so this takes the likeliest.
            other => other.strip_prefix("mcp-param-").is_none_or(|label| {
                match named.get(&letters_of(label)) {
                    Some(namesake) => is_stated(namesake),
                    None => holds(&params["arguments"], &is_stated),
                }
            }),
        };
        if !agrees {
            return Err(unreadable("an `Mcp-` header disagrees with the body"));
        }
    }
    Ok(())
}

fn decoded(value: &[u8]) -> Vec<u8> {
    let encoded = value
        .strip_prefix(b"=?base64?")
        .and_then(|rest| rest.strip_suffix(b"?="));
    let bytes = encoded.and_then(|encoded| BASE64_STANDARD.decode(encoded).ok());
    bytes.unwrap_or_else(|| value.to_owned())
}

fn holds(value: &Value, is_wanted: &impl Fn(&Value) -> bool) -> bool {
    match value {
        Value::Object(fields) => fields.values().any(|inner| holds(inner, is_wanted)),
        other => is_wanted(other),
    }
}

fn not_a_message() -> Refusal {
    unreadable(
        "it is not a JSON-RPC message. If this URL is not for MCP, an operator can narrow the rule's `paths`",
    )
}
