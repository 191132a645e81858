//! Shares a few database connections fairly, so that no tenant can take them all.

use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::refusal::{Code, Result};

const PATIENCE: Duration = Duration::from_secs(10);

/// Each caller has one turn at a time, and waits behind at most one of each other caller's.
pub struct Turns {
    all: Arc<Semaphore>,
    callers: Mutex<foldhash::HashMap<String, Weak<Semaphore>>>,
}

pub struct Turn {
    _permits: [OwnedSemaphorePermit; 2],
}

impl Turns {
    pub fn new(at_once: usize) -> Self {
        Self {
            all: Arc::new(Semaphore::new(at_once)),
            callers: Mutex::default(),
        }
    }

    pub async fn take(&self, caller: &str) -> Result<Turn> {
        let own = self.queue_of(caller);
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

    fn queue_of(&self, caller: &str) -> Arc<Semaphore> {
        let mut callers = self.callers.lock();
        if let Some(queue) = callers.get(caller).and_then(Weak::upgrade) {
            return queue;
        }
        callers.retain(|_, queue| queue.strong_count() > 0);
        let queue = Arc::new(Semaphore::new(1));
        callers.insert(caller.to_owned(), Arc::downgrade(&queue));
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
