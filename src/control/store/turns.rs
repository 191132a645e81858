//! Shares a few database connections, and the processors, so that no tenant can take them all.

use std::hash::Hash;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::Owner;
use crate::refusal::{Code, Result};

const PATIENCE: Duration = Duration::from_secs(10);

/// Each caller has one turn at a time, and waits behind at most one of each other caller's.
pub struct Turns {
    all: Arc<Semaphore>,
    callers: Queues<String>,
}

pub struct Turn {
    _permits: [OwnedSemaphorePermit; 2],
}

impl Turns {
    pub fn new(at_once: usize) -> Self {
        Self {
            all: Arc::new(Semaphore::new(at_once)),
            callers: Queues::default(),
        }
    }

    pub async fn take(&self, caller: &str) -> Result<Turn> {
        let own = self.callers.of(caller.to_owned(), 1);
        let waiting = async {
            let own = own.acquire_owned().await.ok()?;
            let _permits = [own, self.all.clone().acquire_owned().await.ok()?];
            Some(Turn { _permits })
        };
        let turn = tokio::time::timeout(PATIENCE, waiting).await.ok().flatten();
        turn.ok_or_else(|| {
            Code::Overloaded.because("Too much activity is being read or reported. Try again.")
        })
    }
}

/// How many things of one sort a workspace, and an org, may have under way. So whatever they wait
/// for, another tenant waits behind only that many of theirs.
pub(super) struct Shares {
    for_a_workspace: usize,
    for_an_org: usize,
    workspaces: Queues<Owner>,
    orgs: Queues<Owner>,
}

impl Shares {
    pub fn new(for_a_workspace: usize, for_an_org: usize) -> Self {
        Self {
            for_a_workspace,
            for_an_org,
            workspaces: Queues::default(),
            orgs: Queues::default(),
        }
    }

    /// An org's own admins count as one more workspace.
    pub async fn take(&self, owner: &Owner) -> anyhow::Result<Turn> {
        let scope = Owner {
            agent_id: None,
            ..owner.clone()
        };
        let own = self.workspaces.of(scope, self.for_a_workspace);
        let own = own.acquire_owned().await?;
        let orgs = self.orgs.of(owner.org(), self.for_an_org);
        let _permits = [own, orgs.acquire_owned().await?];
        Ok(Turn { _permits })
    }
}

/// Runs what a tenant can make slow on threads of its own, so that the workers stay free to send
/// heartbeats. A workspace has one job running at a time, and an org two.
pub struct Jobs(Shares);

impl Default for Jobs {
    fn default() -> Self {
        Self(Shares::new(1, 2))
    }
}

impl Jobs {
    pub async fn run<T: Send + 'static>(
        &self,
        owner: &Owner,
        job: impl FnOnce() -> T + Send + 'static,
    ) -> anyhow::Result<T> {
        let turn = self.0.take(owner).await?;
        // The job keeps the turn, since it goes on even if its caller gives up.
        let running = tokio::task::spawn_blocking(move || {
            let _turn = turn;
            job()
        });
        Ok(running.await?)
    }
}

/// A queue for each key that is in use.
struct Queues<K>(Mutex<foldhash::HashMap<K, Weak<Semaphore>>>);

impl<K> Default for Queues<K> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K: Hash + Eq> Queues<K> {
    fn of(&self, key: K, at_once: usize) -> Arc<Semaphore> {
        let mut queues = self.0.lock();
        if let Some(queue) = queues.get(&key).and_then(Weak::upgrade) {
            return queue;
        }
        queues.retain(|_, queue| queue.strong_count() > 0);
        let queue = Arc::new(Semaphore::new(at_once));
        queues.insert(key, Arc::downgrade(&queue));
        queue
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn one_caller_cannot_take_another_callers_turn() {
        let turns = Turns::new(2);
        let first = turns.take("busy").await;
        let mut second = std::pin::pin!(turns.take("busy"));
        assert!(second.as_mut().now_or_never().is_none());
        let other = turns.take("other").now_or_never();
        assert!(matches!(other, Some(Ok(_))));
        assert!(turns.take("third").now_or_never().is_none());
        drop(first);
        assert!(second.await.is_ok());
    }
}
