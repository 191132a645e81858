//! A user's own token at a third party.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{Terms, User, ValueState};
use crate::clock::Timestamp;
use crate::control::store::{End, Kind};
use crate::crypto;

/// The tokens are in the row's sealed part.
#[derive(Serialize, Deserialize)]
pub struct UserConnection {
    pub user: User,
    pub service: String,
    pub state: ValueState,
    /// The scopes that were requested. Servers may reword scopes in their replies.
    pub asked: Vec<String>,
    /// When the last grant that covers it expires. `follow_grants` keeps this current.
    #[serde(default)]
    pub granted_until: Option<Timestamp>,
    /// Whether the third party refused a token that cannot be refreshed. The next approval then
    /// connects the account again.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub was_rejected: bool,
}

impl UserConnection {
    pub fn terms(&self) -> Terms {
        Terms {
            user: self.user.clone(),
            service: self.service.clone(),
            scopes: self.asked.clone(),
        }
    }

    /// A third party's token cannot be narrowed, so each set of scopes has a connection of its own.
    pub fn handle_of(user: &User, service: &str, scopes: &[String]) -> String {
        let scopes: BTreeSet<_> = scopes.iter().map(String::as_str).collect();
        let parts: Vec<&str> = [&*user.issuer, &user.subject, service]
            .into_iter()
            .chain(scopes)
            .collect();
        crypto::fingerprint(json!(parts).to_string())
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
