//! A credential as the cascade sees it, whether stored or declared in the file.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Aws, DestinationSet, InjectAs, KindSettings, Service};
use crate::clock::Timestamp;
use crate::dpop::DpopKey;
use crate::secret::{PLACEHOLDER, Placeholder, Secret};
use crate::source::OutsideSource;
use crate::text::{Slug, keywords};

keywords! {
    pub enum Scope { Org, Workspace }
}

keywords! {
    pub enum Sharing {
        /// A default, which a scope below may override.
        Inherit,
        /// The only credential that scopes below may use for the service.
        Enforce,
        /// Reaches no scope below, and hides nothing.
        Isolated,
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Credential {
    /// None for a credential declared in the file.
    pub id: Option<String>,
    pub name: Slug,
    pub service: Slug,
    pub scope: Scope,
    pub scope_id: Slug,
    pub sharing: Sharing,
    /// The one agent whose own connection this is.
    pub agent_id: Option<Slug>,
    /// The only destinations to which the value may be sent.
    pub destinations: DestinationSet,
    pub inject: Vec<InjectAs>,
    pub value: Value,
    /// Whether its value is bound to a DPoP key.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub dpop: bool,
    /// Whether it came from a sign-in to one tool, and so counts only at that tool's host.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_sign_in: bool,
    /// What the agent holds in its place, if not its service's placeholder or the usual one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub placeholder: Option<Placeholder>,
    /// For a key that signs, and is never sent itself.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub settings: Option<Arc<KindSettings>>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Value {
    /// There is no value, for this reason. It may be broken, or just [withheld](Self::withheld).
    Missing(String),
    Fixed(#[serde(serialize_with = "Secret::reveal")] Secret),
    /// An OAuth token, or an API key with an expiry. Only the control plane has these.
    Token(StoredToken),
    /// A private key that stays in the control plane, which gives out the tokens made from it.
    Held {
        version: u64,
    },
    /// Only the file can name a source, so no feed makes a sidecar run a command.
    #[serde(skip)]
    Outside(Arc<OutsideSource>),
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct StoredToken {
    #[serde(serialize_with = "Secret::reveal")]
    pub secret: Secret,
    pub version: u64,
    pub issued_at: Timestamp,
    pub expires_at: Option<Timestamp>,
    pub can_refresh: bool,
    #[serde(
        default,
        skip_serializing_if = "Option::is_none",
        serialize_with = "DpopKey::reveal_some"
    )]
    pub dpop_key: Option<DpopKey>,
}

impl Value {
    /// The value of a credential that is only being described, and so was not loaded.
    pub fn withheld() -> Self {
        Self::Missing("its value was not loaded".to_owned())
    }
}

impl Credential {
    /// An inherited workspace credential for the service of the same name, with no value and no
    /// destinations.
    pub fn blank(name: Slug) -> Self {
        Self {
            id: None,
            service: name.clone(),
            name,
            scope: Scope::Workspace,
            scope_id: Slug::default(),
            sharing: Sharing::Inherit,
            agent_id: None,
            destinations: DestinationSet::default(),
            inject: Vec::new(),
            value: Value::withheld(),
            dpop: false,
            is_sign_in: false,
            placeholder: None,
            settings: None,
        }
    }

    pub fn is_declared(&self) -> bool {
        self.id.is_none()
    }

    /// Whether `other` has a use beside this credential for the same service.
    pub fn leaves_room_for(&self, other: &Self) -> bool {
        let mut others = other.destinations.destinations();
        self.is_sign_in && others.any(|destination| self.destinations.get(destination).is_none())
    }

    pub fn known_service(&self) -> Option<&'static Service> {
        match &self.settings {
            Some(settings) => settings.kind().service(),
            None => Service::named(&self.service).filter(|service| service.kind.is_none()),
        }
    }

    pub fn aws(&self) -> Option<&Aws> {
        match self.settings.as_deref()? {
            KindSettings::Aws(aws) => Some(aws),
            _ => None,
        }
    }

    pub fn placeholder(&self) -> &str {
        let of_service = || self.known_service()?.placeholder.as_ref();
        let shaped = self.placeholder.as_ref().or_else(of_service);
        shaped.map_or(PLACEHOLDER, Placeholder::as_str)
    }
}
