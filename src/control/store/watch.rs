//! Tells this process of every change, whichever process made it.
//!
//! The `changes` table is the source of truth, and it is polled. A notification only triggers an
//! earlier poll, so losing one delays a change but never hides it. The poll has a connection of
//! its own, so however busy tenants keep the others, it fails only if the database does.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use anyhow::anyhow;
use sqlx::pool::PoolConnection;
use sqlx::postgres::PgListener;
use sqlx::{Any, AnyConnection, AnyPool};
use tokio::sync::{Notify, broadcast};
use tokio::time::timeout;

use super::database::{Pools, drop_idle_connections};
use super::epoch::Epoch;
use super::postgres::{self, Relay};
use super::{Database, Owner, changes, next_step};
use crate::secret::Secret;

const REVISION: &str = "SELECT revision FROM meta";
const POLL: Duration = Duration::from_millis(500);
/// If a poll takes longer than this, it has failed.
const POLL_TIMEOUT: Duration = Duration::from_secs(3);

pub struct Watch {
    owners: broadcast::Sender<Owner>,
    nudge: Arc<Notify>,
    is_connected: AtomicBool,
    is_writable: AtomicBool,
    writes_seen: AtomicU64,
    pub epoch: Epoch,
}

impl Watch {
    pub(super) async fn start(
        pools: &Pools,
        database: &Database,
        relay: Option<&Relay>,
    ) -> anyhow::Result<Arc<Self>> {
        let nudge = Arc::new(Notify::new());
        let epoch = match database {
            Database::Sqlite(path) => Epoch::beside(path)?,
            Database::Postgres { .. } => Epoch::Own(0.into()),
        };
        if let Some(relay) = relay {
            tokio::spawn(listen(relay.url.clone(), Arc::downgrade(&nudge)));
        }
        let seen = sqlx::query_scalar(REVISION)
            .fetch_one(&pools.watching)
            .await?;
        let watch = Arc::new(Self {
            owners: broadcast::Sender::new(1024),
            nudge: nudge.clone(),
            is_connected: true.into(),
            is_writable: true.into(),
            writes_seen: 0.into(),
            epoch,
        });
        tokio::spawn(poll(Arc::downgrade(&watch), nudge, pools.clone(), seen));
        Ok(watch)
    }

    /// Yields the owner of each change from now on.
    pub fn subscribe(&self) -> broadcast::Receiver<Owner> {
        self.owners.subscribe()
    }

    pub fn subscribers(&self) -> usize {
        self.owners.receiver_count()
    }

    /// Whether the last poll of the database succeeded.
    pub fn is_connected(&self) -> bool {
        self.is_connected.load(Ordering::Relaxed)
    }

    /// Whether a revocation would be taken, and delivered to the subscribers.
    pub fn is_ready(&self) -> bool {
        self.is_connected() && self.is_writable.load(Ordering::Relaxed)
    }

    /// Returns the earlier value.
    pub(super) fn set_writable(&self, is_writable: bool) -> bool {
        self.is_writable.swap(is_writable, Ordering::Relaxed)
    }

    /// A number that moves whenever writers do, in this process or another.
    pub(super) fn writes_seen(&self) -> u64 {
        self.writes_seen.load(Ordering::Relaxed)
    }

    pub(super) fn count_write(&self) {
        self.writes_seen.fetch_add(1, Ordering::Relaxed);
    }

    /// Has every subscriber read its records again.
    pub fn wake_everyone(&self) {
        // This fails only if there are no subscribers, which is fine.
        let _ = self.owners.send(Owner::ROOT);
    }

    pub(super) fn announce(&self, revision: i64) -> anyhow::Result<()> {
        self.nudge.notify_one();
        Ok(self.epoch.set(revision.unsigned_abs())?)
    }
}

