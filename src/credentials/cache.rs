//! Cached tokens: one fetch for many waiters, renewal ahead of expiry, and back-off.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use futures_util::future::BoxFuture;
use moka::sync::Cache;
use parking_lot::Mutex;
use tokio::sync::OwnedMutexGuard;

use crate::backoff::Backoff;
use crate::clock::Timestamp;
use crate::crypto;
use crate::oauth::{Challenge, RetryBudget};
use crate::protocol::Issued;
use crate::refusal::{Code, Refusal};
use crate::secret::Secret;

const MAX_TOKENS: u64 = 10_000;
/// A larger token counts as several.
const TOKEN_BYTES: usize = 2048;
/// A token that nobody has used for this long is forgotten, whatever its `ttl`.
const IDLE_EVICTION: Duration = Duration::from_secs(60 * 60);
const RETRY: Backoff = Backoff {
    first: Duration::from_millis(500),
    longest: Duration::from_secs(30),
    jitter: 0.5,
};
/// A token this close to its expiry could expire in transit.
const MAX_EXPIRY_MARGIN: Duration = Duration::from_secs(5);

type Key = [u8; 32];
type TokenFuture = BoxFuture<'static, Result<Issued, FetchError>>;

pub struct Slots {
    slots: Cache<Key, Arc<Slot>>,
    outages: Cache<Key, Arc<Mutex<Failures>>>,
}

pub struct Slot {
    key: Key,
    /// How many of the cache's places it takes.
    weight: AtomicU32,
    state: Mutex<State>,
    /// The back-off shared by every slot that uses the same server, so that many users do not cause
    /// a retry storm.
    outage: Arc<Mutex<Failures>>,
    fetch_lock: Arc<tokio::sync::Mutex<()>>,
}

#[derive(Default)]
struct State {
    cached: Option<CachedToken>,
    failures: Failures,
    retry_budget: RetryBudget,
    rejection: Option<Rejection>,
}

/// An upstream's 401 for the last token.
#[derive(Clone)]
pub struct Rejection {
    pub challenge: Challenge,
    pub token_fingerprint: String,
    /// One 401 may be a stray, so after this the same token is worth another try.
    until: Timestamp,
}

impl Rejection {
    pub fn new(token: &Secret, challenge: Challenge) -> Self {
        Self {
            challenge,
            token_fingerprint: crypto::fingerprint(token.expose()),
            until: Timestamp::now() + RetryBudget::COST,
        }
    }
}

pub struct CachedToken {
    issued: Issued,
    renew_at: Timestamp,
    ends_at: Timestamp,
}

pub struct FetchError {
    pub refusal: Refusal,
    pub is_outage: bool,
    pub retry_after: Option<Duration>,
}

/// Consecutive failed fetches, and the refusal to return until the next attempt is due.
#[derive(Default)]
struct Failures {
    count: u32,
    until: Option<(Timestamp, Refusal)>,
}

impl Slots {
    pub fn new() -> Self {
        Self {
            // Use LRU. moka's default may refuse a new entry, and concurrent requests would then
            // each fetch a token.
            slots: Cache::builder()
                .max_capacity(MAX_TOKENS)
                .weigher(|_, slot: &Arc<Slot>| slot.weight.load(Relaxed))
                .eviction_policy(moka::policy::EvictionPolicy::lru())
                .time_to_idle(IDLE_EVICTION)
                .build(),
            outages: Cache::new(MAX_TOKENS),
        }
    }

    pub fn slot(
        &self,
        key: Key,
        server: impl FnOnce() -> Key,
        first: impl FnOnce() -> Option<CachedToken>,
    ) -> Arc<Slot> {
        self.slots.get_with(key, || {
            let state = Mutex::new(State {
                cached: first(),
                ..State::default()
            });
            Arc::new(Slot {
                key,
                weight: 1.into(),
                state,
                outage: self.outages.get_with(server(), Arc::default),
                fetch_lock: Arc::default(),
            })
        })
    }

    /// Charges the cache for the token that `slot` has given.
    pub fn weigh(&self, slot: &Arc<Slot>, token: &Secret) {
        let weight = token.expose().len().div_ceil(TOKEN_BYTES) as u32;
        if weight > 1 && slot.weight.fetch_max(weight, Relaxed) < weight {
            self.slots.insert(slot.key, slot.clone());
        }
    }
}

impl CachedToken {
    pub fn new(issued: Issued, since: Timestamp, ttl: Duration) -> Self {
        let life = issued
            .expires_at
            .map_or(Duration::MAX, |end| end.since(since));
        let usable = ttl.min(life - MAX_EXPIRY_MARGIN.min(life / 10));
        Self {
            issued,
            renew_at: since + usable / 4 * 3,
            ends_at: since + usable,
        }
    }
}

