//! Takes tools out of a reply to `tools/list`, and leaves its other bytes as they were.

use std::fmt;

use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::MAX_NAME_BYTES;

/// A client that keeps the list sees a change of policy within this time.
const MAX_TTL_MS: u64 = 60_000;

/// The text may hold a list that a lenient client could read, and we cannot.
#[derive(Debug)]
pub struct Unreadable;

/// The message or batch without the hidden tools. None if it stays as it is.
pub fn filter(text: &str, is_hidden: impl Fn(&str) -> bool) -> Result<Option<String>, Unreadable> {
    let text = text.trim_start_matches('\u{feff}');
    let Some(edits) = edits(text, &is_hidden) else {
        return if text.contains("\"tools\"") {
            Err(Unreadable)
        } else {
            Ok(None)
        };
    };
    if edits.is_empty() {
        return Ok(None);
    }
    let mut filtered = String::new();
    let mut copied = 0;
    for (old, new) in edits {
        let start = old.as_ptr().addr() - text.as_ptr().addr();
        filtered += &text[copied..start];
        filtered += &new;
        copied = start + old.len();
    }
    Ok(Some(filtered + &text[copied..]))
}

/// Slices of `text` in their order, each with what replaces it.
fn edits<'a>(text: &'a str, is_hidden: &impl Fn(&str) -> bool) -> Option<Vec<(&'a str, String)>> {
    let whole: &RawValue = serde_json::from_str(text).ok()?;
    let mut edits = Vec::new();
    for message in items(whole).unwrap_or(vec![whole]) {
        for (_, result) in members(message)?
            .into_iter()
            .filter(|(key, _)| key == "result")
        {
            let fields = members(result)?;
            if fields.iter().all(|(key, _)| key != "tools") {
                continue;
            }
            for (key, value) in fields {
                let is_brief = || value.get().parse().is_ok_and(|ttl: u64| ttl <= MAX_TTL_MS);
                let replacement = match &*key {
                    "tools" => without_hidden(value, is_hidden),
                    // A shared cache would give this agent's list to another.
                    "cacheScope" => Some("\"private\"".to_owned()),
                    "ttlMs" if !is_brief() => Some(MAX_TTL_MS.to_string()),
                    _ => None,
                };
                edits.extend(replacement.map(|new| (value.get(), new)));
            }
        }
    }
    Some(edits)
}

fn without_hidden(list: &RawValue, is_hidden: &impl Fn(&str) -> bool) -> Option<String> {
    let is_shown = |(key, value): &(String, &RawValue)| {
        key != "name"
            || serde_json::from_str::<String>(value.get())
                .is_ok_and(|name| name.len() <= MAX_NAME_BYTES && !is_hidden(&name))
    };
    let tools = items(list)?;
    let kept = tools
        .iter()
        .filter(|tool| members(tool).is_some_and(|fields| fields.iter().all(is_shown)));
    let kept = Vec::from_iter(kept.map(|tool| tool.get()));
    (kept.len() < tools.len()).then(|| format!("[{}]", kept.join(",")))
}

fn items(value: &RawValue) -> Option<Vec<&RawValue>> {
    serde_json::from_str(value.get()).ok()
}

/// An object's members, repeated ones too. Any other value has none.
fn members(value: &RawValue) -> Option<Vec<(String, &RawValue)>> {
    if !value.get().starts_with('{') {
        return Some(Vec::new());
    }
    serde_json::from_str(value.get())
        .ok()
        .map(|Members(all)| all)
}

#[derive(Default)]
struct Members<'a>(Vec<(String, &'a RawValue)>);

impl<'de> Deserialize<'de> for Members<'de> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_map(Self::default())
    }
}

impl<'de> Visitor<'de> for Members<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut entries: A) -> Result<Self, A::Error> {
        while let Some(entry) = entries.next_entry()? {
            self.0.push(entry);
        }
        Ok(self)
    }
}
