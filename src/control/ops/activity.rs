//! Takes sidecars' reports, and shows each admin the activity within their scope.

mod concerns;

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

pub use self::concerns::{Concern, ToolUse, concerns, tools_in_use};
use super::credentials::CredentialView;
use super::periodic;
use crate::clock::Timestamp;
use crate::control::auth::access::ScopeRef;
use crate::control::auth::principal::Principal;
use crate::control::auth::subscriber::Subscriber;
use crate::control::records::{Agent, StoredCredential};
use crate::control::state::Control;
use crate::control::store::{ACTIVITY_KEPT_FOR, Reporter, Selection};
use crate::policy::{Acting, Sharing};
use crate::protocol::{ActivityBatch, MAX_COUNTS, MAX_REFUSALS};
use crate::refusal::{Code, Result};

const WRITE_INTERVAL: Duration = Duration::from_secs(1);

pub async fn report(
    control: &Control,
    subscriber: &Subscriber,
    mut batch: ActivityBatch,
) -> Result<()> {
    if batch.counts.len() > MAX_COUNTS || batch.refusals.len() > MAX_REFUSALS {
        return Err(Code::TooLarge.because(format!(
            "A batch may have {MAX_COUNTS} counts and {MAX_REFUSALS} refusals."
        )));
    }
    let owner = &subscriber.owner;
    let agent = owner.lineage().agent;
    let _turn = control.store.activity.turn_to_report(&agent).await?;
    let mut db = control.store.read().await?;
    let agent = db.get::<Agent>(&agent).await?;
    let agent = agent
        .filter(|agent| agent.owner == *owner)
        .ok_or_else(|| Code::Unauthorized.because("This agent was deleted."))?;

    batch.counts.retain(|counted| counted.count > 0);
    let ids = batch
        .counts
        .iter()
        .filter_map(|counted| counted.what.credential_id.as_deref());
    let ids = BTreeSet::from_iter(ids.filter(|id| !id.contains('\0')));
    let named = db
        .get_each::<StoredCredential>(&Vec::from_iter(ids))
        .await?;
    drop(db);

    // A sidecar cannot make a credential look used that its agent cannot see.
    let visible = named.into_iter().filter(|row| {
        let is_shared = row.body.sharing != Sharing::Isolated || subscriber.acting != Acting::Agent;
        row.owner == *owner || (is_shared && row.owner.contains(owner))
    });
    let names: HashMap<_, _> = visible.map(|row| (row.id, row.body.name)).collect();
    for traffic in batch.counts.iter_mut().map(|counted| &mut counted.what) {
        match traffic.credential_id.as_ref().and_then(|id| names.get(id)) {
            Some(name) => traffic.credential = Some(name.clone()),
            None => traffic.credential_id = None,
        }
    }
    let reporter = Reporter {
        incarnation: agent.incarnation(),
        created_at: agent.created_at,
        owner: agent.owner,
    };
    control.store.activity.add(&reporter, batch)
}

/// The part of `within` that `principal` may read, for as long as activity is kept.
pub async fn select(
    control: &Control,
    principal: &Principal,
    within: &ScopeRef,
) -> Result<Selection> {
    let mut db = control.store.read().await?;
    let within = db.readable_part(principal, within).await?;
    let oldest = Timestamp::now().before(ACTIVITY_KEPT_FOR);
    Ok(Selection {
        // An earlier scope with the same name belonged to someone else.
        since: db.creation_of(&within).await?.max(oldest),
        within,
        credential_id: None,
        host: None,
    })
}

/// Fills in `last_used_at`. If activity cannot be read it is left out, so that credentials can still
/// be managed.
pub async fn add_last_use(control: &Control, views: &mut [CredentialView]) {
    let ids = Vec::from_iter(views.iter().filter_map(|view| view.id.as_deref()));
    match control.store.activity.last_uses(&ids).await {
        Ok(last) => {
            for view in views {
                view.last_used_at = view.id.as_ref().map(|id| last.get(id).copied());
            }
        }
        Err(error) => tracing::warn!("{error:#}"),
    }
}

pub fn start_writing(control: &Arc<Control>) {
    periodic::start(control, WRITE_INTERVAL, |control| async move {
        control.store.activity.flush().await
    });
}
