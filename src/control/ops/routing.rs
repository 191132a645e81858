//! Stores and shows the routing of an org or a workspace.

use std::time::{Duration, Instant};

use serde::Serialize;
use similar::{Algorithm, ChangeTag, capture_diff_slices_deadline};
use utoipa::ToSchema;

use super::effective::RuleView;
use crate::clock::Timestamp;
use crate::config::{CheckedRouting, Finding, MAX_ROUTING_BYTES, read_routing};
use crate::control::auth::access::write_as;
use crate::control::auth::principal::Principal;
use crate::control::records::{ScopeRouting, StoredCredential};
use crate::control::state::Control;
use crate::control::store::{Filter, Owner, Reader, Row};
use crate::policy::{Destination, Routing, Rule, Scope, Sharing, StoredRouting, Unmatched};
use crate::refusal::{Code, Refusal, Result};
use crate::text::Slug;

/// So that a file of nothing but mistakes gets a reply of a readable size.
const MAX_LISTED_FINDINGS: usize = 50;
/// After this, a line that only moved may be shown as going and coming.
const LONGEST_COMPARISON: Duration = Duration::from_millis(200);

#[derive(Serialize, ToSchema)]
pub struct RoutingView {
    pub scope: Scope,
    pub scope_id: Slug,
    /// As it was applied.
    pub yaml: String,
    pub rules: Vec<RuleView>,
    pub unmatched: Unmatched,
    pub allow: Vec<Destination>,
    /// Null if none was ever applied.
    pub updated_by: Option<String>,
    pub updated_at: Option<Timestamp>,
}

#[derive(Serialize, ToSchema)]
pub struct Applied {
    #[serde(flatten)]
    pub routing: RoutingView,
    /// Whether it was stored, or in a dry run would be.
    pub changed: bool,
    /// A line for each rule or setting that goes (`-`) or comes (`+`).
    pub changes: Vec<String>,
    /// Each as `line:column: warning: text`.
    pub warnings: Vec<String>,
}

pub async fn show(
    control: &Control,
    principal: &Principal,
    scope: Scope,
    id: &Slug,
) -> Result<RoutingView> {
    let mut db = control.store.read().await?;
    let owner = db.scope(principal, scope, id).await?;
    let row = db.routing_at(&owner).await?;
    drop(db);
    Ok(view(control, &owner, row).await?)
}

/// Replaces the scope's routing with that in `yaml`.
pub async fn apply(
    control: &Control,
    principal: &Principal,
    (scope, id): (Scope, &Slug),
    yaml: String,
    is_dry_run: bool,
) -> Result<Applied> {
    // It is checked before the write begins, since parsing can take a while.
    let mut db = control.store.read().await?;
    let owner = db.scope(principal, scope, id).await?;
    principal.may_change(&owner)?;
    let names = db.credential_names(&owner).await?;
    let earlier = db.routing_at(&owner).await?;
    drop(db);
    let stored = StoredRouting {
        scope,
        scope_id: id.clone(),
        yaml,
        author: principal.voucher().author(),
    };
    let changed = earlier
        .as_ref()
        .is_none_or(|row| row.body.yaml != stored.yaml || row.stored().author != stored.author);
    let (yaml, replaced) = (stored.yaml.clone(), earlier.as_ref().map(Row::stored));
    let checking = move || {
        let checked = check(&stored, &names)?;
        let changes = match changed {
            true => differences(&read(replaced).statements, &checked.statements),
            false => Vec::new(),
        };
        Result::<_>::Ok((checked, changes))
    };
    let (checked, changes) = control.admin_jobs.run(&owner, checking).await??;

    let mut row = Row::new(owner.clone(), record(yaml, &checked.routing, principal));
    row.voucher = Some(principal.voucher());
    let in_force = earlier.as_ref().filter(|_| !changed).unwrap_or(&row);
    let routing = view_of(&owner, Some(in_force), &checked.routing);
    if changed && !is_dry_run {
        let mut db = write_as(control, principal).await?;
        db.require_owner(&owner).await?;
        db.put_by_handle(row).await?;
        db.commit(
            &principal.name,
            "routing.applied",
            &summary(&routing),
            &owner,
        )
        .await?;
    }
    Ok(Applied {
        routing,
        changed,
        changes,
        warnings: checked.warnings.iter().map(ToString::to_string).collect(),
    })
}

