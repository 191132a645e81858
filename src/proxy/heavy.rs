//! Work that takes several times its input's memory at once, such as a parse or a copy.
//!
//! `shed` can act only where a task waits. So such work waits at the limit, as a read does, and
//! large pieces of it take turns. Use then passes the limit by one piece, and not by one for each
//! request or each thread.

use std::task::{Context, Poll, Waker, ready};

use parking_lot::Mutex;

use crate::memory;
use crate::overload::Limit;
use crate::refusal::Result;

/// Every thread can take less than this at once.
const LARGE_BYTES: usize = 4 * 1024 * 1024;

/// Who waits, while the turn is taken. A fair queue would hand the turn to a reply that nobody polls.
static WAITING: Mutex<Option<Vec<Waker>>> = Mutex::new(None);

/// Never keep this across a wait.
pub struct Turn {
    is_exclusive: bool,
}

/// Does `work`, which takes up to `peak_bytes`, in its turn.
pub async fn run<T>(peak_bytes: usize, work: impl FnOnce() -> T) -> Result<T> {
    let _turn = std::future::poll_fn(|context| poll_turn(context, peak_bytes)).await?;
    Ok(work())
}

/// Refuses work that could get the process killed.
pub fn poll_turn(context: &mut Context<'_>, peak_bytes: usize) -> Poll<Result<Turn>> {
    ready!(memory::poll_room(context));
    let is_exclusive = peak_bytes >= LARGE_BYTES;
    if is_exclusive {
        match &mut *WAITING.lock() {
            Some(waiting) => {
                waiting.push(context.waker().clone());
                return Poll::Pending;
            }
            None if !memory::has_room_for(peak_bytes) => {
                return Poll::Ready(Err(Limit::Memory.hit()));
            }
            free => *free = Some(Vec::new()),
        }
    }
    Poll::Ready(Ok(Turn { is_exclusive }))
}

impl Drop for Turn {
    fn drop(&mut self) {
        if self.is_exclusive {
            let waiting = WAITING.lock().take();
            waiting.into_iter().flatten().for_each(Waker::wake);
        }
    }
}
