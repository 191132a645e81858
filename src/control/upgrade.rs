//! Gives each record of format 1 a voucher and an end.
//!
//! Nothing that still works is cut short, and the sweeper leaves even what has ended for 30 days.

use super::access::Token;
use super::delegation::{self, Grant, Request};
use super::flow::Flow;
use super::install::Registration;
use super::pages::Session;
use super::refresh::Lease;
use super::signing::SigningKey;
use super::store::{Kind, Store, Writing};

pub async fn from_format_1(store: &Store) -> anyhow::Result<()> {
    if !store.read().await?.has_format_1().await? {
        return Ok(());
    }
    let mut db = store.write().await?;
    delegation::upgrade(&mut db).await?;

    keep::<Flow>(&mut db).await?;
    keep::<Grant>(&mut db).await?;
    keep::<Lease>(&mut db).await?;
    keep::<Registration>(&mut db).await?;
    keep::<Request>(&mut db).await?;
    keep::<Session>(&mut db).await?;
    keep::<SigningKey>(&mut db).await?;
    keep::<Token>(&mut db).await?;
    db.keep_the_rest().await?;
    db.commit_quietly().await
}

async fn keep<T: Kind>(db: &mut Writing<'_>) -> anyhow::Result<()> {
    for row in db.in_format_1::<T>().await? {
        db.keep(&row).await?;
    }
    Ok(())
}
