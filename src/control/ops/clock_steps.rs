//! Keeps the store's time, and answers a system clock that steps back.

use crate::clock::{self, Timestamp};
use crate::control::records::{
    Approval, ApprovalRequest, Flow, FlowStatus, Grant, StoredCredential, Token,
};
use crate::control::store::{Filter, Kind, Owner, Store, Transaction};

pub fn keep_time(store: &Store) {
    store.time.advance();
    // It may be returning from a jump, in which a feed dropped what only seemed to have expired.
    if clock::has_stepped_back() {
        store.watch.wake_everyone();
    }
}

/// Follows a clock that has stayed behind. Call it just after a sweep.
pub async fn set_back_if_due(store: &Store) -> anyhow::Result<()> {
    if !store.time.has_clock_stayed_behind() {
        return Ok(());
    }
    let mut db = store.write().await?;
    let system = clock::system();
    let step = format!("by {} s", Timestamp::now().since(system).as_secs());
    make_endings_permanent(&mut db, system).await?;
    db.commit("credlane", "clock.set_back", &step, &Owner::ROOT)
        .await?;
    store.time.follow_clock();
    Ok(())
}

/// Keeps what has ended from coming back when the time returns to `earlier`. The sweep has deleted
/// most kinds. Those that stay listed after their end are named here, and that end is moved back too.
async fn make_endings_permanent(
    db: &mut Transaction<'_>,
    earlier: Timestamp,
) -> anyhow::Result<()> {
    backdate::<Token>(db, earlier, |token| token.expires_at.as_mut()).await?;
    backdate::<Grant>(db, earlier, |grant| Some(&mut grant.expires_at)).await?;
    backdate::<Approval>(db, earlier, |approval| Some(&mut approval.expires_at)).await?;
    backdate::<StoredCredential>(db, earlier, |key| key.state.expires_at.as_mut()).await?;
    backdate::<ApprovalRequest>(db, earlier, |request| {
        request.signed_in.as_mut().map(|(_, until)| until)
    })
    .await?;
    for flow in db.all::<Flow>(Filter::Within(&Owner::ROOT)).await? {
        if flow.body.status == FlowStatus::Pending && flow.expires_at().has_passed() {
            db.delete(&flow).await?;
        }
    }
    Ok(())
}

async fn backdate<T: Kind>(
    db: &mut Transaction<'_>,
    earlier: Timestamp,
    end_of: fn(&mut T) -> Option<&mut Timestamp>,
) -> anyhow::Result<()> {
    for mut row in db.all::<T>(Filter::Within(&Owner::ROOT)).await? {
        if let Some(end) = end_of(&mut row.body).filter(|end| end.has_passed() && **end > earlier) {
            *end = earlier;
            db.put(&row).await?;
        }
    }
    Ok(())
}
