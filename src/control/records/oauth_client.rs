//! The clients that credlane has at authorization servers.

use serde::{Deserialize, Serialize};
use serde_json::json;
use url::Url;
use utoipa::ToSchema;

use crate::clock::Timestamp;
use crate::control::store::{End, Kind, Row};
use crate::crypto;
use crate::oauth::{Failure, Server, is_same_issuer};
use crate::provider::{ClientAuth, Parameters, Provider, ProviderOptions};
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
    #[serde(flatten)]
    pub options: ClientOptions,
}

/// How a sign-in departs from what the server's metadata suggests.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct ClientOptions {
    /// True if an admin vouches that the server checks PKCE. False leaves PKCE out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pkce: Option<bool>,
    /// Whether its tokens must be bound to a DPoP key.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub dpop: bool,
    #[serde(skip_serializing_if = "Parameters::is_empty")]
    pub authorization_parameters: Parameters,
    #[serde(skip_serializing_if = "Parameters::is_empty")]
    pub token_parameters: Parameters,
}

impl ClientOptions {
    pub fn uses_pkce(&self) -> bool {
        self.pkce != Some(false)
    }
}

impl OauthClient {
    pub fn is_at(&self, issuer: Option<&str>) -> bool {
        let both = self.issuer.as_deref().zip(issuer);
        both.is_some_and(|(own, other)| is_same_issuer(own, other))
    }

    /// A client at a token endpoint that an admin typed in.
    pub fn at_endpoint(token_endpoint: Url, client_id: String, client_auth: ClientAuth) -> Self {
        Self {
            trusted_origin: Some(token_endpoint.clone()),
            token_endpoint,
            issuer: None,
            client_id,
            client_auth,
            resource: None,
            options: ClientOptions::default(),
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
    /// The tool that an admin supplied it for.
    #[serde(default)]
    pub given_for: Option<Slug>,
    /// For a sign-in's client that credlane registered. An earlier release shared such a client
    /// among credentials, and then this is None.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub dedicated: Option<Dedicated>,
}

/// A client serves one credential, since some servers end a user's earlier grant to a client when
/// the user grants it another.
#[derive(Serialize, Deserialize)]
pub struct Dedicated {
    /// With the record's owner, these two name the credential.
    pub tool: Slug,
    pub is_isolated: bool,
    /// Some servers give a client only the scopes that it registered.
    pub scopes: Vec<String>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ClientUse {
    /// client_credentials, for the agent that owns the record.
    Agent,
    /// The code flow, with this redirect URI.
    Browser(Url),
}

impl RegisteredClient {
    pub fn has_expired(&self) -> bool {
        self.expires_at.is_some_and(Timestamp::has_passed)
    }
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
        let parts = match (&self.used_for, &self.dedicated, &self.given_for) {
            (ClientUse::Agent, ..) => json!([issuer, self.used_for, client_id]),
            (_, Some(own), _) => json!([issuer, self.used_for, own.tool, own.is_isolated]),
            (_, None, Some(tool)) => json!([issuer, self.used_for, tool]),
            (_, None, None) => json!([issuer, self.used_for]),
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
            dpop: false,
            options: ProviderOptions::default(),
        }
    }
}
