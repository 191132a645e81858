//! Every secret that an upstream could echo, indexed by the hosts that it is sent to.
//!
//! A server may store a header and show it later, in the reply to any request. So a reply is
//! checked for every secret that its host may hold: the credentials bound to it, their earlier
//! values, and the tokens recently sent there. Other hosts' secrets are not checked, because
//! masking one would confirm an agent's guess.

use std::collections::VecDeque;
use std::hash::BuildHasher;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use arc_swap::ArcSwap;
use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;

use crate::clock::Timestamp;
use crate::policy::{Destination, DestinationMap, Host, Resolution, Snapshot, Value};
use crate::secret::{Echoes, Secret};

/// The batch size is a trade-off: a new token rebuilds one batch's matcher, and a reply is searched
/// once for each batch.
const BATCH_SECRETS: usize = 32;
const BATCH_BYTES: usize = 64 * 1024;
const MAX_BATCHES: usize = 16;
/// A token may outlive the expiry that we know of.
const MIN_TOKEN_MEMORY: Duration = Duration::from_secs(60 * 60);
const MAX_SEEN: usize = 32 * 1024;

#[derive(Default)]
pub struct KnownSecrets {
    current: ArcSwap<Index>,
    version: AtomicU64,
}

#[derive(Default)]
struct Index {
    /// Keyed by [`Destination::on_any_port`].
    by_host: DestinationMap<Entry>,
    everywhere: Entry,
}

#[derive(Default)]
struct Entry {
    /// The secrets in the current policy.
    present: Vec<Expiring>,
    matcher: OnceLock<Arc<Echoes>>,
    recent: Arc<Mutex<Recent>>,
}

#[derive(Clone)]
struct Expiring {
    secret: Secret,
    /// None for a static key, which may never expire.
    forget_at: Option<Timestamp>,
}

/// Tokens, and values that the policy no longer has. The oldest batch is first.
#[derive(Default)]
struct Recent {
    batches: VecDeque<Batch>,
    /// Hashes of the secrets added, including evicted ones, so that many users' tokens do not keep
    /// evicting one another.
    seen: HashSet<u64>,
}

#[derive(Default)]
struct Batch {
    secrets: Vec<Expiring>,
    matcher: Option<Arc<Echoes>>,
}

impl KnownSecrets {
    /// A counter that increases whenever [`Self::at`] may have gained a secret.
    pub fn version(&self) -> u64 {
        self.version.load(Ordering::Acquire)
    }

    pub fn update(&self, snapshot: &Snapshot) {
        let mut by_host: HashMap<Destination, Entry> = snapshot
            .rules()
            .map(|rule| (rule.destination.on_any_port(), Entry::default()))
            .collect();
        let mut everywhere = Entry::default();
        for candidate in snapshot
            .cascade
            .resolutions()
            .flat_map(Resolution::candidates)
        {
            // A key that signs is never sent.
            let is_sent = candidate.credential.settings.is_none();
            let Some(value) = Expiring::of(&candidate.credential.value).filter(|_| is_sent) else {
                continue;
            };
            for destination in candidate.credential.destinations.destinations() {
                by_host
                    .entry(destination.on_any_port())
                    .or_default()
                    .present
                    .push(value.clone());
            }
            everywhere.present.push(value);
        }
        let of_providers = snapshot
            .providers
            .values()
            .filter_map(|provider| provider.secret.clone());
        everywhere
            .present
            .extend(of_providers.map(|secret| Expiring {
                secret,
                forget_at: None,
            }));

        let earlier = self.current.load();
        for (hosts, entry) in earlier.by_host.iter() {
            if !entry.present.is_empty() || !entry.recent.lock().batches.is_empty() {
                by_host
                    .entry(hosts.clone())
                    .or_default()
                    .inherit_from(entry);
            } else if let Some(successor) = by_host.get_mut(hosts) {
                successor.inherit_from(entry);
            }
        }
        everywhere.inherit_from(&earlier.everywhere);
        self.current.store(Arc::new(Index {
            by_host: by_host.into_iter().collect(),
            everywhere,
        }));
        self.version.fetch_add(1, Ordering::AcqRel);
    }

    /// Forgets every secret. A sidecar whose access is revoked must keep none.
    pub fn forget_all(&self) {
        self.current.store(Arc::default());
    }

    /// Call this before a token is sent under a rule for `destination`.
    pub fn remember(
        &self,
        destination: &Destination,
        secret: &Secret,
        expires_at: Option<Timestamp>,
    ) {
        let index = self.current.load();
        let Some(entry) = index.by_host.get(&destination.on_any_port()) else {
            return;
        };
        if entry.present.iter().any(|known| known.secret == *secret) {
            return;
        }
        let token = Expiring::token(secret, expires_at);
        if entry.recent.lock().add(&token) {
            index.everywhere.recent.lock().add(&token);
            self.version.fetch_add(1, Ordering::AcqRel);
        }
    }

