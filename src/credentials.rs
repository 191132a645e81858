//! Gets the secret that a decision calls for: a stored value, or a token that is fetched and
//! cached.

mod cache;
mod dpop;
mod fetch;
mod kinds;
mod known;
mod source;
mod unsent;

use std::collections::HashSet;
use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use http::HeaderMap;
use http::header::AUTHORIZATION;
use moka::sync::Cache;
use parking_lot::Mutex;

use self::cache::{CachedToken, Slot};
pub use self::cache::{Rejection, Slots};
use self::dpop::DpopState;
use self::fetch::{Fetch, Servers};
pub use self::kinds::redeem;
pub use self::known::{KnownSecrets, mask_text};
use self::source::Wanted;
pub use self::source::{COMMAND_HELPER, is_of_a_source, run_command_helper};
use crate::clock::Timestamp;
use crate::identity::Svids;
use crate::net::Generation;
use crate::oauth::Challenge;
use crate::policy::{Credential, Injected, Origin, Rule, StoredToken, TokenRule, Value};
use crate::protocol::{ControlPlane, InsufficientScope, IssueRequest, Issued};
use crate::provider::Identity;
use crate::refusal::{Code, Refusal};
use crate::secret::{PLACEHOLDER, Secret, auth_credentials, holds_placeholder};
use crate::{crypto, files};

pub const USER_TOKEN_HEADER: &str = "credlane-user-token";

pub struct Credentials {
    pub dpop: DpopState,
    known: Arc<KnownSecrets>,
    control_plane: Arc<dyn ControlPlane>,
    svids: Svids,
    slots: Slots,
    servers: Servers,
    /// The cache keys of the sources that have been asked for a value only to mask it.
    asked_sources: Mutex<HashSet<[u8; 32]>>,
    reported: Cache<InsufficientScope, ()>,
}

/// The request that a credential is needed for.
pub struct CredentialRequest<'a> {
    pub generation: &'a Arc<Generation>,
    pub rule: &'a Rule,
    pub origin: &'a Origin,
    /// The request's path, where resource metadata discovery looks first.
    pub path: &'a str,
    pub user_token: Option<&'a Secret>,
    /// The 401 that this same request got under the other scheme.
    pub rejection: Option<&'a Rejection>,
}

pub struct Obtained {
    pub issued: Issued,
    /// The token's cache slot. None for a secret that cannot be renewed.
    slot: Option<Arc<Slot>>,
    /// For a rule's token: whether it was fetched for a destination that demands DPoP.
    needs_dpop: Option<bool>,
}

impl Obtained {
    fn fixed(issued: Issued) -> Self {
        Self {
            issued,
            slot: None,
            needs_dpop: None,
        }
    }

    fn renewable(issued: Issued, slot: Arc<Slot>) -> Self {
        Self {
            slot: Some(slot),
            ..Self::fixed(issued)
        }
    }

    pub fn can_renew(&self) -> bool {
        self.slot.is_some()
    }

    /// Handles an upstream's 401. Returns whether asking again can bring a different token.
    pub fn reject(&self, challenge: Challenge) -> bool {
        let slot = self.slot.as_ref();
        slot.is_some_and(|slot| slot.reject(&self.issued.secret, challenge))
    }
}

impl From<&StoredToken> for Issued {
    fn from(token: &StoredToken) -> Self {
        Self {
            dpop_key: token.dpop_key.clone(),
            ..Self::lasting(token.secret.clone(), token.expires_at)
        }
    }
}

impl Credentials {
    pub fn new(control_plane: Arc<dyn ControlPlane>, known: Arc<KnownSecrets>) -> Arc<Self> {
        Arc::new(Self {
            dpop: DpopState::new(),
            known,
            svids: Svids::new(control_plane.clone()),
            control_plane,
            slots: Slots::new(),
            servers: Servers::new(),
            asked_sources: Mutex::default(),
            reported: Cache::builder()
                .max_capacity(256)
                .time_to_live(Duration::from_secs(60))
                .build(),
        })
    }

    pub async fn obtain(
        self: &Arc<Self>,
        what: Injected<'_>,
        request: &CredentialRequest<'_>,
    ) -> Result<Obtained, Refusal> {
        let obtained = self.look_up(what, request).await?;
        if let Some(slot) = &obtained.slot {
            self.slots.weigh(slot, &obtained.issued.secret);
            let Issued {
                secret, expires_at, ..
            } = &obtained.issued;
            self.known
                .remember(request.rule, what.credential(), secret, *expires_at);
        }
        Ok(obtained)
    }

