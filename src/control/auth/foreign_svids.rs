//! SVIDs from the authority in `--spiffe-bundle`: its keys, and the agent that an ID stands for.
//!
//! A key that the bundle had and no longer has is withdrawn, which ends what it signed. A key that
//! it never had may be one that it has yet to get, which is an outage and revokes nothing.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use crate::control::records::{Agent, AgentAlias, BundleHistory, DeletedAgent};
use crate::control::state::Control;
use crate::control::store::{Kind, Owner, Reader, Row};
use crate::oauth::jwt::{self, Claims};
use crate::oauth::{BundleKeys, SpiffeBundle};
use crate::refusal::{Code, Refusal, Result};
use crate::secret::Secret;

/// The `field` of the refusal for a key that a readable bundle has never had.
pub const UNKNOWN_KEY_FIELD: &str = "kid";
const POLL: Duration = Duration::from_secs(1);
/// A sidecar waits ten seconds for its feed.
const REFRESH_WAIT: Duration = Duration::from_secs(3);

/// Keeps the bundle current, so that a withdrawn key ends the feeds that are open.
pub fn follow_bundle(control: &Arc<Control>) {
    if control.spiffe_bundle.is_some() {
        tokio::spawn(keep_following(Arc::downgrade(control)));
    }
}

async fn keep_following(control: Weak<Control>) {
    while let Some(control) = control
        .upgrade()
        .filter(|control| !control.stopping.is_cancelled())
    {
        if let Some(bundle) = &control.spiffe_bundle
            && let Ok(fetcher) = control.fetcher(bundle.source.url())
        {
            bundle.refresh(&fetcher, false).await;
            keep_history(&control, bundle).await;
        }
        drop(control);
        tokio::time::sleep(POLL).await;
    }
}

async fn keep_history(control: &Control, bundle: &SpiffeBundle) {
    let keys = bundle.current();
    // A failure is the database's, which is logged elsewhere. The next call tries again.
    if keys.version != bundle.recorded_version.load(Relaxed) && record(control, &keys).await.is_ok()
    {
        bundle.recorded_version.store(keys.version, Relaxed);
    }
}

async fn record(control: &Control, keys: &BundleKeys) -> anyhow::Result<()> {
    if !history(&mut control.store.read().await?)
        .await?
        .add(keys.ids())
    {
        return Ok(());
    }
    let mut db = control.store.write().await?;
    let mut history = history(&mut db).await?;
    history.add(keys.ids());
    db.put(&Row::with_id(BundleHistory::KIND, Owner::ROOT, history))
        .await?;
    db.commit_unlogged().await
}

async fn history(db: &mut Reader) -> anyhow::Result<BundleHistory> {
    let row = db.get::<BundleHistory>(BundleHistory::KIND).await?;
    Ok(row.map(|row| row.body).unwrap_or_default())
}

/// The keys to verify `svid` with. If they may be out of date, the refusal is one that makes a
/// sidecar wait, and keep what it holds.
pub async fn keys_for(
    control: &Control,
    bundle: &Arc<SpiffeBundle>,
    svid: &Secret,
) -> Result<Arc<BundleKeys>> {
    let key_id = jwt::key_id(svid);
    let suffice =
        |keys: &BundleKeys| keys.is_available && key_id.as_ref().is_none_or(|id| keys.has(id));
    let is_urgent = !suffice(&bundle.current());
    // A file is cheap to check, so a key that was just withdrawn from it is never accepted.
    if is_urgent || bundle.source.url().is_none() {
        let fetcher = control.fetcher(bundle.source.url())?;
        let bundle = bundle.clone();
        let refresh = tokio::spawn(async move { bundle.refresh(&fetcher, is_urgent).await });
        let _ = tokio::time::timeout(REFRESH_WAIT, refresh).await;
    }
    let keys = bundle.current();
    if suffice(&keys) {
        // Before a key is relied on, so that no restart can forget that it was there.
        keep_history(control, bundle).await;
        return Ok(keys);
    }
    let unchecked = |cause: &str| {
        Code::NotReady.because(format!(
            "The SVID cannot be checked: the control plane's SPIFFE bundle {cause}. Try again, or \
             have an operator check --spiffe-bundle."
        ))
    };
    let Some(id) = key_id.filter(|_| keys.is_available) else {
        return Err(unchecked("cannot be read"));
    };
    let history = history(&mut control.store.read().await?).await?;
    if keys.has_dropped(&id) || history.was_dropped(&id, keys.ids()) {
        return Err(refused("the key that signed it was withdrawn"));
    }
    Err(unchecked("lacks the key that signed it, and may be out of date").at(UNKNOWN_KEY_FIELD))
}

/// The agent whose `spiffe_id` is the SVID's. An agent with none has the usual ID.
pub async fn agent_of(control: &Control, db: &mut Reader, claims: &Claims) -> Result<Row<Agent>> {
    let spiffe_id = claims.text("sub").unwrap_or_default();
    let alias = AgentAlias::id_for(spiffe_id);
    let usual = control.site.agent_in(spiffe_id);
    let named = db.get::<AgentAlias>(&alias).await?;
    let Some(id) = named.and_then(|row| row.owner.agent_id).or(usual.clone()) else {
        return Err(refused(&format!(
            "its SPIFFE ID is neither {} nor an agent's `spiffe_id`; set that with `credlane agent \
             update`",
            control.site.spiffe_id("<id>")
        )));
    };
    let agent = db.get::<Agent>(&id).await?;
    let agent = agent.ok_or_else(|| refused("there is no such agent"))?;
    if agent
        .body
        .spiffe_id
        .as_ref()
        .is_some_and(|own| own != spiffe_id)
    {
        return Err(refused("that agent has another `spiffe_id`"));
    }
    for tombstone in usual.as_deref().into_iter().chain([&*alias]) {
        let Some(Row { body, .. }) = db.get::<DeletedAgent>(tombstone).await? else {
            continue;
        };
        if claims.issued_at() <= Some(body.deleted_at) && body.spared != Some(agent.incarnation()) {
            return Err(refused("it was issued for an earlier agent of that name"));
        }
    }
    Ok(agent)
}

pub fn refused(why: &str) -> Refusal {
    Code::Unauthorized.because(format!("The SVID was not accepted: {why}."))
}
