//! Parses YAML text into a tree whose nodes carry their line and column.

use std::fmt;

use serde::de::{Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_saphyr::{Spanned, UserMessageFormatter};

use super::report::{Findings, Severity};

/// The deepest setting is seven levels down.
const MAX_DEPTH: usize = 32;

/// Stands in for an unquoted `*`, so that the rest of the file can still be checked.
const STAR: char = '\u{e000}';

/// A file's aliases may add this many values, and more for each byte that is not a comment.
const FREE_NODES: usize = 20_000;
const NODES_PER_BYTE: usize = 4;

/// How large a tree may be, with its aliases expanded.
#[derive(Clone, Copy)]
pub struct Size {
    pub nodes: usize,
    pub text_bytes: usize,
}

pub const FILE_SIZE: Size = Size {
    nodes: 1_000_000,
    text_bytes: 16 * 1024 * 1024,
};

/// A `Spanned` value is several times this size.
pub struct Node {
    pub value: Value,
    pub line: u32,
    pub column: u32,
}

/// Boxed, so that a large file's tree has no spare capacity.
pub enum Value {
    Null,
    Text(Box<str>),
    /// A number or a flag that has no quotes, as it is written.
    Literal(Box<str>),
    List(Box<[Node]>),
    Map(Box<[(Node, Node)]>),
    /// Replaced after parsing by the text as written, since an id such as `123.450` is not a
    /// number.
    Number {
        start: u32,
        length: u32,
    },
}

pub fn parse(text: &str, most: Size, findings: &Findings) -> Option<Node> {
    let mut error = match parse_yaml(text, most) {
        Ok(root) => return Some(root),
        Err(error) => error,
    };
    let is_explained = report_bad_spaces(text, findings);
    let repaired = report_stars(text, findings);
    if repaired != text {
        match parse_yaml(&repaired, most) {
            Ok(root) => return Some(root),
            Err(remaining) => error = remaining,
        }
    }
    if !is_explained {
        let line_and_column = error
            .location()
            .map_or((1, 1), |at| (at.line(), at.column()));
        findings.add(Severity::Error, line_and_column, explain(&error, most));
    }
    None
}

fn parse_yaml(text: &str, most: Size) -> Result<Node, Box<serde_saphyr::Error>> {
    let code = text
        .lines()
        .map(str::trim)
        .filter(|line| !line.starts_with('#'));
    let max_nodes = FREE_NODES + NODES_PER_BYTE * code.map(str::len).sum::<usize>();
    let options = serde_saphyr::options! {
        strict_booleans: true,
        with_snippet: false,
        budget: serde_saphyr::budget! {
            max_depth: MAX_DEPTH,
            max_nodes: max_nodes.min(most.nodes),
            max_total_scalar_bytes: most.text_bytes,
            max_merge_keys: 50_000,
            // Many rules merging one anchor of defaults is ordinary, and the node limit bounds it.
            enforce_alias_anchor_ratio: false,
        },
    };
    let mut root = serde_saphyr::from_str_with_options(text, options)?;
    restore_numbers(&mut root, text);
    Ok(root)
}

fn explain(error: &serde_saphyr::Error, most: Size) -> String {
    if error.budget_breach().is_some() {
        return format!(
            "the file nests more than {MAX_DEPTH} levels, has over {} values, or has aliases that expand it too far; simplify it",
            most.nodes
        );
    }
    let rendered = error.render_with_formatter(&UserMessageFormatter);
    let cause = rendered
        .split(" at line ")
        .next()
        .unwrap_or_default()
        .trim();
    format!("not valid YAML: {cause}; check the indentation, quotes and keys here")
}

fn restore_numbers(node: &mut Node, text: &str) {
    match &mut node.value {
        Value::Number { start, length } => {
            let written = text
                .get(*start as usize..)
                .and_then(|rest| rest.get(..*length as usize));
            node.value = Value::Literal(written.unwrap_or_default().into());
        }
        Value::List(items) => items
            .iter_mut()
            .for_each(|item| restore_numbers(item, text)),
        Value::Map(entries) => entries.iter_mut().for_each(|(key, value)| {
            restore_numbers(key, text);
            restore_numbers(value, text);
        }),
        Value::Null | Value::Text(_) | Value::Literal(_) => {}
    }
}

/// Reports invisible mistakes: a tab in the indentation, or a no-break space pasted from a web
/// page. Returns whether it found any.
fn report_bad_spaces(text: &str, findings: &Findings) -> bool {
    let mut found = false;
    for (number, line) in (1..).zip(text.lines()) {
        let content = line.trim_start_matches([' ', '\t']);
        let tab = line[..line.len() - content.len()]
            .find('\t')
            .map(|at| (at, "YAML cannot be indented with tabs; use spaces"));
        let no_break = line
            .chars()
            .position(|letter| letter == '\u{a0}')
            .map(|at| (at, "this is a no-break space; type a plain one"));
        if let Some((at, message)) = tab
            .or(no_break)
            .filter(|_| !content.is_empty() && !content.starts_with('#'))
        {
            findings.add(Severity::Error, (number, at as u64 + 1), message);
            found = true;
        }
    }
    found
}

/// Reports each unquoted `*` that YAML would read as an alias, and returns the text with those
/// replaced by [`STAR`].
fn report_stars(text: &str, findings: &Findings) -> String {
    let mut repaired = String::with_capacity(text.len());
    for (number, line) in (1..).zip(text.split_inclusive('\n')) {
        let code = line
            .split(" #")
            .next()
            .filter(|code| !code.trim_start().starts_with('#'))
            .unwrap_or_default();
        for (column, (at, letter)) in (1..).zip(line.char_indices()) {
            let is_wildcard = letter == '*'
                && at < code.len()
                && code[..at].trim_end().ends_with([':', '-', '[', ','])
                && code[at + 1..]
                    .chars()
                    .next()
                    .is_none_or(|next| next == '.' || next.is_whitespace());
            if is_wildcard {
                let message = "YAML reads a leading `*` as an alias; put the value in quotes, as \
                               in \"*.slack.com\"";
                findings.add(Severity::Error, (number, column), message);
            }
            repaired.push(if is_wildcard { STAR } else { letter });
        }
    }
    repaired
}

impl<'de> Deserialize<'de> for Node {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let Spanned {
            mut value,
            referenced,
            defined,
            ..
        } = Spanned::deserialize(from)?;
        // A file is 8 MiB at most, so its positions fit.
        if let Value::Number { start, length } = &mut value {
            *start = defined.span().byte_offset().unwrap_or_default() as u32;
            *length = defined.span().byte_len().unwrap_or_default() as u32;
        }
        Ok(Self {
            value,
            line: referenced.line() as u32,
            column: referenced.column() as u32,
        })
    }
}

