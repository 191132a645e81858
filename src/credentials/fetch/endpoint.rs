//! A provider's token endpoint: finding it, authenticating to it, and calling it.

use std::sync::Arc;
use std::time::Duration;

use moka::sync::Cache;
use tokio::sync::OnceCell;
use url::Url;

use super::Fetch;
use crate::credentials::source::Wanted;
use crate::identity::with_age_of;
use crate::net::Fetcher;
use crate::oauth::{Client, ClientAuthentication, DpopUse, Failure, Server, Tokens};
use crate::provider::{AssertionAudience, ClientAuth, Provider};
use crate::secret::Secret;

pub type Form<'a> = Vec<(&'a str, &'a str)>;

/// Authorization servers' metadata, by issuer.
pub struct Servers(Cache<String, Arc<OnceCell<Server>>>);

impl Servers {
    pub fn new() -> Self {
        Self(
            Cache::builder()
                .max_capacity(64)
                .time_to_live(Duration::from_secs(10 * 60))
                .build(),
        )
    }

    pub async fn get(&self, fetcher: &Fetcher, issuer: &str) -> Result<Server, Failure> {
        self.0
            .get_with_by_ref(issuer, Arc::default)
            .get_or_try_init(|| Server::discover(fetcher, issuer))
            .await
            .cloned()
    }
}

pub struct TokenEndpoint<'a> {
    pub fetch: &'a Fetch,
    pub provider: &'a Provider,
    /// As the server spells it. For a provider with no issuer, the endpoint's URL.
    pub issuer: String,
    url: Url,
    fetcher: Fetcher,
}

impl<'a> TokenEndpoint<'a> {
    pub async fn of(fetch: &'a Fetch, provider: &'a Provider) -> Result<Self, Failure> {
        let fetcher = Fetcher::new(fetch.generation.clone(), provider.trusted_origin.as_ref());
        let (issuer, url) = match (&provider.issuer, &provider.token_endpoint) {
            (Some(issuer), Some(url)) => (issuer.clone(), url.clone()),
            (None, Some(url)) => (url.to_string(), url.clone()),
            (issuer, None) => {
                let issuer = issuer.as_deref().unwrap_or_default();
                let server = fetch.credentials.servers.get(&fetcher, issuer).await?;
                let alias = server
                    .mtls_endpoint_aliases
                    .as_ref()
                    .filter(|_| provider.client_auth == ClientAuth::SpiffeX509)
                    .and_then(|aliases| aliases.token_endpoint.clone());
                let url = alias.or(server.token_endpoint.clone());
                let url = server.endpoint(&url, "token_endpoint")?;
                (server.issuer, url)
            }
        };
        Ok(Self {
            fetch,
            provider,
            issuer,
            url,
            fetcher,
        })
    }

    /// Requests an access token.
    pub async fn request(&self, mut form: Form<'_>) -> Result<Tokens, Failure> {
        let unsupported = &self.provider.options.dialect.unsupported;
        form.retain(|(name, _)| unsupported.iter().all(|other| other != name));
        // A token endpoint's demand is not remembered. It may hold for one scope or one user, and a
        // bound token is of no use at a resource that takes only Bearer.
        let usage = if self.provider.dpop {
            DpopUse::Required
        } else if self.fetch.needs_dpop {
            DpopUse::Always
        } else {
            DpopUse::OnDemand
        };
        let client = self.client(usage).await?;
        let tokens = client.request(&form).await;
        let tokens = tokens.map_err(|failure| explain(&client, failure))?;
        if let Some((key, nonce)) = tokens.dpop_key.as_ref().zip(tokens.dpop_nonce.as_ref()) {
            self.fetch
                .credentials
                .dpop
                .keep_nonce(key, &self.url, nonce);
        }
        Ok(tokens)
    }

    /// Requests an assertion of the type `kind`, to be redeemed at another server.
    pub async fn request_assertion(&self, form: Form<'_>, kind: &str) -> Result<Secret, Failure> {
        let usage = if self.provider.dpop {
            DpopUse::Always
        } else {
            DpopUse::OnDemand
        };
        let mut client = self.client(usage).await?;
        // These say whom the assertion is for, whatever this provider's other requests need.
        client
            .parameters
            .remove(&["audience", "requested_token_type"]);
        let assertion = client.request_assertion(&form, kind).await;
        assertion.map_err(|failure| explain(&client, failure))
    }

    /// The agent's JWT-SVID for this server.
    pub async fn svid(&self) -> Result<Secret, Failure> {
        let dialect = &self.provider.options.dialect;
        let of_rule = self.fetch.rule.audience.as_ref();
        let audience = dialect
            .svid_audience
            .as_ref()
            .or(of_rule.filter(|_| dialect.svid_is_for_rules_audience))
            .unwrap_or(&self.issuer);
        let identity = &self.fetch.generation.snapshot.identity;
        self.fetch.credentials.svids.jwt(identity, audience).await
    }

    async fn secret(&self) -> Result<Option<Secret>, Failure> {
        let Self {
            fetch, provider, ..
        } = *self;
        let Some(source) = &provider.options.secret_source else {
            return Ok(provider.secret.clone());
        };
        let wanted = Wanted {
            name: &provider.name,
            source,
            default_ttl: fetch.ttl,
            is_one_line: provider.client_auth != ClientAuth::PrivateKeyJwt,
        };
        let obtained = fetch.credentials.fetched(wanted, &fetch.generation).await?;
        let secret = obtained.issued.secret;
        fetch.credentials.known.remember_unbound(&secret);
        Ok(Some(secret))
    }

    async fn client(&self, dpop: DpopUse) -> Result<Client, Failure> {
        let Self {
            fetch, provider, ..
        } = *self;
        let options = &provider.options;
        let mut fetcher = self.fetcher.clone();
        let mut id = provider.client_id.clone();
        let authentication = match provider.client_auth {
            ClientAuth::SpiffeJwt => {
                ClientAuthentication::Svid(self.svid().await?, options.dialect.svid_assertion_type)
            }
            ClientAuth::SpiffeX509 => {
                let identity = &fetch.generation.snapshot.identity;
                let (certificate, spiffe_id) = fetch.credentials.svids.x509(identity).await?;
                fetcher = fetcher.presenting(certificate).map_err(|error| {
                    Failure::new(format!("the X.509-SVID is not usable: {error}"))
                })?;
                id.get_or_insert(spiffe_id);
                ClientAuthentication::None
            }
            auth => {
                let audience = match options.dialect.assertion_audience {
                    AssertionAudience::Issuer => &self.issuer,
                    AssertionAudience::TokenEndpoint => self.url.as_str(),
                };
                ClientAuthentication::new(auth, self.secret().await?, audience)?
                    .naming_key(options.key_id.as_deref(), options.certificate.as_ref())?
            }
        };
        let dpop_key = fetch.credentials.dpop.key();
        Ok(Client {
            fetcher,
            token_endpoint: self.url.clone(),
            id,
            authentication,
            dpop_nonce: fetch.credentials.dpop.nonce(&dpop_key, &self.url),
            dpop_key,
            dpop,
            parameters: options.parameters.clone(),
            known_secrets: fetch.credentials.known.at(&fetch.origin.endpoint.host),
        })
    }
}

fn explain(client: &Client, failure: Failure) -> Failure {
    match &client.authentication {
        ClientAuthentication::Svid(svid, _) if failure.is(&["invalid_client"]) => {
            with_age_of(svid, failure)
        }
        _ => failure,
    }
}
