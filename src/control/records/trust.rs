//! The issuers and third parties that an org trusts for delegation.

use serde::{Deserialize, Serialize};
use url::Url;
use utoipa::ToSchema;

use super::ClientOptions;
use crate::clock::Timestamp;
use crate::control::store::{End, Kind};
use crate::crypto;
use crate::policy::Destination;
use crate::provider::ClientAuth;
use crate::text::Slug;

/// The client's secret is the sealed part.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct TrustedIssuer {
    pub issuer: String,
    pub audiences: Vec<String>,
    pub subject_claim: String,
    pub client_id: Option<String>,
    pub client_auth: ClientAuth,
}

impl TrustedIssuer {
    pub fn url(&self) -> anyhow::Result<Url> {
        Ok(self.issuer.parse()?)
    }
}

impl Kind for TrustedIssuer {
    const KIND: &'static str = "trusted_issuer";

    fn end(&self, _: Timestamp) -> End {
        End::WithOwner
    }

    fn handle(&self) -> Option<String> {
        Some(crypto::fingerprint(&self.issuer))
    }
}

/// A service that takes only its own tokens. The client's secret is the sealed part.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct ThirdParty {
    pub name: Slug,
    pub destinations: Vec<Destination>,
    #[schema(value_type = String)]
    pub authorization_endpoint: Url,
    #[schema(value_type = String)]
    pub token_endpoint: Url,
    pub client_id: String,
    pub client_auth: ClientAuth,
    pub scopes: Vec<String>,
    pub scope_parameter: String,
    pub scope_separator: String,
    #[serde(flatten)]
    pub options: ClientOptions,
}

impl Kind for ThirdParty {
    const KIND: &'static str = "third_party";

    fn end(&self, _: Timestamp) -> End {
        End::WithOwner
    }

    fn handle(&self) -> Option<String> {
        Some(self.name.to_string())
    }
}
