//! One open feed: the agent's policy now, then again after each change, and heartbeats in between.

use std::future::ready;
use std::sync::Arc;
use std::time::Duration;

use anyhow::ensure;
use bytes::Bytes;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::sync::broadcast;
use tokio::sync::broadcast::error::RecvError;
use tokio::time::{Instant, sleep_until, timeout};
use tokio_util::task::AbortOnDropHandle;

use crate::clock::Timestamp;
use crate::control::auth::subscriber::{self, Subscriber};
use crate::control::ops::delegation::grants;
use crate::control::ops::{feed, readiness};
use crate::control::records::{ScopeRead, Wanted};
use crate::control::state::{Control, Held, Line};
use crate::control::store::{Owner, Presence};
use crate::policy::{Feed, Reference};
use crate::protocol::{HEARTBEAT, Subscription, Updates};
use crate::refusal::Result;

/// While changes keep coming, a feed rests between reads for a few times as long as a read takes.
/// So a bulk load costs a few reads, and not one for each record.
const REST_FACTOR: u32 = 5;
const LONGEST_REST: Duration = Duration::from_millis(100);

/// The feed of a sidecar in this process.
pub async fn follow(
    control: &Arc<Control>,
    subscriber: Subscriber,
    subscription: Subscription,
) -> anyhow::Result<Updates> {
    let open = OpenFeed::new(control, subscriber, subscription, |_, _, feed| Ok(feed));
    open.updates().await
}

/// The feed of a remote sidecar, as lines of JSON. It counts against its tenant's quotas.
pub async fn follow_remotely(
    control: &Arc<Control>,
    subscriber: Subscriber,
    subscription: Subscription,
) -> Result<BoxStream<'static, anyhow::Result<Bytes>>> {
    readiness::require(control)?;
    let claim = |what, amount| control.open_quotas.claim(&subscriber.owner, what, amount);
    let claims = [
        claim(Held::Feeds, 1)?,
        claim(Held::SubscriptionBytes, estimated_bytes(&subscription))?,
    ];
    let open = OpenFeed::new(control, subscriber, subscription, unsent_line);
    let control = control.clone();
    let lines = open.updates().await?.and_then(move |update| {
        let _held_while_open = &claims;
        // A change is delivered even by a replica that is not ready, since it may be the last
        // revocation that was taken.
        ready(update.map_or_else(|| heartbeat(&control), Ok))
    });
    Ok(lines.map_ok(stream::iter).try_flatten().boxed())
}

fn heartbeat(control: &Control) -> anyhow::Result<Line> {
    readiness::require(control)?;
    Ok(b"null\n".to_vec().into())
}

/// About what it takes in memory. The connection keeps a buffer as large as its text, too.
fn estimated_bytes(subscription: &Subscription) -> usize {
    let Subscription {
        references,
        destinations,
        declared,
        sidecar,
        ..
    } = subscription;
    let entries = references.len() + destinations.len() + 2 * declared.len();
    let hosts = destinations.iter().map(|to| to.to_string().len());
    192 * entries + 2 * (hosts.sum::<usize>() + sidecar.name.len() + sidecar.version.len())
}

fn unsent_line(control: &Control, agent: &Owner, feed: Feed) -> anyhow::Result<Line> {
    Ok(control.unsent_lines.add(agent, feed::line_of(feed)?))
}

type Encode<T> = fn(&Control, &Owner, Feed) -> anyhow::Result<T>;

struct OpenFeed<T> {
    control: Arc<Control>,
    subscriber: Subscriber,
    subscription: Arc<Subscription>,
    /// What the sidecar's own file names.
    named: Arc<[Reference]>,
    encode: Encode<T>,
    changes: broadcast::Receiver<Owner>,
    standing: Standing,
    rests_until: Instant,
    presence: Option<Presence>,
}

#[derive(Default)]
struct Standing {
    is_withdrawn: bool,
    /// When a grant, a host's approval or the token next expires, which changes the feed with no write.
    next_expiry: Option<Timestamp>,
}

