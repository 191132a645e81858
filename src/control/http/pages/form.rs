//! Reading a posted form, and showing its fields with their errors.

use std::collections::HashMap;
use std::fmt::Display;
use std::str::FromStr;

use http::StatusCode;
use maud::{Markup, html};

use super::layout::sentence;
use crate::refusal::{Refusal, Result};
use crate::secret::Secret;

/// A field's name in the API, its label, and a hint.
pub type Field = (&'static str, &'static str, &'static str);

/// What was typed into a form, and what was wrong with it.
#[derive(Default)]
pub struct Form {
    values: HashMap<String, String>,
    refusal: Option<Refusal>,
}

impl From<HashMap<String, String>> for Form {
    fn from(values: HashMap<String, String>) -> Self {
        Self {
            values,
            refusal: None,
        }
    }
}

impl Form {
    pub fn text(&self, name: &str) -> &str {
        self.values.get(name).map_or("", |value| value.trim())
    }

    pub fn with(name: &str, value: &str) -> Self {
        HashMap::from([(name.to_owned(), value.to_owned())]).into()
    }

    /// None if it is empty.
    pub fn given(&self, name: &str) -> Option<String> {
        Some(self.text(name))
            .filter(|text| !text.is_empty())
            .map(str::to_owned)
    }

    pub fn required(&self, name: &str) -> Result<String> {
        self.given(name)
            .ok_or_else(|| Refusal::invalid(name, "this is required"))
    }

    /// Items with commas or spaces between them.
    pub fn list<T: FromStr<Err: Display>>(&self, name: &str) -> Result<Vec<T>> {
        let items = self
            .text(name)
            .split([',', ' '])
            .filter(|item| !item.is_empty());
        items
            .map(|item| {
                item.parse()
                    .map_err(|reason| Refusal::invalid(name, reason))
            })
            .collect()
    }

    /// With its indentation, and without the carriage returns that a browser adds.
    pub fn lines(&self, name: &str) -> String {
        self.values
            .get(name)
            .map(|text| text.replace("\r\n", "\n"))
            .unwrap_or_default()
    }

    /// The fields that have `value`, in order.
    pub fn names_with(&self, value: &str) -> Vec<&str> {
        let fields = self.values.iter().filter(|(_, own)| *own == value);
        let mut names = Vec::from_iter(fields.map(|(name, _)| name.as_str()));
        names.sort_unstable();
        names
    }

    pub fn secret(&self, name: &str) -> Option<Secret> {
        self.given(name).map(Secret::new)
    }

    pub fn parse<T: FromStr<Err: Display>>(&self, name: &str) -> Result<T> {
        self.text(name)
            .parse()
            .map_err(|reason| Refusal::invalid(name, reason))
    }

    pub fn failed(self, refusal: Refusal) -> Self {
        Self {
            refusal: Some(refusal),
            ..self
        }
    }

    pub fn status(&self) -> StatusCode {
        self.refusal
            .as_ref()
            .map_or(StatusCode::OK, Refusal::status)
    }

    pub fn is_wrong(&self, name: &str) -> bool {
        self.refusal
            .as_ref()
            .is_some_and(|refusal| refusal.field.as_deref() == Some(name))
    }

    /// Shows the refusal, unless it belongs to one of `fields`, which show their own errors.
    pub fn alert(&self, fields: &[&str]) -> Markup {
        let general = self
            .refusal
            .as_ref()
            .filter(|_| fields.iter().all(|name| !self.is_wrong(name)));
        html! {
            @if let Some(refusal) = general {
                p.notice.bad role="alert" { (sentence(refusal.reason())) }
            }
        }
    }

    pub fn error(&self, name: &str) -> Markup {
        let own = self.refusal.as_ref().filter(|_| self.is_wrong(name));
        html! {
            @if let Some(refusal) = own {
                p.error id={ (name) "-error" } role="alert" { (sentence(refusal.reason())) }
            }
        }
    }

    pub fn input(&self, name: &str, label: &str, hint: &str) -> Markup {
        self.field(name, label, hint, "text", Some(self.text(name)))
    }

    pub fn area(&self, name: &str, label: &str, hint: &str) -> Markup {
        self.field(name, label, hint, "textarea", Some(self.text(name)))
    }

    pub fn code_area(&self, name: &str, label: &str, hint: &str) -> Markup {
        // A browser drops a first line break.
        self.field(
            name,
            label,
            hint,
            "textarea",
            Some(&format!("\n{}", self.lines(name))),
        )
    }

    /// A password field. It is never pre-filled, so a secret is not sent back to the browser.
    pub fn secret_input(&self, name: &str, label: &str, hint: &str) -> Markup {
        self.field(name, label, hint, "password", None)
    }

    /// For a secret of several lines. It is never pre-filled either.
    pub fn secret_area(&self, name: &str, label: &str, hint: &str) -> Markup {
        self.field(name, label, hint, "textarea", None)
    }

    fn field(
        &self,
        name: &str,
        label: &str,
        hint: &str,
        kind: &str,
        value: Option<&str>,
    ) -> Markup {
        let is_wrong = self.is_wrong(name);
        let described_by = if is_wrong {
            format!("{name}-hint {name}-error")
        } else {
            format!("{name}-hint")
        };
        html! {
            div.field {
                label for=(name) { (label) }
                @if kind == "textarea" {
                    textarea id=(name) name=(name) rows="5" autocomplete="off" spellcheck="false"
                        aria-describedby=(described_by)
                        aria-invalid=[is_wrong.then_some("true")]
                        autofocus[is_wrong] { (value.unwrap_or_default()) }
                } @else {
                    input id=(name) name=(name) type=(kind) value=[value]
                        autocomplete="off" spellcheck="false"
                        aria-describedby=(described_by)
                        aria-invalid=[is_wrong.then_some("true")]
                        autofocus[is_wrong];
                }
                (self.error(name))
                p.hint id={ (name) "-hint" } { (hint) }
            }
        }
    }
}
