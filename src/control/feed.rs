//! The control plane's side of the link to a sidecar: the only way a value ever leaves it.

use std::sync::Arc;

use anyhow::ensure;
use async_trait::async_trait;
use futures_util::StreamExt;
use tokio::sync::broadcast::{self, error::RecvError};
use tokio::time::timeout;

use super::credentials::StoredCredential;
use super::holdings::Holdings;
use super::store::Row;
use super::subscriber::Subscriber;
use super::value::Secrets;
use super::{Control, Outcome, Owner, Problem, delegation, install};
use crate::clock::Moment;
use crate::link::{Ask, HEARTBEAT, Issued, Link, Shortfall, Updates, Wanted};
use crate::policy::{Acting, Contest, Feed, Lineage, Refusal, StoredToken, Value};

/// One open feed.
struct Subscription {
    control: Arc<Control>,
    subscriber: Subscriber,
    wanted: Wanted,
    changes: broadcast::Receiver<Owner>,
    /// When a grant next expires, which changes the feed with no write.
    next_expiry: Option<Moment>,
    is_withdrawn: bool,
}

impl Subscription {
    /// A revoked token or a deleted agent gets an empty feed, so that its sidecar drops what it has.
    async fn read(&mut self) -> anyhow::Result<Feed> {
        let Self { control, subscriber, .. } = self;
        let holdings = Holdings::load(&mut control.store.read().await?, &subscriber.owner).await?;
        self.is_withdrawn = !subscriber.stands_in(&holdings)?;
        if self.is_withdrawn {
            self.next_expiry = None;
            return Ok(Feed { lineage: subscriber.owner.lineage(), withdrawn: true, ..Feed::default() });
        }
        control.check_signer(subscriber).await?;
        self.next_expiry = delegation::next_expiry(&holdings)?;
        control.feed_from(&holdings, subscriber.acting, Some(&self.wanted))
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
        if waited.is_ok() || self.next_expiry.is_some_and(Moment::has_passed) {
            // One read answers every change so far.
            self.changes = self.changes.resubscribe();
            return Ok(Some(Some(self.read().await?)));
        }
        ensure!(self.control.store.watch.is_in_touch(), "the database is away");
        self.control.check_bundle(&mut self.subscriber)?;
        Ok(Some(None))
    }
}

impl Control {
    /// With `wanted`, the values that the agent's rules use. Without, none.
    pub(super) fn feed_from(
        &self,
        holdings: &Holdings,
        acting: Acting,
        wanted: Option<&Wanted>,
    ) -> anyhow::Result<Feed> {
        let installs = install::on_the_wire(holdings, wanted.is_some())?;
        let cascade = holdings.cascade(acting);
        let mut used: Vec<&Contest> = Vec::new();
        if let Some(wanted) = wanted {
            let rules: Vec<_> = installs.iter().filter_map(|install| Some(install.rule()?.0)).collect();
            let from_tools = rules.iter().flat_map(|rule| rule.references());
            used.extend(
                wanted.references.iter().chain(from_tools).filter_map(|reference| cascade.find(reference)),
            );
            used.extend(cascade.contests().filter(|contest| {
                let mut ruled = wanted.destinations.iter().chain(rules.iter().map(|rule| &rule.destination));
                contest.winner.tier.is_enforced()
                    && ruled.any(|ruled| {
                        contest
                            .winner
                            .credential
                            .destinations
                            .destinations()
                            .any(|bound| bound.overlaps(ruled))
                    })
            }));
        }
        let visible = cascade.contests().flat_map(Contest::candidates);
        let credentials = visible
            .filter_map(|candidate| holdings.credential(candidate.credential.id.as_deref()))
            .map(|row| {
                let is_used =
                    used.iter().any(|contest| contest.winner.credential.id.as_ref() == Some(&row.id));
                row.credential(if is_used { value_of(row) } else { Value::withheld() })
            });
        Ok(Feed {
            lineage: holdings.owner.lineage(),
            incarnation: holdings.incarnation()?.unwrap_or_default(),
            credentials: credentials.collect(),
            blocks: holdings.blocks(),
            installs,
            open_tools: holdings
                .tools_in_use()
                .into_iter()
                .filter(|(tool, _)| tool.open)
                .map(|(tool, _)| tool.url.clone())
                .collect(),
            issuer: self.site.issuer().to_owned(),
            delegations: delegation::stamp(holdings)?,
            permissions: if wanted.is_some() {
                delegation::permissions(holdings)?
            } else {
                Default::default()
            },
            withdrawn: false,
        })
    }

