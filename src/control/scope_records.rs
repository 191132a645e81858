//! Everything that an owner and the scopes above it hold, read at one moment.

use std::collections::BTreeMap;

use url::Url;

use super::Owner;
use super::catalog::{self, Tool};
use super::credentials::StoredCredential;
use super::delegation::{ApprovalRequest, UserConnection};
use super::flow::Flow;
use super::install::InstalledTool;
use super::scopes::Agent;
use super::store::{Kind, Reader, Row, Rows};
use super::tool_policy::ToolPolicy;
use crate::policy::{Acting, Block, Cascade, Destination, Enforcement, Origin, Service, Value};
use crate::refusal::{Refusal, Result};
use crate::text::Slug;

pub struct ScopeRecords {
    pub owner: Owner,
    pub credentials: Vec<Row<StoredCredential>>,
    pub policies: Vec<Row<ToolPolicy>>,
    pub installed: Vec<Row<InstalledTool>>,
    own_tools: Vec<Row<Tool>>,
    /// For the kinds that few callers need.
    pub rows: Rows,
}

impl ScopeRecords {
    pub async fn load(db: &mut Reader, owner: &Owner) -> anyhow::Result<Self> {
        let rows =
            db.along(&owner.lineage(), &[Flow::KIND, ApprovalRequest::KIND, UserConnection::KIND]).await?;
        Ok(Self {
            owner: owner.clone(),
            credentials: rows.of()?,
            policies: rows.of()?,
            installed: rows.of()?,
            own_tools: rows.of()?,
            rows,
        })
    }

    /// What tells the agent from any other of its name. None if there is no such agent.
    pub fn incarnation(&self) -> anyhow::Result<Option<String>> {
        Ok(self.rows.of::<Agent>()?.first().map(Row::incarnation))
    }

    /// The org's own tools first, so that a later built-in one cannot take an id over.
    pub fn catalog(&self) -> impl Iterator<Item = &Tool> {
        self.own_tools.iter().map(|row| &row.body).chain(catalog::built_in())
    }

    pub fn tool(&self, id: &Slug) -> Result<&Tool> {
        let mut known = self.catalog().chain(self.installed.iter().map(|row| &row.body.tool));
        known.find(|tool| tool.id == *id).ok_or_else(|| Refusal::not_found("tool", id).at("tool"))
    }

    pub fn default_destinations(&self, service: &Slug) -> Vec<Destination> {
        let mut all: Vec<_> =
            Service::named(service).into_iter().flat_map(Service::destinations).cloned().collect();
        for origin in self
            .catalog()
            .filter(|tool| tool.service == *service)
            .filter_map(|tool| Origin::of(&tool.url).ok())
        {
            let destination = Destination::from(origin);
            if all.iter().all(|known| !known.overlaps(&destination)) {
                all.push(destination);
            }
        }
        all
    }

    /// The policy that holds for each tool: the strongest, and the org's among equals.
    pub fn tool_policy(&self) -> BTreeMap<&Slug, &Row<ToolPolicy>> {
        let mut ranked: Vec<_> = self.policies.iter().collect();
        ranked.sort_by_key(|policy| (policy.body.enforcement, policy.owner.workspace_id.is_none()));
        ranked.into_iter().map(|policy| (&policy.body.tool, policy)).collect()
    }

    pub fn tools_that_are(&self, enforcement: Enforcement) -> impl Iterator<Item = (&Tool, &Owner)> {
        let policies =
            self.tool_policy().into_values().filter(move |policy| policy.body.enforcement == enforcement);
        policies.filter_map(|policy| Some((self.tool(&policy.body.tool).ok()?, &policy.owner)))
    }

    /// A block covers the catalog's URL, and every URL that was installed under the id. The org's come first.
    pub fn blocks(&self) -> Vec<Block> {
        let mut policies: Vec<_> =
            self.policies.iter().filter(|policy| policy.body.enforcement == Enforcement::Blocked).collect();
        policies.sort_by_key(|policy| policy.owner.workspace_id.is_some());
        let mut blocks: Vec<Block> = Vec::new();
        for policy in policies {
            let id = &policy.body.tool;
            let known = self.catalog().chain(self.installed.iter().map(|row| &row.body.tool));
            let urls = known.filter(|tool| tool.id == *id).map(|tool| &tool.url);
            for url in urls.chain(policy.body.installed_urls_in(&self.owner)) {
                if !blocks.iter().any(|block| block.tool == *id && block.url == *url) {
                    blocks.push(Block { tool: id.clone(), scope: policy.owner.scope().0, url: url.clone() });
                }
            }
        }
        blocks
    }

    /// Goes by the URL, so that another name for a blocked server is blocked too.
    pub fn block_on(&self, url: &Url) -> Option<Block> {
        self.blocks().into_iter().find(|block| block.covers(url))
    }

    /// The cascade with every value withheld.
    pub fn cascade(&self, acting: Acting) -> Cascade {
        let in_use = self.credentials.iter().filter(|row| self.displaced_tool_of(row).is_none());
        let credentials = in_use.map(|row| row.credential(Value::withheld()));
        Cascade::resolve(credentials, &self.owner.lineage(), acting)
    }

    pub fn credential(&self, id: Option<&str>) -> Option<&Row<StoredCredential>> {
        self.credentials.iter().find(|row| Some(&*row.id) == id)
    }
}
