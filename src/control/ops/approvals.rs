//! Held requests: a sidecar asks, an admin answers, and the same request uses the approval once.
//!
//! - An agent has at most one open approval for a digest, however often the request comes.
//! - A request's approval is spent in the write that tells a sidecar so. Two cannot both be told.
//! - Asking again writes nothing, and wakes no feed. An answer is logged, and wakes the agent's.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::webhooks::{self, Notice};
use crate::clock::Timestamp;
use crate::control::auth::access::{ScopeRef, write_as};
use crate::control::auth::principal::Principal;
use crate::control::records::{APPROVAL_LIFE, Approval, DENIAL_LIFE, Decided, HostApproval};
use crate::control::state::Control;
use crate::control::store::{Filter, Owner, Page, Paging, Reader, Row, Store, Transaction};
use crate::policy::{ApprovedHost, Endpoint};
use crate::protocol::{
    Answer, ApprovalKind, ApprovalStatus, Details, Held, MAX_SHOWN_BYTES, Subject,
};
use crate::refusal::{Code, Refusal, Result};
use crate::text::{Slug, clip, keywords, visible};

const MAX_PENDING: usize = 20;
const MAX_SUBJECT_BYTES: usize = 1024;
/// Room for the sidecar's note of what it cut.
const MAX_DETAIL_BYTES: usize = MAX_SHOWN_BYTES + 64;

