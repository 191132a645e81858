//! One token request: to a configured provider, to the authorization server that the destination
//! advertises, or to the built-in token service.

use std::sync::Arc;
use std::time::Duration;

use moka::sync::Cache;
use tokio::sync::OnceCell;
use url::Url;

use super::cache::FetchError;
use super::{Credentials, mask_text};
use crate::clock::Timestamp;
use crate::crypto;
use crate::net::{Fetcher, Generation};
use crate::oauth::{
    Challenge, Client, ClientAuthentication, Failure, Resource, Server, Tokens, is_same_issuer, jwt,
};
use crate::policy::{Origin, Reach, TokenRule};
use crate::protocol::{IssueRequest, Issued, TokenRequest};
use crate::provider::{
    ACCESS_TOKEN_TYPE, Actor, AssertionAudience, ClientAuth, JWT_TYPE, Provider, Quirks,
};
use crate::refusal::Code;
use crate::secret::Secret;

/// The error codes with which servers reject a subject token, and nothing else.
const SUBJECT_REJECTED: [&str; 3] = ["invalid_grant", "invalid_token", "interaction_required"];

/// Authorization servers' metadata, by issuer.
pub struct Servers(Cache<String, Arc<OnceCell<Server>>>);

pub struct Fetch {
    pub credentials: Arc<Credentials>,
    pub generation: Arc<Generation>,
    pub provider: Option<Provider>,
    pub rule: TokenRule,
    pub origin: Origin,
    pub path: String,
    pub user_token: Option<Secret>,
    pub rejection: Option<Challenge>,
}

impl Servers {
    pub fn new() -> Self {
        Self(
            Cache::builder()
                .max_capacity(64)
                .time_to_live(Duration::from_secs(10 * 60))
                .build(),
        )
    }

