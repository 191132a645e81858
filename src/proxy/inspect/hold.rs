//! Holds a request until an admin has answered, or `approvalWait` is over.
//!
//! The approval lives in the control plane, so a sidecar keeps nothing but the open request. An
//! answer is a logged change, which reaches the sidecar as a new snapshot. It then asks again.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::{Instant, timeout, timeout_at};

use crate::net::{self, Generation};
use crate::overload::Limit;
use crate::policy::{CallDecision, Endpoint, Snapshot};
use crate::protocol::{Answer, ApprovalKind, ApprovalStatus, Details, Held, Subject};
use crate::proxy::Proxy;
use crate::proxy::audit::AuditRecord;
use crate::proxy::connection::Waiting;
use crate::refusal::{Code, Refusal, Result};

const MAX_HELD: usize = 64;
/// In case the feed is down, or another request has used the approval.
const ASK_INTERVAL: Duration = Duration::from_secs(2);
const ASK_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Places(Semaphore);

impl Default for Places {
    fn default() -> Self {
        Self(Semaphore::new(MAX_HELD))
    }
}

pub struct Hold<'a> {
    proxy: &'a Proxy,
    deadline: Instant,
    pending: Option<Answer>,
    _place: SemaphorePermit<'a>,
    _body: Waiting,
}

impl<'a> Hold<'a> {
    pub fn begin(proxy: &'a Proxy, body_bytes: usize, record: &AuditRecord) -> Result<Self> {
        let place = proxy.inspector.places.0.try_acquire();
        Ok(Self {
            proxy,
            deadline: Instant::now() + proxy.policy.limits().approval_wait,
            pending: None,
            _place: place.map_err(|_| Limit::HeldRequests.hit())?,
            _body: record.connection().waiting(body_bytes),
        })
    }

    /// Asks once. If there is no answer yet, it waits a while, and the caller has to decide anew.
    pub async fn is_approved(
        &mut self,
        held: Held,
        under: &Arc<Generation>,
        record: &mut AuditRecord,
    ) -> Result<bool> {
        let is_approved = self.ask(held, record).await?;
        if !is_approved {
            self.pause(under).await?;
        }
        Ok(is_approved)
    }

    async fn ask(&mut self, held: Held, record: &mut AuditRecord) -> Result<bool> {
        let summary = held.subject.to_string();
        let asking = timeout(
            ASK_TIMEOUT,
            self.proxy.policy.control_plane.ask_approval(held),
        );
        let answer = asking.await.unwrap_or_else(|_| {
            Err(Code::CredentialUnavailable
                .because("The control plane does not answer. Try again."))
        });
        let answer = match answer {
            Ok(answer) => answer,
            // The control plane may be restarting.
            Err(_) if self.pending.is_some() => return Ok(false),
            Err(refusal) => return Err(refusal),
        };
        record.line.approval = Some(answer.id.as_str().into());
        record.line.approver = answer.decided_by.as_deref().map(Into::into);
        match answer.status {
            ApprovalStatus::Approved => Ok(true),
            ApprovalStatus::Denied => Err(Code::ApprovalDenied
                .because("An admin denied this request. Do not try it again; tell your user.")),
            ApprovalStatus::Pending | ApprovalStatus::Expired => {
                if self
                    .pending
                    .as_ref()
                    .is_none_or(|known| known.id != answer.id)
                {
                    tracing::warn!(
                        "held for approval: {summary}; see `credlane approval show {}`",
                        answer.id
                    );
                }
                self.pending = Some(answer);
                Ok(false)
            }
        }
    }

    async fn pause(&self, under: &Arc<Generation>) -> Result<()> {
        let now = Instant::now();
        let replaced = self.proxy.policy.until_replaced(under);
        let waiting = timeout_at(self.deadline.min(now + ASK_INTERVAL), replaced);
        if now < self.deadline
            && self
                .proxy
                .draining
                .run_until_cancelled(waiting)
                .await
                .is_some()
        {
            return Ok(());
        }
        let link = self
            .pending
            .as_ref()
            .map(|answer| answer.approval_url.clone());
        let ways = self.pending.as_ref().map(
            |Answer {
                 id, approval_url, ..
             }| {
                format!(
                    " Ask your user to open {approval_url} or to run `credlane approval show {id}`."
                )
            },
        );
        let detail = format!(
            "This needs an admin's approval, and has none yet.{} Then send the very same request again.",
            ways.unwrap_or_default()
        );
        Err(Refusal {
            approval_url: link,
            ..Code::ApprovalRequired.because(detail)
        })
    }
}

/// Under `unmatched: ask`, waits until `lacks_approval` no longer names a host. An approved host
/// comes in the feed.
pub async fn approve_host(
    proxy: &Proxy,
    mut generation: Arc<Generation>,
    lacks_approval: impl Fn(&Snapshot) -> Option<Endpoint>,
    record: &mut AuditRecord,
) -> Result<Arc<Generation>> {
    let mut hold: Option<(Hold<'_>, Held)> = None;
    while let Some(endpoint) = lacks_approval(&generation.snapshot) {
        // Nobody should be asked about what the address guard would refuse.
        net::permit_literal(&generation.snapshot, &endpoint)?;
        record.line.call_decision = Some(CallDecision::Ask);
        let (hold, held) = match &mut hold {
            Some(open) => open,
            none => none.insert((Hold::begin(proxy, 0, record)?, held_host(proxy, &endpoint)?)),
        };
        hold.ask(held.clone(), record).await?;
        hold.pause(&generation).await?;
        generation = proxy.policy.current().await?;
    }
    if hold.is_some() {
        record.line.approver = generation
            .snapshot
            .approver_of(record.line.approval.as_deref());
    }
    Ok(generation)
}

fn held_host(proxy: &Proxy, endpoint: &Endpoint) -> Result<Held> {
    let destination = endpoint.to_string();
    if crate::credentials::mask_text(&proxy.policy.known.everywhere(), &destination).is_some() {
        return Err(Code::DestinationDenied.because("This host's name holds a secret."));
    }
    Ok(Held {
        digest: crate::crypto::fingerprint(&destination),
        subject: Subject {
            kind: ApprovalKind::Host,
            destination,
            method: None,
            call: None,
            credential: None,
            user: None,
            user_issuer: None,
            asked_by: "`egress.unmatched`".to_owned(),
        },
        details: Details::default(),
    })
}
