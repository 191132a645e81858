//! Refreshes a stored OAuth token, once across all processes.
//!
//! Many servers rotate refresh tokens, and revoke the whole grant if an old one is used again.
//! These invariants keep that from happening:
//!
//! - Only the holder of a record's [`RefreshLease`] sends its refresh token. The lease is taken in
//!   the transaction that reads the token, and everyone else waits.
//! - No transaction is open during the token request.
//! - The new tokens are saved, and the lease released, in one transaction. The access token is
//!   returned only after that. While the database is down, saving is retried for [`SAVE_TIMEOUT`].
//! - The work runs in its own task, so a caller that hangs up cannot lose a rotated token.
//! - An expired lease is extended once before it is taken over, since its holder may be about to
//!   save.
//! - If an admin replaced the value meanwhile, the version has moved and the admin's value stays.
//!   A rotated refresh token is still saved if the record holds the one that was just spent.
//! - After a failure that may be temporary, the lease stays for a cool-down and carries the
//!   reason. Every process then fails without calling the server.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;
use url::Url;

use super::clients;
use crate::clock::Timestamp;
use crate::control::records::{
    HoldsValue, InstalledTool, OauthClient, RefreshLease, Renewal, SAVE_TIMEOUT, StoredCredential,
    Tool, UserConnection, ValueState,
};
use crate::control::state::Control;
use crate::control::store::{Filter, Owner, Reader, Row};
use crate::oauth::{Failure, Tokens};
use crate::protocol::Issued;
use crate::refusal::{Code, Refusal, Result};
use crate::secret::Secret;

/// Longer than a token request can take, and than most database restarts.
const LEASE: Duration = Duration::from_secs(45);
/// The one extension that an expired lease gets before it is taken over.
const LEASE_EXTENSION: Duration = Duration::from_secs(12);
/// After a failure, no process calls the server for at least this long.
const COOL_DOWN: Duration = Duration::from_secs(1);
/// The error codes which mean that retrying cannot help, and the user must connect again.
const DEAD_GRANT: [&str; 5] = [
    "invalid_grant",
    "bad_refresh_token",
    "invalid_refresh_token",
    "invalid_client",
    "unauthorized_client",
];

/// A kind of record that holds a refreshable value.
pub trait Renewable: HoldsValue + 'static {
    fn state(&mut self) -> &mut ValueState;
    fn label(&self) -> String;
}

impl Renewable for StoredCredential {
    fn state(&mut self) -> &mut ValueState {
        &mut self.state
    }

    fn label(&self) -> String {
        self.name.to_string()
    }
}

impl Renewable for UserConnection {
    fn state(&mut self) -> &mut ValueState {
        &mut self.state
    }

    fn label(&self) -> String {
        self.terms().label()
    }
}

/// The result of trying to take a record's lease.
enum Attempt {
    /// No refresh is needed.
    Done(Issued),
    /// Another caller holds the lease.
    Wait,
    /// We hold the lease, for this version of the record.
    Leased(Box<(OauthClient, Renewal)>, u64),
}

/// Returns the record's value. Refreshes it first if it is due, or if an upstream `rejected` that
/// `version`. A value that may not leave the control plane is refused.
pub async fn current_value<T: Renewable>(
    control: &Arc<Control>,
    id: &str,
    version: u64,
    rejected: bool,
) -> Result<Issued> {
    let control = control.clone();
    let id = id.to_owned();
    // Run in a separate task, so that a caller that hangs up cannot lose a rotated refresh token.
    let work = control.tasks.clone().spawn(async move {
        loop {
            match try_lease::<T>(&control, &id, version, rejected).await? {
                Attempt::Done(issued) => return Ok(issued),
                Attempt::Wait => sleep(Duration::from_millis(50)).await,
                Attempt::Leased(grant, version) => {
                    let (client, renewal) = *grant;
                    return refresh_and_save::<T>(&control, &id, version, &client, renewal).await;
                }
            }
        }
    });
    work.await.map_err(anyhow::Error::from)?
}

