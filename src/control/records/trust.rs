//! The issuers and third parties that an org trusts for delegation.

use serde::{Deserialize, Serialize};
use url::Url;
use utoipa::ToSchema;

use super::ClientOptions;
use crate::clock::Timestamp;
use crate::control::store::{End, Kind};
use crate::policy::Destination;
use crate::provider::ClientAuth;
use crate::text::Slug;
use crate::{crypto, oauth};

/// The client's secret is the sealed part.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct TrustedIssuer {
    pub issuer: String,
    pub audiences: Vec<String>,
    pub subject_claim: String,
    pub client_id: Option<String>,
    pub client_auth: ClientAuth,
    /// The claim that `audiences` are looked for in, if not `aud`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub audience_claim: Option<String>,
    /// The ID token's claim that has the subject, if not `subject_claim`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub id_token_subject_claim: Option<String>,
    /// What a sign-in asks for beside `openid`, if not the scopes that the claim suggests.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sign_in_scopes: Option<Vec<String>>,
}

impl TrustedIssuer {
    pub fn id_token_claim(&self) -> &str {
        self.id_token_subject_claim
            .as_ref()
            .unwrap_or(&self.subject_claim)
    }

    /// The `scope` that puts the subject's claim in an ID token.
    pub fn sign_in_scope(&self) -> String {
        if let Some(scopes) = &self.sign_in_scopes {
            let all = ["openid"]
                .into_iter()
                .chain(scopes.iter().map(String::as_str));
            return oauth::scopes(all).join(" ");
        }
        let scope = match self.id_token_claim() {
            "sub" => "openid",
            "email" => "openid profile email",
            "phone_number" => "openid profile phone",
            _ => "openid profile",
        };
        scope.to_owned()
    }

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
