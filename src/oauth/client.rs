//! Token requests, with a DPoP proof where one is wanted.

mod authentication;

use std::sync::Arc;

use http::header::{ACCEPT, AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue, Method};
use tokio::time::{Instant, timeout_at};
use url::{Position, Url};

use self::authentication::basic;
pub use self::authentication::{ClientAuthentication, thumbprint};
use super::{Failure, Sent, Tokens, authorization};
use crate::dpop::{self, DpopKey, PROOF_HEADER, ProofFor};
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

/// When a token request carries a DPoP proof.
#[derive(Clone, Copy, PartialEq)]
pub enum DpopUse {
    /// Only after the server has refused one without.
    OnDemand,
    Always,
    /// Always, and a token that is not bound is refused.
    Required,
}

pub struct Client {
    pub fetcher: Fetcher,
    pub token_endpoint: Url,
    pub id: Option<String>,
    pub authentication: ClientAuthentication,
    pub dpop_key: DpopKey,
    pub dpop: DpopUse,
    /// The last that this endpoint gave.
    pub dpop_nonce: Option<Arc<str>>,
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
            _ if tokens.bound_to().is_some() => return Ok(tokens),
            "n_a" | "mac" | "dpop" => "a token that cannot be used as a bearer token",
            _ if self.dpop == DpopUse::Required => {
                "a bearer token where one bound by DPoP is required; turn DPoP on there, or \
                 `dpop` off here"
            }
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

    /// Sends the request, and again if the server asks for a proof, or for its nonce in the proof.
    async fn negotiate(&self, form: Form<'_>) -> Result<Tokens, Failure> {
        // All attempts together take no longer than one may, which the refresh lease relies on.
        let deadline = Instant::now() + Fetcher::TIMEOUT;
        let mut has_proof = self.dpop != DpopUse::OnDemand;
        let mut answer = self.send(form, has_proof, self.dpop_nonce.as_deref()).await;
        for _ in 0..2 {
            let nonce = match &answer {
                Err(failure) if failure.refresh_token.is_some() => break,
                Err(failure) if wants_nonce(failure) => failure.dpop_nonce.clone(),
                Err(failure) if !has_proof && wants_proof(failure, form) => {
                    failure.dpop_nonce.clone()
                }
                _ => break,
            };
            has_proof = true;
            let nonce = nonce.as_deref().or(self.dpop_nonce.as_deref());
            let again = timeout_at(deadline, self.send(form, true, nonce)).await;
            answer = again.unwrap_or_else(|_| {
                Err(Failure {
                    is_outage: true,
                    ..self.sent("no answer in time")
                })
            });
        }
        let tokens = answer.inspect_err(Failure::log_description)?;
        Ok(Tokens {
            dpop_key: has_proof.then(|| self.dpop_key.clone()),
            ..tokens
        })
    }

    async fn send(
        &self,
        form: Form<'_>,
        has_proof: bool,
        nonce: Option<&str>,
    ) -> Result<Tokens, Failure> {
        let mut headers = HeaderMap::from_iter([
            (ACCEPT, HeaderValue::from_static("application/json")),
            (
                CONTENT_TYPE,
                HeaderValue::from_static("application/x-www-form-urlencoded"),
            ),
        ]);
        if has_proof {
            headers.insert(&PROOF_HEADER, self.proof(nonce)?);
        }
        let id = self.id.as_deref().unwrap_or_default();
        let mut form = form.to_vec();
        let encoded;
        let mut sent = Sent {
            in_request: Vec::new(),
            earlier: &self.known_secrets,
        };
        let assertion = self.authentication.assertion(id)?;
        match (&self.authentication, &assertion) {
            // No `client_id` beside it, which some servers refuse.
            (ClientAuthentication::Basic(secret), _) => {
                encoded = basic(id, secret);
                headers.insert(AUTHORIZATION, authorization("Basic", &encoded)?);
                sent.in_request.extend([secret.expose(), encoded.expose()]);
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
        let tokens = Tokens::read(self.token_endpoint.authority(), &response, &sent)?;
        Ok(Tokens {
            dpop_nonce: dpop::nonce_in(response.headers())
                .or(nonce)
                .map(str::to_owned),
            ..tokens
        })
    }

    fn proof(&self, nonce: Option<&str>) -> Result<HeaderValue, Failure> {
        let request = ProofFor {
            method: &Method::POST,
            url: &self.token_endpoint[..Position::AfterPath],
            access_token: None,
            nonce,
        };
        let proof = self.dpop_key.prove(request).map_err(Failure::new)?;
        HeaderValue::try_from(proof.expose()).map_err(|_| Failure::new("the proof is not ASCII"))
    }

    fn sent(&self, what: &str) -> Failure {
        Failure::new(format!("{} sent {what}", self.token_endpoint.authority()))
    }
}

fn wants_nonce(failure: &Failure) -> bool {
    failure.is(&["use_dpop_nonce"]) && failure.dpop_nonce.is_some()
}

/// RFC 9449 names no error for a missing proof, so servers differ.
fn wants_proof(failure: &Failure, form: Form<'_>) -> bool {
    let description = failure.description.as_deref().unwrap_or_default();
    let names_dpop = !failure.is_outage && description.to_ascii_lowercase().contains("dpop");
    // oidc-provider says only this, and such a request has no grant that could be invalid.
    let is_unexplained =
        failure.is(&["invalid_grant"]) && form.contains(&("grant_type", "client_credentials"));
    failure.is(&["invalid_dpop_proof"]) || names_dpop || is_unexplained
}
