//! What a sidecar remembers for DPoP: its key, who demands proofs, and their nonces.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};

use http::{HeaderMap, Method};
use moka::sync::Cache;
use url::Url;

use crate::dpop::{self, DpopKey, ProofFor};
use crate::policy::{MadeBy, Origin};
use crate::refusal::{Code, Result};
use crate::secret::Secret;

const MAX_SERVERS: u64 = 1024;

pub struct DpopState {
    /// For every token that this process fetches. It is never stored.
    key: LazyLock<DpopKey>,
    demanders: Cache<Demander, ()>,
    /// Spares each request a look-up until some server demands DPoP.
    has_demanders: AtomicBool,
    /// By origin and key thumbprint, since a server may give each key its own.
    nonces: Cache<(Origin, String), Arc<str>>,
}

/// A server that has demanded DPoP unasked.
#[derive(PartialEq, Eq, Hash)]
pub enum Demander {
    /// What one rule covers at an origin.
    Resource(Origin, MadeBy),
    TokenEndpoint(Url, Option<String>),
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

    pub fn is_demanded_by(&self, server: impl FnOnce() -> Demander) -> bool {
        self.has_demanders.load(Relaxed) && self.demanders.contains_key(&server())
    }

    pub fn set_demanded_by(&self, server: Demander, is_demanded: bool) {
        if is_demanded {
            self.demanders.insert(server, ());
            self.has_demanders.store(true, Relaxed);
        } else {
            self.demanders.invalidate(&server);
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
        let nonce = self.nonces.get(&nonce_key(key, origin));
        let proof = key.prove(ProofFor {
            method,
            url: &format!("{origin}{path}"),
            access_token: Some(token),
            nonce: nonce.as_deref(),
        });
        proof.map_err(|reason| Code::CredentialUnavailable.because(format!("No proof: {reason}.")))
    }

    /// Keeps the nonce in a resource's reply. Returns whether it had one.
    pub fn keep_nonce(&self, key: &DpopKey, origin: &Origin, reply: &HeaderMap) -> bool {
        let nonce = dpop::nonce_in(reply);
        if let Some(nonce) = nonce {
            self.nonces.insert(nonce_key(key, origin), nonce.into());
        }
        nonce.is_some()
    }
}

fn nonce_key(key: &DpopKey, origin: &Origin) -> (Origin, String) {
    (origin.clone(), key.thumbprint().to_owned())
}
