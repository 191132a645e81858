//! Counts requests for the control plane, and sends the counts in batches.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::protocol::{
    ActivityBatch, ControlPlane, Counted, MAX_COUNTS, MAX_DETAILED_COUNTS, MAX_REFUSALS,
    RefusedRequest, Traffic,
};

/// The wait after a first request, and then the time between batches.
const FIRST_WAIT: Duration = Duration::from_millis(500);
const INTERVAL: Duration = Duration::from_secs(5);
/// A stop waits no longer for its last batch.
const LAST_BATCH_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Activity {
    unsent: Mutex<Unsent>,
    has_news: Notify,
}

#[derive(Default)]
struct Unsent {
    counts: HashMap<Traffic, Seen>,
    /// The latest comes last.
    refusals: VecDeque<(RefusedRequest, Seen)>,
}

#[derive(Clone, Copy)]
struct Seen {
    count: u32,
    last: Instant,
}

impl Activity {
    pub(super) fn count(&self, traffic: Traffic, now: Instant) {
        let mut unsent = self.unsent.lock();
        if unsent.counts.is_empty() {
            self.has_news.notify_one();
        }
        unsent.count(
            traffic,
            Seen {
                count: 1,
                last: now,
            },
        );
    }

    pub(super) fn refused(&self, request: RefusedRequest, now: Instant) {
        self.unsent.lock().refused(
            request,
            Seen {
                count: 1,
                last: now,
            },
        );
    }

    pub async fn keep_reporting(self: Arc<Self>, control_plane: Arc<dyn ControlPlane>) {
        loop {
            self.has_news.notified().await;
            tokio::time::sleep(FIRST_WAIT).await;
            self.report(&*control_plane).await;
            tokio::time::sleep(INTERVAL - FIRST_WAIT).await;
        }
    }

    pub async fn report_the_rest(&self, control_plane: &dyn ControlPlane) {
        let _ = tokio::time::timeout(LAST_BATCH_TIMEOUT, self.report(control_plane)).await;
    }

    async fn report(&self, control_plane: &dyn ControlPlane) {
        let taken = std::mem::take(&mut *self.unsent.lock());
        if taken.counts.is_empty() && taken.refusals.is_empty() {
            return;
        }
        if let Err(refusal) = control_plane.report_activity(taken.batch()).await {
            tracing::debug!("activity is kept for the next batch: {}", refusal.detail);
            let mut unsent = self.unsent.lock();
            let newer = std::mem::replace(&mut *unsent, taken);
            unsent.add(newer);
            self.has_news.notify_one();
        }
    }
}

impl Unsent {
    fn count(&mut self, mut traffic: Traffic, seen: Seen) {
        if self.counts.len() >= MAX_DETAILED_COUNTS && !self.counts.contains_key(&traffic) {
            traffic = traffic.without_details();
        }
        let has_room = self.counts.len() < MAX_COUNTS;
        match self.counts.get_mut(&traffic) {
            Some(earlier) => *earlier = seen.after(*earlier),
            None if has_room => drop(self.counts.insert(traffic, seen)),
            None => {}
        }
    }

    /// One entry stands for a code at a host, so that a client that retries drives out no other.
    fn refused(&mut self, request: RefusedRequest, mut seen: Seen) {
        let is_alike = |(other, _): &(RefusedRequest, Seen)| {
            (&other.code, &other.host) == (&request.code, &request.host)
        };
        let alike = self.refusals.iter().position(is_alike);
        if let Some((_, earlier)) = alike.and_then(|index| self.refusals.remove(index)) {
            seen = seen.after(earlier);
        }
        if self.refusals.len() == MAX_REFUSALS {
            self.refusals.pop_front();
        }
        self.refusals.push_back((request, seen));
    }

    fn add(&mut self, newer: Self) {
        for (traffic, seen) in newer.counts {
            self.count(traffic, seen);
        }
        for (request, seen) in newer.refusals {
            self.refused(request, seen);
        }
    }

    fn batch(&self) -> ActivityBatch {
        ActivityBatch {
            counts: self
                .counts
                .iter()
                .map(|(traffic, seen)| seen.of(traffic))
                .collect(),
            refusals: self
                .refusals
                .iter()
                .map(|(request, seen)| seen.of(request))
                .collect(),
        }
    }
}

impl Seen {
    fn after(self, earlier: Self) -> Self {
        Self {
            count: self.count.saturating_add(earlier.count),
            last: self.last.max(earlier.last),
        }
    }

    fn of<T: Clone>(self, what: &T) -> Counted<T> {
        Counted {
            what: what.clone(),
            count: self.count,
            age_ms: self
                .last
                .elapsed()
                .as_millis()
                .try_into()
                .unwrap_or(u32::MAX),
        }
    }
}
