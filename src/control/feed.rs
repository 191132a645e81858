//! The control plane's side of the link to a sidecar: the only way a value ever leaves it.

use std::sync::Arc;

use anyhow::ensure;
use async_trait::async_trait;
use futures_util::StreamExt;
use tokio::sync::broadcast;
use tokio::sync::broadcast::error::RecvError;
use tokio::time::timeout;

use super::credentials::StoredCredential;
use super::scope_records::ScopeRecords;
use super::store::Row;
use super::subscriber::Subscriber;
use super::value::Secrets;
use super::{Control, Owner, delegation, install};
use crate::clock::Timestamp;
use crate::policy::{Acting, Feed, Lineage, Resolution, StoredToken, Value};
use crate::protocol::{
    ControlPlane, HEARTBEAT, InsufficientScope, IssueRequest, Issued, Subscription, Updates,
};
use crate::refusal::{Code, Refusal, Result};

/// One open feed.
struct OpenFeed {
    control: Arc<Control>,
    subscriber: Subscriber,
    wanted: Subscription,
    changes: broadcast::Receiver<Owner>,
    /// When a grant next expires, which changes the feed with no write.
    next_expiry: Option<Timestamp>,
    is_withdrawn: bool,
}

impl OpenFeed {
    /// A revoked token or a deleted agent gets an empty feed, so that its sidecar drops what it has.
    async fn read(&mut self) -> anyhow::Result<Feed> {
        let Self { control, subscriber, .. } = self;
        let records = ScopeRecords::load(&mut control.store.read().await?, &subscriber.owner).await?;
        self.is_withdrawn = !subscriber.is_valid_in(&records)?;
        if self.is_withdrawn {
            self.next_expiry = None;
            return Ok(Feed { lineage: subscriber.owner.lineage(), withdrawn: true, ..Feed::default() });
        }
        control.check_signer(subscriber).await?;
        self.next_expiry = delegation::next_expiry(&records)?;
        control.feed_from(&records, subscriber.acting, Some(&self.wanted))
    }

    /// The next feed or heartbeat. None ends the subscription.
    async fn next(&mut self) -> anyhow::Result<Option<Option<Feed>>> {
        // With a fresh SVID, the sidecar may well be let in again.
        if self.is_withdrawn && self.subscriber.svid.is_some() {
            return Ok(None);
        }
        let concerning = async {
            loop {
                match self.changes.recv().await {
                    Ok(owner) if !owner.contains(&self.subscriber.owner) => {}
                    Ok(_) | Err(RecvError::Lagged(_)) => return,
                    Err(RecvError::Closed) => std::future::pending().await,
                }
            }
        };
        let quiet = self.next_expiry.map_or(HEARTBEAT, |expiry| expiry.remaining().min(HEARTBEAT));
        let Some(waited) = self.control.stopping.run_until_cancelled(timeout(quiet, concerning)).await else {
            return Ok(None);
        };
        if self.subscriber.has_expired() {
            return Ok(None);
        }
        if waited.is_ok() || self.next_expiry.is_some_and(Timestamp::has_passed) {
            // One read answers every change so far.
            self.changes = self.changes.resubscribe();
            return Ok(Some(Some(self.read().await?)));
        }
        ensure!(self.control.store.watch.is_connected(), "the database is away");
        self.control.check_bundle(&mut self.subscriber)?;
        Ok(Some(None))
    }
}

impl Control {
    /// With `wanted`, the values that the agent's rules use. Without, none.
    pub(super) fn feed_from(
        &self,
        records: &ScopeRecords,
        acting: Acting,
        wanted: Option<&Subscription>,
    ) -> anyhow::Result<Feed> {
        let installs = install::installs_for_feed(records, wanted.is_some())?;
        let cascade = records.cascade(acting);
        let mut used: Vec<&Resolution> = Vec::new();
        if let Some(wanted) = wanted {
            let rules: Vec<_> = installs.iter().filter_map(|install| Some(install.rule()?.0)).collect();
            let from_tools = rules.iter().flat_map(|rule| rule.references());
            used.extend(
                wanted.references.iter().chain(from_tools).filter_map(|reference| cascade.find(reference)),
            );
            used.extend(cascade.resolutions().filter(|resolution| {
                let mut ruled = wanted.destinations.iter().chain(rules.iter().map(|rule| &rule.destination));
                resolution.winner.tier.is_enforced()
                    && ruled.any(|ruled| {
                        resolution
                            .winner
                            .credential
                            .destinations
                            .destinations()
                            .any(|bound| bound.overlaps(ruled))
                    })
            }));
        }
        let visible = cascade.resolutions().flat_map(Resolution::candidates);
        let credentials = visible
            .filter_map(|candidate| records.credential(candidate.credential.id.as_deref()))
            .map(|row| {
                let is_used =
                    used.iter().any(|resolution| resolution.winner.credential.id.as_ref() == Some(&row.id));
                row.credential(if is_used { value_of(row) } else { Value::withheld() })
            });
        Ok(Feed {
            lineage: records.owner.lineage(),
            incarnation: records.incarnation()?.unwrap_or_default(),
            credentials: credentials.collect(),
            blocks: records.blocks(),
            installs,
            open_tools: records
                .tools_in_use()
                .into_iter()
                .filter(|(tool, _)| tool.open)
                .map(|(tool, _)| tool.url.clone())
                .collect(),
            issuer: self.site.issuer().to_owned(),
            delegations: delegation::stamp(records)?,
            permissions: if wanted.is_some() {
                delegation::permissions(records)?
            } else {
                Default::default()
            },
            withdrawn: false,
        })
    }

