//! The markup that all pages share.
//!
//! Templates escape everything, so names and remote metadata cannot inject HTML.

use std::fmt::Display;

use maud::{DOCTYPE, Markup, html};

use super::visitor::Visitor;
use crate::clock::Timestamp;
use crate::control::records::AuthStatus;
use crate::policy::Verdict;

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
    table_of(label, columns, items.iter().map(row).collect(), empty)
}

/// Not generic, so that its markup is compiled once for all tables.
fn table_of(label: &str, columns: &[&str], rows: Vec<Markup>, empty: &str) -> Markup {
    html! {
        @if rows.is_empty() {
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
                        @for row in rows { tr { (row) } }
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

pub fn verdict(decision: Verdict) -> Markup {
    let tone = match decision {
        Verdict::Refused => "bad",
        Verdict::Injected => "good",
        _ => "plain",
    };
    badge(tone, decision)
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

pub fn count(number: impl Display, noun: &str) -> String {
    let number = number.to_string();
    format!("{number} {noun}{}", if number == "1" { "" } else { "s" })
}
