//! Another authority's SPIFFE bundle, followed in a file or at a bundle endpoint.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::str::FromStr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use serde_json::Value;
use tokio::sync::Mutex;
use tokio::time::timeout;
use url::Url;

use super::{Failure, get_json};
use crate::files;
use crate::net::Fetcher;
use crate::policy::Origin;

/// How often an endpoint is asked, unless its `spiffe_refresh_hint` is shorter.
const REFRESH: Duration = Duration::from_secs(60);
/// Anyone can send an unknown key id, so this limits the fetches that they can cause.
const MIN_REFRESH: Duration = Duration::from_secs(2);
/// How long an endpoint's last keys let sidecars sign in while it fails.
const KEYS_USABLE: Duration = Duration::from_secs(60 * 60);
const MAX_KEYS: usize = 256;

#[derive(Clone)]
pub enum BundleSource {
    File(PathBuf),
    Endpoint(Url),
}

pub struct SpiffeBundle {
    pub source: BundleSource,
    /// The last version of its keys that the control plane has stored the ids of.
    pub recorded_version: AtomicU64,
    keys: ArcSwap<BundleKeys>,
    last_attempt: Mutex<Option<Attempt>>,
}

#[derive(Clone, Default)]
pub struct BundleKeys {
    /// The keys for JWT-SVIDs, as last read.
    pub keys: Vec<Value>,
    /// Increases whenever they change.
    pub version: u64,
    /// False until the first read, and while the source is failing.
    pub is_available: bool,
    withdrawn: VecDeque<String>,
}

struct Attempt {
    at: Instant,
    next_after: Duration,
    succeeded_at: Option<Instant>,
    failure: Option<String>,
}

impl SpiffeBundle {
    pub fn new(source: BundleSource) -> Self {
        Self {
            source,
            recorded_version: AtomicU64::default(),
            keys: ArcSwap::default(),
            last_attempt: Mutex::default(),
        }
    }

    pub fn current(&self) -> Arc<BundleKeys> {
        self.keys.load_full()
    }

    /// Reads a file again, and an endpoint if that is due. `is_urgent` says that an SVID names an
    /// unknown key.
    pub async fn refresh(&self, fetcher: &Fetcher, is_urgent: bool) {
        // Callers must not pile up behind an endpoint that hangs.
        let Ok(mut last) = timeout(MIN_REFRESH, self.last_attempt.lock()).await else {
            return;
        };
        let is_file = self.source.url().is_none();
        let is_due = last.as_ref().is_none_or(|last| {
            let wait = if is_urgent {
                MIN_REFRESH
            } else {
                last.next_after
            };
            is_file || last.at.elapsed() >= wait
        });
        if !is_due {
            return;
        }
        let earlier = last.take();
        let attempt = last.insert(Attempt {
            at: Instant::now(),
            next_after: MIN_REFRESH,
            succeeded_at: earlier.as_ref().and_then(|earlier| earlier.succeeded_at),
            failure: None,
        });
        match self.read(fetcher).await {
            Ok((keys, refresh_hint)) => {
                attempt.succeeded_at = Some(Instant::now());
                attempt.next_after = refresh_hint.clamp(MIN_REFRESH, REFRESH);
                self.keys.store(self.current().followed_by(keys).into());
            }
            Err(failure) => {
                attempt.failure = Some(failure.to_string());
                if earlier.and_then(|earlier| earlier.failure) != attempt.failure {
                    tracing::error!("cannot use --spiffe-bundle: {failure}");
                }
                let is_recent = attempt
                    .succeeded_at
                    .is_some_and(|at| at.elapsed() < KEYS_USABLE);
                let kept = BundleKeys {
                    is_available: is_recent && !is_file,
                    ..BundleKeys::clone(&self.current())
                };
                self.keys.store(kept.into());
            }
        }
    }

    /// Returns the keys, and how soon to read them again.
    async fn read(&self, fetcher: &Fetcher) -> Result<(Vec<Value>, Duration), Failure> {
        let document = match &self.source {
            BundleSource::File(path) => {
                let text = files::read_text(path).map_err(Failure::new)?;
                serde_json::from_str(&text).unwrap_or_default()
            }
            BundleSource::Endpoint(url) => {
                let document = get_json(fetcher, url).await?;
                // An authority always has a key, so this is a fault and not a withdrawal.
                let has_keys = |document: &Value| document["keys"][0].is_object();
                document.filter(has_keys).ok_or_else(|| {
                    Failure::new(format!(
                        "{url} does not answer 200 with a bundle that has keys"
                    ))
                })?
            }
        };
        let keys = document["keys"].as_array().ok_or_else(|| {
            Failure::new(
                "it is not JSON with `keys`, as `spire-server bundle show -format spiffe` prints",
            )
        })?;
        let for_jwts = keys.iter().filter(|key| key["use"] != "x509-svid");
        let hint = document["spiffe_refresh_hint"].as_u64();
        Ok((
            for_jwts.take(MAX_KEYS).cloned().collect(),
            hint.map_or(REFRESH, Duration::from_secs),
        ))
    }
}

impl BundleKeys {
    pub fn ids(&self) -> impl Iterator<Item = &str> {
        self.keys.iter().filter_map(|key| key["kid"].as_str())
    }

    pub fn has(&self, id: &str) -> bool {
        has_key(&self.keys, id)
    }

    /// Whether this process has read a bundle that had the key, before one that lacks it.
    pub fn has_dropped(&self, id: &str) -> bool {
        !self.has(id) && self.withdrawn.iter().any(|withdrawn| withdrawn == id)
    }

    fn followed_by(&self, keys: Vec<Value>) -> Self {
        let mut withdrawn = self.withdrawn.clone();
        withdrawn.extend(
            self.ids()
                .filter(|id| !has_key(&keys, id))
                .map(str::to_owned),
        );
        withdrawn.drain(..withdrawn.len().saturating_sub(MAX_KEYS));
        Self {
            version: self.version + u64::from(keys != self.keys),
            keys,
            is_available: true,
            withdrawn,
        }
    }
}

fn has_key(keys: &[Value], id: &str) -> bool {
    keys.iter().any(|key| key["kid"] == id)
}

impl BundleSource {
    pub fn url(&self) -> Option<&Url> {
        match self {
            Self::File(_) => None,
            Self::Endpoint(url) => Some(url),
        }
    }
}

impl FromStr for BundleSource {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if !text.contains("://") {
            return Ok(Self::File(text.into()));
        }
        // Whoever could alter the bundle in transit could sign in as any agent.
        let is_protected = |url: &Url| {
            Origin::of(url)
                .is_ok_and(|at| url.scheme() == "https" || at.endpoint.host.is_loopback())
        };
        let url = Url::parse(text).ok().filter(is_protected);
        url.map(Self::Endpoint)
            .ok_or("give a file, or the https URL of a bundle endpoint")
    }
}
