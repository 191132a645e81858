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
        /// Some way for the client to authenticate.
        ClientAuth,
        /// An `x5t` or a `kid` in a `private_key_jwt` assertion.
        Thumbprint,
        /// The rule's `audience`.
        Audience,
        /// The rule's `scopes`.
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
    pub refused_grants: Vec<Grant>,
    pub refused_actors: Vec<Actor>,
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
            refused_grants: Vec::new(),
            refused_actors: Vec::new(),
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
