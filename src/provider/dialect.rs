//! How real authorization servers depart from the standards.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use serde::Deserialize;

use super::{
    ACCESS_TOKEN_TYPE, Actor, AssertionAudience, AssertionType, ClientAuth, Grant, TOKEN_EXCHANGE,
};
use crate::text::keywords;

keywords! {
    /// Something without which a server issues no token, so that `check` can ask for it.
    pub enum Need {
        /// The provider's `clientId`, even beside an SVID.
        ClientId,
        /// An `x5t` or a `kid` in a `private_key_jwt` assertion.
        Thumbprint,
        /// A token exchange, since the server has no other grant.
        Exchange,
        /// The rule's `audience`, for the agent's own token.
        Audience,
        /// The rule's `scopes`, likewise.
        Scopes,
    }
}

#[derive(Debug, Clone, Hash, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Dialect {
    pub name: String,
    pub grant: Grant,
    /// The `grant_type` of an exchange for a user.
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
    pub svid_assertion_type: AssertionType,
    /// The audience of a JWT-SVID for this server, in place of its issuer.
    pub svid_audience: Option<String>,
    /// Whether that audience is by default the rule's.
    pub svid_is_for_rules_audience: bool,
    pub needs: Vec<Need>,
}

impl Default for Dialect {
    fn default() -> Self {
        Self {
            name: "rfc8693".to_owned(),
            grant: Grant::ClientCredentials,
            grant_type: TOKEN_EXCHANGE.to_owned(),
            subject_parameter: "subject_token".to_owned(),
            subject_token_type: Some(ACCESS_TOKEN_TYPE.to_owned()),
            actor: Actor::Svid,
            extra: BTreeMap::new(),
            unsupported: Vec::new(),
            client_auth: ClientAuth::SpiffeJwt,
            assertion_audience: AssertionAudience::Issuer,
            svid_assertion_type: AssertionType::JwtSpiffe,
            svid_audience: None,
            svid_is_for_rules_audience: false,
            needs: Vec::new(),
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

    pub fn needs(&self, need: Need) -> bool {
        self.needs.contains(&need)
    }

    pub fn extra(&self) -> impl Iterator<Item = (&str, &str)> {
        self.extra.iter().map(|(name, value)| (&**name, &**value))
    }

    /// Empty if the server takes none.
    pub fn subject_token_type(&self) -> &str {
        self.subject_token_type.as_deref().unwrap_or_default()
    }
}
