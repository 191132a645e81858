//! Token requests.

mod authentication;

use std::sync::Arc;

use http::header::{ACCEPT, AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue, Method};
use url::Url;

pub use self::authentication::ClientAuthentication;
use self::authentication::basic;
use super::{Failure, Sent, Tokens};
use crate::net::Fetcher;
use crate::provider::Parameters;
use crate::secret::{Echoes, Secret};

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

type Form<'a> = &'a [(&'a str, &'a str)];

pub struct Client {
    pub fetcher: Fetcher,
    pub token_endpoint: Url,
    pub id: Option<String>,
    pub authentication: ClientAuthentication,
    /// Laid over the parameters of each request.
    pub parameters: Parameters,
    /// Secrets that the server may know from elsewhere, which are masked in what it says.
    pub known_secrets: Vec<Arc<Echoes>>,
}

impl Client {
    /// Requests an access token. Parameters with an empty value are left out.
    pub async fn request(&self, form: Form<'_>) -> Result<Tokens, Failure> {
        let tokens = self.negotiate(form).await?;
        let fault = match &*tokens.kind {
            "n_a" | "mac" | "dpop" => "a token that cannot be used as a bearer token",
            _ => return Ok(tokens),
        };
        Err(Failure {
            refresh_token: tokens.refresh,
            ..self.sent(fault)
        })
    }

    /// Requests an assertion of the type `kind`. A server that ignored the type would send an
    /// access token of its own, which must not go on to another server.
    pub async fn request_assertion(&self, form: Form<'_>, kind: &str) -> Result<Secret, Failure> {
        let tokens = self.negotiate(form).await?;
        if tokens.issued_token_type.as_deref() != Some(kind) {
            return Err(self.sent(&format!("a token whose type is not {kind}")));
        }
        Ok(tokens.access)
    }

    async fn negotiate(&self, form: Form<'_>) -> Result<Tokens, Failure> {
        self.send(form).await.inspect_err(Failure::log_description)
    }

    async fn send(&self, form: Form<'_>) -> Result<Tokens, Failure> {
        let mut headers = HeaderMap::from_iter([
            (ACCEPT, HeaderValue::from_static("application/json")),
            (
                CONTENT_TYPE,
                HeaderValue::from_static("application/x-www-form-urlencoded"),
            ),
        ]);
        let id = self.id.as_deref().unwrap_or_default();
        let mut form = form.to_vec();
        let mut sent = Sent {
            in_request: Vec::new(),
            earlier: &self.known_secrets,
        };
        let assertion = self.authentication.assertion(id)?;
        match (&self.authentication, &assertion) {
            // No `client_id` beside it, which some servers refuse.
            (ClientAuthentication::Basic(secret), _) => {
                headers.insert(AUTHORIZATION, basic(id, secret)?);
                sent.in_request.push(secret.expose());
            }
            (ClientAuthentication::Post(secret), _) => {
                form.extend([("client_id", id), ("client_secret", secret.expose())])
            }
            (_, Some((kind, token))) => {
                form.extend([
                    ("client_id", id),
                    ("client_assertion_type", kind.urn()),
                    ("client_assertion", token.expose()),
                ]);
            }
            (_, None) => form.push(("client_id", id)),
        }
        let form = self.parameters.over(&form);
        let secrets = form
            .iter()
            .filter(|(name, _)| SECRET_PARAMETERS.contains(name));
        sent.in_request.extend(secrets.map(|(_, value)| *value));

        let body = form_urlencoded::Serializer::new(String::new())
            .extend_pairs(&form)
            .finish();
        let response = self
            .fetcher
            .fetch(Method::POST, &self.token_endpoint, headers, body.into())
            .await?;
        Tokens::read(self.token_endpoint.authority(), &response, &sent)
    }

    fn sent(&self, what: &str) -> Failure {
        Failure::new(format!("{} sent {what}", self.token_endpoint.authority()))
    }
}