async fn try_lease<T: Renewable>(
    control: &Control,
    id: &str,
    seen: u64,
    rejected: bool,
) -> Result<Attempt> {
    let mut db = control.store.write().await?;
    let mut row: Row<T> = db
        .get(id)
        .await?
        .ok_or_else(|| unavailable("was revoked"))?;
    let stored = row.sendable()?.ok_or_else(stays_here)?;
    let state = row.body.state();
    if state.is_dead {
        return Err(unavailable(
            "has a grant that its authorization server ended",
        ));
    }
    let version = state.version;
    match db.get::<RefreshLease>(id).await?.map(|lease| lease.body) {
        Some(RefreshLease {
            failure: Some(reason),
            until,
            version: of,
            ..
        }) if of == version && !until.has_passed() => {
            return Err(failed(&reason));
        }
        Some(RefreshLease {
            failure: None,
            until,
            ..
        }) if !until.has_passed() => return Ok(Attempt::Wait),
        // The lease expired, but its holder may be about to save a rotated token after a database
        // outage. Extend it once before taking over.
        Some(
            lease @ RefreshLease {
                failure: None,
                is_overdue: false,
                ..
            },
        ) => {
            let extended = RefreshLease {
                until: Timestamp::now() + LEASE_EXTENSION,
                is_overdue: true,
                ..lease
            };
            db.put(&Row::with_id(id, Owner::ROOT, extended)).await?;
            db.commit_unlogged().await?;
            return Ok(Attempt::Wait);
        }
        _ => {}
    }
    let is_wanted = state.is_due() || (rejected && version == seen && state.retry_budget.spend());
    let Some(mut refresh) = state.refresh.clone().filter(|_| is_wanted) else {
        if state.expires_at.is_some_and(Timestamp::has_passed) {
            return Err(unavailable("has expired"));
        }
        return Ok(Attempt::Done(stored.issued(state)));
    };
    if refresh.trusted_origin.is_none()
        && is_vouched_origin(&mut db, &row.owner, &refresh.token_endpoint).await?
    {
        refresh.trusted_origin = Some(refresh.token_endpoint.clone());
    }
    db.put(&row).await?;
    let lease = RefreshLease {
        version,
        until: Timestamp::now() + LEASE,
        is_overdue: false,
        failure: None,
    };
    db.put(&Row::with_id(id, Owner::ROOT, lease)).await?;
    db.commit_unlogged().await?;
    Ok(Attempt::Leased(
        Box::new((refresh, stored.renewal)),
        version,
    ))
}

async fn refresh_and_save<T: Renewable>(
    control: &Control,
    id: &str,
    version: u64,
    refresh: &OauthClient,
    renewal: Renewal,
) -> Result<Issued> {
    let token = renewal.refresh_token.as_ref().map_or("", Secret::expose);
    let resource = refresh.resource.as_deref().unwrap_or_default();
    let client =
        clients::at_token_endpoint(control, refresh, renewal.client_secret, renewal.dpop_key)?;
    let answer = client
        .request(&[
            ("grant_type", "refresh_token"),
            ("refresh_token", token),
            ("resource", resource),
        ])
        .await;

    let give_up = Timestamp::now() + SAVE_TIMEOUT;
    loop {
        match save::<T>(control, id, version, &renewal.refresh_token, &answer).await {
            Ok(outcome) => return outcome,
            Err(error) if give_up.has_passed() => return Err(error.into()),
            Err(_) => sleep(Duration::from_millis(200)).await,
        }
    }
}

