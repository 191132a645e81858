//! Uses a user's own token at a third party, and ends it with the user's last grant.

use std::collections::HashMap;
use std::sync::Arc;

use crate::clock::Timestamp;
use crate::control::oauth::refresh;
use crate::control::records::{Grant, Terms, User, UserConnection};
use crate::control::state::Control;
use crate::control::store::{Filter, Lookup, Owner, Row, Transaction};
use crate::crypto;
use crate::protocol::Issued;
use crate::refusal::{Code, Result};

/// Which token the third party has answered with a 401.
pub enum Rejected {
    None,
    /// The caller cannot tell, so what a sidecar has reported holds.
    Unknown,
    Current,
    /// The one with this fingerprint.
    Token(String),
}

/// Returns the user's token at the third party, or None if they must connect or reconnect it.
pub async fn token(
    control: &Arc<Control>,
    agent: &Owner,
    terms: &Terms,
    rejected: &Rejected,
) -> Result<Option<Issued>> {
    let handle = UserConnection::handle_of(&terms.user, &terms.service, &terms.scopes);
    let found = control
        .store
        .read()
        .await?
        .find::<UserConnection>(&agent.org(), &handle)
        .await?;
    let Some(row) = found.filter(|row| row.body.state.is_usable()) else {
        return Ok(None);
    };
    let state = &row.body.state;
    let Some(stored) = row.sendable()?.map(|value| value.issued(state)) else {
        return Ok(None);
    };
    let rejected = match rejected {
        Rejected::None => false,
        Rejected::Unknown => row.body.was_rejected,
        Rejected::Current => true,
        Rejected::Token(fingerprint) => *fingerprint == crypto::fingerprint(stored.secret.expose()),
    };
    // An agent can provoke a 401, so the token stays for the agents that it still works for.
    if rejected && state.refresh.is_none() {
        if !row.body.was_rejected {
            mark_rejected(control, &row.id, state.version).await?;
        }
        return Ok(None);
    }
    let current =
        refresh::current_value::<UserConnection>(control, &row.id, state.version, rejected).await;
    match current {
        Err(refusal) if refusal.code == Code::CredentialUnavailable => Ok(None),
        // An early refresh failed, but the current token is still valid.
        Err(_) if !rejected && !state.expires_at.is_some_and(Timestamp::has_passed) => {
            Ok(Some(stored))
        }
        other => other.map(Some),
    }
}

async fn mark_rejected(control: &Control, id: &str, version: u64) -> anyhow::Result<()> {
    let mut db = control.store.write().await?;
    let found = db.get::<UserConnection>(id).await?;
    if let Some(mut row) = found.filter(|row| row.body.state.version == version) {
        row.body.was_rejected = true;
        db.put(&row).await?;
    }
    db.commit_unlogged().await
}

/// Sets the connections of `users` in the org to end with their last live grants, and deletes those
/// that have none. Call it whenever their grants change.
pub async fn follow_grants(
    db: &mut Transaction<'_>,
    org: &Owner,
    users: &[&User],
) -> anyhow::Result<()> {
    let subjects = Vec::from_iter(users.iter().map(|user| &*user.subject));
    let found = db
        .look_up(&Lookup::CONNECTION_BY_USER, org, &subjects)
        .await?;
    let connections = found.of::<UserConnection>()?;
    if connections.is_empty() {
        return Ok(());
    }
    let found = db
        .look_up(&Lookup::ORGS_GRANT_BY_USER, org, &subjects)
        .await?;
    let grants = LiveGrants::among(found.of()?);
    for mut connection in connections {
        let granted_until = grants.last_end(&connection.body);
        if granted_until.is_none() {
            db.delete(&connection).await?;
        } else if granted_until != connection.body.granted_until {
            connection.body.granted_until = granted_until;
            db.put(&connection).await?;
        }
    }
    Ok(())
}

/// Gives each format 1 connection an end. One that no grant covers ends now.
pub async fn upgrade(db: &mut Transaction<'_>) -> anyhow::Result<()> {
    let mut by_org = HashMap::<_, Vec<_>>::new();
    for connection in db.in_format_1::<UserConnection>().await? {
        by_org
            .entry(connection.owner.clone())
            .or_default()
            .push(connection);
    }
    for (org, connections) in by_org {
        let grants = LiveGrants::among(db.all(Filter::Within(&org)).await?);
        // Skip a connection that does not decrypt: it can be neither rewritten nor used.
        for mut connection in connections.into_iter().filter(|row| row.sendable().is_ok()) {
            connection.body.granted_until =
                grants.last_end(&connection.body).or(Some(Timestamp::now()));
            db.put(&connection).await?;
            db.keep(&connection).await?;
        }
    }
    Ok(())
}

struct LiveGrants(HashMap<User, Vec<Grant>>);

impl LiveGrants {
    fn among(grants: Vec<Row<Grant>>) -> Self {
        let mut by_user = HashMap::<_, Vec<_>>::new();
        for grant in grants.into_iter().filter(|row| !row.has_ended()) {
            by_user
                .entry(grant.body.terms.user.clone())
                .or_default()
                .push(grant.body);
        }
        Self(by_user)
    }

    fn last_end(&self, connection: &UserConnection) -> Option<Timestamp> {
        let held = connection.terms();
        let grants = self.0.get(&connection.user)?.iter();
        grants
            .filter(|grant| grant.terms.covers(&held))
            .map(|grant| grant.expires_at)
            .max()
    }
}
