//! The authorization-code flow.

use serde::{Deserialize, Serialize};
use url::Url;

use super::quoting::error_code;
use super::{Client, Failure, Tokens};
use crate::crypto;
use crate::provider::Parameters;
use crate::secret::Secret;

/// What must be remembered between the authorization request and its callback.
#[derive(Clone, Serialize, Deserialize)]
pub struct Authorization {
    pub redirect_uri: Url,
    pub resource: Option<String>,
    /// The issuer that the response must come from (RFC 9207).
    pub issuer: Option<String>,
    /// Whether the server advertises the `iss` response parameter, which is then required.
    pub names_issuer: bool,
}

impl Authorization {
    /// `ours` has the client's id, the `state` and the scopes. With no `verifier` there is no PKCE.
    pub fn url(
        &self,
        endpoint: &Url,
        verifier: Option<&Secret>,
        ours: &[(&str, &str)],
        operators: &Parameters,
    ) -> Url {
        let challenge =
            verifier.map(|verifier| crypto::base64url(crypto::sha256(verifier.expose())));
        let mut parameters = vec![
            ("response_type", "code"),
            ("redirect_uri", self.redirect_uri.as_str()),
            ("resource", self.resource.as_deref().unwrap_or_default()),
        ];
        if let Some(challenge) = &challenge {
            parameters.extend([
                ("code_challenge", challenge.as_str()),
                ("code_challenge_method", "S256"),
            ]);
        }
        parameters.extend(ours);
        let mut url = endpoint.clone();
        url.query_pairs_mut()
            .extend_pairs(operators.over(&parameters));
        url
    }

    /// Redeems the code. Checks `iss` first, so that nothing from another server is used or shown.
    pub async fn redeem(
        &self,
        client: &Client,
        verifier: Option<&Secret>,
        answer: &AuthorizationResponse,
    ) -> Result<Tokens, Failure> {
        match (&answer.iss, &self.issuer) {
            (Some(named), Some(expected)) if named != expected => {
                return Err(Failure::new("the answer came from another issuer"));
            }
            (None, _) if self.names_issuer => {
                return Err(Failure::new(
                    "the answer does not name its issuer, though that server always does",
                ));
            }
            _ => {}
        }
        let Some(code) = answer.code.as_ref().filter(|_| answer.error.is_none()) else {
            let error = answer.error.as_deref().and_then(error_code);
            let failure = Failure::new(format!(
                "the authorization server answered {}",
                error.as_deref().unwrap_or("with no code")
            ));
            return Err(Failure {
                code: error,
                ..failure
            });
        };
        client
            .request(&[
                ("grant_type", "authorization_code"),
                ("code", code.expose()),
                ("redirect_uri", self.redirect_uri.as_str()),
                ("code_verifier", verifier.map_or("", Secret::expose)),
                ("resource", self.resource.as_deref().unwrap_or_default()),
            ])
            .await
    }
}

/// The query parameters of the callback.
#[derive(Deserialize)]
pub struct AuthorizationResponse {
    pub state: String,
    code: Option<Secret>,
    iss: Option<String>,
    error: Option<String>,
}
