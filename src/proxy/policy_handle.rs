//! The policy in force, swapped whole while requests run.
//!
//! With an embedded control plane, a request sees every write that was acknowledged before it
//! arrived, and reads no database to do so. The epoch catch-up keeps these invariants:
//!
//! - A writer changes the control plane's epoch after it commits and before it acknowledges. With
//!   SQLite the epoch is in a file that every process reads. With PostgreSQL it counts only this
//!   process's writes.
//! - The reconciler reads the epoch before it opens a feed. It stores that value here only after it
//!   has installed the feed's first snapshot. So the stored epoch is never ahead of the snapshot.
//! - A request that finds the two epochs equal uses the snapshot at once. Any other sends a waiter
//!   to the reconciler, which opens a new feed and answers after installing its first snapshot.
//! - A waiter is answered only by a feed that was opened after it arrived, or when the epochs are
//!   equal again, or when the change log shows that every write since the stored epoch was to another
//!   scope. If that feed fails, the waiter is dropped and the request gets `not_ready`.
//!
//! A remote control plane has no epoch. Its changes apply when the feed delivers them, and
//! [`PolicyHandle::check_staleness`] limits how long a rule works without the feed.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use arc_swap::{ArcSwap, ArcSwapOption};
use tokio::sync::{mpsc, oneshot, watch};

use crate::credentials::KnownSecrets;
use crate::memory;
use crate::net::Generation;
use crate::policy::{Limits, Snapshot};
use crate::protocol::ControlPlane;
use crate::refusal::{Code, Refusal};

/// Requests that found the policy behind the control plane. Each is answered once it has caught up.
pub type SyncWaiters = mpsc::UnboundedReceiver<oneshot::Sender<()>>;

pub struct PolicyHandle {
    pub known: Arc<KnownSecrets>,
    current: ArcSwap<Generation>,
    changes: watch::Sender<()>,
    ready: AtomicBool,
    pub control_plane: Arc<dyn ControlPlane>,
    /// The control plane's epoch from before the current feed was opened.
    epoch: AtomicU64,
    sync_waiters: mpsc::UnboundedSender<oneshot::Sender<()>>,
    /// When the control plane was last heard from. None unless it is unreachable.
    last_heard: ArcSwapOption<Instant>,
}

impl PolicyHandle {
    /// `first` serves no request: it stands in until the first feed.
    pub fn new(
        first: Arc<Generation>,
        control_plane: Arc<dyn ControlPlane>,
    ) -> (Arc<Self>, SyncWaiters) {
        let (sync_waiters, waiting) = mpsc::unbounded_channel();
        let current = ArcSwap::new(first);
        let changes = watch::Sender::new(());
        let epoch = control_plane.epoch().into();
        let handle = Arc::new(Self {
            known: Arc::default(),
            current,
            changes,
            ready: false.into(),
            control_plane,
            epoch,
            sync_waiters,
            last_heard: ArcSwapOption::empty(),
        });
        (handle, waiting)
    }

    pub fn latest(&self) -> Arc<Generation> {
        self.current.load_full()
    }

    pub fn limits(&self) -> Limits {
        self.current.load().snapshot.limits
    }

    pub fn is_ready(&self) -> bool {
        self.ready.load(Ordering::Acquire)
    }

    pub async fn until_ready(&self) {
        let _ = self
            .changes
            .subscribe()
            .wait_for(|()| self.is_ready())
            .await;
    }

    pub fn replace(&self, next: Arc<Generation>, is_ready: bool) {
        // Clear `ready` before the swap, so that no request uses a generation that is not ready.
        self.ready.fetch_and(is_ready, Ordering::AcqRel);
        if is_ready {
            self.known.update(&next.snapshot);
        } else {
            self.known.forget_all();
        }
        memory::set_limit(
            next.snapshot
                .limits
                .memory_within(memory::container_bytes()),
        );
        memory::exempt_policy(next.snapshot.estimated_bytes());
        self.current.store(next);
        self.ready.store(is_ready, Ordering::Release);
        self.changes.send_replace(());
    }

    pub fn is_behind(&self) -> bool {
        self.control_plane.epoch() != self.epoch.load(Ordering::Acquire)
    }

    pub fn epoch(&self) -> u64 {
        self.epoch.load(Ordering::Acquire)
    }

    pub fn caught_up_to(&self, epoch: u64) {
        self.epoch.store(epoch, Ordering::Release);
    }

    pub fn set_disconnected(&self, last_heard: Option<Instant>) {
        self.last_heard.store(last_heard.map(Arc::new));
    }

    /// Waits for every write that an embedded control plane has acknowledged. False if that fails.
    pub async fn catch_up(&self) -> bool {
        if !self.is_behind() {
            return true;
        }
        let (caught_up, wait) = oneshot::channel();
        self.sync_waiters.send(caught_up).is_ok() && wait.await.is_ok()
    }

    /// The policy, once it has caught up.
    pub(super) async fn current(&self) -> Result<Arc<Generation>, Refusal> {
        if !(self.catch_up().await && self.is_ready()) {
            return Err(Code::NotReady.because(
                "credlane has no policy from its control plane. Try again; its log says why.",
            ));
        }
        Ok(self.latest())
    }

    /// Without the control plane, a revocation could be missed, so a rule lasts only its `ttl`.
    pub(super) fn check_staleness(&self, ttl: Duration) -> Result<(), Refusal> {
        if self
            .last_heard
            .load()
            .as_ref()
            .is_some_and(|heard| heard.elapsed() > ttl)
        {
            return Err(Code::CredentialUnavailable.because(
                "The control plane has been unreachable for longer than this rule's `ttl`. Try again.",
            ));
        }
        Ok(())
    }

    pub(super) async fn until_replaced(&self, known: &Arc<Generation>) {
        let is_replaced = |(): &()| !Arc::ptr_eq(&self.current.load(), known);
        // The sender lives in `self`, so this cannot fail.
        let _ = self.changes.subscribe().wait_for(is_replaced).await;
    }

    /// Waits until a snapshot, this one or a later one, fails `check`.
    pub(super) async fn until_refused(
        &self,
        check: impl Fn(&Snapshot) -> Result<(), Refusal>,
    ) -> Refusal {
        let mut changes = self.changes.subscribe();
        loop {
            if !self.is_ready() {
                return Code::NotReady
                    .because("The control plane has withdrawn this sidecar's policy.");
            }
            if let Err(refusal) = check(&self.latest().snapshot) {
                return refusal;
            }
            // The sender lives in `self`, so this cannot fail.
            let _ = changes.changed().await;
        }
    }
}
