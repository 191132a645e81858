//! JSON that every parser reads the same way.
//!
//! Parsers differ on which of two equal keys counts, and Go also takes keys that differ in case for
//! equal. serde_json already refuses trailing data, a BOM, comments, `NaN` and lone surrogates.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::fmt;

use serde::de::{DeserializeSeed, Deserializer, Error, MapAccess, SeqAccess, Visitor};
use serde_json::Number;

use super::{too_large, unreadable};
use crate::refusal::Result;
use crate::text::folded;
use crate::text::json::{Json, Object};

/// A value takes many times the bytes that it is written in.
pub const MAX_VALUES: usize = 100_000;

pub struct Parsed {
    pub value: Json,
    /// False if a whole number was too large to keep every digit.
    pub is_exact: bool,
}

pub fn parse(text: &str) -> Result<Parsed> {
    let tally = Tally::default();
    let mut reader = serde_json::Deserializer::from_str(text);
    let value = Strict(&tally).deserialize(&mut reader);
    match value.and_then(|value| reader.end().map(|()| value)) {
        Ok(value) => Ok(Parsed {
            value,
            is_exact: !tally.has_rounded.get(),
        }),
        Err(_) if tally.values.get() > MAX_VALUES => {
            Err(too_large("has more than 100,000 JSON values"))
        }
        Err(error) if error.is_data() => {
            Err(unreadable("a key is given twice, perhaps in another case"))
        }
        Err(error) => Err(unreadable(format_args!("it is not strict JSON ({error})"))),
    }
}

/// Refuses a key that is none of `inspected`, but that a lenient parser could take for one.
pub fn check_spelling(fields: &Object, inspected: &[&str]) -> Result<()> {
    let others = fields.keys().filter(|key| !inspected.contains(key));
    if others
        .map(letters_of)
        .any(|letters| inspected.contains(&&*letters))
    {
        return Err(unreadable("a key is spelled in an unusual way"));
    }
    Ok(())
}

/// Its letters and digits, in one case.
pub fn letters_of(text: &str) -> String {
    let mut letters = folded(text);
    letters.retain(char::is_alphanumeric);
    letters
}

#[derive(Default)]
struct Tally {
    values: Cell<usize>,
    has_rounded: Cell<bool>,
}

#[derive(Clone, Copy)]
struct Strict<'a>(&'a Tally);

impl<'de> DeserializeSeed<'de> for Strict<'_> {
    type Value = Json;

    fn deserialize<D: Deserializer<'de>>(self, from: D) -> Result<Json, D::Error> {
        self.0.values.update(|count| count + 1);
        if self.0.values.get() > MAX_VALUES {
            return Err(D::Error::custom("too many values"));
        }
        from.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Strict<'_> {
    type Value = Json;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a JSON value")
    }

    fn visit_unit<E>(self) -> Result<Json, E> {
        Ok(Json::Null)
    }

    fn visit_bool<E>(self, flag: bool) -> Result<Json, E> {
        Ok(Json::Bool(flag))
    }

    fn visit_i64<E>(self, number: i64) -> Result<Json, E> {
        Ok(Json::Number(number.into()))
    }

    fn visit_u64<E>(self, number: u64) -> Result<Json, E> {
        Ok(Json::Number(number.into()))
    }

    fn visit_f64<E>(self, number: f64) -> Result<Json, E> {
        if number.abs() >= 2f64.powi(f64::MANTISSA_DIGITS as i32) {
            self.0.has_rounded.set(true);
        }
        Ok(Number::from_f64(number).map_or(Json::Null, Json::Number))
    }

    fn visit_str<E>(self, text: &str) -> Result<Json, E> {
        Ok(Json::String(text.into()))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Json, A::Error> {
        let items = std::iter::from_fn(|| items.next_element_seed(self).transpose());
        items.collect::<Result<_, _>>().map(Json::Array)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Json, A::Error> {
        let mut fields = Vec::new();
        let repeated = || A::Error::custom("a repeated key");
        let mut seen = BTreeSet::new();
        while let Some(key) = entries.next_key::<String>()? {
            // A parser in C ends a key at a NUL.
            if !seen.insert(folded(key.split('\0').next().unwrap_or_default())) {
                return Err(repeated());
            }
            fields.push((key.into(), entries.next_value_seed(self)?));
        }
        Object::new(fields).map(Json::Object).ok_or_else(repeated)
    }
}
