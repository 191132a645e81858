//! The policy in force, swapped whole while requests run.

use std::sync::Arc;

use arc_swap::ArcSwap;
use tokio::sync::watch;

use crate::net::Pool;
use crate::policy::{Limits, Refusal, Snapshot};

pub struct Generation {
    pub snapshot: Snapshot,
    pub pool: Arc<Pool>,
}

pub struct Live {
    current: ArcSwap<Generation>,
    changes: watch::Sender<()>,
}

impl Live {
    pub fn new(first: Generation) -> Self {
        Self { current: ArcSwap::from_pointee(first), changes: watch::Sender::new(()) }
    }

    pub fn latest(&self) -> Arc<Generation> {
        self.current.load_full()
    }

    pub fn limits(&self) -> Limits {
        self.current.load().snapshot.limits
    }

    pub fn replace(&self, next: Generation) {
        self.current.store(Arc::new(next));
        self.changes.send_replace(());
    }

    /// Waits until a snapshot, this one or a later one, fails `check`.
    pub(super) async fn until_refused(&self, check: impl Fn(&Snapshot) -> Result<(), Refusal>) -> Refusal {
        let mut changes = self.changes.subscribe();
        loop {
            if let Err(refusal) = check(&self.latest().snapshot) {
                return refusal;
            }
            // The sender lives in `self`, so this cannot fail.
            let _ = changes.changed().await;
        }
    }
}
