//! The identity provider through which admins sign in.

use serde::{Deserialize, Serialize};
use url::Url;

use super::OauthClient;
use crate::clock::Timestamp;
use crate::control::store::{End, Kind, Owner, Role};

pub const SSO_CALLBACK: &str = "/ui/sso/callback";

/// There is one, under its kind as its id. The client's secret is the sealed part.
#[derive(Serialize, Deserialize)]
pub struct Sso {
    pub issuer: String,
    pub client: OauthClient,
    /// These come from the issuer's metadata when it is set, so that a visitor causes no fetch.
    pub authorization_endpoint: Url,
    pub userinfo_endpoint: Option<Url>,
    pub names_issuer: bool,
    pub scopes: Vec<String>,
    pub claim: String,
    pub mappings: Vec<Mapping>,
    pub updated_at: Timestamp,
}

#[derive(Serialize, Deserialize)]
pub struct Mapping {
    pub value: String,
    pub standing: Standing,
}

/// A role in a scope.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Standing {
    pub role: Role,
    pub owner: Owner,
}

impl Standing {
    pub fn includes(&self, other: &Self) -> bool {
        self.owner.contains(&other.owner)
            && (self.role != Role::ReadOnly || other.role == Role::ReadOnly)
    }
}

impl Kind for Sso {
    const KIND: &'static str = "sso_settings";

    fn end(&self, _: Timestamp) -> End {
        End::WithOwner
    }
}

/// Someone who has signed in and has yet to pick a role. Stored under the fingerprint of a ticket.
#[derive(Serialize, Deserialize)]
pub struct RoleChoice {
    pub person: String,
    pub standings: Vec<Standing>,
    /// The `updated_at` of the settings that gave those.
    pub settings_at: Timestamp,
    pub expires_at: Timestamp,
}

impl Kind for RoleChoice {
    const KIND: &'static str = "role_choice";

    fn end(&self, _: Timestamp) -> End {
        End::At(self.expires_at)
    }
}
