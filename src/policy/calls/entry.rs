//! One entry of a list: a glob on the name, and conditions on the arguments.

use std::cell::{OnceCell, RefCell};
use std::collections::HashMap;
use std::fmt;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use utoipa::openapi::{ObjectBuilder, RefOr, Schema, Type, schema::SchemaType};

use super::Call;
use crate::text::json::Json;
use crate::text::{Glob, Invalid, Pointer, folded};

const MAX_CONDITIONS: usize = 32;
const MAX_VALUES: usize = 256;

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(try_from = "Value", into = "Value")]
pub struct Entry {
    name: Pattern,
    /// All have to hold, each by any of its values.
    when: Vec<(Pointer, Vec<Accepted>)>,
}

/// A value that an argument may have.
#[derive(Debug, Clone)]
pub enum Accepted {
    Text(Pattern),
    Flag(bool),
    Number(i64),
}

/// A glob, and its form for a server that ignores case.
#[derive(Debug, Clone)]
pub struct Pattern {
    exact: Glob,
    loose: Glob,
    /// Stands in for both where text is not ASCII, if they count bytes.
    wide: Option<Glob>,
}

/// A name or a string argument. It may be long and meet many globs, so it is looked over once.
pub(super) struct Text<'a> {
    raw: &'a str,
    folded: OnceCell<String>,
    is_ascii: bool,
    /// `drafts/../live` matches `drafts/*`, and may be anywhere.
    climbs: bool,
}

/// A call, and those of its strings that have been looked over.
pub(super) struct Looked<'a> {
    name: Text<'a>,
    arguments: &'a Json,
    strings: RefCell<HashMap<&'a str, Text<'a>>>,
}

impl<'a> Text<'a> {
    pub(super) fn new(raw: &'a str) -> Self {
        Self {
            raw,
            folded: OnceCell::new(),
            is_ascii: raw.is_ascii(),
            climbs: raw.contains("..") && raw.split(['/', '\\']).any(|segment| segment == ".."),
        }
    }
}

impl<'a> Looked<'a> {
    pub(super) fn new(call: &'a Call) -> Self {
        Self {
            name: Text::new(&call.name),
            arguments: &call.arguments,
            strings: RefCell::default(),
        }
    }
}

/// `Maybe` is for what some servers would read as a fit, and others not. It always gets the stricter
/// answer.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Fit {
    No,
    Maybe,
    Yes,
}

impl Entry {
    pub fn new(name: &str, when: Vec<(Pointer, Vec<Accepted>)>) -> Result<Self, Invalid> {
        if name.is_empty() {
            return Err("give a name, or a glob such as \"get_*\"".into());
        }
        let is_filled = |(_, values): &(_, Vec<_>)| (1..=MAX_VALUES).contains(&values.len());
        if when.len() > MAX_CONDITIONS || !when.iter().all(is_filled) {
            return Err("`when` takes up to 32 pointers, each with 1 to 256 values".into());
        }
        Ok(Self {
            name: Pattern::new(name)?,
            when,
        })
    }

    /// Its glob, if it has no conditions.
    pub fn bare_name(&self) -> Option<&str> {
        self.when.is_empty().then(|| self.name.exact.as_str())
    }

    pub(super) fn has_conditions(&self) -> bool {
        !self.when.is_empty()
    }

    /// Whether some arguments would surely not fit.
    pub(super) fn can_be_avoided(&self) -> bool {
        let is_anything = |accepted: &Accepted| matches!(accepted, Accepted::Text(pattern) if pattern.exact.as_str() == "*");
        self.when
            .iter()
            .any(|(_, values)| !values.iter().any(is_anything))
    }

    pub(super) fn fits_name(&self, name: &Text<'_>) -> Fit {
        self.name.fits(name)
    }

    pub(super) fn fits<'a>(&'a self, call: &Looked<'a>) -> Fit {
        let mut fit = self.fits_name(&call.name);
        let mut strings = call.strings.borrow_mut();
        for (pointer, values) in &self.when {
            if fit == Fit::No {
                break;
            }
            let argument = pointer.follow(call.arguments).unwrap_or(&Json::Null);
            let text = argument.as_str().map(|raw| {
                &*strings
                    .entry(pointer.as_str())
                    .or_insert_with(|| Text::new(raw))
            });
            let fits = values.iter().map(|accepted| accepted.fits(argument, text));
            fit = fit.min(fits.max().unwrap_or(Fit::No));
        }
        fit
    }
}

impl Accepted {
    pub fn text(glob: &str) -> Result<Self, Invalid> {
        Pattern::new(glob).map(Self::Text)
    }