async fn poll(watch: Weak<Watch>, nudge: Arc<Notify>, pools: Pools, mut seen: i64) {
    let is_closed = || pools.watching.is_closed();
    let mut connection = None;
    loop {
        let waiting = timeout(POLL, nudge.notified());
        let _ = pools.watching.close_event().do_until(waiting).await;
        let Some(watch) = watch.upgrade().filter(|_| !is_closed()) else {
            return;
        };
        let is_postgres = matches!(watch.epoch, Epoch::Own(_));
        let before = seen;
        let is_reused = connection.is_some();
        let mut found = poll_once(&pools.watching, &mut connection, is_postgres, &mut seen).await;
        // One connection that is dead or silent is not an outage.
        if let (true, Err(error)) = (is_reused, &found) {
            tracing::warn!("polling the database on a new connection: {error:#}");
            found = poll_once(&pools.watching, &mut connection, is_postgres, &mut seen).await;
        }
        if seen != before {
            watch.count_write();
        }
        if is_postgres && !(watch.is_connected() && found.is_ok()) {
            // They may be dead, or lead to a server that is no longer the primary.
            [&pools.reading, &pools.writing]
                .into_iter()
                .for_each(drop_idle_connections);
        }
        let was_connected = watch.is_connected.swap(found.is_ok(), Ordering::Relaxed);
        match (was_connected, found) {
            (true, Ok(owners)) => {
                for owner in owners {
                    // This fails only if there are no subscribers, which is fine.
                    let _ = watch.owners.send(owner);
                }
            }
            (false, Ok(_)) => {
                tracing::info!("the database is back");
                watch.wake_everyone();
            }
            (true, Err(error)) if !is_closed() => {
                let next_step = next_step(&error).unwrap_or("trying again");
                tracing::error!("lost the database: {error:#}; {next_step}");
            }
            (_, Err(_)) => {}
        }
    }
}

/// Keeps the connection in `kept` for the next poll, unless this one fails.
async fn poll_once(
    pool: &AnyPool,
    kept: &mut Option<PoolConnection<Any>>,
    is_postgres: bool,
    seen: &mut i64,
) -> anyhow::Result<Vec<Owner>> {
    let polling = async {
        let connection = match kept.take() {
            Some(connection) => connection,
            None => pool.acquire().await?,
        };
        let connection = kept.insert(connection);
        if is_postgres {
            postgres::check_writable(connection).await?;
        }
        changed_owners(connection, seen).await
    };
    let found = timeout(POLL_TIMEOUT, polling).await;
    let found = found.unwrap_or_else(|_| Err(anyhow!("it did not answer in {POLL_TIMEOUT:?}")));
    if found.is_err() {
        // The pool would wait for it to answer a ping.
        drop(kept.take().map(PoolConnection::detach));
    }
    found
}

/// Returns the owners whose records changed since `seen`. If the revision went backwards, as after
/// a restore, returns the root, which covers everyone.
async fn changed_owners(
    connection: &mut AnyConnection,
    seen: &mut i64,
) -> anyhow::Result<Vec<Owner>> {
    let revision: i64 = sqlx::query_scalar(REVISION)
        .fetch_one(&mut *connection)
        .await?;
    let owners = match revision.cmp(seen) {
        std::cmp::Ordering::Less => vec![Owner::ROOT],
        std::cmp::Ordering::Equal => Vec::new(),
        std::cmp::Ordering::Greater => changes::after(connection, *seen)
            .await?
            .into_iter()
            .map(|change| change.owner)
            .collect(),
    };
    *seen = revision;
    Ok(owners)
}

async fn listen(url: Secret, nudge: Weak<Notify>) {
    while nudge.strong_count() > 0 {
        let relay = async {
            let mut listener = PgListener::connect(url.expose()).await?;
            listener.listen("credlane").await?;
            while let (_, Some(nudge)) = (listener.recv().await?, nudge.upgrade()) {
                nudge.notify_one();
            }
            anyhow::Ok(())
        };
        if let Err(error) = relay.await {
            tracing::debug!(%error, "not listening for notifications; polling goes on");
        }
        tokio::time::sleep(POLL).await;
    }
}
