//! An authorization server, and how credlane authenticates to it.

mod dialect;

use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use url::Url;

pub use self::dialect::{ACCESS_TOKEN_TYPE, Dialect, JWT_TYPE, TOKEN_EXCHANGE};
use crate::secret::Secret;
use crate::text::{Slug, keywords};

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
    /// What stands for the agent in a token exchange.
    pub enum Actor { Svid, AccessToken, None }
}

keywords! {
    /// Whom a `private_key_jwt` assertion is addressed to.
    #[derive(Default)]
    pub enum AssertionAudience { #[default] Issuer, TokenEndpoint }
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
    #[serde(skip)]
    pub quirks: Quirks,
}

/// Where a server differs from the standards.
#[derive(Debug, Clone, Default, Hash)]
pub struct Quirks {
    pub dialect: Dialect,
    pub key_id: Option<String>,
}

/// Where the agent's SVID, and perhaps its user's token, come from.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct Identity {
    pub workload_api: Option<String>,
    pub jwt_svid_file: Option<PathBuf>,
    pub user_token_file: Option<PathBuf>,
}