    /// An argument of another type could be converted by the server, and a missing one could have a
    /// default.
    fn fits(&self, argument: &Json, text: Option<&Text<'_>>) -> Fit {
        let is_equal = match self {
            Self::Text(pattern) => {
                return text.map_or(Fit::Maybe, |text| pattern.fits(text));
            }
            Self::Flag(flag) => argument.as_bool().map(|other| other == *flag),
            // JavaScript rounds a larger number.
            Self::Number(number) => argument
                .as_i64()
                .filter(|other| other.unsigned_abs() < 1 << f64::MANTISSA_DIGITS)
                .map(|other| other == *number),
        };
        is_equal.map_or(
            Fit::Maybe,
            |is_equal| if is_equal { Fit::Yes } else { Fit::No },
        )
    }
}

impl Pattern {
    fn new(glob: &str) -> Result<Self, Invalid> {
        let exact: Glob = glob.parse()?;
        Ok(Self {
            loose: exact.folded(),
            wide: exact.folded().for_any_script(),
            exact,
        })
    }

    fn fits(&self, text: &Text<'_>) -> Fit {
        let glob = self.exact.as_str();
        let wide = self.wide.as_ref().filter(|_| !text.is_ascii);
        let folded = || text.folded.get_or_init(|| folded(text.raw));
        if glob == text.raw || glob == "*" {
            Fit::Yes
        } else if text.climbs {
            Fit::Maybe
        } else if wide.is_none() && self.exact.matches(text.raw) {
            Fit::Yes
        } else if wide.unwrap_or(&self.loose).matches(folded()) {
            Fit::Maybe
        } else {
            Fit::No
        }
    }
}

impl TryFrom<Value> for Entry {
    type Error = Invalid;

    fn try_from(written: Value) -> Result<Self, Invalid> {
        const FORM: &str = r#"write a name, or {"name": "a", "when": {"/argument": ["glob"]}}"#;
        if let Some(name) = written.as_str() {
            return Self::new(name, Vec::new());
        }
        let is_known = |key: &String| key == "name" || key == "when";
        let fields = written
            .as_object()
            .filter(|fields| fields.keys().all(is_known));
        let fields = fields.ok_or(FORM)?;
        let conditions = fields.get("when").map(|when| when.as_object().ok_or(FORM));
        let mut when = Vec::new();
        for (pointer, values) in conditions.transpose()?.into_iter().flatten() {
            let values = values
                .as_array()
                .map_or(std::slice::from_ref(values), Vec::as_slice);
            let values = values
                .iter()
                .map(Accepted::try_from)
                .collect::<Result<_, _>>()?;
            when.push((pointer.parse()?, values));
        }
        Self::new(written["name"].as_str().ok_or(FORM)?, when)
    }
}

impl TryFrom<&Value> for Accepted {
    type Error = Invalid;

    fn try_from(written: &Value) -> Result<Self, Invalid> {
        match (written, written.as_i64()) {
            (Value::String(glob), _) => Self::text(glob),
            (Value::Bool(flag), _) => Ok(Self::Flag(*flag)),
            (_, Some(number)) => Ok(Self::Number(number)),
            _ => Err(
                "a value in `when` is a glob in quotes, a whole number, `true` or `false`".into(),
            ),
        }
    }
}

impl From<Entry> for Value {
    fn from(entry: Entry) -> Self {
        if let Some(name) = entry.bare_name() {
            return name.into();
        }
        let written = |accepted: &Accepted| match accepted {
            Accepted::Text(pattern) => json!(pattern.exact),
            Accepted::Flag(flag) => json!(flag),
            Accepted::Number(number) => json!(number),
        };
        let when = entry.when.iter();
        let when = when
            .map(|(pointer, values)| (pointer.to_string(), values.iter().map(written).collect()));
        json!({ "name": entry.name.exact, "when": Map::from_iter(when) })
    }
}

/// As a command or a form takes it: a glob, or else JSON.
impl std::str::FromStr for Entry {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        if !(text.starts_with('{') && text.contains('"')) {
            return Self::new(text, Vec::new());
        }
        serde_json::from_str(text).map_err(|error| Invalid(error.to_string()))
    }
}

impl fmt::Display for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.bare_name() {
            Some(name) => f.write_str(name),
            None => Value::from(self.clone()).fmt(f),
        }
    }
}

impl utoipa::PartialSchema for Entry {
    fn schema() -> RefOr<Schema> {
        let description = "A glob on names, or an object with that as `name`, and `when`: JSON \
                           pointers into the arguments, each with the values that it may have.";
        ObjectBuilder::new()
            .schema_type(SchemaType::from_iter([Type::String, Type::Object]))
            .description(Some(description))
            .into()
    }
}

impl utoipa::ToSchema for Entry {}
