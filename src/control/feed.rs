//! The control plane's side of the link to a sidecar: the only way a value ever leaves it.

use std::sync::Arc;

use anyhow::ensure;
use async_trait::async_trait;
use futures_util::StreamExt;
use tokio::sync::broadcast::error::RecvError;

use super::access::Token;
use super::credentials::StoredCredential;
use super::holdings::Holdings;
use super::scopes::Agent;
use super::store::Row;
use super::value::Secrets;
use super::{Control, Outcome, Owner, Problem, delegation, install};
use crate::clock::Moment;
use crate::link::{Ask, HEARTBEAT, Issued, Link, Shortfall, Updates, Wanted};
use crate::policy::{Acting, Contest, Feed, Lineage, Refusal, StoredToken, Value};

/// One agent's sidecar, once it has proved who it is.
#[derive(Clone)]
pub struct Subscriber {
    pub owner: Owner,
    pub token_id: Option<String>,
    /// When the SVID with which it signed in expires.
    pub until: Option<Moment>,
    pub acting: Acting,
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
            incarnation: String::new(),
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
            delegations: delegation::stamp(holdings),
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

    /// A revoked token or a deleted agent gets a last, empty feed, so its sidecar drops what it has.
    async fn next_feed(&self, subscriber: &Subscriber, wanted: &Wanted) -> anyhow::Result<Feed> {
        let holdings = Holdings::load(&mut self.store.read().await?, &subscriber.owner).await?;
        let tokens = holdings.rows.of::<Token>()?;
        let is_valid =
            |id: &String| tokens.iter().any(|token| token.id == *id && token.body.revoked_at.is_none());
        if holdings.rows.of::<Agent>()?.is_empty() || !subscriber.token_id.as_ref().is_none_or(is_valid) {
            return Ok(Feed { lineage: subscriber.owner.lineage(), withdrawn: true, ..Feed::default() });
        }
        self.feed_from(&holdings, subscriber.acting, Some(wanted))
    }

    pub(super) async fn follow(
        self: &Arc<Self>,
        subscriber: Subscriber,
        wanted: Wanted,
    ) -> anyhow::Result<Updates> {
        // Before the first read, so that no change falls between the two.
        let changes = self.store.watch.subscribe();
        let first = self.next_feed(&subscriber, &wanted).await?;
        let start = (self.clone(), subscriber, wanted, changes);
        let later =
            futures_util::stream::try_unfold(start, async |(control, subscriber, wanted, mut changes)| {
                let concerning =
                    async {
                        while changes.recv().await.map_or_else(
                            |error| error == RecvError::Closed,
                            |at| !at.contains(&subscriber.owner),
                        ) {}
                    };
                let Some(waited) =
                    control.stopping.run_until_cancelled(tokio::time::timeout(HEARTBEAT, concerning)).await
                else {
                    return Ok(None);
                };
                if subscriber.until.is_some_and(Moment::has_passed) {
                    return Ok(None);
                }
                let update = match waited {
                    Ok(()) => {
                        // One read answers every change so far.
                        changes = changes.resubscribe();
                        Some(control.next_feed(&subscriber, &wanted).await?)
                    }
                    Err(_) => {
                        ensure!(control.store.watch.is_in_touch(), "the database is away");
                        None
                    }
                };
                Ok(Some((update, (control, subscriber, wanted, changes))))
            });
        Ok(futures_util::stream::iter([Ok(Some(first))]).chain(later).boxed())
    }

    pub(super) async fn issue(self: &Arc<Self>, subscriber: &Subscriber, ask: Ask) -> Outcome<Issued> {
        match ask {
            Ask::Refresh { credential, version, rejected } => {
                self.require_winner(subscriber, &credential).await?;
                self.refreshed::<StoredCredential>(&credential, version, rejected).await
            }
            // Otherwise one stolen SVID could renew itself for ever.
            Ask::Svid { .. } if subscriber.until.is_some() => {
                Err(Problem::forbidden("An SVID cannot be traded for another."))
            }
            Ask::Svid { audience } => self.issue_svid(&subscriber.owner, &audience).await,
            Ask::Token(ask) => self.issue_token(&subscriber.owner, ask).await,
        }
    }

    pub(super) async fn note_shortfall(&self, subscriber: &Subscriber, shortfall: Shortfall) -> Outcome<()> {
        self.require_winner(subscriber, &shortfall.credential).await?;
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

    async fn require_winner(&self, subscriber: &Subscriber, id: &str) -> Outcome<()> {
        let cascade = Holdings::load(&mut self.store.read().await?, &subscriber.owner)
            .await?
            .cascade(subscriber.acting);
        if cascade.contests().any(|contest| contest.winner.credential.id.as_deref() == Some(id)) {
            return Ok(());
        }
        Err(Problem::forbidden("That credential does not apply to this agent."))
    }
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
        Self {
            control,
            subscriber: Subscriber { owner: lineage.into(), token_id: None, until: None, acting },
        }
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
