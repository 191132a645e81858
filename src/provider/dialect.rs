//! How real authorization servers depart from RFC 8693.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use serde::Deserialize;

use super::{Actor, AssertionAudience, ClientAuth};

pub const TOKEN_EXCHANGE: &str = "urn:ietf:params:oauth:grant-type:token-exchange";
pub const ACCESS_TOKEN_TYPE: &str = "urn:ietf:params:oauth:token-type:access_token";
pub const JWT_TYPE: &str = "urn:ietf:params:oauth:token-type:jwt";

#[derive(Debug, Clone, Hash, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Dialect {
    pub name: String,
    pub grant_type: String,
    /// The parameter that carries the user's token.
    pub subject_parameter: String,
    pub subject_token_type: Option<String>,
    pub actor: Actor,
    /// Added to every exchange.
    pub extra: BTreeMap<String, String>,
    /// Left out of every request, since the server refuses them.
    pub unsupported: Vec<String>,
    /// For a provider that names no method and has no secret.
    pub client_auth: ClientAuth,
    pub assertion_audience: AssertionAudience,
}

impl Default for Dialect {
    fn default() -> Self {
        Self {
            name: "rfc8693".to_owned(),
            grant_type: TOKEN_EXCHANGE.to_owned(),
            subject_parameter: "subject_token".to_owned(),
            subject_token_type: Some(ACCESS_TOKEN_TYPE.to_owned()),
            actor: Actor::Svid,
            extra: BTreeMap::new(),
            unsupported: Vec::new(),
            client_auth: ClientAuth::SpiffeJwt,
            assertion_audience: AssertionAudience::Issuer,
        }
    }
}

impl Dialect {
    pub fn all() -> &'static [Self] {
        static ALL: LazyLock<Vec<Dialect>> = LazyLock::new(|| {
            serde_saphyr::from_str(include_str!("dialects.yaml"))
                .expect("the built-in dialects are valid")
        });
        &ALL
    }
}
