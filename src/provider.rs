//! An authorization server, and how credlane authenticates to it.

mod dialect;
mod parameters;

use std::path::PathBuf;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use spiffe::SpiffeId;
use url::Url;

pub use self::dialect::{Dialect, Need};
pub use self::parameters::Parameters;
use crate::secret::Secret;
use crate::source::OutsideSource;
use crate::text::{Slug, keywords};

pub const TOKEN_EXCHANGE: &str = "urn:ietf:params:oauth:grant-type:token-exchange";
pub const JWT_BEARER_GRANT: &str = "urn:ietf:params:oauth:grant-type:jwt-bearer";
pub const ACCESS_TOKEN_TYPE: &str = "urn:ietf:params:oauth:token-type:access_token";
pub const ID_TOKEN_TYPE: &str = "urn:ietf:params:oauth:token-type:id_token";
pub const ID_JAG_TYPE: &str = "urn:ietf:params:oauth:token-type:id-jag";
pub const JWT_TYPE: &str = "urn:ietf:params:oauth:token-type:jwt";

keywords! {
    pub enum ClientAuth {
        SpiffeJwt,
        SpiffeX509,
        PrivateKeyJwt,
        ClientSecretBasic,
        ClientSecretPost,
        None,
    }
}

keywords! {
    /// What a provider takes in return for a token.
    pub enum Grant {
        ClientCredentials,
        /// The agent's JWT-SVID, as an RFC 7523 grant.
        JwtBearer,
        /// The agent's JWT-SVID, as the subject of an exchange.
        TokenExchange,
        /// For a user: an assertion that the user's identity provider gives for their ID token.
        IdJag,
    }
}

keywords! {
    /// What stands for the agent in a token exchange.
    pub enum Actor { Svid, AccessToken, None }
}

keywords! {
    /// Whom a `private_key_jwt` assertion is addressed to.
    #[derive(Default)]
    pub enum AssertionAudience { #[default] Issuer, TokenEndpoint }
}

keywords! {
    /// A `client_assertion_type`.
    pub enum AssertionType { JwtSpiffe, JwtBearer }
}

impl AssertionType {
    pub fn urn(self) -> &'static str {
        match self {
            Self::JwtSpiffe => "urn:ietf:params:oauth:client-assertion-type:jwt-spiffe",
            Self::JwtBearer => "urn:ietf:params:oauth:client-assertion-type:jwt-bearer",
        }
    }
}

#[derive(Debug, Clone, Hash, Serialize, Deserialize)]
pub struct Provider {
    pub name: Slug,
    /// Kept as written, since issuers are compared byte for byte.
    pub issuer: Option<String>,
    pub token_endpoint: Option<Url>,
    /// The URL that an operator gave, which decides how far into private addresses calls may go.
    #[serde(rename = "anchor")]
    pub trusted_origin: Option<Url>,
    pub client_id: Option<String>,
    pub client_auth: ClientAuth,
    /// The client secret or private key.
    #[serde(serialize_with = "Secret::reveal_some")]
    pub secret: Option<Secret>,
    /// Whether its tokens must be bound to a DPoP key.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub dpop: bool,
    #[serde(skip)]
    pub options: ProviderOptions,
}

/// The settings that only a provider in the file has.
#[derive(Debug, Clone, Default, Hash)]
pub struct ProviderOptions {
    pub dialect: Dialect,
    pub key_id: Option<String>,
    /// The private key's certificate, in PEM.
    pub certificate: Option<Secret>,
    /// Where its secret is fetched from, if it has none of its own.
    pub secret_source: Option<Arc<OutsideSource>>,
    /// With [`Grant::IdJag`]: the provider at which users sign in.
    pub identity_provider: Option<Slug>,
    pub parameters: Parameters,
}

/// Where the agent's SVID, and perhaps its user's token, come from.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct Identity {
    pub workload_api: Option<String>,
    pub jwt_svid_file: Option<PathBuf>,
    /// The only ID that an SVID may have.
    pub spiffe_id: Option<SpiffeId>,
    pub user_token_file: Option<PathBuf>,
}

impl Identity {
    /// Whether the SVID comes from this machine, and not from the control plane.
    pub fn has_local_svid(&self) -> bool {
        self.workload_api.is_some() || self.jwt_svid_file.is_some()
    }

    /// Parses a workload's SPIFFE ID, which unlike a trust domain's has a path.
    pub fn parse_id(text: &str) -> Result<SpiffeId, &'static str> {
        let id = SpiffeId::new(text).ok();
        id.filter(|id| !id.path().is_empty() && text.len() <= 2048)
            .ok_or("write a SPIFFE ID such as spiffe://example.org/ns/agents/sa/scout")
    }
}
