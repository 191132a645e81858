//! Sets, lists and removes tool policies: whether a tool is available, required or blocked, and
//! what may be called on it.

use std::collections::HashMap;

use serde::{Deserialize, Deserializer, Serialize};
use utoipa::ToSchema;

use crate::clock::Timestamp;
use crate::control::auth::access::{ScopeRef, write_as};
use crate::control::auth::principal::Principal;
use crate::control::records::{InstalledTool, InstalledUrl, Tool, ToolPolicy, built_in};
use crate::control::state::Control;
use crate::control::store::{Filter, Page, Paging, Reader, Row, Transaction};
use crate::policy::{CallLists, Enforcement, RateLimit, Scope};
use crate::refusal::{Code, Refusal, Result};
use crate::text::Slug;

/// How much of one workspace's URLs a policy remembers. They count against the quota of the policy's
/// owner, who must always be able to block the tool. An install under its id is covered regardless.
const MAX_URL_BYTES: usize = 4096;

/// A field that is left out stays as it is, and null removes it.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewToolPolicy {
    pub scope: Scope,
    pub scope_id: Slug,
    pub tool: Slug,
    /// Required, unless `calls` or `rate_limit` is given.
    pub enforcement: Option<Enforcement>,
    #[serde(default, deserialize_with = "given")]
    pub calls: Option<Option<CallLists>>,
    #[serde(default, deserialize_with = "given")]
    pub rate_limit: Option<Option<RateLimit>>,
}

fn given<'de, D: Deserializer<'de>, T: Deserialize<'de>>(from: D) -> Result<Option<T>, D::Error> {
    T::deserialize(from).map(Some)
}

#[derive(Serialize, ToSchema)]
pub struct ToolPolicyView {
    pub id: String,
    pub scope: Scope,
    pub scope_id: Slug,
    pub tool: Slug,
    pub enforcement: Enforcement,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub calls: Option<CallLists>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rate_limit: Option<RateLimit>,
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
            calls: row.body.calls,
            rate_limit: row.body.rate_limit,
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
        calls,
        rate_limit,
    } = new;
    let sets_calls = calls.is_some() || rate_limit.is_some();
    if enforcement.is_none() && !sets_calls {
        return Err(Refusal::invalid(
            "enforcement",
            "give this, `calls` or `rate_limit`",
        ));
    }
    if let Some(Some(lists)) = &calls {
        lists
            .check()
            .map_err(|reason| Refusal::invalid("calls", reason))?;
    }
    let mut db = write_as(control, principal).await?;
    let owner = db.scope(principal, scope, &scope_id).await?;
    principal.may_change(&owner)?;
    let org = owner.org();
    let is_built_in = built_in().any(|listed| listed.id == tool);
    if !is_built_in && db.find::<Tool>(&org, &tool).await?.is_none() {
        let detail = format!(
            "The catalog has no tool `{tool}`. An org's admin can add it with `credlane tool add`."
        );
        return Err(Code::NotFound.because(detail).at("tool"));
    }
    let above = db.find::<ToolPolicy>(&org, &tool).await?;
    let above = above.filter(|policy| policy.owner != owner);
    // With call policy, `available` only says that the scope adds nothing else.
    let stated = enforcement.filter(|stated| !sets_calls || *stated != Enforcement::Available);
    if let Some(above) = above
        && stated.is_some_and(|stated| stated.contradicts(above.body.enforcement))
    {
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
                enforcement: Enforcement::Available,
                is_only_for_calls: true,
                calls: None,
                rate_limit: None,
                installed_urls: Vec::new(),
            },
        )
    });
    row.body.enforcement = enforcement.unwrap_or(row.body.enforcement);
    row.body.is_only_for_calls &= enforcement.is_none();
    row.body.calls = calls.unwrap_or(row.body.calls.take());
    row.body.rate_limit = rate_limit.unwrap_or(row.body.rate_limit);
    row.voucher = Some(principal.voucher());
    remember_urls(&mut db, &mut row).await?;
    put_unless_empty(&mut db, &row).await?;
    let action = match (enforcement, sets_calls) {
        (Some(enforcement), false) => format!("tool.{enforcement}"),
        (Some(enforcement), true) => format!("tool.{enforcement}_with_calls"),
        (None, _) => "tool.calls_set".to_owned(),
    };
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

/// Removes a policy's enforcement, and keeps its call policy.
pub async fn remove_enforcement(control: &Control, principal: &Principal, id: &str) -> Result<()> {
    let mut db = write_as(control, principal).await?;
    let mut row: Row<ToolPolicy> = db.changeable(principal, id).await?;
    row.body.enforcement = Enforcement::Available;
    row.body.is_only_for_calls = true;
    put_unless_empty(&mut db, &row).await?;
    db.commit(
        &principal.name,
        "tool.policy_removed",
        &row.body.tool,
        &row.owner,
    )
    .await?;
    Ok(())
}

async fn put_unless_empty(
    db: &mut Transaction<'_>,
    policy: &Row<ToolPolicy>,
) -> anyhow::Result<()> {
    match policy.body.is_only_for_calls && !policy.body.limits_calls() {
        true => db.delete(policy).await,
        false => db.put(policy).await,
    }
}

/// Records in a block or a call policy every URL that is installed under the tool's id within its scope.
pub async fn remember_urls(db: &mut Reader, policy: &mut Row<ToolPolicy>) -> anyhow::Result<()> {
    if policy.body.enforcement != Enforcement::Blocked && !policy.body.limits_calls() {
        policy.body.installed_urls.clear();
        return Ok(());
    }
    let installs = db
        .all::<InstalledTool>(Filter::Within(&policy.owner))
        .await?;
    let mut bytes_by_workspace = HashMap::new();
    for known in &policy.body.installed_urls {
        *bytes_by_workspace
            .entry(known.workspace_id.clone())
            .or_insert(0) += known.url.as_str().len();
    }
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
            let used = bytes_by_workspace
                .entry(installed.workspace_id.clone())
                .or_insert(0);
            let has_room = is_orgs || *used < MAX_URL_BYTES;
            if has_room && !policy.body.installed_urls.contains(&installed) {
                *used += url.as_str().len();
                policy.body.installed_urls.push(installed);
            }
        }
    }
    Ok(())
}
