//! The clients that credlane has at authorization servers.

use serde::{Deserialize, Serialize};
use serde_json::json;
use url::Url;

use crate::clock::Timestamp;
use crate::control::store::{End, Kind, Row};
use crate::crypto;
use crate::oauth::{Failure, Server};
use crate::provider::{ClientAuth, Provider, ProviderOptions};
use crate::text::Slug;

/// A client at a token endpoint, without its secret.
#[derive(Clone, Serialize, Deserialize)]
pub struct OauthClient {
    pub token_endpoint: Url,
    /// The URL, given by an org admin, from which the endpoint was discovered. Without one, only
    /// public hosts are called.
    #[serde(rename = "anchor")]
    pub trusted_origin: Option<Url>,
    pub issuer: Option<String>,
    pub client_id: String,
    pub client_auth: ClientAuth,
    pub resource: Option<String>,
}

impl OauthClient {
    /// A client at a token endpoint that an admin typed in.
    pub fn at_endpoint(token_endpoint: Url, client_id: String, client_auth: ClientAuth) -> Self {
        Self {
            trusted_origin: Some(token_endpoint.clone()),
            token_endpoint,
            issuer: None,
            client_id,
            client_auth,
            resource: None,
        }
    }

    /// A client at an authorization server that was discovered from `trusted_origin`, or from a
    /// public URL.
    pub fn at_server(
        server: &Server,
        trusted_origin: Option<Url>,
        client_id: String,
        client_auth: ClientAuth,
    ) -> Result<Self, Failure> {
        let token_endpoint = server.endpoint(&server.token_endpoint, "token_endpoint")?;
        Ok(Self {
            trusted_origin,
            issuer: Some(server.issuer.clone()),
            ..Self::at_endpoint(token_endpoint, client_id, client_auth)
        })
    }
}

/// A stored OAuth client. Its secret or private key is in the row's sealed part.
#[derive(Serialize, Deserialize)]
pub struct RegisteredClient {
    pub client: OauthClient,
    pub used_for: ClientUse,
    pub expires_at: Option<Timestamp>,
    /// The tool that an admin supplied it for. A client that credlane registered serves any tool at
    /// its issuer.
    #[serde(default)]
    pub given_for: Option<Slug>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ClientUse {
    /// client_credentials, for the agent that owns the record.
    Agent,
    /// The code flow, with this redirect URI.
    Browser(Url),
}

impl Kind for RegisteredClient {
    const KIND: &'static str = "registration";

    fn end(&self, _: Timestamp) -> End {
        End::WhenUnused
    }

    fn handle(&self) -> Option<String> {
        let OauthClient {
            issuer, client_id, ..
        } = &self.client;
        // An agent's client is an identity, so include its id: another must never replace it.
        let parts = match (&self.used_for, &self.given_for) {
            (ClientUse::Agent, _) => json!([issuer, self.used_for, client_id]),
            (ClientUse::Browser(_), Some(tool)) => json!([issuer, self.used_for, tool]),
            (ClientUse::Browser(_), None) => json!([issuer, self.used_for]),
        };
        Some(crypto::fingerprint(parts.to_string()))
    }
}

impl Row<RegisteredClient> {
    pub fn provider(&self, with_secret: bool) -> Provider {
        let OauthClient {
            token_endpoint,
            trusted_origin,
            issuer,
            client_id,
            client_auth,
            ..
        } = self.body.client.clone();
        let secret = with_secret.then(|| {
            self.reveal()
                .inspect_err(|error| tracing::error!("{error:#}"))
                .ok()
        });
        Provider {
            name: Slug::default(),
            issuer,
            token_endpoint: Some(token_endpoint),
            trusted_origin,
            client_id: Some(client_id),
            client_auth,
            secret: secret.flatten().flatten(),
            options: ProviderOptions::default(),
        }
    }
}