    /// Follows a challenge from Bearer to DPoP, or back. Returns whether it called for that. Each
    /// scheme has its own token, so the one that was sent stays cached.
    pub fn switch_scheme(
        &self,
        sent: &Obtained,
        request: &CredentialRequest<'_>,
        challenge: &Challenge,
    ) -> bool {
        let is_bound = sent.issued.dpop_key.is_some();
        let to_dpop = sent.needs_dpop == Some(false) && !is_bound && challenge.demands_dpop();
        let to_bearer = sent.needs_dpop == Some(true) && is_bound && challenge.demands_bearer();
        if to_dpop || to_bearer {
            self.dpop
                .set_demanded_at(request.origin, &request.rule.made_by, to_dpop);
        }
        to_dpop || to_bearer
    }

    async fn look_up(
        self: &Arc<Self>,
        what: Injected<'_>,
        request: &CredentialRequest<'_>,
    ) -> Result<Obtained, Refusal> {
        let credential = match what {
            Injected::Token(token) => return self.token(token, request).await,
            Injected::Credential(resolution) => &resolution.winner.credential,
        };
        match &credential.settings {
            Some(settings) => Box::pin(self.minted(credential, settings, request)).await,
            None => self.value_of(credential, request).await,
        }
    }

    async fn value_of(
        self: &Arc<Self>,
        credential: &Credential,
        request: &CredentialRequest<'_>,
    ) -> Result<Obtained, Refusal> {
        match &credential.value {
            Value::Fixed(secret) => Ok(Obtained::fixed(Issued::lasting(secret.clone(), None))),
            Value::Token(token) if token.can_refresh => self.refreshing(credential, token).await,
            Value::Token(token) if token.expires_at.is_some_and(Timestamp::has_passed) => {
                Err(has_no_value(credential, "it has expired"))
            }
            Value::Token(token) => Ok(Obtained::fixed(token.into())),
            Value::Outside(source) => {
                let wanted = Wanted {
                    name: &credential.name,
                    source,
                    default_ttl: request.rule.ttl,
                    is_one_line: credential.settings.is_none(),
                };
                let obtained = Box::pin(self.fetched(wanted, request.generation)).await?;
                self.known.remember_sourced(credential, &obtained.issued);
                Ok(obtained)
            }
            Value::Held { .. } => Err(has_no_value(credential, "only the control plane has it")),
            Value::Missing(reason) => Err(has_no_value(credential, reason)),
        }
    }

    async fn refreshing(
        &self,
        credential: &Credential,
        token: &StoredToken,
    ) -> Result<Obtained, Refusal> {
        let stored = || {
            Some(CachedToken::new(
                token.into(),
                token.issued_at,
                Duration::MAX,
            ))
        };
        let slot = self.slots.slot(
            cache_key((&credential.id, token.version)),
            || cache_key(&credential.id),
            stored,
        );
        let issued = slot.get(Duration::MAX, |rejection| {
            let credential = credential.id.clone().unwrap_or_default();
            let control_plane = self.control_plane.clone();
            let request = IssueRequest::Refresh {
                credential,
                version: token.version,
                rejected: rejection.is_some(),
            };
            async move { Ok(control_plane.issue(request).await?) }.boxed()
        });
        Ok(Obtained::renewable(issued.await?, slot))
    }