impl<'de> Deserialize<'de> for Value {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_any(AnyValue)
    }
}

/// A visitor does not know where it is, so [`Node`] fills that in.
const UNPLACED_NUMBER: Value = Value::Number {
    start: 0,
    length: 0,
};

struct AnyValue;

impl<'de> Visitor<'de> for AnyValue {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a YAML value")
    }

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_none<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_bool<E>(self, value: bool) -> Result<Value, E> {
        Ok(Value::Literal(value.to_string().into()))
    }

    fn visit_i64<E>(self, _: i64) -> Result<Value, E> {
        Ok(UNPLACED_NUMBER)
    }

    fn visit_u64<E>(self, _: u64) -> Result<Value, E> {
        Ok(UNPLACED_NUMBER)
    }

    fn visit_f64<E>(self, _: f64) -> Result<Value, E> {
        Ok(UNPLACED_NUMBER)
    }

    fn visit_str<E>(self, text: &str) -> Result<Value, E> {
        Ok(Value::Text(text.replace(STAR, "*").into()))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Value, A::Error> {
        std::iter::from_fn(|| items.next_element().transpose())
            .collect::<Result<_, _>>()
            .map(Value::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Value, A::Error> {
        std::iter::from_fn(|| entries.next_entry().transpose())
            .collect::<Result<_, _>>()
            .map(Value::Map)
    }
}
