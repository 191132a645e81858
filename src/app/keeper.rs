//! Keeps the policy in force in step with its two sources: the files, and the control plane's feed.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow};
use futures_util::{StreamExt, TryStreamExt};
use tokio::sync::{Notify, oneshot};

use super::maker::Maker;
use super::outlet::Outlet;
use super::sources::Fingerprint;
use super::{Feeder, Sources};
use crate::config::Config;
use crate::link::{Updates, Wanted};
use crate::policy::Feed;
use crate::proxy::{Audit, Laggards, Live};

/// A change is taken once the files have stood still for this long, so never half written.
const POLL: Duration = Duration::from_millis(200);
const FIRST_RETRY: Duration = Duration::from_millis(100);
const LAST_RETRY: Duration = Duration::from_secs(5);

pub struct Keeper {
    pub live: Arc<Live>,
    maker: Maker,
    audit: Arc<Audit>,
    applied: Fingerprint,
    following: Following,
    laggards: Laggards,
    last_heard: Instant,
    failures: u32,
}

/// One subscription to the feed.
struct Following {
    updates: Updates,
    /// The link's epoch from before it began, until its first feed is in.
    epoch: Option<u64>,
    waiting: Vec<oneshot::Sender<()>>,
    /// Whether an edit is waiting for the values that it needs.
    holds_edit: bool,
}

impl Following {
    fn start(maker: &Maker, after: Duration) -> Self {
        let (link, wanted) = (maker.feeder.link.clone(), Wanted::by(&maker.local));
        let epoch = Some(link.epoch());
        let opening = async move {
            if !after.is_zero() {
                tokio::time::sleep(after).await;
            }
            link.follow(wanted).await
        };
        Self {
            updates: futures_util::stream::once(opening).try_flatten().boxed(),
            epoch,
            waiting: Vec::new(),
            holds_edit: false,
        }
    }
}

impl Keeper {
    pub fn new(
        outlet: Arc<Outlet>,
        sources: Sources,
        config: Config,
        feeder: Feeder,
        audit: Arc<Audit>,
    ) -> anyhow::Result<Self> {
        let applied = sources.fingerprint(&config);
        let mut maker = Maker::new(outlet, sources, config, feeder);
        let (live, laggards) = Live::new(maker.generation()?, maker.feeder.link.clone());
        let following = Following::start(&maker, Duration::ZERO);
        Ok(Self { live, maker, audit, applied, following, laggards, last_heard: Instant::now(), failures: 0 })
    }

    pub async fn take_first_feed(&mut self) -> anyhow::Result<()> {
        let feed = self.following.updates.next().await.context("the feed ended")??;
        self.heard(feed);
        Ok(())
    }

    pub async fn keep(mut self, reload: Arc<Notify>) {
        let (mut last_seen, mut ticks) = (self.applied.clone(), tokio::time::interval(POLL));
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                update = self.following.updates.next() => match update {
                    Some(Ok(feed)) => self.heard(feed),
                    Some(Err(error)) => self.lost(&error),
                    None => self.lost(&anyhow!("the feed ended")),
                },
                Some(laggard) = self.laggards.recv(),
                if self.following.waiting.is_empty() => self.catch_up(laggard),
                () = reload.notified() => self.reload().await,
                _ = ticks.tick() => {
                    let seen = self.maker.sources.fingerprint(&self.maker.config);
                    if seen != self.applied && seen == last_seen {
                        self.reload().await;
                    }
                    last_seen = seen;
                    if self.maker.listeners_have_changed() {
                        self.install();
                    }
                }
            }
        }
    }

    fn install(&mut self) {
        let is_ready = self.maker.feed.as_ref().is_some_and(|feed| !feed.withdrawn);
        match self.maker.generation() {
            Ok(generation) => self.live.replace(generation, is_ready),
            Err(error) => tracing::error!("keeping the last good rules: {error:#}"),
        }
    }

    /// `feed` is None for a heartbeat.
    fn heard(&mut self, feed: Option<Feed>) {
        if let Some(feed) = feed {
            if feed.withdrawn {
                tracing::error!("this agent was deleted or its token revoked, so every request is refused");
            }
            self.maker.feed = Some(feed);
            self.following.holds_edit = false;
            self.install();
        }
        if let Some(epoch) = self.following.epoch.take() {
            self.live.caught_up_to(epoch);
        }
        for laggard in self.following.waiting.drain(..) {
            // Its agent may have hung up.
            let _ = laggard.send(());
        }
        if std::mem::take(&mut self.failures) > 0 {
            tracing::info!("the control plane is back");
        }
        self.last_heard = Instant::now();
        self.live.set_away(None);
        self.audit.metrics.in_touch.set(1);
    }

    fn lost(&mut self, error: &anyhow::Error) {
        if self.failures.is_multiple_of(16) {
            tracing::warn!("no feed from the control plane; each rule lasts its `ttl`: {error:#}");
        }
        if error.is::<crate::link::TurnedAway>()
            && let Some(feed) = &mut self.maker.feed
        {
            *feed = Feed { lineage: feed.lineage.clone(), withdrawn: true, ..Feed::default() };
            self.following.holds_edit = true;
        }
        if self.following.holds_edit {
            self.install();
        }
        self.live.set_away(Some(self.last_heard));
        self.audit.metrics.in_touch.set(0);
        // Full jitter, so that a fleet does not come back all at once.
        let most = LAST_RETRY.min(FIRST_RETRY * (1 << self.failures.min(16)));
        self.failures = self.failures.saturating_add(1);
        self.following = Following::start(&self.maker, most.mul_f64(fastrand::f64()));
    }

    /// A subscription that starts now has every write that was acknowledged before now.
    fn catch_up(&mut self, laggard: oneshot::Sender<()>) {
        if !self.live.is_behind() {
            let _ = laggard.send(());
            return;
        }
        let waiting =
            std::iter::once(laggard).chain(std::iter::from_fn(|| self.laggards.try_recv().ok())).collect();
        self.following = Following {
            waiting,
            holds_edit: self.following.holds_edit,
            ..Following::start(&self.maker, Duration::ZERO)
        };
    }

    /// Secret files are read again even when the edit is bad, so a rotation never waits for a fix.
    async fn reload(&mut self) {
        let (wanted, maker) = (Wanted::by(&self.maker.local), &mut self.maker);
        self.applied = maker.sources.fingerprint(&maker.config);
        let edit = if maker.sources.has_fixed_rules { Ok(()) } else { maker.take_edit().await };
        maker.local = maker.sources.supply(&maker.config);
        if Wanted::by(&maker.local) == wanted && !self.following.holds_edit {
            self.install();
        } else {
            let waiting = std::mem::take(&mut self.following.waiting);
            self.following =
                Following { waiting, holds_edit: true, ..Following::start(&self.maker, Duration::ZERO) };
        }
        match edit {
            Ok(()) => tracing::info!(rules = self.maker.config.rules.len(), "reloaded"),
            Err(error) => {
                self.audit.metrics.reload_failures.inc();
                tracing::error!("keeping the last good rules: {error:#}");
            }
        }
    }
}