    /// The policy for `lineage` with no value in it, whether or not the agent exists yet.
    pub async fn describe(&self, lineage: &Lineage, acting: Acting) -> anyhow::Result<Feed> {
        let holdings = Holdings::load(&mut self.store.read().await?, &lineage.into()).await?;
        self.feed_from(&holdings, acting, None)
    }

    pub(super) async fn follow(
        self: &Arc<Self>,
        subscriber: Subscriber,
        wanted: Wanted,
    ) -> anyhow::Result<Updates> {
        // Before the first read, so that no change falls between the two.
        let changes = self.store.watch.subscribe();
        let mut subscription = Subscription {
            control: self.clone(),
            subscriber,
            wanted,
            changes,
            next_expiry: None,
            is_withdrawn: false,
        };
        let first = subscription.read().await?;
        let later = futures_util::stream::try_unfold(subscription, async |mut subscription| {
            Ok(subscription.next().await?.map(|update| (update, subscription)))
        });
        Ok(futures_util::stream::iter([Ok(Some(first))]).chain(later).boxed())
    }

    pub(super) async fn issue(self: &Arc<Self>, subscriber: &Subscriber, ask: Ask) -> Outcome<Issued> {
        let holdings = self.holdings_of(subscriber).await?;
        match ask {
            Ask::Refresh { credential, version, rejected } => {
                require_winner(&holdings, subscriber, &credential)?;
                self.refreshed::<StoredCredential>(&credential, version, rejected).await
            }
            // Otherwise one stolen SVID could renew itself for ever.
            Ask::Svid { .. } if subscriber.svid.is_some() => {
                Err(Problem::forbidden("An SVID cannot be traded for another."))
            }
            Ask::Svid { audience } => self.issue_svid(subscriber, &holdings, &audience).await,
            Ask::Token(ask) => self.issue_token(&subscriber.owner, ask).await,
        }
    }

    pub(super) async fn note_shortfall(&self, subscriber: &Subscriber, shortfall: Shortfall) -> Outcome<()> {
        require_winner(&self.holdings_of(subscriber).await?, subscriber, &shortfall.credential)?;
        let mut db = self.store.write().await?;
        let Some(mut row) = db.get::<StoredCredential>(&shortfall.credential).await? else { return Ok(()) };
        let state = &mut row.body.state;
        let lacking =
            state.wanted_scopes.iter().chain(&shortfall.scopes).filter(|scope| !state.scopes.contains(scope));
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
    async fn holdings_of(&self, subscriber: &Subscriber) -> Outcome<Holdings> {
        let holdings = Holdings::load(&mut self.store.read().await?, &subscriber.owner).await?;
        if !subscriber.stands_in(&holdings)? {
            return Err(Problem::unauthorized("This agent was deleted, or its token revoked."));
        }
        self.check_signer(subscriber).await?;
        Ok(holdings)
    }
}

fn require_winner(holdings: &Holdings, subscriber: &Subscriber, id: &str) -> Outcome<()> {
    if holdings.cascade(subscriber.acting).is_winner(id) {
        return Ok(());
    }
    Err(Problem::forbidden("That credential does not apply to this agent."))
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
impl Link for InProcess {
    async fn follow(&self, wanted: Wanted) -> anyhow::Result<Updates> {
        self.control.follow(self.subscriber.clone(), wanted).await
    }

    async fn issue(&self, ask: Ask) -> Result<Issued, Refusal> {
        Ok(self.control.issue(&self.subscriber, ask).await?)
    }

    async fn report(&self, shortfall: Shortfall) -> Result<(), Refusal> {
        Ok(self.control.note_shortfall(&self.subscriber, shortfall).await?)
    }

    fn epoch(&self) -> u64 {
        self.control.store.watch.epoch.get()
    }
}
