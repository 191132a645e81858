//! Every secret that an upstream could echo, indexed by the hosts that it is sent to.
//!
//! A server may store a header and show it later, in the reply to any request. So a reply is
//! checked for every secret that its host may hold: the credentials bound to it, their earlier
//! values, and the tokens recently sent there. Other hosts' secrets are not checked, because
//! masking one would confirm an agent's guess.

mod values;

use std::collections::VecDeque;
use std::hash::BuildHasher;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use arc_swap::ArcSwap;
use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;

pub(super) use self::values::Sourced;
use self::values::{Expiring, InBasic, matcher_for, sendable};
use crate::clock::Timestamp;
use crate::policy::{Credential, Destination, DestinationMap, Host, Resolution, Rule, Snapshot};
use crate::protocol::Issued;
use crate::secret::{Echoes, Secret};

/// The batch size is a trade-off: a new token rebuilds one batch's matcher, and a reply is searched
/// once for each batch.
const BATCH_SECRETS: usize = 32;
const BATCH_BYTES: usize = 64 * 1024;
const MAX_BATCHES: usize = 16;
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
    /// For all rules together, since an enforced credential can take any rule's forms.
    basic_in_rules: InBasic,
}

#[derive(Default)]
struct Entry {
    /// The secrets in the current policy.
    present: Vec<Expiring>,
    /// Those of its credentials whose values it does not hold.
    sourced: Vec<Arc<Sourced>>,
    matcher: OnceLock<Arc<Echoes>>,
    recent: Arc<Mutex<Recent>>,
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
        let basic_in_rules = snapshot
            .rules()
            .fold(InBasic::default(), InBasic::with_rule);
        for candidate in snapshot
            .cascade
            .resolutions()
            .flat_map(Resolution::candidates)
        {
            let credential = &candidate.credential;
            let values = Expiring::held_by(credential, basic_in_rules);
            let sourced = Sourced::of(credential, snapshot).map(Arc::new);
            for destination in credential.destinations.destinations() {
                let entry = by_host.entry(destination.on_any_port()).or_default();
                entry.present.extend_from_slice(&values);
                entry.sourced.extend(sourced.clone());
            }
            everywhere.present.extend(values);
            everywhere.sourced.extend(sourced);
        }
        let of_providers = snapshot
            .providers
            .values()
            .filter_map(|provider| provider.secret.clone());
        everywhere
            .present
            .extend(of_providers.map(|secret| Expiring::lasting(secret, InBasic::default())));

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
            basic_in_rules,
        }));
        self.version.fetch_add(1, Ordering::AcqRel);
    }

    /// Forgets every secret. A sidecar whose access is revoked must keep none.
    pub fn forget_all(&self) {
        self.current.store(Arc::default());
    }

    /// Call this before a token is sent under `rule`. Every host that its credential is bound to
    /// could echo it.
    pub fn remember(
        &self,
        rule: &Rule,
        credential: Option<&Credential>,
        secret: &Secret,
        expires_at: Option<Timestamp>,
    ) {
        let index = self.current.load();
        let Some(entry) = index.by_host.get(&rule.destination.on_any_port()) else {
            return;
        };
        if entry.present.iter().any(|known| known.secret == *secret) {
            return;
        }
        let in_basic = match credential {
            Some(credential) => index.basic_in_rules.with_credential(credential),
            None => InBasic::default().with_rule(rule),
        };
        let token = Expiring::token(secret, expires_at, in_basic);
        if entry.recent.lock().add(&token) {
            let bound = credential.into_iter().flat_map(|own| index.bound_to(own));
            for other in bound.chain([&index.everywhere]) {
                other.recent.lock().add(&token);
            }
            self.version.fetch_add(1, Ordering::AcqRel);
        }
    }

    /// Call this with the value that a credential's source has given.
    pub(super) fn remember_sourced(&self, credential: &Credential, value: &Issued) {
        let index = self.current.load();
        let in_basic = index.basic_in_rules.with_credential(credential);
        for secret in sendable(credential, &value.secret) {
            let known = match value.expires_at {
                Some(_) => Expiring::token(&secret, value.expires_at, in_basic),
                None => Expiring::lasting(secret, in_basic),
            };
            self.restore(
                index.bound_to(credential).chain([&index.everywhere]),
                &known,
            );
        }
    }

    /// For a fetched secret that goes to none of the agent's hosts, such as a provider's.
    pub(super) fn remember_unbound(&self, secret: &Secret) {
        let known = Expiring::lasting(secret.clone(), InBasic::default());
        self.restore([&self.current.load().everywhere], &known);
    }

    fn restore<'a>(&self, entries: impl IntoIterator<Item = &'a Entry>, known: &Expiring) {
        for entry in entries {
            if entry.recent.lock().restore(known) {
                self.version.fetch_add(1, Ordering::AcqRel);
            }
        }
    }

    /// The credentials bound to `host` whose values have to be fetched.
    pub(super) fn sourced_at(&self, host: &Host) -> Vec<Arc<Sourced>> {
        let index = self.current.load();
        if index.everywhere.sourced.is_empty() {
            return Vec::new();
        }
        let entries = index.by_host.covering_host(host);
        entries.flat_map(|entry| &entry.sourced).cloned().collect()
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

impl Index {
    fn bound_to<'a>(&'a self, credential: &'a Credential) -> impl Iterator<Item = &'a Entry> {
        let bound = credential.destinations.destinations();
        bound.filter_map(|destination| self.by_host.get(&destination.on_any_port()))
    }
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
        if self.present == earlier.present {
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

    /// Like [`Self::add`], but also if the secret was evicted. For the few that are still in force.
    fn restore(&mut self, known: &Expiring) -> bool {
        let mut batches = self.batches.iter();
        if batches.any(|batch| batch.secrets.contains(known)) {
            return false;
        }
        self.seen
            .remove(&self.seen.hasher().hash_one(&known.secret));
        self.add(known)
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
