//! Keeps the policy in force in step with its two sources: the files, and the control plane's feed.

mod builder;
mod routing_cache;

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow};
use futures_util::{StreamExt, TryStreamExt};
use tokio::sync::{Notify, oneshot};

use self::builder::SnapshotBuilder;
use super::inputs::Fingerprint;
use super::proxy_info::ProxyInfo;
use super::{ControlSource, FileInputs};
use crate::backoff::Backoff;
use crate::config::Config;
use crate::policy::Feed;
use crate::protocol::{Subscription, Updates};
use crate::proxy::{Audit, PolicyHandle, SyncWaiters};

/// A change is applied once the files are unchanged for this long, so a half-written file is not
/// read.
const POLL: Duration = Duration::from_millis(200);
const RECONNECT: Backoff = Backoff {
    first: Duration::from_millis(100),
    longest: Duration::from_secs(5),
    jitter: 1.0,
};

pub struct Reconciler {
    pub policy: Arc<PolicyHandle>,
    builder: SnapshotBuilder,
    audit: Arc<Audit>,
    applied: Fingerprint,
    connection: FeedConnection,
    sync_waiters: SyncWaiters,
    last_heard: Instant,
    failures: u32,
}

/// One subscription to the feed.
struct FeedConnection {
    updates: Updates,
    /// The control plane's epoch from before subscribing. None once the first update has arrived.
    epoch: Option<u64>,
    waiting: Vec<oneshot::Sender<()>>,
    /// Whether a file edit is waiting for the feed to deliver the credential values that it needs.
    has_pending_edit: bool,
}

impl Reconciler {
    pub fn new(
        proxy_info: Arc<ProxyInfo>,
        inputs: FileInputs,
        config: Config,
        control_source: ControlSource,
        audit: Arc<Audit>,
    ) -> anyhow::Result<Self> {
        let applied = inputs.fingerprint(&config);
        let mut builder = SnapshotBuilder::new(proxy_info, inputs, config, control_source);
        let (policy, sync_waiters) = PolicyHandle::new(
            builder.generation()?,
            builder.control_source.control_plane.clone(),
        );
        let connection = FeedConnection::start(&builder, Duration::ZERO);
        Ok(Self {
            policy,
            builder,
            audit,
            applied,
            connection,
            sync_waiters,
            last_heard: Instant::now(),
            failures: 0,
        })
    }

    pub async fn take_first_feed(&mut self) -> anyhow::Result<()> {
        let feed = self
            .connection
            .updates
            .next()
            .await
            .context("the feed ended")??;
        self.on_update(feed);
        Ok(())
    }

