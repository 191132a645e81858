//! A stored value, and what it takes to renew it.

use serde::{Deserialize, Serialize};

use super::OauthClient;
use crate::clock::Timestamp;
use crate::dpop::DpopKey;
use crate::oauth::RetryBudget;
use crate::protocol::Issued;
use crate::secret::Secret;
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

#[derive(Clone, Serialize, Deserialize)]
pub struct Secrets {
    #[serde(serialize_with = "Secret::reveal")]
    pub value: Secret,
    #[serde(serialize_with = "Secret::reveal_some")]
    pub refresh_token: Option<Secret>,
    /// The client's secret or private key.
    #[serde(serialize_with = "Secret::reveal_some")]
    pub client_secret: Option<Secret>,
    /// The key that the value or the refresh token is bound to.
    #[serde(
        default,
        skip_serializing_if = "Option::is_none",
        serialize_with = "DpopKey::reveal_some"
    )]
    pub dpop_key: Option<DpopKey>,
}

impl Secrets {
    pub fn plain(value: Secret) -> Self {
        Self {
            value,
            refresh_token: None,
            client_secret: None,
            dpop_key: None,
        }
    }

    /// The value as a sidecar gets it.
    pub fn issued(&self, state: &ValueState) -> Issued {
        Issued {
            dpop_key: self.dpop_key.clone().filter(|_| state.is_bound),
            ..Issued::lasting(self.value.clone(), state.expires_at)
        }
    }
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