    /// The matchers for a reply from `host`.
    pub fn at(&self, host: &Host) -> Vec<Arc<Echoes>> {
        let mut matchers = Vec::new();
        for entry in self.current.load().by_host.covering_host(host) {
            entry.add_matchers(&mut matchers);
        }
        matchers
    }

    /// The matchers for text that the agent does not get to see.
    pub fn everywhere(&self) -> Vec<Arc<Echoes>> {
        let mut matchers = Vec::new();
        self.current.load().everywhere.add_matchers(&mut matchers);
        matchers
    }
}

/// `text` with a `*` for each byte of an echo, if it has one.
pub fn mask_text(matchers: &[Arc<Echoes>], text: &str) -> Option<String> {
    let mut masked: Option<Vec<u8>> = None;
    for echo in matchers
        .iter()
        .flat_map(|matcher| matcher.find_in_any_case(text))
    {
        masked.get_or_insert_with(|| text.into())[echo].fill(b'*');
    }
    masked.map(|bytes| String::from_utf8_lossy(&bytes).into_owned())
}

impl Entry {
    /// Keeps `earlier`'s recent secrets, and adds to them those that have left the policy.
    fn inherit_from(&mut self, earlier: &Self) {
        self.recent = earlier.recent.clone();
        let present: HashSet<&str> = self
            .present
            .iter()
            .map(|known| known.secret.expose())
            .collect();
        for retired in earlier
            .present
            .iter()
            .filter(|known| !present.contains(known.secret.expose()))
        {
            self.recent.lock().add(retired);
        }
        let secrets = self.present.iter().map(|known| &known.secret);
        let earlier_secrets = earlier.present.iter().map(|known| &known.secret);
        if secrets.eq(earlier_secrets) {
            self.matcher = earlier.matcher.clone();
        }
    }

    fn add_matchers(&self, matchers: &mut Vec<Arc<Echoes>>) {
        if !self.present.is_empty() {
            matchers.push(
                self.matcher
                    .get_or_init(|| matcher_for(&self.present))
                    .clone(),
            );
        }
        for batch in &mut self.recent.lock().batches {
            matchers.push(
                batch
                    .matcher
                    .get_or_insert_with(|| matcher_for(&batch.secrets))
                    .clone(),
            );
        }
    }
}

impl Recent {
    /// Returns whether the secret was new.
    fn add(&mut self, new: &Expiring) -> bool {
        if self.seen.len() >= MAX_SEEN {
            self.seen.clear();
        }
        if !self.seen.insert(self.seen.hasher().hash_one(&new.secret)) {
            return false;
        }
        self.forget_old();
        if self.batches.back().is_none_or(Batch::is_full) {
            self.batches.push_back(Batch::default());
        }
        if self.batches.len() > MAX_BATCHES {
            self.batches.pop_front();
        }
        if let Some(newest) = self.batches.back_mut() {
            newest.secrets.push(new.clone());
            newest.matcher = None;
        }
        true
    }

    fn forget_old(&mut self) {
        let now = Timestamp::now();
        for batch in &mut self.batches {
            let is_old = |known: &mut Expiring| known.forget_at.is_some_and(|end| end <= now);
            for old in batch.secrets.extract_if(.., is_old) {
                self.seen.remove(&self.seen.hasher().hash_one(&old.secret));
            }
        }
        self.batches.retain(|batch| !batch.secrets.is_empty());
    }
}

impl Batch {
    fn is_full(&self) -> bool {
        let bytes: usize = self
            .secrets
            .iter()
            .map(|known| known.secret.expose().len())
            .sum();
        self.secrets.len() >= BATCH_SECRETS || bytes >= BATCH_BYTES
    }
}

impl Expiring {
    fn of(value: &Value) -> Option<Self> {
        match value {
            Value::Missing(_) | Value::Held { .. } | Value::Outside(_) => None,
            Value::Fixed(secret) => Some(Self {
                secret: secret.clone(),
                forget_at: None,
            }),
            Value::Token(token) => Some(Self::token(&token.secret, token.expires_at)),
        }
    }

    fn token(secret: &Secret, expires_at: Option<Timestamp>) -> Self {
        let forget_at = expires_at.max(Some(Timestamp::now() + MIN_TOKEN_MEMORY));
        Self {
            secret: secret.clone(),
            forget_at,
        }
    }
}

fn matcher_for(secrets: &[Expiring]) -> Arc<Echoes> {
    match secrets {
        [only] => only.secret.echoes(),
        _ => Arc::new(Echoes::of(
            secrets.iter().map(|known| known.secret.expose()),
        )),
    }
}
