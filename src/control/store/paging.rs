//! Long lists, a page at a time.

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::text::Slug;

#[derive(Debug, Clone, Default, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Paging {
    /// The `next_cursor` of the page before.
    pub cursor: Option<Slug>,
    /// Up to 1000; 100 by default.
    #[param(value_type = Option<u32>, minimum = 1)]
    pub limit: Option<std::num::NonZeroU32>,
    /// Only the items that have this text in a name, in any case.
    pub q: Option<String>,
}

impl Paging {
    /// The first page, as long as a page can be.
    pub fn largest() -> Self {
        Self {
            limit: Some(std::num::NonZeroU32::MAX),
            ..Self::default()
        }
    }

    pub fn size(&self) -> usize {
        self.limit
            .map_or(100, |limit| limit.get().min(1000) as usize)
    }

    /// For a list whose cursor is a position.
    pub fn offset(&self) -> usize {
        let offset = self
            .cursor
            .as_deref()
            .and_then(|cursor| cursor.parse::<u32>().ok());
        offset.unwrap_or_default() as usize
    }

    pub fn search(&self) -> Option<String> {
        let text = self
            .q
            .as_deref()
            .map(str::trim)
            .filter(|text| !text.is_empty());
        text.map(|text| text.replace('\0', " "))
    }

    pub fn finds(&self, words: impl FnOnce() -> String) -> bool {
        self.search()
            .is_none_or(|text| words().to_lowercase().contains(&text.to_lowercase()))
    }

    /// The search as a pattern for `LIKE LOWER(…) ESCAPE '!'`. The database lowers both sides, since
    /// SQLite lowers only ASCII.
    pub(super) fn like_pattern(&self) -> Option<String> {
        let escaped = self
            .search()?
            .replace('!', "!!")
            .replace('%', "!%")
            .replace('_', "!_");
        Some(format!("%{escaped}%"))
    }
}

#[derive(Debug, Serialize, ToSchema)]
pub struct Page<T> {
    pub items: Vec<T>,
    pub next_cursor: Option<String>,
}

impl<T> Page<T> {
    /// `found` was read with a limit of one more than the page holds.
    pub fn cut(mut found: Vec<T>, paging: &Paging, cursor: impl Fn(&T) -> String) -> Self {
        let has_more = found.len() > paging.size();
        found.truncate(paging.size());
        Self {
            next_cursor: found.last().filter(|_| has_more).map(cursor),
            items: found,
        }
    }

    /// Likewise, where `found` starts at [`Paging::offset`].
    pub fn cut_by_offset(found: Vec<T>, paging: &Paging) -> Self {
        Self::cut(found, paging, |_| {
            (paging.offset() + paging.size()).to_string()
        })
    }

    /// Searches and pages a list that is in memory.
    pub fn of(
        all: impl IntoIterator<Item = T>,
        paging: &Paging,
        words: impl Fn(&T) -> String,
    ) -> Self {
        let found = all.into_iter().filter(|item| paging.finds(|| words(item)));
        Self::cut_by_offset(
            found
                .skip(paging.offset())
                .take(paging.size() + 1)
                .collect(),
            paging,
        )
    }

    /// Whether this page, which `paging` asked for, has every item of its list.
    pub fn is_whole(&self, paging: &Paging) -> bool {
        paging.search().is_none() && paging.cursor.is_none() && self.next_cursor.is_none()
    }

    pub fn map<U>(self, convert: impl FnMut(T) -> U) -> Page<U> {
        Page {
            items: self.items.into_iter().map(convert).collect(),
            next_cursor: self.next_cursor,
        }
    }
}

impl<T> From<Vec<T>> for Page<T> {
    fn from(items: Vec<T>) -> Self {
        Self {
            items,
            next_cursor: None,
        }
    }
}