keywords! {
    #[schema(as = ApprovalDecision)]
    pub enum Decision { Approve, Deny }
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewDecision {
    pub decision: Decision,
}

#[derive(Serialize, ToSchema)]
pub struct ApprovalView {
    pub id: String,
    pub org_id: Slug,
    pub workspace_id: Slug,
    pub agent_id: Slug,
    pub status: ApprovalStatus,
    #[serde(flatten)]
    pub subject: Subject,
    #[serde(flatten)]
    pub details: Details,
    pub approval_url: String,
    pub created_at: Timestamp,
    /// Until when it can be answered, or its answer holds.
    pub expires_at: Timestamp,
    pub decided_by: Option<String>,
    pub decided_at: Option<Timestamp>,
    /// When the request was let through.
    pub used_at: Option<Timestamp>,
}

pub async fn ask(control: &Arc<Control>, agent: &Owner, held: Held) -> Result<Answer> {
    let is_spent_by_asking = |row: &Row<Approval>| {
        row.body.subject.kind == ApprovalKind::Request
            && row.body.status() == ApprovalStatus::Approved
    };
    let mut reader = control.store.read().await?;
    match open_approval(&mut reader, agent, &held.digest).await? {
        Some(row) if !is_spent_by_asking(&row) => return Ok(answer(control, &row)),
        Some(_) => {}
        None => check_room(&mut reader, agent).await?,
    }
    drop(reader);

    let mut db = control.store.write().await?;
    db.require_owner(agent).await?;
    let Some(mut row) = open_approval(&mut db, agent, &held.digest).await? else {
        let row = add(&mut db, agent, held).await?;
        db.commit_unlogged().await?;
        announce(control, "approval.requested", &row);
        return Ok(answer(control, &row));
    };
    if is_spent_by_asking(&row) {
        row.body.digest = None;
        row.body.used_at = Some(Timestamp::now());
        db.put(&row).await?;
        db.commit_unlogged().await?;
    }
    Ok(answer(control, &row))
}

/// The newest come first.
pub async fn list(
    control: &Control,
    principal: &Principal,
    within: &ScopeRef,
    status: Option<ApprovalStatus>,
    paging: &Paging,
) -> Result<Page<ApprovalView>> {
    let mut db = control.store.read().await?;
    let owner = db.readable_part(principal, within).await?;
    let is_wanted = |row: &Row<Approval>| {
        let words = || format!("{} {} {}", row.words(), row.body.subject, row.body.status());
        status.is_none_or(|status| row.body.status() == status) && paging.finds(words)
    };
    let Page { items, next_cursor } = db.newest(Filter::Within(&owner), paging, is_wanted).await?;
    drop(db);
    let views = items.into_iter().map(|row| view(control, row));
    Ok(Page {
        items: views.collect::<Result<_>>()?,
        next_cursor,
    })
}

pub async fn show(control: &Control, principal: &Principal, id: &str) -> Result<ApprovalView> {
    view(
        control,
        control.store.read().await?.visible(principal, id).await?,
    )
}

/// An approval that has not been used can still be denied.
pub async fn decide(
    control: &Arc<Control>,
    principal: &Principal,
    id: &str,
    decision: Decision,
) -> Result<ApprovalView> {
    let mut db = write_as(control, principal).await?;
    let mut row: Row<Approval> = db.changeable(principal, id).await?;
    let is_approved = decision == Decision::Approve;
    match (row.body.status(), row.body.used_at) {
        (ApprovalStatus::Pending, _) => {}
        (ApprovalStatus::Approved, None) if !is_approved => {}
        (status, used_at) => {
            let state = used_at.map_or(status.into(), |_| "approved and sent");
            return Err(Code::PolicyConflict.because(format!(
                "This request is {state} already. The agent can ask again."
            )));
        }
    }
    let now = Timestamp::now();
    row.body.expires_at = now
        + if is_approved {
            APPROVAL_LIFE
        } else {
            DENIAL_LIFE
        };
    row.body.decision = Some(Decided {
        is_approved,
        by: principal.name.clone(),
        at: now,
    });
    db.put(&row).await?;
    if let Some(endpoint) = host_of(&row.body.subject)? {
        let host = HostApproval(ApprovedHost {
            endpoint,
            until: row.body.expires_at,
            approval: row.id.clone(),
            approver: principal.name.clone(),
        });
        let host = Row::with_id(&row.id, row.owner.clone(), host);
        match decision {
            Decision::Approve => db.put(&host).await?,
            Decision::Deny => db.delete(&host).await?,
        }
    }
    let action = format!("approval.{}", row.body.status());
    let object = format!("{} ({})", row.body.subject, row.id);
    db.commit(&principal.name, &action, &object, &row.owner)
        .await?;
    announce(control, &action, &row);
    view(control, row)
}

/// For a backup that is about to be restored. Its approvals may have been used or taken back since.
pub async fn expire_approvals(store: &Store) -> anyhow::Result<()> {
    let mut db = store.write().await?;
    for mut row in db.all::<Approval>(Filter::Within(&Owner::ROOT)).await? {
        if row.body.status() == ApprovalStatus::Approved && row.body.used_at.is_none() {
            row.body.expires_at = Timestamp::now();
            db.put(&row).await?;
        }
    }
    for host in db.all::<HostApproval>(Filter::Within(&Owner::ROOT)).await? {
        db.delete(&host).await?;
    }
    db.commit_unlogged().await
}

async fn open_approval(
    db: &mut Reader,
    agent: &Owner,
    digest: &str,
) -> Result<Option<Row<Approval>>> {
    let is_digest = digest.len() == 48 && digest.bytes().all(|byte| byte.is_ascii_hexdigit());
    if !is_digest {
        return Err(Refusal::invalid("digest", "give 48 hexadecimal digits"));
    }
    let found = db.find::<Approval>(agent, digest).await?;
    Ok(found.filter(|row| !row.body.expires_at.has_passed()))
}

async fn check_room(db: &mut Reader, agent: &Owner) -> Result<()> {
    let all = db.bodies::<Approval>(Filter::At(agent)).await?;
    let pending = all
        .iter()
        .filter(|approval| approval.status() == ApprovalStatus::Pending);
    if pending.count() < MAX_PENDING {
        return Ok(());
    }
    Err(Code::Overloaded.because(format!(
        "This agent has {MAX_PENDING} requests that await approval already. Have an admin answer \
         them first."
    )))
}

async fn add(db: &mut Transaction<'_>, agent: &Owner, held: Held) -> Result<Row<Approval>> {
    check_room(db, agent).await?;
    let Held {
        digest,
        mut subject,
        mut details,
    } = held;
    if let Some(mut lapsed) = db.find::<Approval>(agent, &digest).await? {
        lapsed.body.digest = None;
        db.put(&lapsed).await?;
    }

    let Subject {
        destination,
        method,
        call,
        user,
        user_issuer,
        asked_by,
        ..
    } = &mut subject;
    let optional = [method, call, user, user_issuer].into_iter().flatten();
    for text in optional.chain([destination, asked_by]) {
        *text = visible(clip(text, MAX_SUBJECT_BYTES)).replace('\n', "\\n");
    }
    let Details {
        target,
        headers,
        arguments,
        body,
        is_cut,
    } = &mut details;
    for text in [target, headers, arguments, body].into_iter().flatten() {
        *is_cut |= text.len() > MAX_DETAIL_BYTES;
        text.truncate(clip(text, MAX_DETAIL_BYTES).len());
    }
    host_of(&subject)?;

    let approval = Approval {
        subject,
        digest: Some(digest),
        expires_at: Timestamp::now() + APPROVAL_LIFE,
        decision: None,
        used_at: None,
    };
    let row = Row::new(agent.clone(), approval).with_secret(&details)?;
    db.replace(&row).await?;
    Ok(row)
}

fn host_of(subject: &Subject) -> Result<Option<Endpoint>> {
    let host = (subject.kind == ApprovalKind::Host).then(|| subject.destination.parse());
    host.transpose()
        .map_err(|reason| Refusal::invalid("destination", reason))
}

fn announce(control: &Arc<Control>, event: &str, row: &Row<Approval>) {
    let notice = Notice {
        event: event.to_owned(),
        agent: row.owner.clone(),
        subject: row.body.subject.clone(),
        answer: answer(control, row),
    };
    webhooks::announce(control, notice);
}

fn answer(control: &Control, row: &Row<Approval>) -> Answer {
    Answer {
        id: row.id.clone(),
        status: row.body.status(),
        approval_url: control.site.url(&format!("/approvals/{}", row.id)).into(),
        decided_by: row.body.decision.as_ref().map(|decided| decided.by.clone()),
    }
}

fn view(control: &Control, row: Row<Approval>) -> Result<ApprovalView> {
    let Answer {
        id,
        status,
        approval_url,
        decided_by,
    } = answer(control, &row);
    let mut details: Details = row.reveal()?;
    let Details {
        target,
        headers,
        arguments,
        body,
        ..
    } = &mut details;
    for text in [target, headers, arguments, body].into_iter().flatten() {
        *text = visible(text);
    }
    let lineage = row.owner.lineage();
    Ok(ApprovalView {
        id,
        org_id: lineage.org,
        workspace_id: lineage.workspace,
        agent_id: lineage.agent,
        status,
        subject: row.body.subject,
        details,
        approval_url,
        created_at: row.created_at,
        expires_at: row.body.expires_at,
        decided_by,
        decided_at: row.body.decision.map(|decided| decided.at),
        used_at: row.body.used_at,
    })
}