    /// The policy for `lineage` with no value in it, whether or not the agent exists yet.
    pub async fn describe(&self, lineage: &Lineage, acting: Acting) -> anyhow::Result<Feed> {
        let records = ScopeRecords::load(&mut self.store.read().await?, &lineage.into()).await?;
        self.feed_from(&records, acting, None)
    }

    pub(super) async fn follow(
        self: &Arc<Self>,
        subscriber: Subscriber,
        wanted: Subscription,
    ) -> anyhow::Result<Updates> {
        // Before the first read, so that no change falls between the two.
        let changes = self.store.watch.subscribe();
        let mut open = OpenFeed {
            control: self.clone(),
            subscriber,
            wanted,
            changes,
            next_expiry: None,
            is_withdrawn: false,
        };
        let first = open.read().await?;
        let later = futures_util::stream::try_unfold(open, async |mut open| {
            Ok(open.next().await?.map(|update| (update, open)))
        });
        Ok(futures_util::stream::iter([Ok(Some(first))]).chain(later).boxed())
    }

    pub(super) async fn issue(
        self: &Arc<Self>,
        subscriber: &Subscriber,
        request: IssueRequest,
    ) -> Result<Issued> {
        let records = self.records_of(subscriber).await?;
        match request {
            IssueRequest::Refresh { credential, version, rejected } => {
                require_winner(&records, subscriber, &credential)?;
                self.refreshed::<StoredCredential>(&credential, version, rejected).await
            }
            // Otherwise one stolen SVID could renew itself for ever.
            IssueRequest::Svid { .. } if subscriber.svid.is_some() => {
                Err(Code::Forbidden.because("An SVID cannot be traded for another."))
            }
            IssueRequest::Svid { audience } => self.issue_svid(subscriber, &records, &audience).await,
            IssueRequest::Token(request) => self.issue_token(&subscriber.owner, request).await,
        }
    }

    pub(super) async fn note_shortfall(
        &self,
        subscriber: &Subscriber,
        report: InsufficientScope,
    ) -> Result<()> {
        require_winner(&self.records_of(subscriber).await?, subscriber, &report.credential)?;
        let mut db = self.store.write().await?;
        let Some(mut row) = db.get::<StoredCredential>(&report.credential).await? else { return Ok(()) };
        let state = &mut row.body.state;
        let lacking =
            state.wanted_scopes.iter().chain(&report.scopes).filter(|scope| !state.scopes.contains(scope));
        let wanted = crate::oauth::scopes(lacking.map(String::as_str));
        if wanted == state.wanted_scopes {
            return Ok(());
        }
        state.wanted_scopes = wanted;
        db.put(&row).await?;
        Ok(db
            .commit(&subscriber.owner.to_string(), "credential.lacks_scope", &row.body.name, &row.owner)
            .await?)
    }

    /// A caller can hold a request open while its token is revoked, so that is checked again here.
    async fn records_of(&self, subscriber: &Subscriber) -> Result<ScopeRecords> {
        let records = ScopeRecords::load(&mut self.store.read().await?, &subscriber.owner).await?;
        if !subscriber.is_valid_in(&records)? {
            return Err(Code::Unauthorized.because("This agent was deleted, or its token revoked."));
        }
        self.check_signer(subscriber).await?;
        Ok(records)
    }
}

fn require_winner(records: &ScopeRecords, subscriber: &Subscriber, id: &str) -> Result<()> {
    if records.cascade(subscriber.acting).is_winner(id) {
        return Ok(());
    }
    Err(Code::Forbidden.because("That credential does not apply to this agent."))
}

fn value_of(row: &Row<StoredCredential>) -> Value {
    let state = &row.body.state;
    match row.reveal::<Secrets>() {
        _ if state.is_dead => Value::Missing(
            "its authorization server ended the grant, so it must be connected again".to_owned(),
        ),
        Ok(secrets)
            if row.body.kind == super::credentials::CredentialKind::ApiKey && state.expires_at.is_none() =>
        {
            Value::Fixed(secrets.value)
        }
        Ok(secrets) => Value::Token(StoredToken {
            secret: secrets.value,
            version: state.version,
            issued_at: state.updated_at,
            expires_at: state.expires_at,
            can_refresh: state.refresh.is_some(),
        }),
        Err(error) => {
            tracing::error!(credential = row.id, "{error:#}");
            Value::Missing("it cannot be decrypted".to_owned())
        }
    }
}

/// The link for a sidecar in the control plane's own process.
pub struct InProcess {
    control: Arc<Control>,
    subscriber: Subscriber,
}

impl InProcess {
    pub fn new(control: Arc<Control>, lineage: &Lineage, acting: Acting) -> Self {
        Self { control, subscriber: Subscriber { owner: lineage.into(), token_id: None, svid: None, acting } }
    }
}

#[async_trait]
impl ControlPlane for InProcess {
    async fn follow(&self, wanted: Subscription) -> anyhow::Result<Updates> {
        self.control.follow(self.subscriber.clone(), wanted).await
    }

    async fn issue(&self, request: IssueRequest) -> Result<Issued, Refusal> {
        self.control.issue(&self.subscriber, request).await.map_err(Refusal::for_agent)
    }

    async fn report(&self, report: InsufficientScope) -> Result<(), Refusal> {
        self.control.note_shortfall(&self.subscriber, report).await.map_err(Refusal::for_agent)
    }

    fn epoch(&self) -> u64 {
        self.control.store.watch.epoch.get()
    }
}
