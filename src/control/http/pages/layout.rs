//! The markup and form handling that all pages share.
//!
//! Templates escape everything, so names and remote metadata cannot inject HTML.

use std::collections::HashMap;
use std::fmt::Display;
use std::str::FromStr;

use http::StatusCode;
use maud::{DOCTYPE, Markup, html};

use super::visitor::Visitor;
use crate::clock::Timestamp;
use crate::control::records::AuthStatus;
use crate::refusal::{Refusal, Result};
use crate::secret::Secret;

pub fn document(title: &str, visitor: Option<&Visitor>, main: Markup) -> Markup {
    html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (title) " · credlane" }
                link rel="icon" href="/ui/icon.svg";
                link rel="stylesheet" href="/ui/style.css";
                script type="module" src="/ui/script.js" {}
            }
            body {
                a.skip href="#main" { "Skip to the content" }
                header.top {
                    a.brand href=(visitor.map_or("/ui".to_owned(), Visitor::home)) {
                        img src="/ui/icon.svg" alt="" width="22" height="22";
                        "credlane"
                    }
                    @if let Some(visitor) = visitor {
                        form.inline method="post" action={ (visitor.home()) "/sign-out" } {
                            (visitor.csrf())
                            span.muted {
                                span.who { (visitor.principal.name) " · " }
                                (words(visitor.principal.role))
                            }
                            button { "Sign out" }
                        }
                    }
                }
                main #main { (main) }
            }
        }
    }
}

/// A page with a single message or question. It needs no session.
pub fn card(title: &str, body: Markup) -> Markup {
    document(
        title,
        None,
        html! { section.panel.narrow { h1 { (title) } (body) } },
    )
}

/// A table that scrolls sideways on a narrow screen. With no items, shows the `empty` hint instead.
pub fn table<T>(
    label: &str,
    columns: &[&str],
    items: &[T],
    empty: &str,
    row: impl Fn(&T) -> Markup,
) -> Markup {
    html! {
        @if items.is_empty() {
            p.empty { (empty) }
        } @else {
            div.scroll tabindex="0" role="group" aria-label=(label) {
                table {
                    thead {
                        tr {
                            @for column in columns {
                                th scope="col" {
                                    @if column.is_empty() {
                                        span.unseen { "Actions" }
                                    } @else {
                                        (column)
                                    }
                                }
                            }
                        }
                    }
                    tbody {
                        @for item in items { tr { (row(item)) } }
                    }
                }
            }
        }
    }
}

pub fn badge(tone: &str, text: impl Display) -> Markup {
    html! { span class={ "badge " (tone) } { (words(text)) } }
}

pub fn status(status: AuthStatus) -> Markup {
    let tone = if status == AuthStatus::Active {
        "good"
    } else {
        "bad"
    };
    badge(tone, status)
}

pub fn time(timestamp: Timestamp) -> Markup {
    let text = timestamp.to_string();
    html! { time datetime=(text) { (text[..19].replace('T', " ")) " UTC" } }
}

pub fn words(keyword: impl Display) -> String {
    keyword.to_string().replace(['_', '.'], " ")
}

pub fn sentence(text: &str) -> String {
    let mut letters = text.trim_end_matches('.').chars();
    letters
        .next()
        .into_iter()
        .flat_map(char::to_uppercase)
        .chain(letters)
        .chain(['.'])
        .filter(|letter| *letter != '`')
        .collect()
}

pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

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

    /// The fields that have `value`, in order.
    pub fn names_with(&self, value: &str) -> Vec<&str> {
        let fields = self.values.iter().filter(|(_, own)| *own == value);
        let mut names = Vec::from_iter(fields.map(|(name, _)| name.as_str()));
        names.sort_unstable();
        names
    }

    pub fn secret(&self, name: &str) -> Option<Secret> {
        Some(self.text(name))
            .filter(|text| !text.is_empty())
            .map(Secret::new)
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
