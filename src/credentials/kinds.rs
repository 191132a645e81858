//! Credentials whose value is never sent: AWS keys, and private keys that get tokens.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;

use super::cache::FetchError;
use super::{CredentialRequest, Credentials, Obtained, cache_key, has_no_value};
use crate::aws::{self, Keys, Role};
use crate::clock::Timestamp;
use crate::net::{Fetcher, Generation};
use crate::oauth::{Failure, Mint};
use crate::policy::{Aws, Credential, KindSettings, Value};
use crate::protocol::{IssueRequest, Issued};
use crate::refusal::Result;
use crate::secret::Secret;
use crate::source::LoginJwt;

#[derive(Hash)]
pub struct WebIdentity {
    pub role_arn: String,
    pub region: Option<String>,
    pub jwt: LoginJwt,
}

impl Credentials {
    pub async fn aws_keys(
        self: &Arc<Self>,
        credential: &Credential,
        aws: &Aws,
        request: &CredentialRequest<'_>,
    ) -> Result<Keys> {
        let keys = match &aws.role_arn {
            Some(role_arn) => {
                let audience = aws
                    .audience
                    .as_deref()
                    .unwrap_or(aws::DEFAULT_AUDIENCE)
                    .to_owned();
                let identity = WebIdentity {
                    role_arn: role_arn.clone(),
                    region: aws.region.clone(),
                    jwt: LoginJwt::Svid { audience },
                };
                self.assume_role(identity, request.generation).await?
            }
            None => {
                let value = self.value_of(credential, request).await?.issued.secret;
                Keys::read(&value, aws.access_key_id.as_deref())
                    .map_err(|reason| has_no_value(credential, &reason.0))?
            }
        };
        if keys.expiration.is_some_and(Timestamp::has_passed) {
            return Err(has_no_value(credential, "it has expired"));
        }
        for secret in keys.secrets() {
            self.known
                .remember(request.rule, Some(credential), secret, keys.expiration);
        }
        Ok(keys)
    }

    pub(super) async fn assume_role(
        self: &Arc<Self>,
        identity: WebIdentity,
        generation: &Arc<Generation>,
    ) -> Result<Keys> {
        let snapshot = &generation.snapshot;
        let key = cache_key((&identity, &snapshot.identity, &snapshot.incarnation));
        let slot = self.slots.slot(key, || key, || None);
        let issued = slot.get(Duration::MAX, |_| {
            let credentials = self.clone();
            let generation = generation.clone();
            let assuming = async move {
                let keys = credentials.ask_sts(&identity, &generation).await?;
                Ok(Issued::lasting(keys.to_secret(), keys.expiration))
            };
            assuming.boxed()
        });
        Ok(Keys::read(&issued.await?.secret, None).map_err(Failure::from)?)
    }

    async fn ask_sts(
        &self,
        identity: &WebIdentity,
        generation: &Arc<Generation>,
    ) -> Result<Keys, Failure> {
        let snapshot = &generation.snapshot;
        let variable = |name: &str| snapshot.sources.variables.get(name);
        let endpoint = aws::endpoint(("sts", "STS"), identity.region.as_deref(), variable)?;
        let jwt = self.login_jwt(&identity.jwt, generation).await?;
        let role = Role {
            arn: &identity.role_arn,
            endpoint: &endpoint,
            agent: &snapshot.lineage.agent,
        };
        role.assume(&Fetcher::new(generation.clone(), Some(&endpoint)), &jwt)
            .await
    }

    pub(super) async fn login_jwt(
        &self,
        jwt: &LoginJwt,
        generation: &Generation,
    ) -> Result<Secret, Failure> {
        match jwt {
            LoginJwt::Svid { audience } => {
                self.svids
                    .jwt(&generation.snapshot.identity, audience)
                    .await
            }
            LoginJwt::File(path) => crate::files::read_text(path)
                .map(|text| Secret::new(text.trim()))
                .map_err(|reason| Failure::new(format!("{}: {reason}", path.display()))),
        }
    }

    /// A token made from the credential's private key. A stored key stays in the control plane.
    pub(super) async fn minted(
        self: &Arc<Self>,
        credential: &Credential,
        settings: &Arc<KindSettings>,
        request: &CredentialRequest<'_>,
    ) -> Result<Obtained> {
        if let (Some(id), Value::Held { version }) = (&credential.id, &credential.value) {
            let key = cache_key((id, version));
            let slot = self.slots.slot(key, || key, || None);
            let issued = slot.get(Duration::MAX, |rejection| {
                let control_plane = self.control_plane.clone();
                let request = IssueRequest::Mint {
                    credential: id.clone(),
                    rejected_token: rejection.map(|rejection| rejection.token_fingerprint),
                };
                async move { Ok(control_plane.issue(request).await?) }.boxed()
            });
            return Ok(Obtained::renewable(issued.await?, slot));
        }

        let private_key = self.value_of(credential, request).await?.issued.secret;
        let key = cache_key((&credential.name, settings, &private_key));
        let slot = self.slots.slot(key, || key, || None);
        let issued = slot.get(Duration::MAX, |_| {
            let mint = Mint::new(settings, &private_key);
            let mint = mint.map_err(|reason| has_no_value(credential, &reason.0));
            let generation = request.generation.clone();
            let minting = async move {
                let mint = mint?;
                redeem(&mint, &Fetcher::new(generation, Some(&mint.url))).await
            };
            minting.boxed()
        });
        Ok(Obtained::renewable(issued.await?, slot))
    }
}

pub async fn redeem(mint: &Mint, fetcher: &Fetcher) -> Result<Issued, FetchError> {
    let (token, expires_at) = mint.send(fetcher).await?;
    Ok(Issued::lasting(token, expires_at))
}