impl Slot {
    pub async fn get(
        self: &Arc<Self>,
        ttl: Duration,
        fetch: impl FnOnce(Option<Rejection>) -> TokenFuture,
    ) -> Result<Issued, Refusal> {
        if let Some((issued, is_due)) = self.usable() {
            if is_due
                && self.may_fetch().is_ok()
                && let Ok(fetch_lock) = self.fetch_lock.clone().try_lock_owned()
            {
                tokio::spawn(self.clone().fill(fetch_lock, ttl, fetch(None)));
            }
            return Ok(issued);
        }
        let fetch_lock = self.fetch_lock.clone().lock_owned().await;
        if let Some((issued, _)) = self.usable() {
            return Ok(issued);
        }
        self.may_fetch()?;
        let rejection = self.state.lock().rejection.clone();
        let rejection = rejection.filter(|rejection| !rejection.until.has_passed());
        // Fetch in a separate task, so that the fetch completes even if this request is cancelled.
        let filled = tokio::spawn(self.clone().fill(fetch_lock, ttl, fetch(rejection))).await;
        filled.unwrap_or_else(|_| Err(Code::NotReady.because("credlane is stopping. Try again.")))
    }

    /// Evicts `secret` if it is still the cached token and the retry budget allows. Returns whether
    /// asking again can bring a different token.
    pub fn reject(&self, secret: &Secret, challenge: Challenge) -> bool {
        let mut state = self.state.lock();
        if state
            .cached
            .as_ref()
            .is_none_or(|cached| cached.issued.secret != *secret)
        {
            return true;
        }
        let may_drop = state.retry_budget.spend();
        if may_drop {
            state.cached = None;
            state.rejection = Some(Rejection::new(secret, challenge));
        }
        may_drop
    }

    /// The token, and whether it is time to renew it.
    fn usable(&self) -> Option<(Issued, bool)> {
        let now = Timestamp::now();
        let state = self.state.lock();
        state
            .cached
            .as_ref()
            .filter(|cached| now < cached.ends_at)
            .map(|cached| (cached.issued.clone(), now >= cached.renew_at))
    }

    fn may_fetch(&self) -> Result<(), Refusal> {
        self.state.lock().failures.check()?;
        self.outage.lock().check()
    }

    async fn fill(
        self: Arc<Self>,
        _fetch_lock: OwnedMutexGuard<()>,
        ttl: Duration,
        fetching: TokenFuture,
    ) -> Result<Issued, Refusal> {
        let fetched = fetching.await;
        let mut state = self.state.lock();
        match fetched {
            Ok(issued) => {
                let mut cached = CachedToken::new(issued.clone(), Timestamp::now(), ttl);
                // If renewing did not extend the expiry, as when the user's token caps it, do not
                // renew early again.
                let is_not_extended = state
                    .cached
                    .as_ref()
                    .is_some_and(|old| old.issued.expires_at >= issued.expires_at);
                if is_not_extended && issued.expires_at.is_some_and(|end| end.remaining() < ttl) {
                    cached.renew_at = cached.ends_at;
                }
                *state = State {
                    cached: Some(cached),
                    retry_budget: state.retry_budget,
                    ..State::default()
                };
                *self.outage.lock() = Failures::default();
                Ok(issued)
            }
            Err(error) => {
                tracing::warn!(code = %error.refusal.code, "no token: {}", error.refusal.detail);
                if error.is_outage {
                    self.outage.lock().record(&error)
                } else {
                    state.failures.record(&error)
                }
                Err(error.refusal)
            }
        }
    }
}

impl Failures {
    fn check(&self) -> Result<(), Refusal> {
        self.until
            .as_ref()
            .filter(|(until, _)| !until.has_passed())
            .map_or(Ok(()), |(_, refusal)| Err(refusal.clone()))
    }

    fn record(&mut self, error: &FetchError) {
        // Concurrent fetches count as one failure.
        let ongoing = self
            .until
            .as_ref()
            .map(|(until, _)| until.remaining())
            .filter(|left| !left.is_zero());
        let wait = ongoing.unwrap_or_else(|| {
            let wait = RETRY.wait(self.count);
            self.count = self.count.saturating_add(1);
            wait
        });
        let wait = wait.max(error.retry_after.unwrap_or_default());
        self.until = Some((Timestamp::now() + wait, error.refusal.clone()));
    }
}

impl From<Refusal> for FetchError {
    fn from(refusal: Refusal) -> Self {
        Self {
            refusal,
            is_outage: false,
            retry_after: None,
        }
    }
}
