//! SVIDs from the authority in `--spiffe-bundle`: its keys, and the agent that an ID stands for.

use std::sync::{Arc, Weak};
use std::time::Duration;

use crate::control::records::{Agent, AgentAlias, DeletedAgent};
use crate::control::state::Control;
use crate::control::store::{Reader, Row};
use crate::oauth::jwt::{self, Claims};
use crate::oauth::{BundleKeys, SpiffeBundle};
use crate::refusal::{Code, Refusal, Result};
use crate::secret::Secret;

const POLL: Duration = Duration::from_millis(500);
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
        }
        drop(control);
        tokio::time::sleep(POLL).await;
    }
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
        |keys: &BundleKeys| keys.is_available && key_id.as_ref().is_none_or(|id| keys.knows(id));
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
        return Ok(keys);
    }
    let cause = if keys.is_available {
        "lacks the key that signed it, and may be out of date"
    } else {
        "cannot be read"
    };
    Err(Code::NotReady.because(format!(
        "The SVID cannot be checked: the control plane's SPIFFE bundle {cause}. Try again, or \
         have an operator check --spiffe-bundle."
    )))
}

/// The agent whose `spiffe_id` is the SVID's. An agent with none has the usual ID.
pub async fn agent_of(control: &Control, db: &mut Reader, claims: &Claims) -> Result<Row<Agent>> {
    let spiffe_id = claims.text("sub").unwrap_or_default();
    let (agent, tombstone) = match control.site.agent_in(spiffe_id) {
        Some(id) => (Some(id.clone()), id.to_string()),
        None => {
            let key = AgentAlias::id_for(spiffe_id);
            let alias = db.get::<AgentAlias>(&key).await?;
            (alias.and_then(|row| row.owner.agent_id), key)
        }
    };
    let Some(id) = agent else {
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
    let deleted = db.get::<DeletedAgent>(&tombstone).await?;
    if deleted.is_some_and(|row| claims.issued_at() <= Some(row.body.deleted_at)) {
        return Err(refused("it was issued for an earlier agent of that name"));
    }
    Ok(agent)
}

pub fn refused(why: &str) -> Refusal {
    Code::Unauthorized.because(format!("The SVID was not accepted: {why}."))
}
