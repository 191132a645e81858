//! What a sidecar asks of the control plane: its feed, tokens and SVIDs. These calls are the only
//! ones that return a stored secret.

use std::sync::Arc;

use anyhow::ensure;
use async_trait::async_trait;
use futures_util::{StreamExt, stream};
use tokio::sync::broadcast;
use tokio::sync::broadcast::error::RecvError;
use tokio::time::timeout;

use super::delegation::{grants, token_service};
use super::{activity, approvals, credentials, feed};
use crate::clock::Timestamp;
use crate::control::auth::subscriber::{self, Subscriber};
use crate::control::oauth::refresh;
use crate::control::records::{ScopeRecords, StoredCredential};
use crate::control::state::Control;
use crate::control::store::{Owner, Presence};
use crate::oauth;
use crate::policy::{Acting, Feed, Lineage};
use crate::protocol::{
    ActivityBatch, Answer, ControlPlane, HEARTBEAT, Held, InsufficientScope, IssueRequest, Issued,
    Subscription, Updates,
};
use crate::refusal::{Code, Refusal, Result};

pub async fn follow(
    control: &Arc<Control>,
    subscriber: Subscriber,
    subscription: Subscription,
) -> anyhow::Result<Updates> {
    // Subscribe before the first read, so that no change is missed in between.
    let changes = control.store.watch.subscribe();
    let mut open = OpenFeed {
        control: control.clone(),
        subscriber,
        subscription,
        changes,
        next_expiry: None,
        is_withdrawn: false,
        presence: None,
    };
    let first = open.read().await?;
    let later = stream::try_unfold(open, async |mut open| {
        Ok(open.next().await?.map(|update| (update, open)))
    });
    Ok(stream::iter([Ok(Some(first))]).chain(later).boxed())
}

pub async fn issue(
    control: &Arc<Control>,
    subscriber: &Subscriber,
    request: IssueRequest,
) -> Result<Issued> {
    let records = records_of(control, subscriber).await?;
    match request {
        IssueRequest::Refresh {
            credential,
            version,
            rejected,
        } => {
            require_winner(&records, subscriber, &credential)?;
            refresh::current_value::<StoredCredential>(control, &credential, version, rejected)
                .await
        }
        IssueRequest::Mint {
            credential,
            rejected_token,
        } => {
            require_winner(&records, subscriber, &credential)?;
            let row = records.credential(Some(&credential));
            let row = row.ok_or_else(|| Refusal::not_found("credential", &credential))?;
            credentials::mint(control, row, rejected_token.as_deref()).await
        }
        // Otherwise one stolen SVID could renew itself for ever.
        IssueRequest::Svid { .. } if subscriber.svid.is_some() => {
            Err(Code::Forbidden.because("An SVID cannot be traded for another."))
        }
        IssueRequest::Svid { audience } => {
            subscriber::issue_svid(control, subscriber, &records, &audience).await
        }
        IssueRequest::Token(request) => {
            token_service::issue_for_sidecar(control, &subscriber.owner, request).await
        }
    }
}

pub async fn report_insufficient_scope(
    control: &Control,
    subscriber: &Subscriber,
    report: InsufficientScope,
) -> Result<()> {
    let records = records_of(control, subscriber).await?;
    require_winner(&records, subscriber, &report.credential)?;
    let mut db = control.store.write().await?;
    let Some(mut row) = db.get::<StoredCredential>(&report.credential).await? else {
        return Ok(());
    };
    let state = &mut row.body.state;
    let lacking = state
        .wanted_scopes
        .iter()
        .chain(&report.scopes)
        .filter(|scope| !state.scopes.contains(scope));
    let wanted = oauth::scopes(lacking.map(String::as_str));
    if wanted == state.wanted_scopes {
        return Ok(());
    }
    state.wanted_scopes = wanted;
    db.put(&row).await?;
    let actor = subscriber.owner.to_string();
    db.commit(&actor, "credential.lacks_scope", &row.body.name, &row.owner)
        .await?;
    Ok(())
}

pub async fn ask_approval(
    control: &Arc<Control>,
    subscriber: &Subscriber,
    held: Held,
) -> Result<Answer> {
    records_of(control, subscriber).await?;
    approvals::ask(control, &subscriber.owner, held).await
}

/// The [`ControlPlane`] of a sidecar that runs in the control plane's own process.
pub struct InProcess {
    control: Arc<Control>,
    subscriber: Subscriber,
}

impl InProcess {
    pub fn new(control: Arc<Control>, lineage: &Lineage, acting: Acting) -> Self {
        Self {
            control,
            subscriber: Subscriber {
                owner: lineage.into(),
                token_id: None,
                svid: None,
                acting,
            },
        }
    }
}

