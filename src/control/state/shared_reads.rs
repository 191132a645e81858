//! Lets everyone who waits for an org's records share one read.
//!
//! So a change that wakes a thousand feeds costs a few reads, and an org uses one connection for
//! them however many it has. Nothing is kept: a read starts after each of its askers asked.

use std::collections::VecDeque;
use std::collections::hash_map::Entry;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::Control;
use crate::control::records::{ScopeRead, Wanted};
use crate::control::store::{Owner, same_cause};

const MOST_IN_ONE_READ: usize = 512;

type Asker = (Wanted, oneshot::Sender<anyhow::Result<ScopeRead>>);

/// An org has an entry for as long as a task reads for it.
#[derive(Default)]
pub struct SharedReads(Mutex<foldhash::HashMap<Owner, VecDeque<Asker>>>);

impl SharedReads {
    fn next_askers(&self, org: &Owner) -> Vec<Asker> {
        let mut by_org = self.0.lock();
        let waiting = by_org.entry(org.clone()).or_default();
        waiting.retain(|(_, reply)| !reply.is_closed());
        let askers = Vec::from_iter(waiting.drain(..waiting.len().min(MOST_IN_ONE_READ)));
        if askers.is_empty() {
            by_org.remove(org);
        }
        askers
    }
}

impl Control {
    /// The caller must hold no connection meanwhile, or the read may find none.
    pub async fn read_shared(self: &Arc<Self>, wanted: Wanted) -> anyhow::Result<ScopeRead> {
        let (reply, read) = oneshot::channel();
        match self.shared_reads.0.lock().entry(wanted.owner.org()) {
            Entry::Occupied(mut waiting) => waiting.get_mut().push_back((wanted, reply)),
            Entry::Vacant(none) => {
                tokio::spawn(self.clone().read_for(none.key().clone()));
                none.insert([(wanted, reply)].into());
            }
        }
        read.await?
    }

    async fn read_for(self: Arc<Self>, org: Owner) {
        loop {
            let askers = self.shared_reads.next_askers(&org);
            let (wanted, replies): (Vec<_>, Vec<_>) = askers.into_iter().unzip();
            if wanted.is_empty() {
                return;
            }
            let reading = async {
                let mut db = self.store.read_one_moment().await?;
                ScopeRead::of_each(&mut db, wanted).await
            };
            let reads = reading.await.unwrap_or_else(|error| {
                let mut all = Vec::from_iter(replies[1..].iter().map(|_| Err(same_cause(&error))));
                all.push(Err(error));
                all
            });
            for (reply, read) in replies.into_iter().zip(reads) {
                // The asker may have gone.
                let _ = reply.send(read);
            }
        }
    }
}
