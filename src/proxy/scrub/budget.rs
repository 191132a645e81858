//! The memory that all decoders share.
//!
//! There are two pools, each a third of `limits.memory`. A decoder with a large window draws on the
//! second, so that a few bombs cannot keep ordinary replies waiting.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::sync::Notify;

use crate::memory::{self, Foreign};
use crate::overload::Limit;
use crate::proxy::ending::Ending;

pub const MAX_SMALL_BYTES: usize = 768 * 1024;
const MAX_WAIT: Duration = Duration::from_secs(10);

static SMALL: AtomicUsize = AtomicUsize::new(0);
static LARGE: AtomicUsize = AtomicUsize::new(0);
static RELEASED: Notify = Notify::const_new();

/// One decoder's share.
#[derive(Default)]
pub struct Claim {
    held: Held,
    waiting: Option<BoxFuture<'static, Option<Held>>>,
}

#[derive(Default)]
struct Held {
    bytes: usize,
    /// Set if a C library allocates them.
    _foreign: Option<Foreign>,
}

/// Whether another large window would probably have to wait.
pub fn is_tight() -> bool {
    LARGE.load(Relaxed) > memory::limit() / 4
}

impl Claim {
    /// Grows the claim to `bytes`, if there is room now.
    pub fn try_grow(&mut self, bytes: usize, is_foreign: bool) -> bool {
        bytes <= self.held.bytes
            || Held::take(bytes, is_foreign)
                .map(|held| self.held = held)
                .is_some()
    }

    pub fn poll_grow(
        &mut self,
        context: &mut Context<'_>,
        bytes: usize,
        is_foreign: bool,
    ) -> Poll<Result<(), Ending>> {
        if self.waiting.is_none() && self.try_grow(bytes, is_foreign) {
            return Poll::Ready(Ok(()));
        }
        let waiting = self
            .waiting
            .get_or_insert_with(|| Held::wait_for(bytes, is_foreign).boxed());
        let held = std::task::ready!(waiting.poll_unpin(context));
        self.waiting = None;
        self.held = held.ok_or_else(|| Ending::Refused(Limit::Decoders.hit().code))?;
        Poll::Ready(Ok(()))
    }
}

impl Held {
    fn take(bytes: usize, is_foreign: bool) -> Option<Self> {
        // One decoder alone always fits, however low the limit is.
        let add = |used: usize| {
            (used == 0 || used + bytes <= memory::limit() / 3).then_some(used + bytes)
        };
        pool_for(bytes).fetch_update(Relaxed, Relaxed, add).ok()?;
        Some(Self {
            bytes,
            _foreign: is_foreign.then(|| Foreign::new(bytes)),
        })
    }

    async fn wait_for(bytes: usize, is_foreign: bool) -> Option<Self> {
        let taking = async {
            loop {
                let released = RELEASED.notified();
                match Self::take(bytes, is_foreign) {
                    Some(held) => return held,
                    None => released.await,
                }
            }
        };
        tokio::time::timeout(MAX_WAIT, taking).await.ok()
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        if self.bytes == 0 {
            return;
        }

        pool_for(self.bytes).fetch_sub(self.bytes, Relaxed);
        RELEASED.notify_waiters();
    }
}

fn pool_for(bytes: usize) -> &'static AtomicUsize {
    if bytes <= MAX_SMALL_BYTES {
        &SMALL
    } else {
        &LARGE
    }
}
