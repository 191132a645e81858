//! Long lists, a page at a time.

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::text::Slug;

#[derive(Debug, Default, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Paging {
    /// The `next_cursor` of the page before.
    pub cursor: Option<Slug>,
    /// Up to 1000; 100 by default.
    #[param(value_type = Option<u32>, minimum = 1)]
    pub limit: Option<std::num::NonZeroU32>,
}

impl Paging {
    pub fn size(&self) -> usize {
        self.limit
            .map_or(100, |limit| limit.get().min(1000) as usize)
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
