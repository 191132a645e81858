//! Typed reads of the tree. A failed read records a finding and gives `None`, so reading goes on.

use std::fmt::{self, Display};
use std::path::{Path, PathBuf};
use std::slice;
use std::str::FromStr;
use std::time::Duration;

use super::report::{Findings, Severity};
use super::tree::{Node, Value};

/// Keeps every deadline far from overflowing.
const MAX_DURATION: Duration = Duration::from_secs(365 * 24 * 60 * 60);

/// A YAML node, and the key whose value it is.
#[derive(Clone, Copy)]
pub struct Item<'a> {
    node: &'a Node,
    key: &'a str,
    findings: &'a Findings,
}

impl<'a> Item<'a> {
    pub fn root(node: &'a Node, findings: &'a Findings) -> Self {
        Self {
            node,
            key: "",
            findings,
        }
    }

    pub fn line(self) -> u64 {
        self.node.line.into()
    }

    pub fn fail<T>(self, message: impl Display) -> Option<T> {
        self.report(Severity::Error, message);
        None
    }

    pub fn error(self, message: impl Display) {
        self.report(Severity::Error, message);
    }

    pub fn warn(self, message: impl Display) {
        self.report(Severity::Warning, message);
    }

    fn report(self, severity: Severity, message: impl Display) {
        let message = if self.key.is_empty() {
            message.to_string()
        } else {
            format!("`{}`: {message}", self.key)
        };
        self.findings
            .add(severity, (self.line(), self.node.column.into()), message);
    }

    pub fn check<T>(self, result: Result<T, impl Display>) -> Option<T> {
        result.map_or_else(|reason| self.fail(reason), Some)
    }

    pub fn text(self) -> Option<&'a str> {
        match &self.node.value {
            Value::Text(text) | Value::Literal(text) => Some(text),
            Value::Null => self.fail("this has no value; give one, or remove the key"),
            _ => self.fail("give a single value here, not a list or a mapping"),
        }
    }

    pub fn is_null(self) -> bool {
        matches!(self.node.value, Value::Null)
    }

    pub fn is_literal(self) -> bool {
        matches!(self.node.value, Value::Literal(_))
    }

    pub fn is_mapping(self) -> bool {
        matches!(self.node.value, Value::Map(_))
    }

    pub fn string(self) -> Option<String> {
        self.text().map(str::to_owned)
    }

    pub fn parse<T: FromStr<Err: Display>>(self) -> Option<T> {
        self.check(self.text()?.trim().parse())
    }

    pub fn path(self, folder: &Path) -> Option<PathBuf> {
        Some(folder.join(self.text()?))
    }

    pub fn keyword<T: strum::VariantArray + Copy + Into<&'static str>>(self) -> Option<T> {
        let names: Vec<&str> = T::VARIANTS.iter().map(|&variant| variant.into()).collect();
        self.one_of(&names).map(|index| T::VARIANTS[index])
    }

    pub fn one_of(self, names: &[&str]) -> Option<usize> {
        let text = self.text()?;
        names
            .iter()
            .position(|name| *name == text)
            .or_else(|| self.fail(format!("unknown value; {}", suggest(text, names))))
    }

    pub fn flag(self) -> Option<bool> {
        match &*self.text()?.to_ascii_lowercase() {
            "true" | "yes" | "on" => Some(true),
            "false" | "no" | "off" => Some(false),
            _ => self.fail("write `true` or `false`"),
        }
    }

    pub fn duration(self) -> Option<Duration> {
        let text = self.text()?;
        let seconds = text.parse().map(Duration::from_secs);
        match seconds.or_else(|_| humantime::parse_duration(text)) {
            // humantime reads `15M` as fifteen months, so refuse that suffix too.
            Ok(duration)
                if duration.is_zero() || duration > MAX_DURATION || text.ends_with('M') =>
            {
                self.fail("give a duration above zero and up to a year; minutes are `m`")
            }
            Ok(duration) => Some(duration),
            Err(_) => self.fail("write a duration such as 900, 15m or 1h30m"),
        }
    }

    /// A list's items. One value alone counts as a list of one.
    pub fn list(self) -> impl Iterator<Item = Self> {
        let nodes = match &self.node.value {
            Value::List(nodes) => &nodes[..],
            Value::Null => &[],
            _ => slice::from_ref(self.node),
        };
        nodes.iter().map(move |node| Self { node, ..self })
    }

    /// For lists that narrow a rule, where an empty one would silently mean "everything".
    pub fn filled_list(self) -> impl Iterator<Item = Self> {
        if self.list().next().is_none() {
            self.error("the list is empty; add an item, or remove the key");
        }
        self.list()
    }

    pub fn entries(self) -> impl Iterator<Item = (Self, Self)> {
        let entries = match &self.node.value {
            Value::Map(entries) => &entries[..],
            Value::Null => &[],
            _ => {
                self.error("expected `key: value` pairs here");
                &[]
            }
        };
        entries.iter().map(move |(key, value)| {
            (
                Self { node: key, ..self },
                Self {
                    node: value,
                    ..self
                },
            )
        })
    }

    /// The text under `key`, with no finding if there is none.
    pub fn peek(self, key: &str) -> Option<&'a str> {
        let Value::Map(entries) = &self.node.value else {
            return None;
        };
        entries
            .iter()
            .find_map(|(name, value)| match (&name.value, &value.value) {
                (Value::Text(name), Value::Text(text) | Value::Literal(text)) if **name == *key => {
                    Some(&**text)
                }
                _ => None,
            })
    }

    /// A mapping whose keys are among `known`, in camelCase or snake_case.
    pub fn fields(self, known: &[&'static str]) -> Fields<'a> {
        let mut found: Vec<Self> = Vec::new();
        for (key, value) in self.entries() {
            let Some(written) = key.text() else { continue };
            let camel = camel_case(written);
            match known.iter().find(|name| **name == camel) {
                Some(name) if found.iter().any(|item| item.key == *name) => {
                    key.error(format!("`{name}` is given twice; keep one"));
                }
                Some(name) => found.push(Self { key: name, ..value }),
                // As in Compose files, `x-` keys at the top are a place to keep anchors.
                None if self.key.is_empty() && written.starts_with("x-") => {}
                None => key.error(format!(
                    "unknown key `{}`; {}",
                    written.escape_debug(),
                    suggest(&camel, known)
                )),
            }
        }
        Fields {
            parent: self,
            found,
        }
    }
}

/// YAML's flow style, on one line.
impl Display for Item<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let is_plain = |text: &str| {
            text.starts_with(|first: char| first.is_ascii_alphabetic() || first == '/')
                && text
                    .bytes()
                    .all(|byte| byte.is_ascii_alphanumeric() || b"_-./*".contains(&byte))
        };
        match &self.node.value {
            Value::Text(text) if !is_plain(text) => serde_json::Value::from(&**text).fmt(f),
            Value::Text(text) | Value::Literal(text) => f.write_str(text),
            Value::List(_) => {
                let items = Vec::from_iter(self.list().map(|item| item.to_string()));
                write!(f, "[{}]", items.join(", "))
            }
            Value::Map(_) => {
                let entries = self.entries().map(|(key, value)| format!("{key}: {value}"));
                write!(f, "{{{}}}", Vec::from_iter(entries).join(", "))
            }
            Value::Null | Value::Number { .. } => f.write_str("null"),
        }
    }
}

