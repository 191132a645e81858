//! Search and paging, for a page that has one long list or several.

use std::num::NonZeroU32;

use axum::extract::FromRequestParts;
use http::request::Parts;
use maud::{Markup, html};
use serde::Deserialize;

use super::layout;
use crate::control::http::extract::Query;
use crate::control::store::{Page, Paging};
use crate::refusal::{Refusal, Result};

const ROWS: Option<NonZeroU32> = NonZeroU32::new(25);
/// A shorter list is taken in at a glance.
const ROWS_WITHOUT_SEARCH: usize = 10;

/// The search and the position that the query gives, and the list that they are for.
#[derive(Default)]
pub struct Lists {
    name: Option<String>,
    paging: Paging,
}

pub struct List {
    label: &'static str,
    pub paging: Paging,
}

impl<S: Sync> FromRequestParts<S> for Lists {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
        #[derive(Deserialize)]
        struct Named {
            list: Option<String>,
        }
        let Query(Named { list }) = Query::from_request_parts(parts, state).await?;
        let Query(paging) = Query::from_request_parts(parts, state).await?;
        Ok(Self { name: list, paging })
    }
}

impl Lists {
    pub fn get(&self, label: &'static str) -> List {
        let is_meant = self.name.as_ref().is_none_or(|name| *name == anchor(label));
        let paging = if is_meant {
            self.paging.clone()
        } else {
            Paging::default()
        };
        List {
            label,
            paging: Paging {
                limit: paging.limit.or(ROWS),
                ..paging
            },
        }
    }
}

impl List {
    pub fn table<T>(
        &self,
        columns: &[&str],
        page: &Page<T>,
        empty: &str,
        row: impl Fn(&T) -> Markup,
    ) -> Markup {
        self.frame(
            page,
            empty,
            layout::table(self.label, columns, &page.items, empty, row),
        )
    }

    /// Puts the search above `content`, and the links to other pages below it.
    pub fn frame<T>(&self, page: &Page<T>, empty: &str, content: Markup) -> Markup {
        self.frame_of(
            page.items.len(),
            page.next_cursor.as_deref(),
            empty,
            content,
        )
    }

    /// Not generic, so that its markup is compiled once for all lists.
    fn frame_of(
        &self,
        items: usize,
        next_cursor: Option<&str>,
        empty: &str,
        content: Markup,
    ) -> Markup {
        let name = anchor(self.label);
        let search = self
            .paging
            .q
            .as_deref()
            .filter(|_| self.paging.search().is_some());
        let is_later = self.paging.cursor.is_some();
        let is_long = items > ROWS_WITHOUT_SEARCH || next_cursor.is_some() || is_later;
        let link = |cursor: Option<&str>| {
            let mut query = form_urlencoded::Serializer::new(String::new());
            query.append_pair("list", &name);
            query.extend_pairs(search.map(|text| ("q", text)));
            query.extend_pairs(cursor.map(|cursor| ("cursor", cursor)));
            format!("?{}#{name}", query.finish())
        };
        let empty = if search.is_some() {
            "Nothing matches."
        } else {
            empty
        };
        html! { div.list id=(name) {
            @if is_long || search.is_some() {
                form.row.search role="search" aria-label=(self.label) action={ "#" (name) } {
                    input type="hidden" name="list" value=(name);
                    input name="q" type="search" value=[search]
                        aria-label={ "Search " (self.label.to_lowercase()) };
                    button { "Search" }
                }
            }
            @if items == 0 { p.empty { (empty) } } @else { (content) }
            @if is_later || next_cursor.is_some() {
                p.row {
                    @if is_later { a href=(link(None)) { "First page" } }
                    @if let Some(cursor) = next_cursor { a href=(link(Some(cursor))) { "Next page" } }
                }
            }
        } }
    }
}

fn anchor(label: &str) -> String {
    label.to_lowercase().replace(' ', "-").replace('\'', "")
}
