//! A token for the control plane's API.

use serde::{Deserialize, Serialize};

use crate::clock::Timestamp;
use crate::control::store::{End, Kind, Role};
use crate::text::Slug;

/// Stored under the fingerprint of its value. The value itself is not stored.
#[derive(Serialize, Deserialize)]
pub struct Token {
    pub name: Slug,
    pub role: Role,
    pub revoked_at: Option<Timestamp>,
    /// Whether this is, or was, the token in `admin.token`.
    pub bootstrap: bool,
    /// Whether only one-off CLI commands have used it so far. If so, it has not yet replaced the
    /// earlier admin tokens.
    #[serde(default)]
    pub is_provisional: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub expires_at: Option<Timestamp>,
    /// Who signed in through the identity provider. Such a token has no value, only a session.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub person: Option<String>,
    /// Its `expires_at` says when. That alone would not end it at a replica whose clock is behind.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_signed_out: bool,
}

impl Token {
    pub fn new(name: Slug, role: Role) -> Self {
        Self {
            name,
            role,
            revoked_at: None,
            bootstrap: false,
            is_provisional: false,
            expires_at: None,
            person: None,
            is_signed_out: false,
        }
    }

    pub fn is_live(&self) -> bool {
        self.revoked_at.is_none()
            && !self.is_signed_out
            && !self.expires_at.is_some_and(Timestamp::has_passed)
    }

    /// Ends a person's token, even one that seems to have expired, since the clock may be wrong.
    /// Returns whether that changed it.
    pub fn sign_out(&mut self) -> bool {
        if self.person.is_none() || self.is_signed_out {
            return false;
        }
        self.is_signed_out = true;
        self.expires_at = self.expires_at.into_iter().chain([Timestamp::now()]).min();
        true
    }
}

impl Kind for Token {
    const KIND: &'static str = "token";

    fn end(&self, _: Timestamp) -> End {
        match self.revoked_at.into_iter().chain(self.expires_at).min() {
            // Keep a revoked admin token, or its value would be adopted again at the next start.
            Some(_) if self.bootstrap => End::WithOwner,
            Some(end) => End::ListedPast(end),
            None => End::WithOwner,
        }
    }

    fn words(&self) -> String {
        format!(
            "{} {} {}",
            self.name,
            self.role,
            self.person.as_deref().unwrap_or_default()
        )
    }
}
