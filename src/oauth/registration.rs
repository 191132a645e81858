//! Dynamic client registration (RFC 7591).

use http::header::{ACCEPT, AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue, Method};
use serde_json::{Value, json};
use url::Url;

use super::reply::{self, Sent};
use super::{Failure, Server, authorization};
use crate::clock::Timestamp;
use crate::net::Fetcher;
use crate::policy::Origin;
use crate::provider::ClientAuth::{self, ClientSecretBasic, ClientSecretPost, None as Public};
use crate::secret::Secret;
use crate::text::json::read_reply;

pub enum ClientPurpose<'a> {
    /// client_credentials, for one agent.
    Agent { name: &'a str },
    /// The authorization-code flow.
    Browser {
        redirect_uri: &'a Url,
        needs_secret: bool,
    },
}

pub struct Registration<'a> {
    pub purpose: ClientPurpose<'a>,
    pub scopes: &'a [String],
    /// By default, the best that the server advertises.
    pub auth: Option<ClientAuth>,
    pub initial_access_token: Option<&'a Secret>,
}

pub struct Registered {
    pub client_id: String,
    pub auth: ClientAuth,
    pub secret: Option<Secret>,
    pub expires_at: Option<Timestamp>,
}

impl ClientPurpose<'_> {
    fn grant(&self) -> &'static str {
        match self {
            Self::Agent { .. } => "client_credentials",
            Self::Browser { .. } => "authorization_code",
        }
    }

    /// The best comes first. For a sign-in, a secret adds nothing to PKCE and may expire, and some
    /// servers advertise Basic but fail with it.
    fn methods(&self) -> &'static [ClientAuth] {
        match self {
            Self::Agent { .. } => &[ClientSecretBasic, ClientSecretPost],
            Self::Browser {
                needs_secret: true, ..
            } => &[ClientSecretPost, ClientSecretBasic],
            Self::Browser { .. } => &[Public, ClientSecretPost, ClientSecretBasic],
        }
    }

    fn metadata(&self) -> Value {
        match self {
            Self::Agent { name } => json!({
                "client_name": format!("credlane agent {name}"),
                "grant_types": ["client_credentials"],
                "response_types": [],
            }),
            Self::Browser { redirect_uri, .. } => {
                let is_loopback =
                    Origin::of(redirect_uri).is_ok_and(|origin| origin.endpoint.host.is_loopback());
                json!({
                    "client_name": "credlane",
                    "grant_types": ["authorization_code", "refresh_token"],
                    "response_types": ["code"],
                    "redirect_uris": [redirect_uri],
                    "application_type": if is_loopback { "native" } else { "web" },
                })
            }
        }
    }
}

impl Registration<'_> {
    pub async fn send(&self, fetcher: &Fetcher, server: &Server) -> Result<Registered, Failure> {
        let endpoint = server.endpoint(&server.registration_endpoint, "registration_endpoint")?;
        let host = endpoint.authority();
        let mut advertised = self.purpose.methods().to_vec();
        advertised.retain(|&method| server.takes_auth(method.into()));
        let methods = self.auth.map_or(advertised.clone(), |asked| vec![asked]);
        let mut answer = Err(Failure::new(format!(
            "{host} offers no client authentication that can be registered unattended"
        )));
        for method in methods {
            let reply = self.try_method(fetcher, &endpoint, method).await;
            answer = reply.map(|reply| (reply, method));
            // A server may list a method that it does not register.
            if !answer
                .as_ref()
                .is_err_and(|failure| failure.is(&["invalid_client_metadata"]))
            {
                break;
            }
        }
        let (reply, asked) = answer.inspect_err(Failure::log_description)?;

        let with_secret = [asked].into_iter().chain(advertised);
        let with_secret = with_secret
            .chain([ClientSecretBasic])
            .find(|auth| *auth != Public);
        self.read(&reply, with_secret)
            .map_err(|fault| Failure::new(format!("{host} registered the client {fault}")))
    }

    /// Some servers grant only registered scopes. Others refuse to register a scope that only the
    /// resource knows.
    async fn try_method(
        &self,
        fetcher: &Fetcher,
        url: &Url,
        method: ClientAuth,
    ) -> Result<Value, Failure> {
        let mut metadata = self.purpose.metadata();
        metadata["token_endpoint_auth_method"] = json!(method);
        if !self.scopes.is_empty() {
            let mut with_scopes = metadata.clone();
            with_scopes["scope"] = self.scopes.join(" ").into();
            match self.post(fetcher, url, &with_scopes).await {
                Err(failure) if !failure.is_outage => {}
                other => return other,
            }
        }
        self.post(fetcher, url, &metadata).await
    }

    /// Returns the reply, which has a usable `client_id`.
    async fn post(&self, fetcher: &Fetcher, url: &Url, metadata: &Value) -> Result<Value, Failure> {
        let json = HeaderValue::from_static("application/json");
        let mut headers = HeaderMap::from_iter([(ACCEPT, json.clone()), (CONTENT_TYPE, json)]);
        let mut sent = Sent::default();
        if let Some(token) = self.initial_access_token {
            headers.insert(AUTHORIZATION, authorization("Bearer", token)?);
            sent.in_request.push(token.expose());
        }
        let body = metadata.to_string().into();
        let response = fetcher.fetch(Method::POST, url, headers, body).await?;
        let reply: Value = read_reply(response.body()).unwrap_or_default();
        let id = reply["client_id"].as_str().unwrap_or_default();
        if !response.status().is_success() || !(1..=2048).contains(&id.len()) {
            return Err(reply::refusal(url.authority(), &response, &reply, &sent));
        }
        Ok(reply)
    }

    /// Checks the reply, since a server may grant something other than what was asked.
    /// `with_secret` is the method to use if it gives a secret, and names none.
    fn read(&self, reply: &Value, with_secret: Option<ClientAuth>) -> Result<Registered, String> {
        let grant = self.purpose.grant();
        let granted = reply["grant_types"].as_array();
        if granted.is_some_and(|granted| granted.iter().all(|granted| granted != grant)) {
            return Err(format!("without the {grant} grant"));
        }
        let secret = reply["client_secret"]
            .as_str()
            .and_then(|secret| Secret::credential(secret).ok());
        let auth = match (reply["token_endpoint_auth_method"].as_str(), &secret) {
            (Some(granted), _) => granted.parse().ok(),
            (None, Some(_)) => with_secret,
            (None, None) => Some(Public),
        };
        let auth = auth
            .filter(|auth| self.purpose.methods().contains(auth))
            .filter(|auth| *auth == Public || secret.is_some())
            .ok_or("with an authentication that cannot be used")?;
        let secret = secret.filter(|_| auth != Public);
        let expires_at = reply["client_secret_expires_at"]
            .as_u64()
            .filter(|at| *at > 0 && secret.is_some());
        Ok(Registered {
            client_id: reply["client_id"].as_str().unwrap_or_default().to_owned(),
            auth,
            secret,
            expires_at: expires_at.map(Timestamp::from_seconds),
        })
    }
}
