//! Finds out whether a revocation would be taken, by making a write the way that one would.
//!
//! The write saves the store's time. Tenants' writes do not decide the verdict: one that fails only
//! brings the next check forward, and a wait behind those that succeed is no failure.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use anyhow::{anyhow, bail};
use parking_lot::Mutex;
use sqlx::{AnyConnection, Connection};
use tokio::time::timeout;

use super::database::drop_idle_connections;
use super::{Store, next_step};
use crate::crypto;

const INTERVAL: Duration = Duration::from_secs(5);
/// Longer than the database takes to give up on a lock or on a silent connection.
const PATIENCE: Duration = Duration::from_secs(15);
/// A failure that took this long was a wait for the writers' turn, and not a refusal.
const LONG_WAIT: Duration = Duration::from_secs(4);
/// A disk that is nearly full may have room for one row, but not for a revocation's pages.
const PADDING_BYTES: usize = 64 * 1024;

pub struct WriteCheck {
    last: Mutex<Instant>,
    is_in_doubt: AtomicBool,
    reads: AtomicU64,
}

impl WriteCheck {
    pub fn new() -> Self {
        Self {
            last: Mutex::new(Instant::now()),
            is_in_doubt: false.into(),
            reads: 0.into(),
        }
    }

    pub fn count_read(&self) {
        self.reads.fetch_add(1, Ordering::Relaxed);
    }

    /// Call this when any write fails.
    pub fn doubt(&self) {
        self.is_in_doubt.store(true, Ordering::Relaxed);
    }
}

impl Store {
    /// Makes a check if one is due, and tells the watch.
    pub async fn check_writes(&self) {
        let check = &self.write_check;
        let is_in_doubt = check.is_in_doubt.swap(false, Ordering::Relaxed);
        if !is_in_doubt && check.last.lock().elapsed() < INTERVAL {
            return;
        }
        let mut padding = String::new();
        if is_in_doubt {
            // Random, since SQLite skips a page that is unchanged and PostgreSQL compresses.
            padding.extend(std::iter::repeat_with(crypto::random_token).take(PADDING_BYTES / 64));
            self.time.has_table.store(false, Ordering::Relaxed);
            if self.is_shared() {
                // It may lead to a server that is no longer the primary.
                drop_idle_connections(&self.pools.writing);
            }
        }

        let (started, writes) = (Instant::now(), self.watch.writes_seen());
        let outcome = timeout(PATIENCE, self.save_time(&padding)).await;
        let outcome = outcome
            .unwrap_or_else(|_| Err(anyhow!("no write could start or finish in {PATIENCE:?}")));
        *check.last.lock() = Instant::now();
        let was_crowded_out = started.elapsed() >= LONG_WAIT && self.watch.writes_seen() != writes;
        if self.pools.writing.is_closed() || (outcome.is_err() && was_crowded_out) {
            return;
        }
        let outcome = match outcome {
            Ok(()) => self.check_readers().await,
            failed => failed,
        };
        match (self.watch.set_writable(outcome.is_ok()), &outcome) {
            (false, Ok(())) => tracing::info!("the database takes writes again"),
            (true, Err(error)) => tracing::error!(
                "the database takes no writes, so nothing can be revoked: {error:#}; {}",
                next_step(error).unwrap_or(
                    "check that it is running, that it has connections to spare and room on its disk, that it is not read-only, \
                     and that no other program keeps a lock on it"
                )
            ),
            _ => {}
        }
        if outcome.is_err() {
            check.doubt();
        }
    }

    /// A revocation's token is checked on a reader's connection, and feeds are read on one. Waiting
    /// behind those that get theirs is no failure.
    async fn check_readers(&self) -> anyhow::Result<()> {
        let reads = || self.write_check.reads.load(Ordering::Relaxed);
        let before = reads();
        match self.pools.reading.acquire().await {
            // If it is dead, this finds that out, and the next check has to open another.
            Ok(mut connection) => drop(connection.ping().await),
            Err(_) if reads() != before || self.pools.reading.is_closed() => {}
            Err(error) => bail!("no connection for reading is to be had: {error}"),
        }
        Ok(())
    }

    /// If this fails, the time that the last check saved is nearly as good.
    pub async fn save_time_before_closing(&self) {
        if self.watch.is_ready() {
            self.time.advance();
            let _ = timeout(Duration::from_secs(1), self.save_time("")).await;
        }
    }

    /// Does what a write that failed may have failed at, and the saving of the time would not.
    async fn rehearse(&self, transaction: &mut AnyConnection) -> anyhow::Result<()> {
        sqlx::raw_sql(
            "INSERT INTO changes (revision, org_id, workspace_id, agent_id, time, actor, action, \
             object) VALUES (-1, '', '', '', '', '', '', '')",
        )
        .execute(&mut *transaction)
        .await?;
        // Each table and index has its own file there, and some have room inside on a full disk.
        if self.is_shared() {
            sqlx::raw_sql(
                "CREATE TABLE room_check AS SELECT repeat('x', 1000) AS filling FROM \
                 generate_series(1, 64); DROP TABLE room_check",
            )
            .execute(transaction)
            .await?;
        }
        Ok(())
    }

    /// Leaves the revision as it is, since no record changes.
    async fn save_time(&self, padding: &str) -> anyhow::Result<()> {
        let _write_lock = self.write_lock.lock().await;
        let (mut transaction, ..) = self.take_turn(0).await?;
        if !padding.is_empty() {
            self.rehearse(&mut transaction).await?;
        }
        // These delete no one's rows, but need the locks and the privileges that a revocation needs.
        sqlx::raw_sql(
            "DELETE FROM records WHERE kind = ''; DELETE FROM changes WHERE revision < 0",
        )
        .execute(&mut *transaction)
        .await?;
        self.time.save(&mut transaction, padding).await?;
        transaction.commit().await?;
        self.time.has_table.store(true, Ordering::Relaxed);
        Ok(())
    }
}