impl<T: Send + 'static> OpenFeed<T> {
    fn new(
        control: &Arc<Control>,
        subscriber: Subscriber,
        subscription: Subscription,
        encode: Encode<T>,
    ) -> Self {
        // A stored rule may name a credential that the file declares, and a stored one may win.
        let declared = subscription.declared.values().cloned();
        let named = subscription.references.iter().cloned();
        Self {
            control: control.clone(),
            subscriber,
            named: named.chain(declared.map(Reference::Service)).collect(),
            subscription: Arc::new(subscription),
            encode,
            // Subscribe before the first read, so that no change is missed in between.
            changes: control.store.watch.subscribe(),
            standing: Standing::default(),
            rests_until: Instant::now(),
            presence: None,
        }
    }

    async fn updates(mut self) -> anyhow::Result<BoxStream<'static, anyhow::Result<Option<T>>>> {
        let first = self.read().await?;
        let later = stream::try_unfold(self, |mut open| async move {
            Ok(open.next().await?.map(|update| (update, open)))
        });
        Ok(stream::iter([Ok(Some(first))]).chain(later).boxed())
    }

    async fn read(&mut self) -> anyhow::Result<T> {
        let began = Instant::now();
        let control = &self.control;
        let wanted = Wanted {
            owner: self.subscriber.owner.clone(),
            token_id: self.subscriber.token_id.clone(),
            named: Some(self.named.clone()),
        };
        let read = control.read_shared(wanted).await?;
        let (shared, subscriber) = (control.clone(), self.subscriber.clone());
        let (subscription, encode) = (self.subscription.clone(), self.encode);
        // In a task, since a sidecar that stops reading must not keep its org's turn.
        let building = tokio::spawn(async move {
            let (control, agent) = (shared.clone(), subscriber.owner.clone());
            let job = move || {
                let (feed, standing) = build(&control, &subscriber, &subscription, read)?;
                anyhow::Ok((encode(&control, &subscriber.owner, feed)?, standing))
            };
            shared.feed_jobs.run(&agent, job).await?
        });
        let (update, standing) = AbortOnDropHandle::new(building).await??;
        if standing.is_withdrawn {
            self.presence = None;
        } else {
            subscriber::check_signer(control, &self.subscriber).await?;
            let (agent, sidecar) = (&self.subscriber.owner, &self.subscription.sidecar);
            self.presence
                .get_or_insert_with(|| control.store.activity.connect(agent, sidecar));
        }
        self.standing = standing;
        self.rests_until = Instant::now() + (began.elapsed() * REST_FACTOR).min(LONGEST_REST);
        Ok(update)
    }

    /// Waits for the next feed, or `Some(None)` for a heartbeat. `None` ends the subscription.
    async fn next(&mut self) -> anyhow::Result<Option<Option<T>>> {
        let Standing {
            is_withdrawn,
            next_expiry,
        } = self.standing;
        // End the stream, which frees its share of the quotas. The sidecar reconnects, and a fresh
        // token or SVID may be accepted.
        let is_remote = self.subscriber.svid.is_some() || self.subscriber.token_id.is_some();
        if is_withdrawn && is_remote {
            return Ok(None);
        }
        let relevant_change = async {
            loop {
                match self.changes.recv().await {
                    Ok(owner) if !owner.contains(&self.subscriber.owner) => {}
                    Ok(_) | Err(RecvError::Lagged(_)) => return,
                    Err(RecvError::Closed) => std::future::pending().await,
                }
            }
        };
        let quiet = next_expiry.map_or(HEARTBEAT, |expiry| expiry.remaining().min(HEARTBEAT));
        let waiting = timeout(quiet, relevant_change);
        let Some(waited) = self.control.stopping.run_until_cancelled(waiting).await else {
            return Ok(None);
        };
        if self.subscriber.has_expired() {
            return Ok(None);
        }
        if waited.is_ok() || next_expiry.is_some_and(Timestamp::has_passed) {
            sleep_until(self.rests_until).await;
            // The next read covers every change so far, so drop the queued notifications.
            self.changes = self.changes.resubscribe();
            return Ok(Some(Some(self.read().await?)));
        }
        ensure!(
            self.control.store.watch.is_connected(),
            "the database is unreachable"
        );
        subscriber::check_bundle(&self.control, &mut self.subscriber)?;
        Ok(Some(None))
    }
}

/// A revoked token or a deleted agent gets an empty feed, so that its sidecar drops what it holds.
fn build(
    control: &Control,
    subscriber: &Subscriber,
    subscription: &Subscription,
    read: ScopeRead,
) -> anyhow::Result<(Feed, Standing)> {
    let records = read.records()?;
    if !subscriber.is_valid_in(&records)? {
        let standing = Standing {
            is_withdrawn: true,
            next_expiry: None,
        };
        return Ok((Feed::withdrawn(subscriber.owner.lineage()), standing));
    }
    let of_hosts = records.approved_hosts()?.into_iter().map(|host| host.until);
    let standing = Standing {
        is_withdrawn: false,
        next_expiry: of_hosts
            .chain(grants::next_expiry(&records)?)
            .chain(subscriber.token_expiry_in(&records)?)
            .min(),
    };
    let feed = feed::build(control, &records, subscriber.acting, Some(subscription))?;
    Ok((feed, standing))
}