    pub async fn run(mut self, reload: Arc<Notify>) {
        let mut last_seen = self.applied.clone();
        let mut ticks = tokio::time::interval(POLL);
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                update = self.connection.updates.next() => match update {
                    Some(Ok(feed)) => self.on_update(feed),
                    Some(Err(error)) => self.on_error(&error),
                    None => self.on_end(),
                },
                Some(waiter) = self.sync_waiters.recv(),
                if self.connection.waiting.is_empty() => self.catch_up(waiter).await,
                () = reload.notified() => self.reload().await,
                _ = ticks.tick() => {
                    let seen = self.builder.inputs.fingerprint(&self.builder.config);
                    if seen != self.applied && seen == last_seen {
                        self.reload().await;
                    }
                    last_seen = seen;
                    if self.builder.listeners_have_changed() {
                        self.install();
                    }
                }
            }
        }
    }

    fn install(&mut self) {
        let is_ready = self
            .builder
            .feed
            .as_ref()
            .is_some_and(|feed| !feed.withdrawn);
        match self.builder.generation() {
            Ok(generation) => self.policy.replace(generation, is_ready),
            Err(error) => tracing::error!("keeping the last good rules: {error:#}"),
        }
    }

    /// `feed` is None for a heartbeat.
    fn on_update(&mut self, feed: Option<Feed>) {
        if let Some(feed) = feed {
            if feed.withdrawn {
                tracing::error!(
                    "this agent was deleted or its token revoked, so every request is refused"
                );
            }
            self.builder.feed = Some(feed);
            self.connection.has_pending_edit = false;
            self.install();
        }
        if let Some(epoch) = self.connection.epoch.take() {
            self.policy.caught_up_to(epoch);
        }
        for waiter in self.connection.waiting.drain(..) {
            // The waiting request may have been cancelled.
            let _ = waiter.send(());
        }
        if std::mem::take(&mut self.failures) > 0 {
            tracing::info!("the control plane is back");
        }
        self.last_heard = Instant::now();
        self.policy.set_disconnected(None);
        self.audit.metrics.control_plane_up.set(1);
    }

    /// The control plane ends a feed when its SVID expires, so only a failure to open the next is
    /// worth a warning.
    fn on_end(&mut self) {
        if self.connection.epoch.is_some() {
            return self.on_error(&anyhow!("the feed ended"));
        }
        self.policy.set_disconnected(Some(Instant::now()));
        self.connection = FeedConnection {
            has_pending_edit: self.connection.has_pending_edit,
            ..FeedConnection::start(&self.builder, RECONNECT.wait(0))
        };
    }

    fn on_error(&mut self, error: &anyhow::Error) {
        if self.failures.is_multiple_of(16) {
            tracing::warn!("no feed from the control plane; each rule lasts its `ttl`: {error:#}");
        }
        if error.is::<crate::protocol::Unauthorized>()
            && let Some(feed) = &mut self.builder.feed
        {
            *feed = Feed {
                lineage: feed.lineage.clone(),
                withdrawn: true,
                ..Feed::default()
            };
            self.connection.has_pending_edit = true;
        }
        if self.connection.has_pending_edit {
            self.install();
        }
        self.policy.set_disconnected(Some(self.last_heard));
        self.audit.metrics.control_plane_up.set(0);
        let wait = RECONNECT.wait(self.failures);
        self.failures = self.failures.saturating_add(1);
        self.connection = FeedConnection::start(&self.builder, wait);
    }

    /// Resubscribes, because a new subscription includes every write acknowledged before it
    /// started. Another tenant's writes need none.
    async fn catch_up(&mut self, waiter: oneshot::Sender<()>) {
        let waiting: Vec<_> = std::iter::once(waiter)
            .chain(std::iter::from_fn(|| self.sync_waiters.try_recv().ok()))
            .collect();
        let control_plane = &self.builder.control_source.control_plane;
        let (known, latest) = (self.policy.epoch(), control_plane.epoch());
        let is_live = self.connection.epoch.is_none();
        if latest == known
            || (is_live && latest > known && control_plane.is_untouched_since(known).await)
        {
            self.policy.caught_up_to(latest);
            for waiter in waiting {
                let _ = waiter.send(());
            }
            return;
        }
        tracing::debug!("opening a new feed, to catch up with a write");
        self.connection = FeedConnection {
            waiting,
            has_pending_edit: self.connection.has_pending_edit,
            ..FeedConnection::start(&self.builder, Duration::ZERO)
        };
    }

    /// Secret files are read again even when the edit is bad, so a rotation never waits for a fix.
    async fn reload(&mut self) {
        let subscription = Subscription::by(&self.builder.file_policy);
        let builder = &mut self.builder;
        self.applied = builder.inputs.fingerprint(&builder.config);
        let edit = if builder.inputs.has_fixed_rules {
            Ok(())
        } else {
            builder.reload_file().await
        };
        builder.file_policy = builder.inputs.resolve(&builder.config);
        if Subscription::by(&builder.file_policy) == subscription
            && !self.connection.has_pending_edit
        {
            self.install();
        } else {
            let waiting = std::mem::take(&mut self.connection.waiting);
            self.connection = FeedConnection {
                waiting,
                has_pending_edit: true,
                ..FeedConnection::start(&self.builder, Duration::ZERO)
            };
        }
        match edit {
            Ok(()) => tracing::info!(rules = self.builder.config.rules.len(), "reloaded"),
            Err(error) => {
                self.audit.metrics.reload_failures.inc();
                tracing::error!("keeping the last good rules: {error:#}");
            }
        }
    }
}

impl FeedConnection {
    fn start(builder: &SnapshotBuilder, after: Duration) -> Self {
        let control_plane = builder.control_source.control_plane.clone();
        let subscription = Subscription::by(&builder.file_policy);
        let epoch = Some(control_plane.epoch());
        let opening = async move {
            if !after.is_zero() {
                tokio::time::sleep(after).await;
            }
            control_plane.follow(subscription).await
        };
        Self {
            updates: futures_util::stream::once(opening).try_flatten().boxed(),
            epoch,
            waiting: Vec::new(),
            has_pending_edit: false,
        }
    }
}
