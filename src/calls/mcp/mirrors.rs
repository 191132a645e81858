//! The headers that repeat parts of an MCP message. A gateway may route by them, so they must agree
//! with the body.

use std::cell::LazyCell;
use std::collections::{HashMap, HashSet};

use base64::prelude::*;
use http::HeaderMap;
use serde_json::Number;

use super::{is_call, revision_of};
use crate::calls::json::letters_of;
use crate::calls::unreadable;
use crate::refusal::Result;
use crate::text::json::{Json, Object};

/// Each header's name, and the values that it can stand for. A batch's messages share them.
pub struct Mirrors(Vec<(String, Vec<Json>)>);

impl Mirrors {
    pub fn of(headers: &HeaderMap) -> Self {
        let own = headers
            .iter()
            .filter(|(name, _)| name.as_str().starts_with("mcp"));
        let read = own.map(|(name, value)| {
            let name = name.as_str().replace('_', "-");
            (name, meanings(&decoded(value.as_bytes())))
        });
        Self(read.collect())
    }

    pub fn check(&self, message: &Object) -> Result<()> {
        let params = &message["params"];
        let named = LazyCell::new(|| {
            let arguments = params["arguments"].as_object().into_iter();
            let arguments = arguments.flat_map(|fields| fields.iter());
            HashMap::<_, _>::from_iter(arguments.map(|(key, value)| (letters_of(key), value)))
        });
        let scalars = LazyCell::new(|| {
            let mut found = HashSet::new();
            gather_scalars(&params["arguments"], &mut found);
            found
        });
        for (name, stated) in &self.0 {
            let is_stated = |value: &Json| stated.contains(value);
            let agrees = match &**name {
                "mcp-method" => is_stated(&message["method"]),
                "mcp-name" if is_call(message) => is_stated(&params["name"]),
                "mcp-name" => ["name", "uri", "taskId"]
                    .into_iter()
                    .any(|key| is_stated(&params[key])),
                "mcp-protocol-version" => revision_of(message).is_none_or(is_stated),
                // Only the tool's schema says which argument it repeats, so this takes the likeliest.
                other => other.strip_prefix("mcp-param-").is_none_or(|label| {
                    match named.get(&letters_of(label)) {
                        Some(namesake) => is_stated(namesake),
                        None => stated.iter().any(|value| scalars.contains(value)),
                    }
                }),
            };
            if !agrees {
                return Err(unreadable("an `Mcp-` header disagrees with the body"));
            }
        }
        Ok(())
    }
}

fn decoded(value: &[u8]) -> Vec<u8> {
    let encoded = value
        .strip_prefix(b"=?base64?")
        .and_then(|rest| rest.strip_suffix(b"?="));
    let bytes = encoded.and_then(|encoded| BASE64_STANDARD.decode(encoded).ok());
    bytes.unwrap_or_else(|| value.to_owned())
}

fn meanings(stated: &[u8]) -> Vec<Json> {
    let text = str::from_utf8(stated).ok();
    let all = [
        text.map(|text| Json::String(text.into())),
        serde_json::from_slice::<Number>(stated)
            .ok()
            .map(Json::Number),
        serde_json::from_slice(stated).ok().map(Json::Bool),
    ];
    all.into_iter().flatten().collect()
}

fn gather_scalars<'a>(value: &'a Json, found: &mut HashSet<&'a Json>) {
    match value {
        Json::Object(fields) => fields
            .iter()
            .for_each(|(_, inner)| gather_scalars(inner, found)),
        Json::Array(_) => {}
        scalar => _ = found.insert(scalar),
    }
}
