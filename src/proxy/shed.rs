//! Keeps traffic within `limits.memory`.
//!
//! When memory is short, connections whose data has stalled are closed, the fullest first, and if
//! that is not enough new requests are refused. When it is exhausted, other connections go too, the
//! newest first. So a quiet stream outlives a flood.

use std::cmp::Reverse;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use tokio::time::sleep;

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
/// With no request on them, this many cannot be what fills the memory.
const FEW_CONNECTIONS: usize = 32;

/// Refuses a new request or tunnel that there is no room for.
pub async fn admit(proxy: &Proxy) -> Result<()> {
    if proxy.connections.requests() > proxy.policy.limits().requests {
        return Err(Limit::Requests.hit());
    }
    let mut has_asked = false;
    std::future::poll_fn(|context| {
        if memory::shortfall() == 0 {
            Poll::Ready(Ok(()))
        } else if std::mem::replace(&mut has_asked, true) {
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
        while memory::shortfall() > 0 && close_some(&proxy).await {}
        memory::resume();
        if memory::shortfall() > 0 {
            // Nothing more can be closed yet, and a flood would ask again at once.
            sleep(SETTLE_TIME).await;
            exempt_if_not_traffic(&proxy).await;
        }
    }
}

/// False if no connection should be closed.
async fn close_some(proxy: &Proxy) -> bool {
    let mut candidates = proxy.connections.all();
    let most = candidates.len() / ROUND_SHARE + 1;
    if !memory::is_exhausted() {
        candidates.retain(|connection| connection.stalled_bytes() >= MIN_STALLED_BYTES);
    }
    candidates.retain(|connection| connection.cut_for().is_none());
    let weight = |connection: &Connection| {
        connection.stalled_bytes() + connection.requests() * REQUEST_BYTES
    };
    candidates.reverse();
    candidates.sort_by_cached_key(|connection| Reverse(weight(connection)));

    let mut wanted = memory::shortfall();
    let mut closed = Vec::new();
    for connection in candidates.into_iter().take(most) {
        wanted = wanted.saturating_sub(weight(&connection).max(REQUEST_BYTES));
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

/// Otherwise a policy that has outgrown the limit would lock every request out for good.
async fn exempt_if_not_traffic(proxy: &Proxy) {
    for _ in 0..MAX_SETTLES {
        let is_quiet =
            proxy.connections.requests() == 0 && proxy.connections.count() <= FEW_CONNECTIONS;
        if memory::shortfall() == 0 || !is_quiet {
            return;
        }
        sleep(SETTLE_TIME).await;
    }
    memory::exempt_growth();
}
