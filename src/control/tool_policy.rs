//! ScopedToolInstalls: which tools are available, required or blocked below a scope.

use serde::{Deserialize, Serialize};
use url::Url;
use utoipa::ToSchema;

use super::holdings::Holdings;
use super::install::Installed;
use super::store::{End, Filter, Kind, Page, Paging, Reading, Row};
use super::{Actor, At, Control, Outcome, Owner, Problem};
use crate::clock::Moment;
use crate::policy::{Enforcement, Scope, Slug};

#[derive(Serialize, Deserialize)]
pub struct ToolPolicy {
    pub tool: Slug,
    pub enforcement: Enforcement,
    /// For a block: kept here, so that uninstalling does not lift it.
    #[serde(default)]
    installed_urls: Vec<InstalledUrl>,
}

#[derive(PartialEq, Serialize, Deserialize)]
struct InstalledUrl {
    url: Url,
    /// Set for a workspace's own URL, which must not get a host blocked for the other workspaces.
    workspace_id: Option<Slug>,
}

impl ToolPolicy {
    pub fn installed_urls_in(&self, owner: &Owner) -> impl Iterator<Item = &Url> {
        let holds = |installed: &&InstalledUrl| {
            installed.workspace_id.is_none() || installed.workspace_id == owner.workspace_id
        };
        self.installed_urls.iter().filter(holds).map(|installed| &installed.url)
    }
}

/// Notes, for a block, where the tool's id is installed in its scope.
pub async fn remember_urls(db: &mut Reading, policy: &mut Row<ToolPolicy>) -> anyhow::Result<()> {
    if policy.body.enforcement != Enforcement::Blocked {
        policy.body.installed_urls.clear();
        return Ok(());
    }
    for install in db.all::<Installed>(Filter::Within(&policy.owner)).await? {
        for url in install.body.urls().filter(|_| install.body.tool.id == policy.body.tool) {
            let is_orgs = install.has_orgs_url() && *url == install.body.tool.url;
            let workspace_id = install.owner.workspace_id.clone().filter(|_| !is_orgs);
            let installed = InstalledUrl { url: url.clone(), workspace_id };
            if !policy.body.installed_urls.contains(&installed) {
                policy.body.installed_urls.push(installed);
            }
        }
    }
    Ok(())
}

impl Kind for ToolPolicy {
    const KIND: &'static str = "tool_policy";

    fn end(&self, _: Moment) -> End {
        End::WithOwner
    }

    fn handle(&self) -> Option<String> {
        Some(self.tool.to_string())
    }
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewToolPolicy {
    pub scope: Scope,
    pub scope_id: Slug,
    pub tool: Slug,
    pub enforcement: Enforcement,
}

#[derive(Serialize, ToSchema)]
pub struct ToolPolicyView {
    pub id: String,
    pub scope: Scope,
    pub scope_id: Slug,
    pub tool: Slug,
    pub enforcement: Enforcement,
    pub created_at: Moment,
}

impl From<Row<ToolPolicy>> for ToolPolicyView {
    fn from(Row { id, owner, created_at, body, .. }: Row<ToolPolicy>) -> Self {
        let (scope, scope_id) = owner.scope();
        Self { id, scope, scope_id, tool: body.tool, enforcement: body.enforcement, created_at }
    }
}

impl Control {
    /// Replaces the scope's earlier policy for the tool, so that there is no moment with none.
    pub async fn set_tool_policy(&self, actor: &Actor, new: NewToolPolicy) -> Outcome<ToolPolicyView> {
        let NewToolPolicy { scope, scope_id, tool, enforcement } = new;
        let mut db = self.write_as(actor).await?;
        let owner = db.scope(actor, scope, &scope_id).await?;
        actor.may_change(&owner)?;
        let holdings = Holdings::load(&mut db, &owner).await?;
        holdings.tool(&tool)?;
        let above = holdings.policies.iter().find(|policy| policy.body.tool == tool && policy.owner != owner);
        if let Some(above) = above.filter(|above| enforcement.contradicts(above.body.enforcement)) {
            let detail = format!(
                "The {} has `{tool}` as {}, and a workspace cannot contradict that.",
                above.owner, above.body.enforcement
            );
            return Err(Problem::conflict("policy_conflict", detail).at("enforcement"));
        }
        let earlier = db.find::<ToolPolicy>(&owner, &tool).await?;
        let mut row = earlier
            .unwrap_or_else(|| Row::new(owner, ToolPolicy { tool, enforcement, installed_urls: Vec::new() }));
        row.body.enforcement = enforcement;
        row.voucher = Some(actor.voucher());
        remember_urls(&mut db, &mut row).await?;
        db.put(&row).await?;
        db.commit(&actor.name, &format!("tool.{enforcement}"), &row.body.tool, &row.owner).await?;
        Ok(row.into())
    }

    pub async fn tool_policies(
        &self,
        actor: &Actor,
        at: &At,
        paging: &Paging,
    ) -> Outcome<Page<ToolPolicyView>> {
        let mut db = self.store.read().await?;
        let owner = db.owner(actor, at).await?;
        Ok(db.page::<ToolPolicy>(Filter::At(&owner), paging).await?.map(ToolPolicyView::from))
    }

    pub async fn remove_tool_policy(&self, actor: &Actor, id: &str) -> Outcome<()> {
        let mut db = self.write_as(actor).await?;
        let row: Row<ToolPolicy> = db.changeable(actor, id).await?;
        db.delete(&row).await?;
        Ok(db.commit(&actor.name, "tool.policy_removed", &row.body.tool, &row.owner).await?)
    }
}
