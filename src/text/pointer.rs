//! JSON pointers (RFC 6901), and the place in a document's text that one names.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;

use serde::de::{Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;

use super::Invalid;
use super::json::Json;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Pointer(String);

/// A key on the way to the value is given twice, and parsers disagree on which one counts.
#[derive(Debug, PartialEq, Eq)]
pub struct Repeated;

impl Pointer {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn follow<'a>(&self, root: &'a Json) -> Option<&'a Json> {
        self.keys().try_fold(root, |value, key| value.get(&key))
    }

    /// Where the value is written. None if it is absent, or `text` is not JSON.
    pub fn find(&self, text: &[u8]) -> Result<Option<Range<usize>>, Repeated> {
        let Ok(mut value) = serde_json::from_slice::<&RawValue>(text) else {
            return Ok(None);
        };
        for key in self.keys() {
            let mut reader = serde_json::Deserializer::from_str(value.get());
            match reader.deserialize_any(Member(&key)).unwrap_or(Ok(None))? {
                Some(member) => value = member,
                None => return Ok(None),
            }
        }
        let start = value.get().as_ptr().addr() - text.as_ptr().addr();
        Ok(Some(start..start + value.get().len()))
    }

    fn keys(&self) -> impl Iterator<Item = String> {
        let tokens = self.0.split('/').skip(1);
        tokens.map(|token| token.replace("~1", "/").replace("~0", "~"))
    }
}

/// Finds one member of an object or an array.
struct Member<'a>(&'a str);

impl<'de> Visitor<'de> for Member<'_> {
    type Value = Result<Option<&'de RawValue>, Repeated>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object or an array")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        let mut found = Ok(None);
        while let Some((key, value)) = map.next_entry::<String, &RawValue>()? {
            if key == self.0 {
                found = matches!(found, Ok(None))
                    .then_some(Some(value))
                    .ok_or(Repeated);
            }
        }
        Ok(found)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Self::Value, A::Error> {
        let wanted = self.0.parse::<usize>().ok();
        let mut found = None;
        let mut index = 0;
        while let Some(item) = items.next_element::<&RawValue>()? {
            if wanted == Some(index) {
                found = Some(item);
            }
            index += 1;
        }
        Ok(Ok(found))
    }
}

impl FromStr for Pointer {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let mut escapes = text.split('~').skip(1);
        if !text.starts_with('/')
            || text.contains(char::is_control)
            || escapes.any(|rest| !rest.starts_with(['0', '1']))
        {
            return Err(
                "write a JSON pointer such as /auth/key, with ~1 for `/` and ~0 for `~`".into(),
            );
        }
        Ok(Self(text.to_owned()))
    }
}

impl fmt::Display for Pointer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