    async fn get(&self, fetcher: &Fetcher, issuer: &str) -> Result<Server, Failure> {
        self.0
            .get_with_by_ref(issuer, Arc::default)
            .get_or_try_init(|| Server::discover(fetcher, issuer))
            .await
            .cloned()
    }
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
        let (provider, fetcher) = match self.provider.take() {
            Some(provider) => {
                let fetcher =
                    Fetcher::new(self.generation.clone(), provider.trusted_origin.as_ref());
                (provider, fetcher)
            }
            // Discovery never decides where a user's token goes.
            None if self.rule.for_user => return self.built_in().await,
            None => match self.discover().await? {
                Some(found) => found,
                None => return self.built_in().await,
            },
        };
        match &self.user_token {
            Some(user_token) => self.exchange(&provider, &fetcher, user_token).await,
            None => {
                let form = vec![("grant_type", "client_credentials")];
                let tokens = self.request(&provider, &fetcher, form, true).await?;
                Ok(Issued::lasting(tokens.access, tokens.expires_at))
            }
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
        };
        Ok(self
            .credentials
            .control_plane
            .issue(IssueRequest::Token(request))
            .await?)
    }

    /// Discovers the destination's authorization server, where the agent authenticates with its
    /// SVID alone. None means that the built-in token service is to be used.
    async fn discover(&mut self) -> Result<Option<(Provider, Fetcher)>, Failure> {
        let url = self.url(&self.path)?;
        let snapshot = &self.generation.snapshot;
        // A host that the agent picked under a wildcard rule is not a trusted origin.
        let trusted_origin =
            (snapshot.own_reach(&self.origin.endpoint) == Reach::Named).then(|| url.clone());
        let fetcher = Fetcher::new(self.generation.clone(), trusted_origin.as_ref());
        let hinted = self
            .rejection
            .as_ref()
            .and_then(|challenge| challenge.resource_metadata.as_ref());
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
            quirks: Quirks::default(),
        };
        Ok(Some((provider, fetcher)))
    }

    async fn exchange(
        &self,
        provider: &Provider,
        fetcher: &Fetcher,
        user_token: &Secret,
    ) -> Result<Issued, FetchError> {
        let rejected = |why: &dyn std::fmt::Display| {
            Code::UserTokenRejected.because(format!(
                "The user's token was not accepted: {why}. Get a new one."
            ))
        };
        let subject = jwt::peek(user_token);
        if subject.expires_at().is_some_and(Timestamp::has_passed) {
            return Err(rejected(&"it has expired").into());
        }
        let dialect = &provider.quirks.dialect;
        let actor = match dialect.actor {
            Actor::None => None,
            Actor::Svid => Some((self.svid(provider).await?, JWT_TYPE)),
            Actor::AccessToken => {
                let form = vec![("grant_type", "client_credentials")];
                let tokens = self.request(provider, fetcher, form, false).await?;
                Some((tokens.access, ACCESS_TOKEN_TYPE))
            }
        };
        let mut form = vec![
            ("grant_type", &*dialect.grant_type),
            (&*dialect.subject_parameter, user_token.expose()),
            (
                "subject_token_type",
                dialect.subject_token_type.as_deref().unwrap_or_default(),
            ),
        ];
        form.extend(actor.iter().flat_map(|(token, kind)| {
            [("actor_token", token.expose()), ("actor_token_type", *kind)]
        }));
        form.extend(
            dialect
                .extra
                .iter()
                .map(|(name, value)| (&**name, &**value)),
        );
        let tokens = match self.request(provider, fetcher, form, true).await {
            // RFC 8693 has this one code for a bad token and for a refused exchange.
            Err(failure) if failure.is(&["invalid_request"]) => {
                let detail = format!(
                    "The exchange was refused: {failure}. Either the user's token is not \
                     accepted, so get a new one, or the provider does not let this client \
                     exchange tokens. credlane's log has the provider's own words."
                );
                return Err(Code::UserTokenRejected.because(detail).into());
            }
            Err(failure) if failure.is(&SUBJECT_REJECTED) => return Err(rejected(&failure).into()),
            other => other?,
        };

        // The provider has just accepted one token and issued the other, so their claims need no
        // verification here.
        let result = jwt::peek(&tokens.access);
        let named = [&subject, &result]
            .into_iter()
            .find(|claims| claims.text("sub").is_some());
        let unnamed =
            || format!("token:{}", &crypto::fingerprint(user_token.expose())[..12]).into();
        Ok(Issued {
            expires_at: tokens
                .expires_at
                .into_iter()
                .chain(subject.expires_at())
                .min(),
            user: Some(
                named
                    .and_then(|claims| claims.text("sub"))
                    .map_or_else(unnamed, Arc::from),
            ),
            user_issuer: named.and_then(|claims| claims.text("iss")).map(Arc::from),
            secret: tokens.access,
            permissions: None,
        })
    }

    /// Calls the token endpoint. `targeted` adds the rule's scopes, audience and resource, which
    /// the agent's own actor token does not need.
    async fn request(
        &self,
        provider: &Provider,
        fetcher: &Fetcher,
        form: Vec<(&str, &str)>,
        targeted: bool,
    ) -> Result<Tokens, Failure> {
        let scope = self.rule.scopes.join(" ");
        let mut form = form;
        if targeted {
            let audience = self.rule.audience.as_deref().unwrap_or_default();
            let resource = self.rule.resource.as_deref().unwrap_or_default();
            form.extend([
                ("scope", &*scope),
                ("audience", audience),
                ("resource", resource),
            ]);
        }
        let unsupported = &provider.quirks.dialect.unsupported;
        form.retain(|(name, _)| unsupported.iter().all(|other| other != name));
        self.client(provider, fetcher.clone())
            .await?
            .request(&form)
            .await
    }

    async fn client(&self, provider: &Provider, mut fetcher: Fetcher) -> Result<Client, Failure> {
        let is_mutual = provider.client_auth == ClientAuth::SpiffeX509;
        let token_endpoint = match &provider.token_endpoint {
            Some(given) => given.clone(),
            None => {
                let server = self
                    .credentials
                    .servers
                    .get(&fetcher, audience(provider))
                    .await?;
                let alias = server
                    .mtls_endpoint_aliases
                    .as_ref()
                    .filter(|_| is_mutual)
                    .and_then(|aliases| aliases.token_endpoint.clone());
                server.endpoint(&alias.or(server.token_endpoint.clone()), "token_endpoint")?
            }
        };
        let mut id = provider.client_id.clone();
        let authentication = match provider.client_auth {
            ClientAuth::SpiffeJwt => ClientAuthentication::Svid(self.svid(provider).await?),
            ClientAuth::SpiffeX509 => {
                let (certificate, spiffe_id) = self
                    .credentials
                    .svids
                    .x509(&self.generation.snapshot.identity)
                    .await?;
                fetcher = fetcher.presenting(certificate).map_err(|error| {
                    Failure::new(format!("the X.509-SVID is not usable: {error}"))
                })?;
                id.get_or_insert(spiffe_id);
                ClientAuthentication::None
            }
            auth => {
                let assertion_aud = match provider.quirks.dialect.assertion_audience {
                    AssertionAudience::Issuer => audience(provider),
                    AssertionAudience::TokenEndpoint => token_endpoint.as_str(),
                };
                ClientAuthentication::new(
                    auth,
                    provider.secret.clone(),
                    provider.quirks.key_id.clone(),
                    assertion_aud,
                )?
            }
        };
        Ok(Client {
            fetcher,
            token_endpoint,
            id,
            authentication,
            known_secrets: self.credentials.known.at(&self.origin.endpoint.host),
        })
    }

    async fn svid(&self, provider: &Provider) -> Result<Secret, Failure> {
        self.credentials
            .svids
            .jwt(&self.generation.snapshot.identity, audience(provider))
            .await
    }
}

/// The issuer, or the token endpoint for a provider that has only that.
fn audience(provider: &Provider) -> &str {
    provider
        .issuer
        .as_deref()
        .or(provider.token_endpoint.as_ref().map(Url::as_str))
        .unwrap_or_default()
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
