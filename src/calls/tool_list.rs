//! Takes tools out of a reply to `tools/list`, and leaves its other bytes as they were.
//!
//! It walks the text and keeps nothing for each value, so it needs no more than a copy of the reply.

use std::borrow::Cow;
use std::fmt;
use std::ops::Range;

use serde::de::{Deserializer, Error, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;

use super::{MAX_NAME_BYTES, without_bom};

/// A client that keeps the list sees a change of policy within this time.
const MAX_TTL_MS: u64 = 60_000;

/// The text may hold a list that a lenient client could read, and we cannot.
#[derive(Debug)]
pub struct Unreadable;

/// The message or batch without the hidden tools. None if it stays as it is.
pub fn filter(
    message: &[u8],
    is_hidden: impl Fn(&str) -> bool,
) -> Result<Option<Vec<u8>>, Unreadable> {
    let original = without_bom(message);
    let text = as_text(original);
    let mut editor = Editor {
        original,
        text: &text,
        is_hidden: &is_hidden,
        edited: Vec::new(),
        copied: 0,
    };
    match editor.edit_messages() {
        Some(()) => Ok(editor.finish()),
        None if text.contains("\"tools\"") => Err(Unreadable),
        None => Ok(None),
    }
}

/// With `?` for each byte that is not UTF-8, so that it keeps its length.
fn as_text(bytes: &[u8]) -> Cow<'_, str> {
    if let Ok(text) = str::from_utf8(bytes) {
        return text.into();
    }
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        text += chunk.valid();
        text.extend(chunk.invalid().iter().map(|_| '?'));
    }
    text.into()
}

struct Editor<'a> {
    original: &'a [u8],
    text: &'a str,
    is_hidden: &'a dyn Fn(&str) -> bool,
    edited: Vec<u8>,
    /// How much of the original `edited` stands for.
    copied: usize,
}

impl Editor<'_> {
    fn edit_messages(&mut self) -> Option<()> {
        let whole: &RawValue = serde_json::from_str(self.text).ok()?;
        let mut edit = |message: &RawValue| {
            each_member(message, |key, value| match key {
                "result" => self.edit_result(value),
                _ => Some(()),
            })
        };
        match whole.get().starts_with('[') {
            true => each_item(whole, edit),
            false => edit(whole),
        }
    }

    fn edit_result(&mut self, result: &RawValue) -> Option<()> {
        let mut is_list = false;
        each_member(result, |key, _| {
            is_list |= key == "tools";
            Some(())
        })?;
        if !is_list {
            return Some(());
        }
        each_member(result, |key, value| {
            let is_brief = || value.get().parse().is_ok_and(|ttl: u64| ttl <= MAX_TTL_MS);
            let span = self.span(value);
            match key {
                "tools" => self.remove_hidden(value)?,
                // A shared cache would give this agent's list to another.
                "cacheScope" => self.replace(span, "\"private\""),
                "ttlMs" if !is_brief() => self.replace(span, &MAX_TTL_MS.to_string()),
                _ => {}
            }
            Some(())
        })
    }

    fn remove_hidden(&mut self, list: &RawValue) -> Option<()> {
        let whole = self.span(list);
        let mut kept_to = whole.start + 1;
        let mut separator = "";
        let mut follows_hidden = false;
        each_item(list, |tool| {
            let is_shown = self.is_shown(tool);
            if is_shown {
                let span = self.span(tool);
                if follows_hidden {
                    self.replace(kept_to..span.start, separator);
                }
                (kept_to, separator) = (span.end, ",");
            }
            follows_hidden = !is_shown;
            Some(())
        })?;
        if follows_hidden {
            self.replace(kept_to..whole.end - 1, "");
        }
        Some(())
    }

    fn is_shown(&self, tool: &RawValue) -> bool {
        let is_fine = |name: String| name.len() <= MAX_NAME_BYTES && !(self.is_hidden)(&name);
        let mut is_shown = true;
        let read = each_member(tool, |key, value| {
            is_shown =
                is_shown && (key != "name" || serde_json::from_str(value.get()).is_ok_and(is_fine));
            Some(())
        });
        read.is_some() && is_shown
    }

    fn span(&self, value: &RawValue) -> Range<usize> {
        let start = value.get().as_ptr().addr() - self.text.as_ptr().addr();
        start..start + value.get().len()
    }

    /// Edits come in the order of the text.
    fn replace(&mut self, old: Range<usize>, new: &str) {
        if self.copied == 0 {
            self.edited.reserve_exact(self.original.len() + 64);
        }
        self.edited
            .extend_from_slice(&self.original[self.copied..old.start]);
        self.edited.extend_from_slice(new.as_bytes());
        self.copied = old.end;
    }

    fn finish(mut self) -> Option<Vec<u8>> {
        (self.copied > 0).then(|| {
            self.edited.extend_from_slice(&self.original[self.copied..]);
            self.edited
        })
    }
}

/// Visits an array's items. Any other value has none.
fn each_item(value: &RawValue, mut visit: impl FnMut(&RawValue) -> Option<()>) -> Option<()> {
    each_within('[', value, &mut |_, item| visit(item))
}

/// Visits an object's members, repeated ones too. Any other value has none.
fn each_member(
    value: &RawValue,
    mut visit: impl FnMut(&str, &RawValue) -> Option<()>,
) -> Option<()> {
    each_within('{', value, &mut visit)
}

type Visit<'a> = &'a mut dyn FnMut(&str, &RawValue) -> Option<()>;

/// None if a key cannot be read, or if `visit` gives None.
fn each_within(bracket: char, value: &RawValue, visit: Visit<'_>) -> Option<()> {
    if !value.get().starts_with(bracket) {
        return Some(());
    }
    let mut reader = serde_json::Deserializer::from_str(value.get());
    reader.deserialize_any(Each(visit)).ok()
}

struct Each<'a>(Visit<'a>);

impl<'de> Visitor<'de> for Each<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object or an array")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<(), A::Error> {
        while let Some((key, value)) = entries.next_entry::<String, &RawValue>()? {
            (self.0)(&key, value).ok_or_else(|| A::Error::custom("unreadable"))?;
        }
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        while let Some(item) = items.next_element::<&RawValue>()? {
            (self.0)("", item).ok_or_else(|| A::Error::custom("unreadable"))?;
        }
        Ok(())
    }
}
