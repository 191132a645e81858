//! How much memory traffic holds, measured at the allocator.
//!
//! A stream can hold from a few KiB to a MiB, in buffers of hyper, h2 and rustls that we cannot see.
//! Reserving the worst case would allow only a few hundred streams, so the total is measured instead.
//! At the limit every read pauses, until `proxy::shed` has closed the connections that hold most.

mod cgroup;

use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, Waker};

use cap::Cap;
use mimalloc::MiMalloc;
use parking_lot::Mutex;
use tokio::sync::Notify;

/// glibc's allocator would keep a burst's memory for ever, and safe code cannot ask it not to.
#[global_allocator]
static HEAP: Cap<MiMalloc> = Cap::new(MiMalloc, usize::MAX);

/// No limit until a proxy sets one.
static LIMIT: AtomicUsize = AtomicUsize::new(usize::MAX);
/// What is not charged to traffic.
static FLOOR: AtomicUsize = AtomicUsize::new(0);
static AT_START: AtomicUsize = AtomicUsize::new(0);
/// What C libraries and the kernel hold for traffic, which the allocator does not see.
static FOREIGN: AtomicUsize = AtomicUsize::new(0);
static PAUSED: Mutex<Vec<Waker>> = Mutex::new(Vec::new());
static PRESSURE: Notify = Notify::const_new();

/// The cgroup's limit, as it was at the start. `usize::MAX` if there is none.
pub fn container_bytes() -> usize {
    static BYTES: LazyLock<usize> = LazyLock::new(cgroup::limit);
    *BYTES
}

pub fn limit() -> usize {
    LIMIT.load(Relaxed)
}

pub fn set_limit(bytes: usize) {
    LIMIT.store(bytes, Relaxed);
}

/// Call this before any traffic. What is in use counts twice, since a reload holds two policies.
pub fn exempt_start() {
    AT_START.store(2 * HEAP.allocated(), Relaxed);
    FLOOR.fetch_max(AT_START.load(Relaxed), Relaxed);
}

/// Makes room for a policy that has grown since the start. Its size is an estimate, since traffic
/// could inflate a measurement.
pub fn exempt_policy(bytes: usize) {
    FLOOR.store(AT_START.load(Relaxed).max(2 * bytes), Relaxed);
}

/// Counts memory that the allocator does not see, until it is dropped.
pub struct Foreign(usize);

impl Foreign {
    pub fn new(bytes: usize) -> Self {
        FOREIGN.fetch_add(bytes, Relaxed);
        Self(bytes)
    }

    /// While a write waits, the kernel's buffers are full on that socket and on the one that feeds
    /// it. A container's limit counts those too.
    pub fn if_blocked<T>(write: &Poll<T>) -> Option<Self> {
        write.is_pending().then(|| Self::new(512 * 1024))
    }
}

impl Drop for Foreign {
    fn drop(&mut self) {
        FOREIGN.fetch_sub(self.0, Relaxed);
    }
}

/// How far use is past the point from which no new request is taken.
pub fn shortfall() -> usize {
    used().saturating_sub(limit() / 8 * 7)
}

pub fn is_exhausted() -> bool {
    used() > limit()
}

/// Whether this much more can be taken for a moment. That may pass the limit, as far as the container
/// has room besides the program.
pub fn has_room_for(bytes: usize) -> bool {
    used().saturating_add(bytes) <= limit().max(container_bytes() / 4 * 3)
}

/// Call this before reading from a peer.
pub fn poll_room(context: &mut Context<'_>) -> Poll<()> {
    if !is_exhausted() {
        return Poll::Ready(());
    }
    pause(context);
    Poll::Pending
}

/// Asks for relief, and has the task woken once that has been tried.
pub fn pause(context: &mut Context<'_>) {
    PAUSED.lock().push(context.waker().clone());
    PRESSURE.notify_one();
}

pub async fn until_pressed() {
    PRESSURE.notified().await;
}

pub fn resume() {
    let paused = std::mem::take(&mut *PAUSED.lock());
    paused.into_iter().for_each(Waker::wake);
}

fn used() -> usize {
    (HEAP.allocated() + FOREIGN.load(Relaxed)).saturating_sub(FLOOR.load(Relaxed))
}
