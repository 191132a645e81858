//! A stored value's version and expiry, and where it is renewed.

use serde::{Deserialize, Serialize};

use super::OauthClient;
use crate::clock::Timestamp;
use crate::oauth::RetryBudget;
use crate::text::keywords;

keywords! {
    pub enum AuthStatus {
        Active,
        /// Past its expiry, with no way to refresh it.
        Expired,
        /// The authorization server has ended the grant.
        NeedsReconnect,
        /// An upstream asked for scopes that it lacks.
        InsufficientScope,
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct ValueState {
    /// Increases whenever the value changes.
    pub version: u64,
    pub updated_at: Timestamp,
    pub expires_at: Option<Timestamp>,
    pub scopes: Vec<String>,
    /// Scopes that an upstream asked for, to be added on the next connect.
    pub wanted_scopes: Vec<String>,
    pub refresh: Option<OauthClient>,
    /// The authorization server that a sign-in used, which a later one must use too.
    pub issuer: Option<String>,
    /// Whether the authorization server has ended the grant.
    pub is_dead: bool,
    #[serde(rename = "allowance")]
    pub retry_budget: RetryBudget,
    /// Whether the value is bound to the DPoP key in its secrets.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_bound: bool,
}

impl ValueState {
    pub fn new(expires_at: Option<Timestamp>, refresh: Option<OauthClient>) -> Self {
        Self {
            version: 1,
            updated_at: Timestamp::now(),
            expires_at,
            scopes: Vec::new(),
            wanted_scopes: Vec::new(),
            refresh,
            issuer: None,
            is_dead: false,
            retry_budget: RetryBudget::default(),
            is_bound: false,
        }
    }

    /// Whether at most two fifths of its lifetime are left, so that it should be refreshed. A
    /// sidecar's own threshold is a little later.
    pub fn is_due(&self) -> bool {
        self.expires_at
            .is_some_and(|end| end.remaining() <= end.since(self.updated_at) / 5 * 2)
    }

    pub fn is_usable(&self) -> bool {
        !matches!(
            self.status(),
            AuthStatus::Expired | AuthStatus::NeedsReconnect
        )
    }

    pub fn status(&self) -> AuthStatus {
        if self.is_dead {
            AuthStatus::NeedsReconnect
        } else if self.refresh.is_none() && self.expires_at.is_some_and(Timestamp::has_passed) {
            AuthStatus::Expired
        } else if !self.wanted_scopes.is_empty() {
            AuthStatus::InsufficientScope
        } else {
            AuthStatus::Active
        }
    }
}
