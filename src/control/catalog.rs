//! The MCP servers that can be installed by name: the built-in ones, and each org's own.

use std::sync::LazyLock;

use serde::{Deserialize, Serialize};
use url::Url;
use utoipa::ToSchema;

use super::store::{End, Filter, Kind, Row};
use super::tool_policy::ToolPolicy;
use super::value::web_url;
use super::{Control, Principal};
use crate::clock::Timestamp;
use crate::policy::Scope;
use crate::refusal::{Code, Refusal, Result};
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

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewTool {
    pub org_id: Slug,
    pub id: Slug,
    pub name: String,
    pub service: Slug,
    #[schema(value_type = String)]
    pub url: Url,
    #[serde(default)]
    pub description: String,
    #[serde(default)]
    pub open: bool,
}

pub fn built_in() -> &'static [Tool] {
    static TOOLS: LazyLock<Vec<Tool>> = LazyLock::new(|| {
        serde_saphyr::from_str(include_str!("catalog.yaml")).expect("the built-in catalog is valid")
    });
    &TOOLS
}

impl Control {
    /// The built-in tools, and those of the caller's org; for root, those of `org` or of every org.
    pub async fn catalog(&self, principal: &Principal, org: Option<Slug>) -> Result<Vec<Tool>> {
        let asked = org.map_or(super::Owner::ROOT, |org| super::Owner::ROOT.child(org));
        let within = principal.narrow(asked)?.org();
        let own = self.store.read().await?.all::<Tool>(Filter::Within(&within)).await?;
        Ok(own.into_iter().map(|row| row.body).chain(built_in().iter().cloned()).collect())
    }

    pub async fn add_tool(&self, principal: &Principal, new: NewTool) -> Result<Tool> {
        let NewTool { org_id, id, name, service, url, description, open } = new;
        for (field, text, most) in [("name", &name, 100), ("description", &description, 500)] {
            if text.chars().count() > most
                || text.contains(char::is_control)
                || (field == "name" && text.trim().is_empty())
            {
                return Err(Refusal::invalid(field, format!("give one line of at most {most} characters")));
            }
        }
        let mut db = self.write_as(principal).await?;
        let owner = db.scope(principal, Scope::Org, &org_id).await?;
        principal.may_change(&owner)?;
        if built_in().iter().any(|tool| tool.id == id) || db.find::<Tool>(&owner, &id).await?.is_some() {
            return Err(Code::AlreadyExists
                .because(format!("The catalog already has `{id}`. Pick another id."))
                .at("id"));
        }
        let row = Row::new(
            owner,
            Tool { id, name, service, url: web_url("url", &url)?, description, open, org_id: Some(org_id) },
        );
        db.put(&row).await?;
        db.commit(&principal.name, "catalog.added", &row.body.id, &row.owner).await?;
        Ok(row.body)
    }

    pub async fn remove_tool(&self, principal: &Principal, org: &Slug, id: &Slug) -> Result<()> {
        let mut db = self.write_as(principal).await?;
        let owner = db.scope(principal, Scope::Org, org).await?;
        principal.may_change(&owner)?;
        let row =
            db.find::<Tool>(&owner, id).await?.ok_or_else(|| Refusal::not_found("tool of this org", id))?;
        if let Some(policy) =
            db.all::<ToolPolicy>(Filter::Within(&owner)).await?.iter().find(|policy| policy.body.tool == *id)
        {
            return Err(Code::NotEmpty
                .because(format!("The {} has a policy for `{id}`. Remove that first.", policy.owner)));
        }
        db.delete(&row).await?;
        Ok(db.commit(&principal.name, "catalog.removed", id, &owner).await?)
    }
}
