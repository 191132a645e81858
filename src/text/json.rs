//! A peer's JSON, in little memory.
//!
//! `serde_json::Value` takes 640 bytes for an object that is written in five. So what is kept of the
//! agent's requests is a [`Json`], and a server's reply becomes a `Value` only by [`read_reply`].

use std::ops::Index;

use serde::de::{DeserializeOwned, Error};
use serde::{Serialize, Serializer};
use serde_json::{Number, Value};

/// An ordinary document of the largest size that is fetched stays well below this.
const MAX_TREE_BYTES: usize = 16 * 1024 * 1024;
/// What a value counts as, besides its text. It is an upper bound.
pub const VALUE_BYTES: usize = 64;

/// It is written as a `Value` would be, so a digest of either is the same.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, Serialize)]
#[serde(untagged)]
pub enum Json {
    #[default]
    Null,
    Bool(bool),
    Number(Number),
    String(Box<str>),
    Array(Box<[Json]>),
    Object(Object),
}

/// Sorted by key, with each key once.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct Object(Box<[(Box<str>, Json)]>);

/// Parses a server's reply, unless its tree would be out of all proportion.
pub fn read_reply<T: DeserializeOwned>(text: &[u8]) -> serde_json::Result<T> {
    // Marks in strings count too, since serde_json can be made to parse a string as JSON.
    let cost = |byte: &u8| match byte {
        b'{' => 640,
        b'[' => 128,
        b',' => 64,
        _ => 0,
    };
    if text.iter().map(cost).sum::<usize>() > MAX_TREE_BYTES {
        return Err(Error::custom("it has too many values"));
    }
    serde_json::from_slice(text)
}

impl Json {
    pub fn as_str(&self) -> Option<&str> {
        match self {
            Self::String(text) => Some(text),
            _ => None,
        }
    }

    pub fn as_bool(&self) -> Option<bool> {
        match self {
            Self::Bool(flag) => Some(*flag),
            _ => None,
        }
    }

    pub fn as_i64(&self) -> Option<i64> {
        match self {
            Self::Number(number) => number.as_i64(),
            _ => None,
        }
    }

    pub fn as_object(&self) -> Option<&Object> {
        match self {
            Self::Object(fields) => Some(fields),
            _ => None,
        }
    }

    /// An object's member, or an array's item by a number in its plain form.
    pub fn get(&self, key: &str) -> Option<&Self> {
        match self {
            Self::Object(fields) => fields.get(key),
            Self::Array(items) => {
                let index: usize = key.parse().ok()?;
                items.get(index).filter(|_| index.to_string() == key)
            }
            _ => None,
        }
    }

    /// The most memory that it holds.
    pub fn weight(&self) -> usize {
        let inner = match self {
            Self::String(text) => text.len(),
            Self::Array(items) => items.iter().map(Self::weight).sum(),
            Self::Object(fields) => fields
                .iter()
                .map(|(key, value)| key.len() + value.weight())
                .sum(),
            _ => 0,
        };
        VALUE_BYTES + inner
    }

    /// Visits every string but the keys.
    pub fn edit_strings(&mut self, edit: &mut impl FnMut(&mut Box<str>)) {
        match self {
            Self::String(text) => edit(text),
            Self::Array(items) => items.iter_mut().for_each(|item| item.edit_strings(edit)),
            Self::Object(Object(fields)) => fields
                .iter_mut()
                .for_each(|(_, value)| value.edit_strings(edit)),
            _ => {}
        }
    }
}

impl Object {
    /// None if a key is given twice.
    pub fn new(mut fields: Vec<(Box<str>, Json)>) -> Option<Self> {
        fields.sort_unstable_by(|one, other| one.0.cmp(&other.0));
        let is_unique = fields.windows(2).all(|pair| pair[0].0 != pair[1].0);
        is_unique.then(|| Self(fields.into()))
    }

    pub fn of_one(key: &str, value: Json) -> Self {
        Self(Box::new([(key.into(), value)]))
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &Json)> {
        self.0.iter().map(|(key, value)| (&**key, value))
    }

    pub fn keys(&self) -> impl Iterator<Item = &str> {
        self.iter().map(|(key, _)| key)
    }

    pub fn contains_key(&self, key: &str) -> bool {
        self.place_of(key).is_ok()
    }

    pub fn get(&self, key: &str) -> Option<&Json> {
        self.place_of(key).ok().map(|place| &self.0[place].1)
    }

    pub fn get_mut(&mut self, key: &str) -> Option<&mut Json> {
        self.place_of(key).ok().map(|place| &mut self.0[place].1)
    }

    pub fn insert(&mut self, key: &str, value: Json) {
        match self.place_of(key) {
            Ok(place) => self.0[place].1 = value,
            Err(place) => self.resize(|fields| fields.insert(place, (key.into(), value))),
        }
    }

    pub fn remove(&mut self, key: &str) -> Option<Json> {
        let place = self.place_of(key).ok()?;
        Some(self.resize(|fields| fields.remove(place).1))
    }

    fn place_of(&self, key: &str) -> Result<usize, usize> {
        self.0.binary_search_by(|(own, _)| (**own).cmp(key))
    }

    fn resize<T>(&mut self, change: impl FnOnce(&mut Vec<(Box<str>, Json)>) -> T) -> T {
        let mut fields = std::mem::take(&mut self.0).into_vec();
        let outcome = change(&mut fields);
        self.0 = fields.into();
        outcome
    }
}

/// Null for what is absent.
impl Index<&str> for Object {
    type Output = Json;

    fn index(&self, key: &str) -> &Json {
        self.get(key).unwrap_or(&Json::Null)
    }
}

impl Index<&str> for Json {
    type Output = Self;

    fn index(&self, key: &str) -> &Self {
        self.get(key).unwrap_or(&Self::Null)
    }
}

impl Serialize for Object {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.collect_map(self.iter())
    }
}

impl From<Value> for Json {
    fn from(value: Value) -> Self {
        match value {
            Value::Null => Self::Null,
            Value::Bool(flag) => Self::Bool(flag),
            Value::Number(number) => Self::Number(number),
            Value::String(text) => Self::String(text.into()),
            Value::Array(items) => Self::Array(items.into_iter().map(Self::from).collect()),
            Value::Object(fields) => {
                let fields = fields
                    .into_iter()
                    .map(|(key, value)| (key.into(), value.into()));
                Self::Object(Object::new(fields.collect()).unwrap_or_default())
            }
        }
    }
}
