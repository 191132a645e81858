//! What a sidecar remembers for DPoP: its key, who demands proofs, and their nonces.

use std::fmt::Display;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};

use http::Method;
use moka::sync::Cache;

use crate::dpop::{DpopKey, ProofFor};
use crate::policy::{MadeBy, Origin};
use crate::refusal::{Code, Result};
use crate::secret::Secret;

const MAX_SERVERS: u64 = 1024;

pub struct DpopState {
    /// For every token that this process fetches. It is never stored.
    key: LazyLock<DpopKey>,
    /// The rules whose destination has demanded DPoP unasked.
    demanders: Cache<(Origin, MadeBy), ()>,
    /// Spares each request a look-up until some server demands DPoP.
    has_demanders: AtomicBool,
    /// By server and key thumbprint, since a server may give each key its own.
    nonces: Cache<(String, String), Arc<str>>,
}

impl DpopState {
    pub fn new() -> Self {
        Self {
            key: LazyLock::new(DpopKey::generate),
            demanders: Cache::new(MAX_SERVERS),
            has_demanders: AtomicBool::new(false),
            nonces: Cache::new(MAX_SERVERS),
        }
    }

    pub fn key(&self) -> DpopKey {
        DpopKey::clone(&self.key)
    }

    pub fn is_demanded_at(&self, origin: &Origin, rule: &MadeBy) -> bool {
        self.has_demanders.load(Relaxed)
            && self.demanders.contains_key(&(origin.clone(), rule.clone()))
    }

    pub fn set_demanded_at(&self, origin: &Origin, rule: &MadeBy, is_demanded: bool) {
        let key = (origin.clone(), rule.clone());
        if is_demanded {
            self.demanders.insert(key, ());
            self.has_demanders.store(true, Relaxed);
        } else {
            self.demanders.invalidate(&key);
        }
    }

    /// A proof for one request to a resource, with the latest nonce that it gave.
    pub fn prove(
        &self,
        key: &DpopKey,
        token: &Secret,
        method: &Method,
        origin: &Origin,
        path: &str,
    ) -> Result<Secret> {
        let nonce = self.nonce(key, origin);
        let proof = key.prove(ProofFor {
            method,
            url: &format!("{origin}{path}"),
            access_token: Some(token),
            nonce: nonce.as_deref(),
        });
        proof.map_err(|reason| Code::CredentialUnavailable.because(format!("No proof: {reason}.")))
    }

    /// `server` is a resource's origin, or a token endpoint's URL.
    pub fn nonce(&self, key: &DpopKey, server: &impl Display) -> Option<Arc<str>> {
        self.nonces.get(&nonce_key(key, server))
    }

    pub fn keep_nonce(&self, key: &DpopKey, server: &impl Display, nonce: &str) {
        self.nonces.insert(nonce_key(key, server), nonce.into());
    }
}

fn nonce_key(key: &DpopKey, server: &impl Display) -> (String, String) {
    (server.to_string(), key.thumbprint().to_owned())
}
