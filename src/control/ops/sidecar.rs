//! What a sidecar asks of the control plane: its feed, tokens and SVIDs. These calls are the only
//! ones that return a stored secret.

mod open_feed;

use std::sync::Arc;

use async_trait::async_trait;
use tokio::time::timeout;

use self::open_feed::follow;
pub use self::open_feed::follow_remotely;
use super::delegation::token_service;
use super::{activity, approvals, credentials};
use crate::control::auth::subscriber::{self, Subscriber};
use crate::control::oauth::refresh;
use crate::control::records::{CredentialKind, ScopeRecords, StoredCredential, Wanted};
use crate::control::state::Control;
use crate::oauth;
use crate::policy::{Acting, Lineage, Reference};
use crate::protocol::{
    ActivityBatch, Answer, ControlPlane, HEARTBEAT, Held, InsufficientScope, IssueRequest, Issued,
    Subscription, Updates,
};
use crate::refusal::{Code, Refusal, Result};

pub async fn issue(
    control: &Arc<Control>,
    subscriber: &Subscriber,
    request: IssueRequest,
) -> Result<Issued> {
    let credential = match &request {
        IssueRequest::Refresh { credential, .. } | IssueRequest::Mint { credential, .. } => {
            Some(&**credential)
        }
        IssueRequest::Svid { .. } | IssueRequest::Token(_) => None,
    };
    let records = records_of(control, subscriber, credential).await?;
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
    control: &Arc<Control>,
    subscriber: &Subscriber,
    report: InsufficientScope,
) -> Result<()> {
    let records = records_of(control, subscriber, Some(&report.credential)).await?;
    require_winner(&records, subscriber, &report.credential)?;
    let mut db = control.store.write().await?;
    let Some(mut row) = db.get::<StoredCredential>(&report.credential).await? else {
        return Ok(());
    };
    let is_sign_in = row.body.kind == CredentialKind::OauthFlow;
    let state = &mut row.body.state;
    let lacking = state
        .wanted_scopes
        .iter()
        .chain(&report.scopes)
        .filter(|scope| !state.scopes.contains(scope));
    let mut wanted = oauth::scopes(lacking.map(String::as_str));
    // An agent adds these to a record that may be the org's, and they count against its quota. Only
    // a sign-in can ask for them; for any other credential they just mark it.
    let mut room = if is_sign_in { 4096 } else { 0 };
    let fitting = wanted.iter().take_while(|scope| {
        room -= scope.len().cast_signed() + 3;
        room >= 0
    });
    wanted.truncate(fitting.count().max(state.wanted_scopes.len()).max(1));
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
    records_of(control, subscriber, None).await?;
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

/// Reads the subscriber's records, with the credentials for the service of the one whose id is
/// `credential`. Its token is checked again, since it may have been revoked while the request was
/// open.
async fn records_of(
    control: &Arc<Control>,
    subscriber: &Subscriber,
    credential: Option<&str>,
) -> Result<ScopeRecords> {
    let row = match credential {
        Some(id) => {
            control
                .store
                .read()
                .await?
                .get::<StoredCredential>(id)
                .await?
        }
        None => None,
    };
    let service = row.map(|row| Reference::Service(row.body.service));
    let wanted = Wanted {
        owner: subscriber.owner.clone(),
        token_id: subscriber.token_id.clone(),
        named: Some(service.into_iter().collect()),
    };
    let records = control.read_shared(wanted).await?.records()?;
    if !subscriber.is_valid_in(&records)? {
        return Err(Code::Unauthorized.because("This agent was deleted, or its token revoked."));
    }
    subscriber::check_signer(control, subscriber).await?;
    Ok(records)
}

fn require_winner(records: &ScopeRecords, subscriber: &Subscriber, id: &str) -> Result<()> {
    let service = records.credential(Some(id)).map(|row| &row.body.service);
    let rivals = records
        .credentials()
        .filter(|row| Some(&row.body.service) == service);
    if records
        .cascade_among(rivals, subscriber.acting)
        .is_winner(id)
    {
        return Ok(());
    }
    Err(Code::Forbidden.because("That credential does not apply to this agent."))
}
