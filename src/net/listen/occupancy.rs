//! How many connections a listener holds.
//!
//! A connection is *waiting* while its client owes a request or its body, which takes no token. When
//! too many wait, the one that has waited longest is closed. So idle connections cannot lock out a
//! health probe, and a feed is never closed to make room.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use rustix::process::{Resource, getrlimit};
use tokio_util::sync::CancellationToken;

use crate::overload::Limit;
use crate::refusal::Result;

#[derive(Clone, Copy)]
pub struct Capacity {
    limit: Limit,
    open: usize,
    waiting: usize,
}

impl Capacity {
    pub const STATUS: Self = Self {
        limit: Limit::StatusConnections,
        open: 256,
        waiting: 128,
    };
    /// It shares a sidecar's memory, and the agent can reach it.
    pub const EMBEDDED_CONTROL: Self = Self {
        waiting: 256,
        ..Self::CONTROL
    };
    pub const CONTROL: Self = Self {
        limit: Limit::ControlConnections,
        open: 32_768,
        waiting: 4096,
    };

    /// If the files ran out first, no connection could come in to take a waiting one's place.
    pub fn within_file_limit(self) -> Self {
        let files = getrlimit(Resource::Nofile).current;
        let files = files.and_then(|files| usize::try_from(files).ok());
        let files = files.unwrap_or(usize::MAX);
        Self {
            open: self.open.min(files),
            waiting: self.waiting.min(files / 4),
            ..self
        }
    }

    pub fn open(self) -> usize {
        self.open
    }
}

pub struct Occupancy {
    capacity: Capacity,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    open: usize,
    /// Keyed by ticket, so the longest wait is first.
    waiting: BTreeMap<u64, CancellationToken>,
    last_ticket: u64,
}

/// One connection, counted until it is dropped.
pub struct Occupant {
    occupancy: Arc<Occupancy>,
    ticket: AtomicU64,
    pub evicted: CancellationToken,
}

impl Occupancy {
    pub fn new(capacity: Capacity) -> Arc<Self> {
        Arc::new(Self {
            capacity,
            state: Mutex::default(),
        })
    }

    pub fn admit(self: &Arc<Self>) -> Result<Arc<Occupant>> {
        let mut state = self.state.lock();
        if state.open >= self.capacity.open && !self.evict_one(&mut state) {
            return Err(self.capacity.limit.hit());
        }
        state.open += 1;
        drop(state);
        let occupant = Occupant {
            occupancy: self.clone(),
            ticket: 0.into(),
            evicted: CancellationToken::new(),
        };
        occupant.begin_waiting();
        Ok(Arc::new(occupant))
    }

    /// False if no connection is waiting.
    fn evict_one(&self, state: &mut State) -> bool {
        let Some((_, longest)) = state.waiting.pop_first() else {
            return false;
        };
        longest.cancel();
        self.capacity.limit.hit();
        true
    }
}

impl Occupant {
    pub fn begin_waiting(&self) {
        let mut state = self.occupancy.state.lock();
        state.last_ticket += 1;
        let ticket = state.last_ticket;
        state.waiting.remove(&self.ticket.swap(ticket, Relaxed));
        state.waiting.insert(ticket, self.evicted.clone());
        if state.waiting.len() > self.occupancy.capacity.waiting {
            self.occupancy.evict_one(&mut state);
        }
    }

    pub fn end_waiting(&self) {
        let mut state = self.occupancy.state.lock();
        state.waiting.remove(&self.ticket.load(Relaxed));
    }
}

impl Drop for Occupant {
    fn drop(&mut self) {
        self.end_waiting();
        self.occupancy.state.lock().open -= 1;
    }
}
