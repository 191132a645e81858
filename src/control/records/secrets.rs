//! What a stored value's row seals, and which part of it may leave the control plane.
//!
//! [`Secrets`] can be made and sealed anywhere, but only this file can read it. The record's kind
//! then decides what a caller gets: a [`Sendable`] value, or a [`PrivateKey`] that can only sign.

use serde::{Deserialize, Serialize};

use super::{AuthStatus, CredentialKind, StoredCredential, UserConnection, ValueState};
use crate::control::store::{Kind, Row};
use crate::dpop::DpopKey;
use crate::oauth::{Mint, ServiceAccount};
use crate::policy::{KindSettings, StoredToken, Value};
use crate::protocol::Issued;
use crate::secret::Secret;
use crate::text::Invalid;

#[derive(Serialize, Deserialize)]
pub struct Secrets {
    #[serde(serialize_with = "Secret::reveal")]
    value: Secret,
    #[serde(serialize_with = "Secret::reveal_some")]
    refresh_token: Option<Secret>,
    #[serde(serialize_with = "Secret::reveal_some")]
    client_secret: Option<Secret>,
    #[serde(
        default,
        skip_serializing_if = "Option::is_none",
        serialize_with = "DpopKey::reveal_some"
    )]
    dpop_key: Option<DpopKey>,
}

/// What gets the next token from an authorization server. It cannot be serialised.
#[derive(Default)]
pub struct Renewal {
    pub refresh_token: Option<Secret>,
    /// The client's secret or private key.
    pub client_secret: Option<Secret>,
    /// The key that the value or the refresh token is bound to.
    pub dpop_key: Option<DpopKey>,
}

/// A value that a sidecar may have, since it cannot send a request without it.
pub struct Sendable {
    value: Secret,
    pub renewal: Renewal,
}

/// A key that stays in the control plane. It has no way to give up its text.
pub struct PrivateKey<'a> {
    settings: &'a KindSettings,
    key: Secret,
}

/// Where a record's value may go.
pub enum Custody<'a> {
    Sendable,
    /// It signs requests for tokens, and only those tokens leave.
    PrivateKey(&'a KindSettings),
    /// There is nothing to give out, as for an AWS role.
    Nothing,
}

/// A kind of record that seals [`Secrets`].
pub trait HoldsValue: Kind {
    fn custody(&self) -> Custody<'_>;
}

impl HoldsValue for StoredCredential {
    /// What may leave is listed, so that a new kind gives out nothing until it is added here.
    fn custody(&self) -> Custody<'_> {
        use CredentialKind::*;
        match (self.kind, self.settings.as_deref()) {
            (ApiKey | OauthToken | OauthFlow, None) => Custody::Sendable,
            // The sidecar signs each request, so it needs the key itself.
            (Aws, Some(aws @ KindSettings::Aws(_))) if aws.has_value() => Custody::Sendable,
            (GithubApp | GoogleServiceAccount, Some(settings)) => Custody::PrivateKey(settings),
            _ => Custody::Nothing,
        }
    }
}

impl HoldsValue for UserConnection {
    fn custody(&self) -> Custody<'_> {
        Custody::Sendable
    }
}

impl<T: HoldsValue> Row<T> {
    /// None if its value may not leave.
    pub fn sendable(&self) -> anyhow::Result<Option<Sendable>> {
        let Custody::Sendable = self.body.custody() else {
            return Ok(None);
        };
        Ok(Some(Sendable::from_sealed(self.reveal()?)))
    }

    /// None if its value is not a private key.
    pub fn private_key(&self) -> anyhow::Result<Option<PrivateKey<'_>>> {
        let Custody::PrivateKey(settings) = self.body.custody() else {
            return Ok(None);
        };
        let key = self.reveal::<Secrets>()?.value;
        Ok(Some(PrivateKey { settings, key }))
    }
}

impl Row<StoredCredential> {
    /// Its value, as a sidecar's feed carries it.
    pub fn value_for_feed(&self) -> Value {
        let StoredCredential { kind, state, .. } = &self.body;
        let missing = |reason: &str| Value::Missing(reason.to_owned());
        match state.status() {
            AuthStatus::NeedsReconnect => {
                return missing(
                    "its authorization server ended the grant, so it must be connected again",
                );
            }
            // Its service may still take it, so a sidecar that is enrolled later must not get it.
            AuthStatus::Expired => return missing("it has expired"),
            AuthStatus::Active | AuthStatus::InsufficientScope => {}
        }
        let issued = match self.sendable() {
            Ok(Some(sendable)) => sendable.issued(state),
            Ok(None) => {
                return Value::Held {
                    version: state.version,
                };
            }
            Err(error) => {
                tracing::error!(credential = self.id, "{error:#}");
                return missing("it cannot be decrypted");
            }
        };
        let is_plain = matches!(kind, CredentialKind::ApiKey | CredentialKind::Aws);
        if is_plain && state.expires_at.is_none() {
            return Value::Fixed(issued.secret);
        }
        Value::Token(StoredToken {
            secret: issued.secret,
            dpop_key: issued.dpop_key,
            version: state.version,
            issued_at: state.updated_at,
            expires_at: state.expires_at,
            can_refresh: state.refresh.is_some(),
        })
    }
}

impl Secrets {
    pub fn new(value: Secret, renewal: Renewal) -> Self {
        Self {
            value,
            refresh_token: renewal.refresh_token,
            client_secret: renewal.client_secret,
            dpop_key: renewal.dpop_key,
        }
    }

    pub fn plain(value: Secret) -> Self {
        Self::new(value, Renewal::default())
    }

    /// This value, to be renewed as the `earlier` one was.
    pub fn renewed_like(self, earlier: Self) -> Self {
        Self {
            value: self.value,
            ..earlier
        }
    }

    pub fn has_value(&self, text: &str) -> bool {
        self.value == Secret::new(text)
    }
}

impl Sendable {
    fn from_sealed(secrets: Secrets) -> Self {
        Self {
            value: secrets.value,
            renewal: Renewal {
                refresh_token: secrets.refresh_token,
                client_secret: secrets.client_secret,
                dpop_key: secrets.dpop_key,
            },
        }
    }

    /// The value as a sidecar gets it. A DPoP key goes only with a value that is of no use without.
    pub fn issued(&self, state: &ValueState) -> Issued {
        Issued {
            dpop_key: self.renewal.dpop_key.clone().filter(|_| state.is_bound),
            ..Issued::lasting(self.value.clone(), state.expires_at)
        }
    }

    /// Puts a token that its authorization server has just issued in place of the value.
    pub fn replace_value(&mut self, token: Secret) {
        self.value = token;
    }

    pub fn into_secrets(self) -> Secrets {
        Secrets::new(self.value, self.renewal)
    }
}

impl PrivateKey<'_> {
    /// Signs a request for a token.
    pub fn sign(&self) -> Result<Mint, Invalid> {
        Mint::new(self.settings, &self.key)
    }

    /// Its settings, without what was taken from the key's own file.
    pub fn given_settings(&self) -> KindSettings {
        let mut settings = self.settings.clone();
        ServiceAccount::forget(&mut settings, &self.key);
        settings
    }
}
