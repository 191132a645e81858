//! The catalog of MCP servers: the built-in ones, and each org's own.

use std::sync::LazyLock;

use serde::{Deserialize, Serialize};
use url::Url;
use utoipa::ToSchema;

use crate::clock::Timestamp;
use crate::control::store::{End, Kind};
use crate::policy::Origin;
use crate::refusal::{Refusal, Result};
use crate::text::Slug;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Tool {
    pub id: Slug,
    pub name: String,
    /// The service whose credential it uses.
    pub service: Slug,
    #[schema(value_type = String)]
    pub url: Url,
    #[serde(default)]
    pub description: String,
    /// Whether the server needs no credential.
    #[serde(default)]
    pub open: bool,
    /// The org whose own tool this is.
    pub org_id: Option<Slug>,
}

/// A built-in tool. What it has beyond [`Tool`] is not copied into installs, so a later release can
/// change it.
#[derive(Deserialize)]
pub struct Listing {
    #[serde(flatten)]
    tool: Tool,
    /// What a sign-in asks for, where the server lists more than is needed.
    #[serde(default)]
    pub scopes: Option<Vec<String>>,
    /// Where an earlier release had it. Agents may still call it there.
    #[serde(default)]
    former_urls: Vec<Url>,
    /// What the user name is, if some of its keys go with one.
    pub username: Option<String>,
}

static LISTINGS: LazyLock<Vec<Listing>> = LazyLock::new(|| {
    serde_saphyr::from_str(include_str!("catalog.yaml")).expect("the built-in catalog is valid")
});

impl Tool {
    /// Its URL, and then a built-in tool's former ones.
    pub fn urls(&self) -> impl Iterator<Item = &Url> {
        let former = self.listing().map(|listing| &listing.former_urls);
        let former = former.into_iter().flatten().filter(|url| **url != self.url);
        std::iter::once(&self.url).chain(former)
    }

    pub fn origin(&self) -> Result<Origin> {
        Origin::of(&self.url).map_err(|reason| Refusal::invalid("url", reason))
    }

    pub fn is_at(&self, url: &Url) -> bool {
        self.urls().any(|own| is_same(own, url))
    }

    pub fn listing(&self) -> Option<&'static Listing> {
        LISTINGS.iter().find(|listing| {
            let mut urls = std::iter::once(&listing.tool.url).chain(&listing.former_urls);
            self.org_id.is_none() && listing.tool.id == self.id && urls.any(|url| *url == self.url)
        })
    }

    /// Whether it is a copy of a built-in tool that the catalog now has at another URL.
    pub fn has_moved(&self) -> bool {
        self.listing()
            .is_some_and(|listing| listing.tool.url != self.url)
    }

    /// A built-in tool's copy in an install follows the catalog to a new URL, unless another tool
    /// has `taken` that.
    pub fn follow_catalog(&mut self, taken: &[Url]) {
        if let Some(listing) = self.listing()
            && listing.tool.service == self.service
            && !taken.iter().any(|url| is_same(url, &listing.tool.url))
        {
            self.url = listing.tool.url.clone();
        }
    }
}

fn is_same(one: &Url, other: &Url) -> bool {
    one.as_str().trim_end_matches('/') == other.as_str().trim_end_matches('/')
}

impl Kind for Tool {
    const KIND: &'static str = "catalog_tool";

    fn end(&self, _: Timestamp) -> End {
        End::WithOwner
    }

    fn handle(&self) -> Option<String> {
        Some(self.id.to_string())
    }
}

pub fn built_in<'a>() -> impl Iterator<Item = &'a Tool> {
    LISTINGS.iter().map(|listing| &listing.tool)
}
