//! Tells this process of every change, whichever process made it.
//!
//! The `changes` table is the source of truth, and it is polled. A notification only triggers an
//! earlier poll, so losing one delays a change but never hides it.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use sqlx::AnyPool;
use sqlx::postgres::PgListener;
use tokio::sync::{Notify, broadcast};
use tokio::time::timeout;

use super::epoch::Epoch;
use super::postgres::{self, Relay};
use super::{Database, Owner, changes, next_step};
use crate::secret::Secret;

const REVISION: &str = "SELECT revision FROM meta";
const POLL: Duration = Duration::from_millis(500);
/// If a poll takes longer than this, the database counts as unreachable.
const POLL_TIMEOUT: Duration = Duration::from_secs(3);

pub struct Watch {
    owners: broadcast::Sender<Owner>,
    nudge: Arc<Notify>,
    is_connected: AtomicBool,
    pub epoch: Epoch,
}

impl Watch {
    pub(super) async fn start(
        pool: &AnyPool,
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
        let seen = sqlx::query_scalar(REVISION).fetch_one(pool).await?;
        let watch = Arc::new(Self {
            owners: broadcast::Sender::new(1024),
            nudge: nudge.clone(),
            is_connected: true.into(),
            epoch,
        });
        tokio::spawn(poll(Arc::downgrade(&watch), nudge, pool.clone(), seen));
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

    pub(super) fn announce(&self, revision: i64) -> anyhow::Result<()> {
        self.nudge.notify_one();
        Ok(self.epoch.set(revision.unsigned_abs())?)
    }
}

async fn poll(watch: Weak<Watch>, nudge: Arc<Notify>, pool: AnyPool, mut seen: i64) {
    loop {
        let _ = timeout(POLL, nudge.notified()).await;
        let Some(watch) = watch.upgrade().filter(|_| !pool.is_closed()) else {
            return;
        };
        let polling = async {
            if matches!(watch.epoch, Epoch::Own(_)) {
                postgres::check_writable(&pool).await?;
            }
            changed_owners(&pool, &mut seen).await
        };
        let found = timeout(POLL_TIMEOUT, polling)
            .await
            .unwrap_or_else(|late| Err(late.into()));
        let was_connected = watch.is_connected.swap(found.is_ok(), Ordering::Relaxed);
        let owners = match (was_connected, found) {
            (true, Ok(owners)) => owners,
            (false, Ok(_)) => {
                tracing::info!("the database is back");
                vec![Owner::ROOT]
            }
            (true, Err(error)) if !pool.is_closed() => {
                let next_step = next_step(&error).unwrap_or("trying again");
                tracing::error!("lost the database: {error:#}; {next_step}");
                continue;
            }
            (_, Err(_)) => continue,
        };
        for owner in owners {
            // This fails only if there are no subscribers, which is fine.
            let _ = watch.owners.send(owner);
        }
    }
}

/// Returns the owners whose records changed since `seen`. If the revision went backwards, as after
/// a restore, returns the root, which covers everyone.
async fn changed_owners(pool: &AnyPool, seen: &mut i64) -> anyhow::Result<Vec<Owner>> {
    let mut connection = pool.acquire().await?;
    let revision: i64 = sqlx::query_scalar(REVISION)
        .fetch_one(&mut *connection)
        .await?;
    let owners = match revision.cmp(seen) {
        std::cmp::Ordering::Less => vec![Owner::ROOT],
        std::cmp::Ordering::Equal => Vec::new(),
        std::cmp::Ordering::Greater => changes::after(&mut connection, *seen)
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
