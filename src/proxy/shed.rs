//! Keeps traffic within `limits.memory`.
//!
//! When memory is short, connections whose data has stalled are closed, the fullest first, and then
//! idle ones. If that is not enough, new requests are refused. When it is exhausted, other
//! connections go too, the newest first. So a quiet stream outlives a flood.

use std::cmp::Reverse;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::Poll;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::Proxy;
use super::connection::Connection;
use super::ending::Ending;
use crate::memory;
use crate::overload::Limit;
use crate::refusal::Result;

/// Less than this is a request on its way, and closing it would free little.
const MIN_STALLED_BYTES: usize = 16 * 1024;
/// About what a quiet request holds.
const REQUEST_BYTES: usize = 32 * 1024;
/// Weights are estimates, so a round closes only this share of the connections before measuring again.
const ROUND_SHARE: usize = 32;
/// The upstream's side of a connection is freed a moment after the agent's.
const SETTLE_TIME: Duration = Duration::from_millis(5);
const MAX_SETTLES: usize = 40;

static FAILED_RELIEFS: AtomicU64 = AtomicU64::new(0);

/// Sets the limit, before any traffic.
pub fn begin(proxy: &Proxy) {
    let container = memory::container_bytes();
    let limit = proxy.policy.limits().memory_within(container);
    memory::exempt_start();
    memory::set_limit(limit);
    if limit > container / 2 {
        tracing::warn!(
            "`limits.memory` is {} MiB, and this process is killed at {} MiB. Lower it to half of \
             that, leave it out, or give the container more.",
            limit >> 20,
            container >> 20
        );
    }
}

/// Refuses a new request or tunnel that there is no room for.
pub async fn admit(proxy: &Proxy) -> Result<()> {
    if proxy.connections.requests() > proxy.policy.limits().requests {
        return Err(Limit::Requests.hit());
    }
    // Being woken says nothing: the room that was made may have been taken since.
    let failures = FAILED_RELIEFS.load(Relaxed);
    std::future::poll_fn(|context| {
        if memory::shortfall() == 0 {
            Poll::Ready(Ok(()))
        } else if FAILED_RELIEFS.load(Relaxed) != failures {
            Poll::Ready(Err(Limit::Memory.hit()))
        } else {
            memory::pause(context);
            Poll::Pending
        }
    })
    .await
}

pub async fn relieve_on_demand(proxy: Arc<Proxy>) {
    loop {
        memory::until_pressed().await;
        if relieve(&proxy).await {
            memory::resume();
        } else {
            FAILED_RELIEFS.fetch_add(1, Relaxed);
            memory::resume();
            // Nothing more can be closed yet, and a flood would ask again at once.
            sleep(SETTLE_TIME).await;
        }
    }
}

/// False if memory is still short once all that should be closed has been.
async fn relieve(proxy: &Proxy) -> bool {
    let began_at = Instant::now();
    while memory::shortfall() > 0 {
        if !close_some(proxy, began_at).await {
            return false;
        }
    }
    true
}

/// False if no connection should be closed.
async fn close_some(proxy: &Proxy, began_at: Instant) -> bool {
    let mut candidates = proxy.connections.all();
    let most = candidates.len() / ROUND_SHARE + 1;
    if !memory::is_exhausted() {
        // A trickle of new connections would otherwise keep requests waiting for ever.
        candidates.retain(|connection| connection.opened_at <= began_at);
        candidates.retain(|connection| {
            connection.stalled_bytes() >= MIN_STALLED_BYTES || connection.is_idle()
        });
    }
    candidates.retain(|connection| connection.cut_for().is_none());
    let mut candidates: Vec<_> = candidates.into_iter().enumerate().collect();
    candidates.sort_by_cached_key(|(place, connection)| Reverse(rank(connection, *place)));

    let mut wanted = memory::shortfall();
    let mut closed = Vec::new();
    for (_, connection) in candidates.into_iter().take(most) {
        let held = connection.stalled_bytes() + connection.requests().max(1) * REQUEST_BYTES;
        wanted = wanted.saturating_sub(held);
        connection.cut(Ending::Refused(Limit::Memory.hit().code));
        closed.push(Arc::downgrade(&connection));
        if wanted == 0 {
            break;
        }
    }
    if closed.is_empty() {
        return false;
    }
    for _ in 0..MAX_SETTLES {
        let are_gone = closed
            .iter()
            .all(|connection| connection.strong_count() == 0);
        sleep(SETTLE_TIME).await;
        if are_gone {
            break;
        }
    }
    true
}

/// The greatest is closed first. `place` counts from the oldest connection.
fn rank(connection: &Connection, place: usize) -> (usize, Option<Reverse<usize>>, usize, usize) {
    let stalled = Some(connection.stalled_bytes()).filter(|bytes| *bytes >= MIN_STALLED_BYTES);
    // A new connection is idle only until its request is read.
    let idleness = connection.is_idle().then_some(Reverse(place));
    (
        stalled.unwrap_or_default(),
        idleness,
        connection.requests().max(1),
        place,
    )
}
