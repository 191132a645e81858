//! Wall-clock timestamps, written as RFC 3339.
//!
//! A process that has a store does not follow the system clock backwards. The store's timekeeper
//! decides which time has surely been reached, and calls [`settle`].

use std::fmt;
use std::ops::Add;
use std::str::FromStr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use arc_swap::ArcSwapOption;
use time::OffsetDateTime;
use time::format_description::well_known::Rfc3339;

use crate::text::{Invalid, serde_as_text};

pub const DAY: Duration = Duration::from_secs(24 * 60 * 60);

/// The end of the year 9999, the last moment that RFC 3339 can write.
const LAST_MILLISECOND: u64 = 253_402_300_799_999;

/// A time that had surely been reached, and when that was.
static SETTLED: ArcSwapOption<(Timestamp, Instant)> = ArcSwapOption::const_empty();

/// The latest second that [`Timestamp::now`] has read from the system clock.
static FURTHEST: AtomicU64 = AtomicU64::new(0);

/// What the system clock says, right or wrong. Use it in what a peer checks by its own clock.
pub fn system() -> Timestamp {
    let since_epoch = SystemTime::now().duration_since(UNIX_EPOCH);
    Timestamp(0) + since_epoch.unwrap_or_default()
}

/// Whether the system clock is behind a reading that was used since the last call, however briefly
/// it stood there.
pub fn has_stepped_back() -> bool {
    FURTHEST.swap(0, Ordering::Relaxed) > system().seconds()
}

pub fn settle(reached: Timestamp) {
    SETTLED.store(Some(Arc::new((reached, Instant::now()))));
}

fn settled() -> Option<Timestamp> {
    let settled = SETTLED.load();
    settled
        .as_deref()
        .map(|(reached, at)| *reached + at.elapsed())
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, utoipa::ToSchema)]
#[schema(as = Moment, value_type = String, format = DateTime)]
pub struct Timestamp(u64);

impl Timestamp {
    pub const NEVER: Self = Self(LAST_MILLISECOND);

    pub fn now() -> Self {
        let system = system();
        // Requests come through here, so it writes only once a second.
        if system.seconds() > FURTHEST.load(Ordering::Relaxed) {
            FURTHEST.fetch_max(system.seconds(), Ordering::Relaxed);
        }
        settled().map_or(system, |settled| settled.max(system))
    }

    /// A time that has surely been reached, though the clock may have jumped ahead. Delete by this.
    pub fn settled() -> Self {
        settled().unwrap_or_else(system)
    }

    pub fn from_seconds(seconds: u64) -> Self {
        Self(0) + Duration::from_secs(seconds)
    }

    pub fn seconds(self) -> u64 {
        self.0 / 1000
    }

    pub fn milliseconds(self) -> u64 {
        self.0
    }

    /// Zero once the moment has passed.
    pub fn remaining(self) -> Duration {
        self.since(Self::now())
    }

    pub fn before(self, duration: Duration) -> Self {
        Self(
            self.0
                .saturating_sub(duration.as_millis().try_into().unwrap_or(u64::MAX)),
        )
    }

    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0))
    }

    pub fn has_passed(self) -> bool {
        self <= Self::now()
    }
}

impl Add<Duration> for Timestamp {
    type Output = Self;

    /// Saturates, since peers choose lifetimes.
    fn add(self, duration: Duration) -> Self {
        let milliseconds = duration.as_millis().try_into().unwrap_or(u64::MAX);
        Self(self.0.saturating_add(milliseconds).min(LAST_MILLISECOND))
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        humantime::format_rfc3339_millis(UNIX_EPOCH + Duration::from_millis(self.0)).fmt(f)
    }
}

impl FromStr for Timestamp {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let parsed = OffsetDateTime::parse(text, &Rfc3339)
            .or(Err("write a time such as 2030-01-31T12:00:00Z"))?;
        let since_epoch = parsed - OffsetDateTime::UNIX_EPOCH;
        Ok(Self(0) + since_epoch.try_into().unwrap_or_default())
    }
}

serde_as_text!(Timestamp);
