//! Token requests, and the ways in which a client authenticates them.

use std::sync::Arc;
use std::time::Duration;

use base64::prelude::*;
use http::header::{ACCEPT, AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue, Method};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::json;
use url::Url;

use super::{Failure, Sent, Tokens, jwt};
use crate::clock::Timestamp;
use crate::crypto;
use crate::net::Fetcher;
use crate::provider::ClientAuth;
use crate::secret::{Echoes, Secret};

pub const JWT_SPIFFE: &str = "urn:ietf:params:oauth:client-assertion-type:jwt-spiffe";
const JWT_BEARER: &str = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer";
const ASSERTION_LIFE: Duration = Duration::from_secs(60);
/// A space becomes `%20`, since some servers decode that and not `+`.
const BASIC_ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');
const SECRET_PARAMETERS: [&str; 8] = [
    "actor_token",
    "assertion",
    "client_assertion",
    "client_secret",
    "code",
    "code_verifier",
    "refresh_token",
    "subject_token",
];

pub struct Client {
    pub fetcher: Fetcher,
    pub token_endpoint: Url,
    pub id: Option<String>,
    pub authentication: ClientAuthentication,
    /// Secrets that the server may know from elsewhere, which are masked in what it says.
    pub known_secrets: Vec<Arc<Echoes>>,
}

pub enum ClientAuthentication {
    /// A public client, or one that authenticates with mutual TLS.
    None,
    Basic(Secret),
    Post(Secret),
    PrivateKey {
        pem: Secret,
        key_id: Option<String>,
        audience: String,
    },
    Svid(Secret),
}

impl ClientAuthentication {
    /// Builds the methods that use a stored secret or key, or nothing.
    pub fn new(
        auth: ClientAuth,
        secret: Option<Secret>,
        key_id: Option<String>,
        audience: &str,
    ) -> Result<Self, Failure> {
        match (auth, secret) {
            (ClientAuth::None, _) => Ok(Self::None),
            (ClientAuth::ClientSecretBasic, Some(secret)) => Ok(Self::Basic(secret)),
            (ClientAuth::ClientSecretPost, Some(secret)) => Ok(Self::Post(secret)),
            (ClientAuth::PrivateKeyJwt, Some(pem)) => Ok(Self::PrivateKey {
                pem,
                key_id,
                audience: audience.to_owned(),
            }),
            _ => Err(Failure::new(format!(
                "the secret for `{auth}` is missing; credlane's log says why"
            ))),
        }
    }
}

impl Client {
    /// Sends a token request. Parameters with an empty value are left out.
    pub async fn request(&self, parameters: &[(&str, &str)]) -> Result<Tokens, Failure> {
        let mut headers = HeaderMap::from_iter([
            (ACCEPT, HeaderValue::from_static("application/json")),
            (
                CONTENT_TYPE,
                HeaderValue::from_static("application/x-www-form-urlencoded"),
            ),
        ]);
        let id = self.id.as_deref().unwrap_or_default();
        let mut form = parameters.to_vec();
        let mut sent = Vec::new();
        let assertion = self.assertion(id)?;
        match (&self.authentication, &assertion) {
            (ClientAuthentication::Basic(secret), _) => {
                headers.insert(AUTHORIZATION, basic(id, secret)?);
                sent.push(secret.expose());
            }
            (ClientAuthentication::Post(secret), _) => {
                form.extend([("client_id", id), ("client_secret", secret.expose())])
            }
            (_, Some((kind, token))) => {
                form.extend([
                    ("client_id", id),
                    ("client_assertion_type", *kind),
                    ("client_assertion", token.expose()),
                ]);
            }
            (_, None) => form.push(("client_id", id)),
        }
        form.retain(|(_, value)| !value.is_empty());
        sent.extend(
            form.iter()
                .filter(|(name, _)| SECRET_PARAMETERS.contains(name))
                .map(|(_, value)| *value),
        );

        let body = form_urlencoded::Serializer::new(String::new())
            .extend_pairs(&form)
            .finish();
        let response = self
            .fetcher
            .fetch(Method::POST, &self.token_endpoint, headers, body.into())
            .await?;
        let sent = Sent {
            in_request: sent,
            earlier: &self.known_secrets,
        };
        Tokens::read(self.token_endpoint.authority(), &response, &sent)
            .inspect_err(Failure::log_description)
    }

    fn assertion(&self, id: &str) -> Result<Option<(&'static str, Secret)>, Failure> {
        Ok(match &self.authentication {
            ClientAuthentication::Svid(svid) => Some((JWT_SPIFFE, svid.clone())),
            ClientAuthentication::PrivateKey {
                pem,
                key_id,
                audience,
            } => {
                let now = Timestamp::now();
                let claims = json!({
                    "iss": id, "sub": id, "aud": audience, "jti": crypto::random_id(),
                    "iat": now.seconds(), "exp": (now + ASSERTION_LIFE).seconds(),
                });
                let token =
                    jwt::sign(&claims, "JWT", key_id.as_deref(), pem).map_err(Failure::new)?;
                Some((JWT_BEARER, token))
            }
            ClientAuthentication::None
            | ClientAuthentication::Basic(_)
            | ClientAuthentication::Post(_) => None,
        })
    }
}

fn basic(id: &str, secret: &Secret) -> Result<HeaderValue, Failure> {
    let [id, secret] = [id, secret.expose()].map(|part| utf8_percent_encode(part, BASIC_ESCAPED));
    let encoded = BASE64_STANDARD.encode(format!("{id}:{secret}"));
    let mut value = HeaderValue::try_from(format!("Basic {encoded}"))
        .map_err(|_| Failure::new("the client's id or secret cannot go in a header"))?;
    value.set_sensitive(true);
    Ok(value)
}
