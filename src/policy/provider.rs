//! An authorization server, and how credlane presents itself there.

use url::Url;

use super::{Secret, Slug, keywords};

keywords! {
    pub enum ClientAuth { SpiffeJwt, SpiffeX509, PrivateKeyJwt, ClientSecretBasic, ClientSecretPost, None }
}

keywords! {
    /// What stands for the agent in a token exchange.
    pub enum Actor { Svid, AccessToken, None }
}

#[derive(Debug, Clone)]
pub struct Provider {
    pub name: Slug,
    /// Kept as written, since issuers are compared byte for byte.
    pub issuer: Option<String>,
    pub token_endpoint: Option<Url>,
    pub client_id: Option<String>,
    pub client_auth: ClientAuth,
    /// The client secret or private key, or why it is not at hand.
    pub secret: Result<Secret, String>,
    pub actor: Option<Actor>,
    pub dialect: Slug,
}
