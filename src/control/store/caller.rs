//! Which tenant the current task works for, so that its reads and writes wait in that tenant's queue.
//!
//! It belongs to the task, and is no argument, so that no operation can forget it. Work that is for
//! no tenant, such as the operator's or the sweeper's, waits in no such queue.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use super::Owner;
use super::rows::Refused;
use super::turns::{Shares, Turn};
use crate::refusal::Code;

const PATIENCE: Duration = Duration::from_secs(30);

tokio::task_local! {
    static CALLER: Caller;
}

#[derive(Default)]
pub struct Caller {
    tenant: OnceLock<Owner>,
    /// Each turn that the task holds has a clone.
    turns: Arc<()>,
}

pub(super) struct CallersTurn {
    _turn: Turn,
    _counted: Arc<()>,
}

impl Caller {
    /// Runs one request, whose tenant is not known until it has signed in.
    pub async fn scope<T>(request: impl Future<Output = T>) -> T {
        CALLER.scope(Self::default(), request).await
    }

    pub fn signed_in_at(owner: &Owner) {
        if owner.org_id.is_some() {
            // A command that uses the store itself has no scope.
            let _ = CALLER.try_with(|caller| {
                caller.tenant.get_or_init(|| owner.clone());
            });
        }
    }

    /// A task that holds a turn gets no second one, or it could wait for itself.
    pub(super) async fn take_turn(shares: &Shares) -> anyhow::Result<Option<CallersTurn>> {
        let waiter = CALLER.try_with(|caller| {
            let is_free = Arc::strong_count(&caller.turns) == 1;
            let tenant = caller.tenant.get().filter(|_| is_free)?;
            Some((tenant.clone(), caller.turns.clone()))
        });
        let Ok(Some((tenant, _counted))) = waiter else {
            return Ok(None);
        };
        let Ok(turn) = tokio::time::timeout(PATIENCE, shares.take(&tenant)).await else {
            let detail = "Too many calls from this workspace or org are waiting for the database. \
                          Make fewer at once, and try again.";
            return Err(Refused(Code::Overloaded.because(detail)).into());
        };
        Ok(Some(CallersTurn {
            _turn: turn?,
            _counted,
        }))
    }
}
