//! Deletes records that have ended. Each kind says when in
//! [`Kind::end`](crate::control::store::Kind::end).
//!
//! Correctness does not depend on how soon this runs: a record has no effect after its end, whether
//! or not it has been deleted. It goes by the settled time, so a jump of the clock deletes nothing.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;

use super::{clock_steps, periodic, upgrade};
use crate::clock::Timestamp;
use crate::control::oauth::clients::is_in_use;
use crate::control::records::RegisteredClient;
use crate::control::state::Control;
use crate::control::store::Store;

const INTERVAL: Duration = Duration::from_secs(1);

pub fn start(control: &Arc<Control>) {
    periodic::start(control, INTERVAL, |control| async move {
        let store = &control.store;
        clock_steps::keep_time(store);
        let swept = match sweep(store).await {
            Ok(()) => clock_steps::set_back_if_due(store).await,
            failed => failed,
        };
        match swept {
            // The store may have been closed under it.
            Err(_) if control.stopping.is_cancelled() => Ok(()),
            swept => swept.context("cannot delete the records that have ended"),
        }
    });
}

async fn sweep(store: &Store) -> anyhow::Result<()> {
    if !store.read().await?.has_due().await? {
        return Ok(());
    }
    // During a rolling upgrade, replicas of the previous release still write format 1.
    upgrade::from_format_1(store).await?;

    let mut db = store.write().await?;
    let now = Timestamp::settled();
    for client in db.due::<RegisteredClient>(now).await? {
        if is_in_use(&mut db, &client).await? {
            db.keep(&client).await?;
        }
    }
    db.delete_due(now).await?;
    db.commit_unlogged().await
}
