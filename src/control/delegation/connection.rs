//! A user's own token at a third party.

use std::collections::HashMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{Grant, Terms, User};
use crate::clock::Timestamp;
use crate::control::refresh::Renewable;
use crate::control::store::{End, Filter, Kind, Reader, Transaction};
use crate::control::value::{Secrets, ValueState};
use crate::control::{Control, Owner};
use crate::crypto;
use crate::protocol::Issued;
use crate::refusal::{Code, Result};

/// The tokens are the sealed part.
#[derive(Serialize, Deserialize)]
pub struct UserConnection {
    pub(super) user: User,
    pub(super) service: String,
    pub(super) state: ValueState,
    /// What was asked for, since servers reword scopes in their replies.
    pub(super) asked: Vec<String>,
    /// When the last grant that covers it expires. [`follow_grants`] keeps this current.
    #[serde(default)]
    pub(super) granted_until: Option<Timestamp>,
}

impl UserConnection {
    fn terms(&self) -> Terms {
        Terms { user: self.user.clone(), service: self.service.clone(), scopes: self.asked.clone() }
    }
    /// A third party's token cannot be narrowed, so each set of scopes has a connection of its own.
    pub(super) fn handle_of(user: &User, service: &str, scopes: &[String]) -> String {
        let scopes: std::collections::BTreeSet<_> = scopes.iter().map(String::as_str).collect();
        let parts: Vec<&str> = [&*user.issuer, &user.subject, service].into_iter().chain(scopes).collect();
        crypto::fingerprint(json!(parts).to_string())
    }
}

/// Makes each of the org's connections end with its last live grant. Call it when grants change.
pub async fn follow_grants(db: &mut Transaction<'_>, org: &Owner) -> anyhow::Result<()> {
    let connections = db.all::<UserConnection>(Filter::At(org)).await?;
    if connections.is_empty() {
        return Ok(());
    }
    let grants = LiveGrants::within(db, org).await?;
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

/// A connection of format 1 that no grant covers has ended already.
pub(super) async fn upgrade(db: &mut Transaction<'_>) -> anyhow::Result<()> {
    let mut by_org = HashMap::<_, Vec<_>>::new();
    for connection in db.in_format_1::<UserConnection>().await? {
        by_org.entry(connection.owner.clone()).or_default().push(connection);
    }
    for (org, connections) in by_org {
        let grants = LiveGrants::within(db, &org).await?;
        // One that does not decrypt cannot be written again, nor used.
        for mut connection in connections.into_iter().filter(|row| row.reveal::<Secrets>().is_ok()) {
            connection.body.granted_until = grants.last_end(&connection.body).or(Some(Timestamp::now()));
            db.put(&connection).await?;
            db.keep(&connection).await?;
        }
    }
    Ok(())
}

struct LiveGrants(HashMap<User, Vec<Grant>>);

impl LiveGrants {
    async fn within(db: &mut Reader, org: &Owner) -> anyhow::Result<Self> {
        let mut by_user = HashMap::<_, Vec<_>>::new();
        for grant in db.all::<Grant>(Filter::Within(org)).await?.into_iter().filter(|row| !row.has_ended()) {
            by_user.entry(grant.body.terms.user.clone()).or_default().push(grant.body);
        }
        Ok(Self(by_user))
    }

    fn last_end(&self, connection: &UserConnection) -> Option<Timestamp> {
        let held = connection.terms();
        let grants = self.0.get(&connection.user)?.iter();
        grants.filter(|grant| grant.terms.covers(&held)).map(|grant| grant.expires_at).max()
    }
}

impl Kind for UserConnection {
    const KIND: &'static str = "user_connection";

    fn end(&self, _: Timestamp) -> End {
        self.granted_until.map_or(End::WithOwner, End::At)
    }

    fn handle(&self) -> Option<String> {
        Some(Self::handle_of(&self.user, &self.service, &self.asked))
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

impl Control {
    /// None if the user has to connect the third party, for the first time or again.
    pub(super) async fn users_own_token(
        self: &Arc<Self>,
        agent: &Owner,
        terms: &Terms,
        rejected: bool,
    ) -> Result<Option<Issued>> {
        let handle = UserConnection::handle_of(&terms.user, &terms.service, &terms.scopes);
        let found = self.store.read().await?.find::<UserConnection>(&agent.org(), &handle).await?;
        let Some(row) = found.filter(|row| row.body.state.is_usable()) else { return Ok(None) };
        match self.refreshed::<UserConnection>(&row.id, row.body.state.version, rejected).await {
            Err(refusal) if refusal.code == Code::CredentialUnavailable => Ok(None),
            // An early refresh that failed leaves the present token good.
            Err(_) if !rejected && !row.body.state.expires_at.is_some_and(|end| end.has_passed()) => {
                Ok(Some(Issued::lasting(row.reveal::<Secrets>()?.value, row.body.state.expires_at)))
            }
            other => other.map(Some),
        }
    }
}