pub struct Fields<'a> {
    parent: Item<'a>,
    found: Vec<Item<'a>>,
}

impl<'a> Fields<'a> {
    pub fn get(&self, key: &str) -> Option<Item<'a>> {
        self.found.iter().find(|item| item.key == key).copied()
    }

    pub fn require(&self, key: &str) -> Option<Item<'a>> {
        self.get(key).or_else(|| {
            self.parent
                .fail(format!("this entry needs `{key}`; add it"))
        })
    }

    pub fn list(&self, key: &str) -> impl Iterator<Item = Item<'a>> + use<'a> {
        self.get(key).into_iter().flat_map(Item::list)
    }

    pub fn filled_list(&self, key: &str) -> impl Iterator<Item = Item<'a>> + use<'a> {
        self.get(key).into_iter().flat_map(Item::filled_list)
    }

    /// Reports each of `keys` that is present.
    pub fn forbid(&self, keys: &[&str], reason: &str) {
        keys.iter()
            .filter_map(|key| self.get(key))
            .for_each(|item| item.error(reason));
    }
}

pub fn camel_case(key: &str) -> String {
    let mut words = key.split('_');
    let mut camel = words.next().unwrap_or_default().to_owned();
    for word in words {
        let mut letters = word.chars();
        camel.extend(
            letters
                .next()
                .map(|first| first.to_ascii_uppercase())
                .into_iter()
                .chain(letters),
        );
    }
    camel
}

pub fn nearest<'k>(written: &str, known: &[&'k str]) -> Option<&'k str> {
    let lowered = written.to_lowercase();
    let scored = known
        .iter()
        .map(|&name| (strsim::jaro_winkler(&lowered, &name.to_lowercase()), name));
    let is_one_edit = |name: &str| {
        written.chars().count().abs_diff(name.chars().count()) <= 1
            && strsim::damerau_levenshtein(written, name) == 1
    };
    scored
        .filter(|(likeness, name)| *likeness > 0.8 || is_one_edit(name))
        .max_by(|one, other| one.0.total_cmp(&other.0))
        .map(|(_, name)| name)
}

fn suggest(written: &str, known: &[&str]) -> String {
    match nearest(written, known) {
        Some(name) => format!("did you mean `{name}`?"),
        None => format!("use one of `{}`", known.join("`, `")),
    }
}
