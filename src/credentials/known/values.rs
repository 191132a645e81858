//! What of a credential an upstream could echo, and for how long.

use std::sync::Arc;
use std::time::Duration;

use crate::aws::Keys;
use crate::clock::Timestamp;
use crate::policy::{Credential, DEFAULT_TTL, InjectAs, Reference, Rule, Snapshot, Value};
use crate::secret::{Echoes, Secret, base64_after};

/// A token may outlive the expiry that we know of.
const MIN_TOKEN_MEMORY: Duration = Duration::from_secs(60 * 60);

#[derive(Clone)]
pub struct Expiring {
    pub secret: Secret,
    /// None for a static key, which may never expire.
    pub forget_at: Option<Timestamp>,
    in_basic: InBasic,
}

/// The alignments at which a secret is sent inside Basic's base64, which a server may encode again.
/// Looking for that at every alignment would triple each matcher.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct InBasic([bool; 3]);

/// A credential whose value comes from a command or a store.
pub struct Sourced {
    pub credential: Credential,
    /// That of the first rule that names it, so that one fetch serves both.
    pub ttl: Duration,
}

impl Expiring {
    /// The secrets that the policy holds for `credential`.
    pub fn held_by(credential: &Credential, basic_in_rules: InBasic) -> Vec<Self> {
        let in_basic = basic_in_rules.with_credential(credential);
        match &credential.value {
            Value::Missing(_) | Value::Held { .. } | Value::Outside(_) => Vec::new(),
            Value::Fixed(value) => sendable(credential, value)
                .into_iter()
                .map(|secret| Self::lasting(secret, in_basic))
                .collect(),
            Value::Token(token) => sendable(credential, &token.secret)
                .iter()
                .map(|secret| Self::token(secret, token.expires_at, in_basic))
                .collect(),
        }
    }

    pub fn lasting(secret: Secret, in_basic: InBasic) -> Self {
        Self {
            secret,
            forget_at: None,
            in_basic,
        }
    }

    pub fn token(secret: &Secret, expires_at: Option<Timestamp>, in_basic: InBasic) -> Self {
        Self {
            forget_at: expires_at.max(Some(Timestamp::now() + MIN_TOKEN_MEMORY)),
            ..Self::lasting(secret.clone(), in_basic)
        }
    }

    fn basic_spellings(&self) -> impl Iterator<Item = String> {
        let offsets = (0..3).filter(|offset| self.in_basic.0[*offset]);
        offsets.map(|offset| base64_after(offset, self.secret.expose()))
    }
}

/// Two are equal if they have the same echoes.
impl PartialEq for Expiring {
    fn eq(&self, other: &Self) -> bool {
        self.in_basic == other.in_basic && self.secret == other.secret
    }
}

impl InBasic {
    pub fn with_rule(self, rule: &Rule) -> Self {
        let of_companions = rule.companions.iter().map(|(_, form)| form);
        self.with(rule.inject.iter().chain(of_companions))
    }

    pub fn with_credential(self, credential: &Credential) -> Self {
        let service = credential.known_service().into_iter();
        self.with(&credential.inject)
            .with(service.flat_map(|service| service.forms()))
    }

    fn with<'a>(mut self, forms: impl IntoIterator<Item = &'a InjectAs>) -> Self {
        for form in forms {
            if let InjectAs::Basic { username } = form {
                let offset = username.as_ref().map_or(0, |user| user.len() + ":".len());
                self.0[offset % 3] = true;
            }
        }
        self
    }
}

impl Sourced {
    /// None too for a private key, which is never sent.
    pub fn of(credential: &Credential, snapshot: &Snapshot) -> Option<Self> {
        let is_sent = credential.settings.is_none() || credential.aws().is_some();
        if !is_sent || !matches!(credential.value, Value::Outside(_)) {
            return None;
        }
        let names_it = |reference: &Reference| match reference {
            Reference::Name(name) => *name == credential.name,
            Reference::Service(service) => *service == credential.service,
        };
        let mut rules = snapshot.rules();
        let rule = rules.find(|rule| rule.references().any(names_it));
        Some(Self {
            credential: credential.clone(),
            ttl: rule.map_or(DEFAULT_TTL, |rule| rule.ttl),
        })
    }
}

/// The secrets to look for in a credential's value. A private key has none, and AWS's JSON has two.
pub fn sendable(credential: &Credential, value: &Secret) -> Vec<Secret> {
    match credential.aws() {
        Some(aws) => Keys::read(value, aws.access_key_id.as_deref())
            .map(|keys| keys.secrets().cloned().collect())
            .unwrap_or_default(),
        None if credential.settings.is_some() => Vec::new(),
        None => vec![value.clone()],
    }
}

pub fn matcher_for(secrets: &[Expiring]) -> Arc<Echoes> {
    let in_basic = Vec::from_iter(secrets.iter().flat_map(Expiring::basic_spellings));
    match secrets {
        [only] if in_basic.is_empty() => only.secret.echoes(),
        _ => {
            let plain = secrets.iter().map(|known| known.secret.expose());
            Arc::new(Echoes::of(plain.chain(in_basic.iter().map(String::as_str))))
        }
    }
}
