//! A user's own token at a third party.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{Terms, User};
use crate::control::refresh::Renewable;
use crate::control::store::Kind;
use crate::control::value::{Secrets, ValueState};
use crate::control::{Control, Outcome, Owner};
use crate::crypto;
use crate::link::Issued;
use crate::policy::Code;

/// The tokens are the sealed part.
#[derive(Serialize, Deserialize)]
pub struct UserConnection {
    pub(super) user: User,
    pub(super) service: String,
    pub(super) state: ValueState,
    /// What was asked for, since servers reword scopes in their replies.
    pub(super) asked: Vec<String>,
}

impl UserConnection {
    /// A third party's token cannot be narrowed, so each set of scopes has a connection of its own.
    pub(super) fn handle_of(user: &User, service: &str, scopes: &[String]) -> String {
        let scopes: std::collections::BTreeSet<_> = scopes.iter().map(String::as_str).collect();
        let parts: Vec<&str> = [&*user.issuer, &user.subject, service].into_iter().chain(scopes).collect();
        crypto::fingerprint(json!(parts).to_string())
    }
}

impl Kind for UserConnection {
    const KIND: &'static str = "user_connection";

    fn handle(&self) -> Option<String> {
        Some(Self::handle_of(&self.user, &self.service, &self.asked))
    }
}

impl Renewable for UserConnection {
    fn state(&mut self) -> &mut ValueState {
        &mut self.state
    }

    fn label(&self) -> String {
        format!("{} at {}", self.user.subject, self.service)
    }
}

impl Control {
    /// None if the user has to connect the third party, for the first time or again.
    pub(super) async fn users_own_token(
        self: &Arc<Self>,
        agent: &Owner,
        terms: &Terms,
        rejected: bool,
    ) -> Outcome<Option<Issued>> {
        let handle = UserConnection::handle_of(&terms.user, &terms.service, &terms.scopes);
        let found = self.store.read().await?.find::<UserConnection>(&agent.org(), &handle).await?;
        let Some(row) = found.filter(|row| row.body.state.is_usable()) else { return Ok(None) };
        match self.refreshed::<UserConnection>(&row.id, row.body.state.version, rejected).await {
            Err(problem) if problem.code.parse() == Ok(Code::CredentialUnavailable) => Ok(None),
            // An early refresh that failed leaves the present token good.
            Err(_) if !rejected && !row.body.state.expires_at.is_some_and(|end| end.has_passed()) => {
                Ok(Some(Issued::lasting(row.reveal::<Secrets>()?.value, row.body.state.expires_at)))
            }
            other => other.map(Some),
        }
    }
}
