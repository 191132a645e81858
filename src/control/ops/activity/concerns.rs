//! What an admin should know before revoking a credential or blocking a tool.

use std::collections::BTreeSet;
use std::time::Duration;

use super::select;
use crate::clock::{DAY, Timestamp};
use crate::control::auth::access::ScopeRef;
use crate::control::auth::principal::Principal;
use crate::control::records::{AuthStatus, InstalledTool, ScopeRecords, StoredCredential, Tool};
use crate::control::state::Control;
use crate::control::store::{ACTIVITY_KEPT_FOR, Filter, Row, Selection};
use crate::refusal::Result;
use crate::text::Slug;

const EXPIRY_NOTICE: Duration = DAY.saturating_mul(14);

/// The most urgent comes first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub enum Concern {
    Broken(AuthStatus),
    /// With no way to refresh it.
    Expiring(Timestamp),
    /// Since then, or as far as is known.
    Unused(Option<Timestamp>),
}

pub struct ToolUse {
    pub tool: Tool,
    pub installed_by: Vec<Slug>,
    /// The agents that called its host while activity is kept.
    pub called_by: Vec<Slug>,
}

impl ToolUse {
    pub fn agents(&self) -> Vec<Slug> {
        let all = BTreeSet::from_iter(self.installed_by.iter().chain(&self.called_by));
        all.into_iter().cloned().collect()
    }
}

pub async fn concerns(
    control: &Control,
    selection: &Selection,
) -> Result<Vec<(Row<StoredCredential>, Concern)>> {
    let rows = control
        .store
        .read()
        .await?
        .all::<StoredCredential>(Filter::Within(&selection.within))
        .await?;
    let ids = Vec::from_iter(rows.iter().map(|row| &*row.id));
    let last_uses = control.store.activity.last_uses(&ids).await?;
    let concern = |row: &Row<StoredCredential>| {
        let state = &row.body.state;
        let ends_soon =
            |end: &Timestamp| state.refresh.is_none() && end.remaining() < EXPIRY_NOTICE;
        let last_use = last_uses.get(&row.id).copied();
        let is_idle = last_use.is_none_or(|last| (last + ACTIVITY_KEPT_FOR).has_passed());
        match (state.status(), state.expires_at.filter(ends_soon)) {
            (AuthStatus::Active, None) => is_idle.then_some(Concern::Unused(last_use)),
            (AuthStatus::Active, Some(end)) => Some(Concern::Expiring(end)),
            (status, _) => Some(Concern::Broken(status)),
        }
    };
    let mut all = Vec::from_iter(
        rows.into_iter()
            .filter_map(|row| concern(&row).map(|concern| (row, concern))),
    );
    all.sort_by(|one, other| one.1.cmp(&other.1));
    Ok(all)
}

/// The catalog's tools that some agent in the scope has installed or called.
pub async fn tools_in_use(
    control: &Control,
    principal: &Principal,
    within: &ScopeRef,
    records: &ScopeRecords,
) -> Result<Vec<ToolUse>> {
    let selection = select(control, principal, within).await?;
    let installs = control
        .store
        .read()
        .await?
        .all::<InstalledTool>(Filter::Within(&selection.within))
        .await?;
    let hosts = Vec::from_iter(records.catalog().filter_map(|tool| tool.url.host_str()));
    // Policy must stay manageable when activity is not.
    let callers = control.store.activity.callers(&selection, &hosts).await;
    let callers = callers
        .inspect_err(|error| tracing::warn!("{error:#}"))
        .unwrap_or_default();
    let use_of = |tool: &Tool| {
        let installed = installs
            .iter()
            .filter(|row| row.body.tool.id == tool.id || tool.is_at(&row.body.tool.url));
        let called = callers
            .iter()
            .filter(|(host, _)| tool.url.host_str() == Some(host));
        ToolUse {
            tool: tool.clone(),
            installed_by: installed
                .filter_map(|row| row.owner.agent_id.clone())
                .collect(),
            called_by: called.map(|(_, agent)| agent.clone()).collect(),
        }
    };
    let all = records.catalog().map(use_of);
    Ok(all
        .filter(|used| !used.installed_by.is_empty() || !used.called_by.is_empty())
        .collect())
}
