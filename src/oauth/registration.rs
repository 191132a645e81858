//! Dynamic client registration (RFC 7591).

use http::header::{ACCEPT, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue, Method};
use serde_json::{Value, json};
use url::Url;

use super::reply::{self, Sent};
use super::{Failure, Server};
use crate::clock::Timestamp;
use crate::net::Fetcher;
use crate::policy::Origin;
use crate::provider::ClientAuth;
use crate::secret::Secret;

pub enum ClientPurpose<'a> {
    /// client_credentials, for one agent.
    Agent { name: &'a str, scopes: &'a [String] },
    /// The authorization-code flow.
    Browser { redirect_uri: &'a Url },
}

pub struct Registered {
    pub client_id: String,
    pub auth: ClientAuth,
    pub secret: Option<Secret>,
    pub expires_at: Option<Timestamp>,
}

/// Registers a client. A server may grant something other than what was asked, so the reply is
/// checked.
pub async fn register(
    fetcher: &Fetcher,
    server: &Server,
    purpose: ClientPurpose<'_>,
) -> Result<Registered, Failure> {
    use ClientAuth::{ClientSecretBasic, ClientSecretPost, None as Public};
    let endpoint = server.endpoint(&server.registration_endpoint, "registration_endpoint")?;
    let (grant, methods, mut metadata) = match purpose {
        ClientPurpose::Agent { name, scopes } => {
            let mut metadata = json!({
                "client_name": format!("credlane agent {name}"),
                "grant_types": ["client_credentials"],
                "response_types": [],
            });
            // Some servers refuse to register a scope that only the resource knows.
            if !scopes.is_empty() && scopes.iter().all(|scope| server.has_scope(scope)) {
                metadata["scope"] = scopes.join(" ").into();
            }
            (
                "client_credentials",
                &[ClientSecretBasic, ClientSecretPost][..],
                metadata,
            )
        }
        ClientPurpose::Browser { redirect_uri } => {
            let is_loopback =
                Origin::of(redirect_uri).is_ok_and(|origin| origin.endpoint.host.is_loopback());
            let metadata = json!({
                "client_name": "credlane",
                "grant_types": ["authorization_code", "refresh_token"],
                "response_types": ["code"],
                "redirect_uris": [redirect_uri],
                "application_type": if is_loopback { "native" } else { "web" },
            });
            (
                "authorization_code",
                &[ClientSecretBasic, ClientSecretPost, Public][..],
                metadata,
            )
        }
    };
    let host = endpoint.authority();
    let asked = methods
        .iter()
        .copied()
        .find(|&method| server.takes_auth(method.into()));
    let asked = asked.ok_or_else(|| {
        Failure::new(format!(
            "{host} offers no client authentication that can be registered unattended"
        ))
    })?;
    metadata["token_endpoint_auth_method"] = json!(asked);

    let json = HeaderValue::from_static("application/json");
    let headers = HeaderMap::from_iter([(ACCEPT, json.clone()), (CONTENT_TYPE, json)]);
    let body = metadata.to_string().into();
    let response = fetcher
        .fetch(Method::POST, &endpoint, headers, body)
        .await?;
    let reply: Value = serde_json::from_slice(response.body()).unwrap_or_default();
    let client_id = reply["client_id"]
        .as_str()
        .filter(|id| response.status().is_success() && (1..=2048).contains(&id.len()));
    let client_id = client_id.ok_or_else(|| {
        let failure = reply::refusal(host, &response, &reply, &Sent::default());
        failure.log_description();
        failure
    })?;

    let granted = reply["grant_types"].as_array();
    if granted.is_some_and(|granted| granted.iter().all(|granted| granted != grant)) {
        return Err(Failure::new(format!(
            "{host} registered the client without the {grant} grant"
        )));
    }
    let secret = reply["client_secret"]
        .as_str()
        .and_then(|secret| Secret::credential(secret).ok());
    let auth = match reply["token_endpoint_auth_method"].as_str() {
        Some(granted) => granted.parse().ok(),
        None => Some(if secret.is_some() { asked } else { Public }),
    };
    let auth = auth.filter(|auth| methods.contains(auth) && (*auth == Public || secret.is_some()));
    Ok(Registered {
        client_id: client_id.to_owned(),
        auth: auth.ok_or_else(|| {
            Failure::new(format!(
                "{host} registered the client with an authentication that cannot be used"
            ))
        })?,
        secret,
        expires_at: reply["client_secret_expires_at"]
            .as_u64()
            .filter(|at| *at > 0)
            .map(Timestamp::from_seconds),
    })
}
