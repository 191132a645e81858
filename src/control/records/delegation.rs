//! What a user allows an agent to do, or is asked to allow.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::json;
use utoipa::ToSchema;

use crate::clock::{DAY, Timestamp};
use crate::control::store::{End, Kind};
use crate::crypto;
use crate::policy::Destination;

pub const REQUEST_LIFE: Duration = DAY;

/// A subject together with its issuer, since two issuers may use one subject for different people.
#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
pub struct User {
    pub issuer: String,
    pub subject: String,
}

/// What a user allows, or is asked to.
#[derive(Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Terms {
    #[serde(flatten)]
    pub user: User,
    /// A third party's name, or the audience of a service that trusts credlane.
    pub service: String,
    pub scopes: Vec<String>,
}

impl Terms {
    pub fn label(&self) -> String {
        format!("{} at {}", self.user.subject, self.service)
    }

    pub fn covers(&self, asked: &Self) -> bool {
        self.is_about(&asked.user, &asked.service)
            && asked.scopes.iter().all(|scope| self.scopes.contains(scope))
    }

    /// One hash for the service and one for each scope, so that a wider grant's hashes include
    /// those of a narrower one.
    pub fn permissions(&self) -> impl Iterator<Item = String> {
        let scopes = self.scopes.iter().map(Some).chain([None]);
        scopes.map(|scope| {
            crypto::fingerprint(json!([self.user, canonical(&self.service), scope]).to_string())
        })
    }

    pub fn is_about(&self, user: &User, service: &str) -> bool {
        self.user == *user && canonical(&self.service) == canonical(service)
    }
}

#[derive(Serialize, Deserialize)]
pub struct Grant {
    pub terms: Terms,
    pub expires_at: Timestamp,
}

impl Kind for Grant {
    const KIND: &'static str = "delegation";

    fn words(&self) -> String {
        format!("{} {}", self.terms.user.subject, self.terms.service)
    }

    fn end(&self, _: Timestamp) -> End {
        End::ListedPast(self.expires_at)
    }
}

/// Marks an agent's last revocation, so that the feed's `delegations` hash never returns to an
/// earlier value.
#[derive(Serialize, Deserialize)]
pub struct Revocation {}

impl Kind for Revocation {
    const KIND: &'static str = "revocation";

    fn end(&self, _: Timestamp) -> End {
        End::WithOwner
    }
}

/// A request that waits for a user's approval. Its id is the unguessable part of the link.
#[derive(Serialize, Deserialize)]
pub struct ApprovalRequest {
    pub terms: Terms,
    /// The fingerprint of the ticket that the user got by signing in, and the ticket's expiry.
    pub signed_in: Option<(String, Timestamp)>,
}

impl Kind for ApprovalRequest {
    const KIND: &'static str = "delegation_request";

    fn end(&self, created_at: Timestamp) -> End {
        End::At(created_at + REQUEST_LIFE)
    }

    fn handle(&self) -> Option<String> {
        Some(crypto::fingerprint(json!(self.terms).to_string()))
    }
}

/// Normalises a service, so that `mail.example.com` equals `https://mail.example.com/`.
fn canonical(service: &str) -> String {
    service
        .parse::<Destination>()
        .ok()
        .and_then(|destination| destination.origin())
        .map_or_else(|| service.to_owned(), |origin| origin.authority())
}