#[async_trait]
impl ControlPlane for InProcess {
    async fn follow(&self, subscription: Subscription) -> anyhow::Result<Updates> {
        follow(&self.control, self.subscriber.clone(), subscription).await
    }

    async fn issue(&self, request: IssueRequest) -> Result<Issued, Refusal> {
        issue(&self.control, &self.subscriber, request)
            .await
            .map_err(Refusal::for_agent)
    }

    async fn report(&self, report: InsufficientScope) -> Result<(), Refusal> {
        report_insufficient_scope(&self.control, &self.subscriber, report)
            .await
            .map_err(Refusal::for_agent)
    }

    async fn report_activity(&self, batch: ActivityBatch) -> Result<(), Refusal> {
        activity::report(&self.control, &self.subscriber, batch).await
    }

    async fn ask_approval(&self, held: Held) -> Result<Answer, Refusal> {
        ask_approval(&self.control, &self.subscriber, held)
            .await
            .map_err(Refusal::for_agent)
    }

    fn epoch(&self) -> u64 {
        self.control.store.watch.epoch.get()
    }

    async fn is_untouched_since(&self, epoch: u64) -> bool {
        let asking = async {
            let mut db = self.control.store.read().await?;
            db.has_change_above(&self.subscriber.owner, epoch.cast_signed())
                .await
        };
        // The sidecar applies no other change while it waits.
        matches!(timeout(HEARTBEAT, asking).await, Ok(Ok(false)))
    }
}

/// One open feed.
struct OpenFeed {
    control: Arc<Control>,
    subscriber: Subscriber,
    subscription: Subscription,
    changes: broadcast::Receiver<Owner>,
    /// When a grant, a host's approval or the token next expires, which changes the feed with no write.
    next_expiry: Option<Timestamp>,
    is_withdrawn: bool,
    presence: Option<Presence>,
}

impl OpenFeed {
    /// Reads the current feed. A revoked token or a deleted agent gets an empty one, so that its
    /// sidecar drops what it holds.
    async fn read(&mut self) -> anyhow::Result<Feed> {
        let Self {
            control,
            subscriber,
            ..
        } = self;
        let records =
            ScopeRecords::load(&mut control.store.read().await?, &subscriber.owner).await?;
        self.is_withdrawn = !subscriber.is_valid_in(&records)?;
        if self.is_withdrawn {
            self.next_expiry = None;
            self.presence = None;
            return Ok(Feed {
                lineage: subscriber.owner.lineage(),
                withdrawn: true,
                ..Feed::default()
            });
        }
        subscriber::check_signer(control, subscriber).await?;
        let connect = || {
            control
                .store
                .activity
                .connect(&subscriber.owner, &self.subscription.sidecar)
        };
        self.presence.get_or_insert_with(connect);
        let of_hosts = records.approved_hosts()?.into_iter().map(|host| host.until);
        let of_token = subscriber.token_expiry_in(&records)?;
        self.next_expiry = of_hosts
            .chain(grants::next_expiry(&records)?)
            .chain(of_token)
            .min();
        feed::build(
            control,
            &records,
            subscriber.acting,
            Some(&self.subscription),
        )
    }

    /// Waits for the next feed, or `Some(None)` for a heartbeat. `None` ends the subscription.
    async fn next(&mut self) -> anyhow::Result<Option<Option<Feed>>> {
        // End the stream, so that the sidecar reconnects: a fresh SVID may be accepted.
        if self.is_withdrawn && self.subscriber.svid.is_some() {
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
        let quiet = self
            .next_expiry
            .map_or(HEARTBEAT, |expiry| expiry.remaining().min(HEARTBEAT));
        let waiting = timeout(quiet, relevant_change);
        let Some(waited) = self.control.stopping.run_until_cancelled(waiting).await else {
            return Ok(None);
        };
        if self.subscriber.has_expired() {
            return Ok(None);
        }
        if waited.is_ok() || self.next_expiry.is_some_and(Timestamp::has_passed) {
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

/// Loads the subscriber's records. Its token is checked again, since it may have been revoked while
/// the request was open.
async fn records_of(control: &Control, subscriber: &Subscriber) -> Result<ScopeRecords> {
    let records = ScopeRecords::load(&mut control.store.read().await?, &subscriber.owner).await?;
    if !subscriber.is_valid_in(&records)? {
        return Err(Code::Unauthorized.because("This agent was deleted, or its token revoked."));
    }
    subscriber::check_signer(control, subscriber).await?;
    Ok(records)
}

fn require_winner(records: &ScopeRecords, subscriber: &Subscriber, id: &str) -> Result<()> {
    if records.cascade(subscriber.acting).is_winner(id) {
        return Ok(());
    }
    Err(Code::Forbidden.because("That credential does not apply to this agent."))
}