/// Saves the result of a refresh and releases the lease, or keeps it for a cool-down. The outer
/// error is the database's, and is worth a retry.
async fn save<T: Renewable>(
    control: &Control,
    id: &str,
    version: u64,
    spent: &Option<Secret>,
    answer: &Result<Tokens, Failure>,
) -> anyhow::Result<Result<Issued>> {
    let mut db = control.store.write().await?;
    let mut lease = Row::with_id(
        id,
        Owner::ROOT,
        RefreshLease {
            version,
            until: Timestamp::now(),
            is_overdue: false,
            failure: None,
        },
    );
    db.delete(&lease).await?;
    let Some(mut row) = db.get::<T>(id).await? else {
        db.commit_unlogged().await?;
        return Ok(Err(unavailable("was revoked")));
    };
    let Some(mut stored) = row.sendable()? else {
        db.commit_unlogged().await?;
        return Ok(Err(stays_here()));
    };
    let holds_spent_token = stored.renewal.refresh_token == *spent;
    let label = row.body.label();
    let state = row.body.state();
    let (action, outcome) = match answer {
        // An admin replaced the value meanwhile. Keep theirs, but update the refresh token if the
        // record still holds the one that was just spent.
        Ok(tokens) if state.version != version => {
            let current = stored.issued(state);
            if tokens.refresh.is_some() && holds_spent_token {
                stored.renewal.refresh_token = tokens.refresh.clone();
                stored.renewal.dpop_key = tokens.dpop_key.clone();
                row = row.with_secret(&stored.into_secrets())?;
            }
            ("refreshed", Ok(current))
        }
        Ok(tokens) => {
            state.version = version + 1;
            state.updated_at = Timestamp::now();
            state.expires_at = tokens.expires_at;
            state.is_dead = false;
            state.is_bound = tokens.bound_to().is_some();
            stored.replace_value(tokens.access.clone());
            if tokens.refresh.is_some() {
                stored.renewal.refresh_token = tokens.refresh.clone();
            }
            stored.renewal.dpop_key = tokens.dpop_key.clone();
            let issued = stored.issued(state);
            row = row.with_secret(&stored.into_secrets())?;
            ("refreshed", Ok(issued))
        }
        Err(failure)
            if failure.is(&DEAD_GRANT)
                && failure.refresh_token.is_none()
                && state.version == version =>
        {
            state.is_dead = true;
            tracing::warn!("`{label}` must be connected again: {failure}");
            let refusal = unavailable(&format!("cannot be refreshed ({failure})"));
            ("grant_ended", Err(refusal))
        }
        Err(failure) => {
            let cool_down = COOL_DOWN.max(failure.retry_after.unwrap_or_default());
            lease.body.until = Timestamp::now() + cool_down;
            lease.body.failure = Some(failure.to_string());
            db.put(&lease).await?;
            if failure.refresh_token.is_some() && holds_spent_token {
                stored.renewal.refresh_token = failure.refresh_token.clone();
                db.put(&row.with_secret(&stored.into_secrets())?).await?;
            }
            db.commit_unlogged().await?;
            return Ok(Err(failed(&failure.to_string())));
        }
    };
    db.put(&row).await?;
    let action = format!("{}.{action}", T::KIND);
    db.commit("credlane", &action, &label, &row.owner).await?;
    Ok(outcome)
}

/// Whether the org has given a URL with the same origin as `url`, either in its catalog or in an
/// install within `owner`.
async fn is_vouched_origin(db: &mut Reader, owner: &Owner, url: &Url) -> anyhow::Result<bool> {
    let is_there = |tool: &Tool| tool.url.origin() == url.origin();
    let listed = db.all::<Tool>(Filter::At(&owner.org())).await?;
    let installs = db.all::<InstalledTool>(Filter::Within(owner)).await?;
    let is_listed = listed.iter().any(|row| is_there(&row.body));
    let is_installed = installs
        .iter()
        .any(|row| row.has_orgs_url() && is_there(&row.body.tool));
    Ok(is_listed || is_installed)
}

fn unavailable(what: &str) -> Refusal {
    Code::CredentialUnavailable.because(format!(
        "The stored credential {what}. It has to be connected again."
    ))
}

fn stays_here() -> Refusal {
    Code::Forbidden.because(
        "This credential has no value that a sidecar may have. For a token that is made from a \
         private key, ask with `mint`.",
    )
}

fn failed(reason: &str) -> Refusal {
    Code::TokenRequestFailed.because(format!(
        "Could not refresh the stored credential: {reason}. Try again."
    ))
}
