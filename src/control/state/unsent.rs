//! The long feed lines that sidecars have not read yet, within a quota for each tenant.
//!
//! Room is made by dropping the oldest line, and never by refusing the newest. So sidecars that
//! have stopped reading cannot keep a revocation from one that reads.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};

use anyhow::Context;
use bytes::Bytes;
use parking_lot::Mutex;

use crate::control::store::Owner;
use crate::overload::Limit;

/// A connection holds about two pieces, which cannot be taken back.
const PIECE_BYTES: usize = 64 * 1024;
/// For an org, a workspace and an agent.
const QUOTAS_MIB: [usize; 3] = [512, 256, 64];

/// Each org's, the oldest first.
#[derive(Default)]
pub struct UnsentLines(Mutex<foldhash::HashMap<Owner, VecDeque<Entry>>>);

struct Entry {
    agent: Owner,
    length: usize,
    text: Weak<Mutex<Option<Vec<u8>>>>,
}

/// Yields the line in pieces, and fails if it is dropped to make room.
pub struct Line {
    text: Arc<Mutex<Option<Vec<u8>>>>,
    sent: usize,
}

impl From<Vec<u8>> for Line {
    fn from(text: Vec<u8>) -> Self {
        Self {
            text: Arc::new(Mutex::new(Some(text))),
            sent: 0,
        }
    }
}

impl Iterator for Line {
    type Item = anyhow::Result<Bytes>;

    fn next(&mut self) -> Option<Self::Item> {
        let text = self.text.lock();
        let text = match text.as_ref().context("the sidecar did not read its feed") {
            Ok(text) => text,
            Err(error) => return Some(Err(error)),
        };
        let piece = text.get(self.sent..)?.chunks(PIECE_BYTES).next()?;
        self.sent += piece.len();
        Some(Ok(Bytes::copy_from_slice(piece)))
    }
}

impl UnsentLines {
    pub fn add(&self, agent: &Owner, text: Vec<u8>) -> Line {
        let (length, line) = (text.len(), Line::from(text));
        if length <= PIECE_BYTES {
            return line;
        }
        let mut by_org = self.0.lock();
        let entries = by_org.entry(agent.org()).or_default();
        entries.retain(|entry| entry.text.strong_count() > 0);
        // The agent's own go first, since that may make room above it too.
        let holders = Vec::from_iter(agent.along().zip(QUOTAS_MIB));
        for (holder, mib) in holders.into_iter().rev() {
            let own = entries.iter().filter(|entry| holder.contains(&entry.agent));
            let mut total = length + own.map(|entry| entry.length).sum::<usize>();
            entries.retain(|entry| {
                if total <= mib * 1024 * 1024 || !holder.contains(&entry.agent) {
                    return true;
                }
                Limit::Feeds.hit();
                total -= entry.length;
                if let Some(text) = entry.text.upgrade() {
                    *text.lock() = None;
                }
                false
            });
        }
        entries.push_back(Entry {
            agent: agent.clone(),
            length,
            text: Arc::downgrade(&line.text),
        });
        line
    }
}
