//! Requests that wait for a user's answer.

use serde::Serialize;
use utoipa::ToSchema;

use crate::clock::Timestamp;
use crate::control::auth::access::write_as;
use crate::control::auth::principal::Principal;
use crate::control::records::{ApprovalRequest, REQUEST_LIFE, Terms};
use crate::control::state::Control;
use crate::control::store::{Filter, Owner, Reader, Row};
use crate::crypto;
use crate::refusal::{Code, Refusal, Result};
use crate::text::Slug;

const MAX_FOR_AN_AGENT: usize = 1000;
/// An agent can ask for any host under a wildcard rule, and must not crowd its other users out.
const MAX_FOR_A_USER: usize = 20;

#[derive(Serialize, ToSchema)]
pub struct RequestView {
    #[serde(flatten)]
    pub terms: Terms,
    pub approval_url: String,
    pub created_at: Timestamp,
    pub expires_at: Timestamp,
}

/// Returns a refusal that carries the approval link. Asking again returns the same link, and writes
/// nothing.
pub async fn ask_for_approval(control: &Control, agent: &Owner, terms: Terms) -> Result<Refusal> {
    let earlier = find_or_check_limits(&mut control.store.read().await?, agent, &terms).await?;
    let request = match earlier {
        Some(request) => request,
        None => add_request(control, agent, terms).await?,
    };
    let link = approval_url(control, &request);
    let refusal = Code::DelegationRequired.because(format!(
        "The user has not allowed this agent to act for them here. Ask them to open {link}"
    ));
    Ok(Refusal {
        approval_url: Some(link),
        ..refusal
    })
}

pub async fn list(
    control: &Control,
    principal: &Principal,
    agent: &Slug,
) -> Result<Vec<RequestView>> {
    let mut db = control.store.read().await?;
    let owner = db.agent(principal, agent).await?;
    let views = db
        .all::<ApprovalRequest>(Filter::At(&owner))
        .await?
        .into_iter()
        .map(|row| RequestView {
            approval_url: approval_url(control, &row),
            created_at: row.created_at,
            expires_at: row.created_at + REQUEST_LIFE,
            terms: row.body.terms,
        });
    Ok(views.collect())
}

pub async fn clear(control: &Control, principal: &Principal, agent: &Slug) -> Result<()> {
    let mut db = write_as(control, principal).await?;
    let owner = db.agent(principal, agent).await?;
    principal.may_change(&owner)?;
    let requests = db.all::<ApprovalRequest>(Filter::At(&owner)).await?;
    for request in &requests {
        db.delete(request).await?;
    }
    let count = format!("{} pending", requests.len());
    db.commit(
        &principal.name,
        "delegation.requests_cleared",
        &count,
        &owner,
    )
    .await?;
    Ok(())
}

pub async fn waiting(db: &mut Reader, id: &str) -> Result<Row<ApprovalRequest>> {
    db.get::<ApprovalRequest>(id).await?.ok_or_else(gone)
}

pub fn gone() -> Refusal {
    Code::NotFound
        .because("This request was already answered, or has expired. Ask the agent to try again.")
}

async fn add_request(
    control: &Control,
    agent: &Owner,
    terms: Terms,
) -> Result<Row<ApprovalRequest>> {
    let mut db = control.store.write().await?;
    db.require_owner(agent).await?;
    if let Some(request) = find_or_check_limits(&mut db, agent, &terms).await? {
        return Ok(request);
    }
    let id = crypto::random_id() + &crypto::random_id();
    let body = ApprovalRequest {
        terms,
        signed_in: None,
    };
    let request = Row::with_id(id, agent.clone(), body);
    db.replace(&request).await?;
    db.commit_unlogged().await?;
    Ok(request)
}

/// Returns the pending request with these terms. If there is none, fails when the user or the agent
/// has reached its limit.
async fn find_or_check_limits(
    db: &mut Reader,
    agent: &Owner,
    terms: &Terms,
) -> Result<Option<Row<ApprovalRequest>>> {
    let mut waiting = db.all::<ApprovalRequest>(Filter::At(agent)).await?;
    if let Some(position) = waiting
        .iter()
        .position(|request| request.body.terms == *terms)
    {
        return Ok(Some(waiting.swap_remove(position)));
    }
    let of_user = waiting
        .iter()
        .filter(|request| request.body.terms.user == terms.user)
        .count();
    let whose = if of_user >= MAX_FOR_A_USER {
        "user"
    } else if waiting.len() >= MAX_FOR_AN_AGENT {
        "agent"
    } else {
        return Ok(None);
    };
    let refusal = Code::Overloaded.because(format!(
        "Too many requests for this {whose} await approval. Have them answered, or have an admin \
         run `credlane delegation pending --clear`."
    ));
    Err(refusal)
}

fn approval_url(control: &Control, request: &Row<ApprovalRequest>) -> String {
    control
        .site
        .url(&format!("/delegate/{}", request.id))
        .into()
}
