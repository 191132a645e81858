//! A cache of the keys that issuers publish, for verifying their users' tokens.

use std::sync::Arc;
use std::time::{Duration, Instant};

use moka::sync::Cache;
use serde_json::Value;
use tokio::sync::Mutex;

use super::{Failure, Server, get_json};
use crate::net::Fetcher;
use crate::refusal::Result;

/// How long an issuer's keys are used before they are fetched again.
const KEYS_FRESH: Duration = Duration::from_secs(10 * 60);
/// How long they are still used if fetching fails.
const KEYS_USABLE: Duration = Duration::from_secs(60 * 60);
/// The agent can send any key id, so this limits the fetches that it can cause.
const KEYS_ASKED_AT_MOST_EVERY: Duration = Duration::from_secs(2);

pub struct IssuerKeys(Cache<String, Arc<Mutex<KeySet>>>);

#[derive(Default)]
struct KeySet {
    keys: Option<(Arc<[Value]>, Instant)>,
    last_asked: Option<(Instant, Option<Failure>)>,
}

impl IssuerKeys {
    pub fn new() -> Self {
        Self(Cache::new(1024))
    }

    pub async fn get(
        &self,
        fetcher: &Fetcher,
        issuer: &str,
        key_id: Option<String>,
    ) -> Result<Arc<[Value]>, Failure> {
        let shared = self.0.get_with_by_ref(issuer, Arc::default);
        let mut set = shared.lock().await;
        let suffices = set.keys.as_ref().is_some_and(|(keys, since)| {
            since.elapsed() < KEYS_FRESH
                && key_id.is_none_or(|id| keys.iter().any(|key| key["kid"] == id))
        });
        let may_fetch = set
            .last_asked
            .as_ref()
            .is_none_or(|(at, _)| at.elapsed() >= KEYS_ASKED_AT_MOST_EVERY);
        if !suffices && may_fetch {
            // Set this first, so that the attempt counts even if the caller hangs up.
            set.last_asked = Some((Instant::now(), None));
            let failure = match fetch_keys(fetcher, issuer).await {
                Ok(keys) => {
                    set.keys = Some((keys, Instant::now()));
                    None
                }
                Err(failure) => Some(failure),
            };
            set.last_asked = Some((Instant::now(), failure));
        }
        if let Some((keys, since)) = &set.keys
            && since.elapsed() < KEYS_USABLE
        {
            return Ok(keys.clone());
        }
        let failure = set.last_asked.clone().and_then(|(_, failure)| failure);
        Err(failure.unwrap_or_else(|| Failure::new("they are being fetched")))
    }
}

async fn fetch_keys(fetcher: &Fetcher, issuer: &str) -> Result<Arc<[Value]>, Failure> {
    let server = Server::discover(fetcher, issuer).await?;
    let jwks_uri = server.endpoint(&server.jwks_uri, "jwks_uri")?;
    let document = get_json(fetcher, &jwks_uri).await?.unwrap_or_default();
    let keys = document["keys"]
        .as_array()
        .ok_or_else(|| Failure::new("its `jwks_uri` serves no key set"))?;
    Ok(keys.iter().take(64).cloned().collect())
}
