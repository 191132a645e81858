//! What sidecars report: counts, refusals, and that they are connected.
//!
//! It is kept apart from the records, so that it never takes the writers' turn or wakes a feed. With
//! SQLite it has a file of its own. Reports gather in memory, and are written once a second.

mod pending;
mod read;
mod statement;
mod write;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::anyhow;
use parking_lot::Mutex;
use sqlx::AnyPool;
use sqlx::any::AnyPoolOptions;
use tokio::sync::OnceCell;

pub use self::pending::Reporter;
use self::pending::{Pending, Quotas};
pub use self::read::{ConnectedSidecar, Hour, RecentRefusal, Selection, Use};
use self::write::Upkeep;
use super::Owner;
use super::database::{Database, apply, private_file, sqlite_url};
use super::turns::{Turn, Turns};
use crate::clock::{DAY, Timestamp};
use crate::crypto;
use crate::protocol::{ActivityBatch, SidecarInfo};
use crate::refusal::{Code, Result};
use crate::text::Slug;

pub const ACTIVITY_KEPT_FOR: Duration = DAY.saturating_mul(30);
/// For one agent, at one replica. Further sidecars are served, but not listed.
const MAX_LISTED_SIDECARS: usize = 200;
const HOUR_MS: i64 = 60 * 60 * 1000;

pub struct ActivityLog {
    place: Place,
    pool: OnceCell<AnyPool>,
    pending: Mutex<Pending>,
    quotas: Mutex<Quotas>,
    /// The sidecars that follow this process, by the id of their feed.
    sidecars: Mutex<foldhash::HashMap<String, ConnectedSidecar>>,
    /// By org. A question can read a month of rows.
    reading: Turns,
    /// By agent. A report is checked against the records.
    reporting: Turns,
    /// Held while writing.
    upkeep: tokio::sync::Mutex<Upkeep>,
}

enum Place {
    File(PathBuf),
    Postgres(AnyPool),
}

/// A sidecar counts as connected until this is dropped.
pub struct Presence {
    log: Arc<ActivityLog>,
    id: String,
}

impl ActivityLog {
    /// Opens nothing until it is used.
    pub(super) fn new(database: &Database, shared: &AnyPool) -> Arc<Self> {
        Arc::new(Self {
            place: match database {
                Database::Sqlite(path) => Place::File(path.with_file_name("activity.db")),
                Database::Postgres { .. } => Place::Postgres(shared.clone()),
            },
            pool: OnceCell::new(),
            pending: Mutex::default(),
            quotas: Mutex::default(),
            sidecars: Mutex::default(),
            reading: Turns::new(2),
            reporting: Turns::new(2),
            upkeep: Default::default(),
        })
    }

    pub async fn turn_to_report(&self, agent: &Slug) -> Result<Turn> {
        self.reporting.take(agent).await
    }

    pub fn add(&self, reporter: &Reporter, batch: ActivityBatch) -> Result<()> {
        let mut pending = self.pending.lock();
        if pending.is_full() {
            return Err(
                Code::Overloaded.because("Activity cannot be written just now. Send it again.")
            );
        }
        pending.add(reporter, batch, &mut self.quotas.lock());
        Ok(())
    }

    pub fn connect(self: &Arc<Self>, agent: &Owner, info: &SidecarInfo) -> Presence {
        let id = crypto::random_id();
        let sidecar = ConnectedSidecar {
            owner: agent.clone(),
            name: pending::bounded(&info.name, 100),
            version: pending::bounded(&info.version, 40),
            connected_at: Timestamp::now(),
        };
        let mut sidecars = self.sidecars.lock();
        let siblings = sidecars.values().filter(|other| other.owner == *agent);
        if siblings.count() < MAX_LISTED_SIDECARS {
            sidecars.insert(id.clone(), sidecar);
            drop(sidecars);
            self.pending.lock().arrived.insert(id.clone());
        }
        Presence {
            log: self.clone(),
            id,
        }
    }

    pub(super) async fn close(&self) {
        let gone = std::mem::take(&mut *self.sidecars.lock());
        gone.into_keys()
            .for_each(|id| self.pending.lock().leave(id));
        if let Err(error) = self.flush().await {
            tracing::warn!("{error:#}");
        }
        if let (Place::File(_), Some(pool)) = (&self.place, self.pool.get()) {
            pool.close().await;
        }
    }

    async fn pool(&self) -> anyhow::Result<&AnyPool> {
        let opening = self.pool.get_or_try_init(async || {
            let pool = match &self.place {
                Place::Postgres(shared) => shared.clone(),
                Place::File(path) => connect_to_file(path)?,
            };
            let create = || sqlx::raw_sql(include_str!("activity.sql")).execute(&pool);
            // Two processes can both find that a table is missing.
            if create().await.is_err() {
                tokio::time::sleep(Duration::from_millis(100)).await;
                create().await?;
            }
            Ok(pool)
        });
        opening.await
    }

    /// Drops the error's type, since advice to restore the records would not fit it.
    fn explain(&self, error: impl Into<anyhow::Error>) -> anyhow::Error {
        let error = error.into();
        // A damaged file also makes the pool time out, but before it has ever opened.
        let is_busy = matches!(error.downcast_ref(), Some(sqlx::Error::PoolTimedOut));
        match &self.place {
            _ if is_busy && self.pool.initialized() => {
                anyhow!("no connection was free for activity")
            }
            Place::Postgres(_) => anyhow!("cannot use the activity tables: {error:#}"),
            Place::File(path) => anyhow!(
                "cannot use {}: {error:#}; if it is damaged, stop credlane and delete it, which loses only activity",
                path.display()
            ),
        }
    }
}

impl Drop for Presence {
    fn drop(&mut self) {
        if self.log.sidecars.lock().remove(&self.id).is_some() {
            self.log.pending.lock().leave(std::mem::take(&mut self.id));
        }
    }
}

/// A crash may lose the last counts, so no write waits for the disk. An idle process holds no
/// connection.
fn connect_to_file(path: &Path) -> anyhow::Result<AnyPool> {
    const SETTINGS: &str = "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL";
    if !path.exists() {
        private_file(path)?;
    }
    let options = AnyPoolOptions::new()
        // Two readers, the writer, and `last_used_at`.
        .max_connections(4)
        .acquire_timeout(Duration::from_secs(2))
        .idle_timeout(Duration::from_secs(10))
        .test_before_acquire(false)
        .after_connect(|connection, _| Box::pin(apply(SETTINGS, connection)));
    Ok(options.connect_lazy(&sqlite_url(path))?)
}

fn milliseconds(time: Timestamp) -> i64 {
    time.milliseconds().cast_signed()
}
