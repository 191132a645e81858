//! Deletes records that have ended. Each kind says when in
//! [`Kind::end`](crate::control::store::Kind::end).
//!
//! Correctness does not depend on how soon this runs: a record has no effect after its end, whether
//! or not it has been deleted.

use std::sync::{Arc, Weak};
use std::time::Duration;

use super::upgrade;
use crate::clock::Timestamp;
use crate::control::oauth::clients::is_in_use;
use crate::control::records::RegisteredClient;
use crate::control::state::Control;
use crate::control::store::Store;

const INTERVAL: Duration = Duration::from_secs(1);

pub fn start(control: &Arc<Control>) {
    tokio::spawn(keep_sweeping(Arc::downgrade(control)));
}

async fn keep_sweeping(control: Weak<Control>) {
    let mut has_failed = false;
    loop {
        tokio::time::sleep(INTERVAL).await;
        let Some(control) = control
            .upgrade()
            .filter(|control| !control.stopping.is_cancelled())
        else {
            return;
        };
        if !control.store.watch.is_connected() {
            continue;
        }
        let swept = sweep(&control.store).await;
        if let Err(error) = &swept
            && !has_failed
            && !control.stopping.is_cancelled()
        {
            tracing::warn!("cannot delete the records that have ended: {error:#}");
        }
        has_failed = swept.is_err();
    }
}

async fn sweep(store: &Store) -> anyhow::Result<()> {
    if !store.read().await?.has_due().await? {
        return Ok(());
    }
    // During a rolling upgrade, replicas of the previous release still write format 1.
    upgrade::from_format_1(store).await?;

    let mut db = store.write().await?;
    let now = Timestamp::now();
    for client in db.due::<RegisteredClient>(now).await? {
        if is_in_use(&mut db, &client).await? {
            db.keep(&client).await?;
        }
    }
    db.delete_due(now).await?;
    db.commit_unlogged().await
}