fn check(stored: &StoredRouting, names: &[Slug]) -> Result<CheckedRouting> {
    if stored.yaml.len() > MAX_ROUTING_BYTES {
        return Err(Code::TooLarge
            .because("Stored routing may be 256 KiB at most. Use wildcards, or split it among workspaces.")
            .at("body"));
    }
    if stored.yaml.contains('\0') {
        return Err(Refusal::invalid("body", "this is not YAML text"));
    }
    let names = names.iter().map(|name| &**name).collect();
    read_routing(stored, Some(names)).map_err(|findings| {
        let lines = findings
            .iter()
            .take(MAX_LISTED_FINDINGS)
            .map(Finding::to_string);
        Code::BadRequest
            .because(Vec::from_iter(lines).join("\n"))
            .at("body")
    })
}

fn record(yaml: String, routing: &Routing, principal: &Principal) -> ScopeRouting {
    let destinations = |is_wanted: fn(&Rule) -> bool| {
        let wanted = routing.rules.iter().filter(|rule| is_wanted(rule));
        wanted.map(|rule| rule.destination.clone()).collect()
    };
    ScopeRouting {
        yaml,
        updated_by: principal.name.clone(),
        updated_at: Timestamp::now(),
        references: routing
            .rules
            .iter()
            .flat_map(|rule| rule.references())
            .cloned()
            .collect(),
        destinations: destinations(|_| true),
        with_call_policy: destinations(|rule| rule.calls.is_some()),
        is_closed: routing.unmatched != Unmatched::Allow,
    }
}

fn read(stored: Option<StoredRouting>) -> CheckedRouting {
    let checked = stored.and_then(|stored| read_routing(&stored, None).ok());
    checked.unwrap_or_default()
}

pub async fn view(
    control: &Control,
    owner: &Owner,
    row: Option<Row<ScopeRouting>>,
) -> anyhow::Result<RoutingView> {
    let stored = row.as_ref().map(Row::stored);
    let checked = control.admin_jobs.run(owner, || read(stored)).await?;
    Ok(view_of(owner, row.as_ref(), &checked.routing))
}

/// `routing` is what the row's YAML says.
fn view_of(owner: &Owner, row: Option<&Row<ScopeRouting>>, routing: &Routing) -> RoutingView {
    let (scope, scope_id) = owner.scope();
    RoutingView {
        scope,
        scope_id,
        yaml: row.map_or("{}\n", |row| &row.body.yaml).to_owned(),
        rules: routing
            .rules
            .iter()
            .map(|rule| RuleView::from(&**rule))
            .collect(),
        unmatched: routing.unmatched,
        allow: routing.allow.destinations().cloned().collect(),
        updated_by: row.map(|row| row.body.updated_by.clone()),
        updated_at: row.map(|row| row.body.updated_at),
    }
}

fn summary(routing: &RoutingView) -> String {
    let count = routing.rules.len();
    let plural = if count == 1 { "" } else { "s" };
    format!("{count} rule{plural}, unmatched: {}", routing.unmatched)
}

fn differences(before: &[String], after: &[String]) -> Vec<String> {
    let deadline = Some(Instant::now() + LONGEST_COMPARISON);
    let steps = capture_diff_slices_deadline(Algorithm::Patience, before, after, deadline);
    let changes = steps
        .iter()
        .flat_map(|step| step.iter_changes(before, after));
    let changed = changes.filter(|change| change.tag() != ChangeTag::Equal);
    changed
        .map(|change| format!("{} {}", change.tag(), change.value()))
        .collect()
}

impl Reader {
    pub async fn routing_at(&mut self, owner: &Owner) -> anyhow::Result<Option<Row<ScopeRouting>>> {
        self.find(owner, ScopeRouting::HANDLE).await
    }

    /// The names of the credentials that an agent within `owner` could see.
    async fn credential_names(&mut self, owner: &Owner) -> anyhow::Result<Vec<Slug>> {
        let mut all: Vec<StoredCredential> = self.bodies(Filter::Within(owner)).await?;
        if owner.workspace_id.is_some() {
            let of_org: Vec<StoredCredential> = self.bodies(Filter::At(&owner.org())).await?;
            all.extend(
                of_org
                    .into_iter()
                    .filter(|one| one.sharing != Sharing::Isolated),
            );
        }
        Ok(all.into_iter().map(|one| one.name).collect())
    }
}
