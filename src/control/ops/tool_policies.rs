//! Sets, lists and removes tool policies: whether a tool is available, required or blocked.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::clock::Timestamp;
use crate::control::auth::access::{ScopeRef, write_as};
use crate::control::auth::principal::Principal;
use crate::control::records::{InstalledTool, InstalledUrl, ScopeRecords, ToolPolicy};
use crate::control::state::Control;
use crate::control::store::{Filter, Page, Paging, Reader, Row};
use crate::policy::{Enforcement, Scope};
use crate::refusal::{Code, Result};
use crate::text::Slug;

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
    pub created_at: Timestamp,
}

impl From<Row<ToolPolicy>> for ToolPolicyView {
    fn from(row: Row<ToolPolicy>) -> Self {
        let (scope, scope_id) = row.owner.scope();
        Self {
            id: row.id,
            scope,
            scope_id,
            tool: row.body.tool,
            enforcement: row.body.enforcement,
            created_at: row.created_at,
        }
    }
}

/// Sets a tool's policy. An earlier one is updated in place, so the tool is never left without one.
pub async fn set(
    control: &Control,
    principal: &Principal,
    new: NewToolPolicy,
) -> Result<ToolPolicyView> {
    let NewToolPolicy {
        scope,
        scope_id,
        tool,
        enforcement,
    } = new;
    let mut db = write_as(control, principal).await?;
    let owner = db.scope(principal, scope, &scope_id).await?;
    principal.may_change(&owner)?;
    let records = ScopeRecords::load(&mut db, &owner).await?;
    records.tool(&tool)?;
    let above = records
        .policies
        .iter()
        .find(|policy| policy.body.tool == tool && policy.owner != owner);
    if let Some(above) = above.filter(|above| enforcement.contradicts(above.body.enforcement)) {
        let detail = format!(
            "The {} has `{tool}` as {}, and a workspace cannot contradict that.",
            above.owner, above.body.enforcement
        );
        return Err(Code::PolicyConflict.because(detail).at("enforcement"));
    }
    let earlier = db.find::<ToolPolicy>(&owner, &tool).await?;
    let mut row = earlier.unwrap_or_else(|| {
        Row::new(
            owner,
            ToolPolicy {
                tool,
                enforcement,
                installed_urls: Vec::new(),
            },
        )
    });
    row.body.enforcement = enforcement;
    row.voucher = Some(principal.voucher());
    remember_urls(&mut db, &mut row).await?;
    db.put(&row).await?;
    let action = format!("tool.{enforcement}");
    db.commit(&principal.name, &action, &row.body.tool, &row.owner)
        .await?;
    Ok(row.into())
}

pub async fn list(
    control: &Control,
    principal: &Principal,
    at: &ScopeRef,
    paging: &Paging,
) -> Result<Page<ToolPolicyView>> {
    let mut db = control.store.read().await?;
    let owner = db.owner(principal, at).await?;
    let page = db.page::<ToolPolicy>(Filter::At(&owner), paging).await?;
    Ok(page.map(ToolPolicyView::from))
}

pub async fn remove(control: &Control, principal: &Principal, id: &str) -> Result<()> {
    let mut db = write_as(control, principal).await?;
    let row: Row<ToolPolicy> = db.changeable(principal, id).await?;
    db.delete(&row).await?;
    db.commit(
        &principal.name,
        "tool.policy_removed",
        &row.body.tool,
        &row.owner,
    )
    .await?;
    Ok(())
}

/// Records in a blocking policy every URL that is installed under the tool's id within its scope.
pub async fn remember_urls(db: &mut Reader, policy: &mut Row<ToolPolicy>) -> anyhow::Result<()> {
    if policy.body.enforcement != Enforcement::Blocked {
        policy.body.installed_urls.clear();
        return Ok(());
    }
    let installs = db
        .all::<InstalledTool>(Filter::Within(&policy.owner))
        .await?;
    for install in installs {
        if install.body.tool.id != policy.body.tool {
            continue;
        }
        for url in install.body.urls() {
            let is_orgs = install.has_orgs_url() && *url == install.body.tool.url;
            let workspace_id = install.owner.workspace_id.clone().filter(|_| !is_orgs);
            let installed = InstalledUrl {
                url: url.clone(),
                workspace_id,
            };
            if !policy.body.installed_urls.contains(&installed) {
                policy.body.installed_urls.push(installed);
            }
        }
    }
    Ok(())
}
