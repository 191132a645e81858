//! A file's settings as lines of text, for an operator to read and compare.
//!
//! It is made from the YAML and not from what was understood of it, so no setting can be left out.
//! Aliases are expanded, and comments dropped.

use super::report::Findings;
use super::tree::{self, Node, Value};
use crate::policy::ParentProxy;

/// Below this depth, a mapping is written on one line.
const SPLIT_DEPTH: usize = 2;

pub fn outline(text: &str) -> Vec<String> {
    let mut lines = Vec::new();
    if let Some(root) = tree::parse(text, tree::FILE_SIZE, &Findings::default()) {
        add(&root, &[], &mut lines);
    }
    lines
}

fn add(node: &Node, path: &[String], lines: &mut Vec<String>) {
    let name = path.join(".");
    match &node.value {
        Value::Null if path.is_empty() => {}
        // A place for anchors, which show where they are used.
        _ if name.starts_with("x-") => {}
        Value::Map(entries) if path.len() < SPLIT_DEPTH => {
            for (key, value) in entries {
                add(value, &[path, &[flow(key)]].concat(), lines);
            }
        }
        Value::List(items) if !items.is_empty() => {
            lines.extend(items.iter().map(|item| format!("{name}: {}", flow(item))));
        }
        // To hide a password, this one is shown as it is understood.
        Value::Text(url) | Value::Literal(url) if name == "egress.proxy" && url.contains('@') => {
            let shown = ParentProxy::parse(url).map_or("***".to_owned(), |proxy| {
                let user = proxy.authorization.map_or("", |_| "***@");
                format!("{user}{}", proxy.endpoint)
            });
            lines.push(format!("{name}: {shown}"));
        }
        _ => lines.push(format!("{name}: {}", flow(node))),
    }
}

fn flow(node: &Node) -> String {
    match &node.value {
        Value::Text(text) | Value::Literal(text) => scalar(text),
        Value::List(items) => format!("[{}]", Vec::from_iter(items.iter().map(flow)).join(", ")),
        Value::Map(entries) => {
            let entries = entries.iter();
            let entries = entries.map(|(key, value)| format!("{}: {}", flow(key), flow(value)));
            format!("{{{}}}", Vec::from_iter(entries).join(", "))
        }
        Value::Null | Value::Number { .. } => "~".to_owned(),
    }
}

/// Quotes and escapes whatever could pass for more settings, or drive a terminal.
fn scalar(text: &str) -> String {
    let is_plain = |letter: char| letter.is_ascii_alphanumeric() || "-_./:*".contains(letter);
    if !text.is_empty() && text.chars().all(is_plain) {
        text.to_owned()
    } else {
        format!("\"{}\"", text.escape_default())
    }
}
