//! Decides how far to believe the system clock, which can step either way.
//!
//! The store keeps a time of its own, which runs at the pace of real time and is saved with the data.
//! It follows the clock while the two agree. When they part, the clock's reading is only a claim,
//! until credlane has run with it for long enough:
//!
//! - A clock that is ahead ends records at once, since it is probably right, as after a restart. But
//!   records are deleted only by the store's time, so a jump that is taken back costs nothing.
//! - A clock that is behind is ignored, since [`Timestamp::now`] is never before the store's time. Once
//!   it is believed, the sweeper first makes every ending so far permanent.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use sqlx::{AnyConnection, AnyPool};

use super::database::unless_table_is_missing;
use crate::clock::{self, Timestamp};

/// Differences up to these are noise, or a quick restart.
const SLACK_BEHIND: Duration = Duration::from_secs(1);
const SLACK_AHEAD: Duration = Duration::from_secs(15);
/// Long, since what is deleted cannot be brought back.
const BELIEVED_AHEAD_AFTER: Duration = Duration::from_secs(60 * 60);
/// Short, since a step back is usually a correction, and meanwhile peers' tokens seem older than they are.
const BELIEVED_BEHIND_AFTER: Duration = Duration::from_secs(5 * 60);

/// It is no migration, so a replica of an earlier release runs beside it. It has one row. Times are in
/// milliseconds, and `claimed` is 0 while the clock agrees.
const TABLE: &str = "CREATE TABLE IF NOT EXISTS clock (id BIGINT NOT NULL PRIMARY KEY, reached \
                     BIGINT NOT NULL, claimed BIGINT NOT NULL, claimed_for BIGINT NOT NULL, \
                     padding TEXT NOT NULL)";

pub struct Timekeeper {
    /// With the moment for which it holds.
    reckoning: Mutex<(Reckoning, Instant)>,
    pub(super) has_table: AtomicBool,
}

#[derive(Clone, Copy)]
struct Reckoning {
    reached: Timestamp,
    claim: Option<Claim>,
}

#[derive(Clone, Copy)]
struct Claim {
    time: Timestamp,
    /// How long credlane has run with it.
    age: Duration,
}

impl Timekeeper {
    pub(super) async fn load(pool: &AnyPool) -> anyhow::Result<Self> {
        let query =
            sqlx::query_as::<_, (i64, i64, i64)>("SELECT reached, claimed, claimed_for FROM clock");
        let saved = unless_table_is_missing(query.fetch_optional(pool).await)?.flatten();
        let duration = |number: i64| Duration::from_millis(number.max(0).cast_unsigned());
        let time = |number| Timestamp::from_seconds(0) + duration(number);
        let reckoning = match saved {
            Some((reached, claimed, age)) => Reckoning {
                reached: time(reached),
                claim: (claimed > 0).then(|| Claim {
                    time: time(claimed),
                    age: duration(age),
                }),
            },
            None => Reckoning {
                reached: last_change(pool).await?.min(clock::system()),
                claim: None,
            },
        };
        let keeper = Self {
            reckoning: Mutex::new((reckoning, Instant::now())),
            has_table: saved.is_some().into(),
        };
        keeper.advance();
        Ok(keeper)
    }

    /// Compares the store's time with the system clock.
    pub fn advance(&self) {
        let (reckoning, at) = &mut *self.reckoning.lock();
        let (system, now) = (clock::system(), Instant::now());
        reckoning.advance(system, now - std::mem::replace(at, now));
        clock::settle(reckoning.reached);
    }

    /// If so, make endings permanent, and then call [`Self::follow_clock`].
    pub fn has_clock_stayed_behind(&self) -> bool {
        let (Reckoning { reached, claim }, _) = *self.reckoning.lock();
        claim.is_some_and(|claim| claim.time < reached && claim.age >= BELIEVED_BEHIND_AFTER)
    }

    pub fn follow_clock(&self) {
        let reached = clock::system();
        let claim = None;
        *self.reckoning.lock() = (Reckoning { reached, claim }, Instant::now());
        clock::settle(reached);
    }

    /// `db` must have the writers' turn, so that two processes do not both create the table.
    pub(super) async fn save(&self, db: &mut AnyConnection, padding: &str) -> sqlx::Result<()> {
        if !self.has_table.load(Ordering::Relaxed) {
            sqlx::raw_sql(TABLE).execute(&mut *db).await?;
        }
        let (Reckoning { reached, claim }, at) = *self.reckoning.lock();
        let number = |time: Timestamp| (time + at.elapsed()).milliseconds().cast_signed();
        sqlx::query(
            "INSERT INTO clock VALUES (1, $1, $2, $3, $4) ON CONFLICT (id) DO UPDATE SET reached = \
             excluded.reached, claimed = excluded.claimed, claimed_for = excluded.claimed_for, \
             padding = excluded.padding",
        )
        .bind(number(reached))
        .bind(claim.map_or(0, |claim| number(claim.time)))
        .bind(claim.map_or(0, |claim| (claim.age + at.elapsed()).as_millis() as i64))
        .bind(padding)
        .execute(db)
        .await
        .map(drop)
    }
}

impl Reckoning {
    fn advance(&mut self, system: Timestamp, run: Duration) {
        self.reached = self.reached + run;
        let earlier = self.claim.take().map(|claim| Claim {
            time: claim.time + run,
            age: claim.age + run,
        });
        let expected = earlier.map_or(self.reached, |claim| claim.time);
        let has_gone_back = expected.since(system) > SLACK_BEHIND;
        let new = Claim {
            time: system,
            age: Duration::ZERO,
        };
        if self.reached.since(system) > SLACK_BEHIND {
            let claim = earlier.filter(|claim| claim.time < self.reached && !has_gone_back);
            if claim.is_none() {
                tracing::warn!(
                    "the system clock is {} s behind a time that credlane has seen; credlane keeps \
                     its own time for five minutes, and what has ended stays ended",
                    self.reached.since(system).as_secs()
                );
            }
            let age = claim.unwrap_or(new).age;
            self.claim = Some(Claim { age, ..new });
        } else if system.since(self.reached) > SLACK_AHEAD {
            // A further jump does not share the age of this one: it waits for its own hour.
            let claim = earlier.filter(|claim| claim.time > self.reached && !has_gone_back);
            match claim.unwrap_or(new) {
                claim if claim.age >= BELIEVED_AHEAD_AFTER => self.reached = claim.time,
                claim => self.claim = Some(claim),
            }
        } else {
            self.reached = self.reached.max(system);
        }
    }
}

/// For a database that has no saved time yet.
async fn last_change(pool: &AnyPool) -> anyhow::Result<Timestamp> {
    let query =
        sqlx::query_scalar::<_, String>("SELECT time FROM changes ORDER BY revision DESC LIMIT 1");
    let time = query.fetch_optional(pool).await?;
    Ok(time
        .and_then(|time| time.parse().ok())
        .unwrap_or(Timestamp::NEVER))
}
