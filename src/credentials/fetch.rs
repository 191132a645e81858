//! One token request: to a configured provider, to the authorization server that the destination
//! advertises, or to the built-in token service.

mod endpoint;
mod grants;

use std::sync::Arc;
use std::time::Duration;

use url::Url;

pub use self::endpoint::Servers;
use self::endpoint::TokenEndpoint;
use super::cache::{FetchError, Rejection};
use super::{Credentials, mask_text};
use crate::net::{Fetcher, Generation};
use crate::oauth::{Failure, Resource, Tokens, is_same_issuer};
use crate::policy::{Origin, TokenRule};
use crate::protocol::{IssueRequest, Issued, TokenRequest};
use crate::provider::{ClientAuth, Provider, ProviderOptions};
use crate::refusal::Code;
use crate::secret::Secret;

pub struct Fetch {
    pub credentials: Arc<Credentials>,
    pub generation: Arc<Generation>,
    pub provider: Option<Provider>,
    pub rule: TokenRule,
    pub origin: Origin,
    pub path: String,
    pub user_token: Option<Secret>,
    pub rejection: Option<Rejection>,
    /// Whether the destination takes only tokens that are bound by DPoP.
    pub needs_dpop: bool,
    pub ttl: Duration,
}

impl Fetch {
    /// Fetches the token. Errors are masked, because they can quote the destination's metadata,
    /// which may echo an earlier token.
    pub async fn run(self) -> Result<Issued, FetchError> {
        let known = self.credentials.known.clone();
        let host = self.origin.endpoint.host.clone();
        self.attempt().await.map_err(|mut error| {
            if let Some(masked) = mask_text(&known.at(&host), &error.refusal.detail) {
                error.refusal.detail = masked;
            }
            error
        })
    }

    async fn attempt(mut self) -> Result<Issued, FetchError> {
        let provider = match self.provider.take() {
            Some(provider) => provider,
            // Discovery never decides where a user's token goes.
            None if self.rule.for_user => return self.built_in().await,
            None => match self.discover().await? {
                Some(found) => found,
                None => return self.built_in().await,
            },
        };
        let scope = self.rule.scopes.join(" ");
        let target = [
            ("scope", &*scope),
            (
                "audience",
                self.rule.audience.as_deref().unwrap_or_default(),
            ),
            (
                "resource",
                self.rule.resource.as_deref().unwrap_or_default(),
            ),
        ];
        let endpoint = TokenEndpoint::of(&self, &provider).await?;
        match &self.user_token {
            Some(user_token) => endpoint.token_for_user(user_token, &target).await,
            None => Ok(endpoint.token_for_agent(&target).await?.into()),
        }
    }

    fn url(&self, path: &str) -> Result<Url, Failure> {
        let mut url = Url::parse(&self.origin.to_string())
            .map_err(|_| Failure::new("the destination is not a URL"))?;
        url.set_path(path);
        Ok(url)
    }

    async fn built_in(self) -> Result<Issued, FetchError> {
        let request = TokenRequest {
            destination: self.url("/")?,
            audience: self.rule.audience.or(self.rule.resource),
            scopes: self.rule.scopes,
            user_token: self.user_token,
            rejected: self.rejection.is_some(),
            rejected_token: self.rejection.map(|rejection| rejection.token_fingerprint),
        };
        Ok(self
            .credentials
            .control_plane
            .issue(IssueRequest::Token(request))
            .await?)
    }

    /// Discovers the destination's authorization server, where the agent authenticates with its
    /// SVID alone. None means that the built-in token service is to be used.
    async fn discover(&mut self) -> Result<Option<Provider>, Failure> {
        let url = self.url(&self.path)?;
        let snapshot = &self.generation.snapshot;
        // A host that the agent picked under a wildcard rule is not a trusted origin.
        let is_trusted = snapshot.is_named_above_workspace(&self.origin.endpoint);
        let trusted_origin = is_trusted.then(|| url.clone());
        let fetcher = Fetcher::new(self.generation.clone(), trusted_origin.as_ref());
        // Metadata that comes without TLS could name anyone's server.
        if fetcher.permit(&url).is_err() {
            return Ok(None);
        }
        let hinted = self
            .rejection
            .as_ref()
            .and_then(|rejection| rejection.challenge.resource_metadata.as_ref());
        let Some(resource) = Resource::discover(&fetcher, &url, hinted).await? else {
            return Ok(None);
        };
        let is_ours = |issuer: &String| is_same_issuer(issuer, &snapshot.issuer);
        if resource.issuers.iter().any(is_ours) {
            self.rule.resource.get_or_insert(resource.identifier);
            return Ok(None);
        }
        let issuer = resource.issuers.into_iter().next().unwrap_or_default();
        let server = self.credentials.servers.get(&fetcher, &issuer).await?;
        let prefers_x509 = server.takes_auth("spiffe_x509") && !server.takes_auth("spiffe_jwt");
        self.rule.resource.get_or_insert(resource.identifier);
        if self.rule.scopes.is_empty() {
            self.rule.scopes = resource.scopes;
        }
        let provider = Provider {
            name: Default::default(),
            issuer: Some(server.issuer),
            token_endpoint: None,
            trusted_origin,
            client_id: None,
            client_auth: if prefers_x509 {
                ClientAuth::SpiffeX509
            } else {
                ClientAuth::SpiffeJwt
            },
            secret: None,
            dpop: resource.demands_dpop,
            options: ProviderOptions::default(),
        };
        Ok(Some(provider))
    }
}

impl From<Tokens> for Issued {
    fn from(tokens: Tokens) -> Self {
        Self {
            dpop_key: tokens.bound_to().cloned(),
            ..Self::lasting(tokens.access, tokens.expires_at)
        }
    }
}

impl From<Failure> for FetchError {
    fn from(failure: Failure) -> Self {
        let refusal = Code::TokenRequestFailed.because(format!(
            "Could not get a token: {failure}. Try again, or tell an operator."
        ));
        Self {
            refusal,
            is_outage: failure.is_outage,
            retry_after: failure.retry_after,
        }
    }
}
