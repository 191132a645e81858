//! The catalog of MCP servers: the built-in ones, and each org's own.

use std::sync::LazyLock;

use serde::{Deserialize, Serialize};
use url::Url;
use utoipa::ToSchema;

use crate::clock::Timestamp;
use crate::control::store::{End, Kind};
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

impl Tool {
    pub fn is_at(&self, url: &Url) -> bool {
        self.url.as_str().trim_end_matches('/') == url.as_str().trim_end_matches('/')
    }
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

pub fn built_in() -> &'static [Tool] {
    static TOOLS: LazyLock<Vec<Tool>> = LazyLock::new(|| {
        serde_saphyr::from_str(include_str!("catalog.yaml")).expect("the built-in catalog is valid")
    });
    &TOOLS
}