    async fn token(
        self: &Arc<Self>,
        token: &TokenRule,
        request: &CredentialRequest<'_>,
    ) -> Result<Obtained, Refusal> {
        let snapshot = &request.generation.snapshot;
        let provider = snapshot.providers.get(token.provider_name());
        let user_token = request.user_token.filter(|_| token.for_user);
        if token.for_user && user_token.is_none() {
            return Err(Code::UserTokenRequired.because(
                "This call acts for a user. Send the user's token in Credlane-User-Token, or as \
                 Authorization: Bearer.",
            ));
        }
        // Without a provider, the token depends on the destination and on the delegation grants, so
        // they are part of the cache key.
        let by_destination = provider.is_none().then_some((
            request.origin,
            &request.rule.made_by,
            &snapshot.delegations,
        ));
        let agent = (&snapshot.identity, &snapshot.incarnation);
        let needs_dpop = self
            .dpop
            .is_demanded_at(request.origin, &request.rule.made_by);
        let token_key = cache_key((
            needs_dpop,
            token,
            provider,
            provider.and_then(|provider| snapshot.identity_provider_of(provider)),
            agent,
            request.rule.ttl,
            by_destination,
            user_token,
        ));
        let server = || cache_key((provider, provider.is_none().then_some(request.origin)));
        let slot = self.slots.slot(token_key, server, || None);
        let issued = slot.get(request.rule.ttl, |rejection| {
            let fetch = Fetch {
                credentials: self.clone(),
                generation: request.generation.clone(),
                provider: provider.cloned(),
                rule: token.clone(),
                origin: request.origin.clone(),
                path: request.path.to_owned(),
                user_token: user_token.cloned(),
                rejection: rejection.or_else(|| request.rejection.cloned()),
                needs_dpop,
                ttl: request.rule.ttl,
            };
            fetch.run().boxed()
        });
        Ok(Obtained {
            issued: issued.await?,
            slot: Some(slot),
            needs_dpop: Some(needs_dpop),
        })
    }

    /// Reports an upstream's `insufficient_scope` to the control plane, so that the next sign-in
    /// asks for those scopes.
    pub async fn report_insufficient_scope(
        &self,
        what: Injected<'_>,
        sent: &Obtained,
        reply: &HeaderMap,
    ) {
        let Injected::Credential(resolution) = what else {
            return;
        };
        let Credential {
            id: Some(id),
            value: Value::Token(_),
            ..
        } = &resolution.winner.credential
        else {
            return;
        };
        let challenge = Challenge::of(reply);
        // Admins see these scopes but may not see secrets, so drop any scope that contains one.
        let secrets = [self.known.everywhere(), vec![sent.issued.secret.echoes()]].concat();
        let scopes = challenge
            .scopes
            .into_iter()
            .filter(|scope| mask_text(&secrets, scope).is_none());
        let report = InsufficientScope {
            credential: id.clone(),
            scopes: scopes.collect(),
        };
        if challenge.lacks_scope
            && self.reported.entry_by_ref(&report).or_default().is_fresh()
            && let Err(error) = self.control_plane.report(report).await
        {
            tracing::warn!(%error, "could not record that a credential lacks scopes");
        }
    }
}

/// Takes the user's token out of a request, since it goes to the provider and nowhere else.
pub fn take_user_token(headers: &mut HeaderMap, identity: &Identity) -> Option<Secret> {
    let named = headers.remove(USER_TOKEN_HEADER);
    let authorization = headers.remove(AUTHORIZATION);
    let bearer = |text| auth_credentials(text, "bearer");
    // If a header is present, only it is used, so a blank or garbled one never falls back to
    // another user's token.
    let token = match (&named, &authorization) {
        (Some(named), _) => named.to_str().ok().map(|text| bearer(text).unwrap_or(text)),
        (None, Some(own))
            if !holds_placeholder(own.as_bytes(), PLACEHOLDER)
                && own
                    .as_bytes()
                    .get(..6)
                    .is_some_and(|scheme| scheme.eq_ignore_ascii_case(b"bearer")) =>
        {
            own.to_str().ok().and_then(bearer)
        }
        _ => {
            let text = files::read_text(identity.user_token_file.as_ref()?).ok()?;
            return Secret::credential(&text).ok();
        }
    };
    token.filter(|token| !token.is_empty()).map(Secret::new)
}

fn has_no_value(credential: &Credential, reason: &str) -> Refusal {
    Code::CredentialUnavailable.because(format!(
        "The credential `{}` has no value: {reason}. An operator has to supply one.",
        credential.name
    ))
}

/// A cache key over everything that affects a token. It is SHA-256, so no user can make two keys
/// collide.
pub fn cache_key(parts: impl Hash) -> [u8; 32] {
    struct Transcript(Vec<u8>);

    impl Hasher for Transcript {
        fn write(&mut self, bytes: &[u8]) {
            self.0.extend_from_slice(bytes);
        }

        fn finish(&self) -> u64 {
            self.0.len() as u64
        }
    }

    let mut transcript = Transcript(Vec::with_capacity(1000));
    parts.hash(&mut transcript);
    crypto::sha256(transcript.0)
}
