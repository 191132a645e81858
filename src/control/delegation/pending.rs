//! Requests that wait for a user's answer.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::json;
use utoipa::ToSchema;

use super::Terms;
use crate::clock::{DAY, Timestamp};
use crate::control::store::{End, Filter, Kind, Reader, Row};
use crate::control::{Control, Owner, Principal};
use crate::crypto;
use crate::refusal::{Code, Refusal, Result};
use crate::text::Slug;

const LIFE: Duration = DAY;
const MAX_FOR_AN_AGENT: usize = 1000;
/// An agent can ask for any host under a wildcard rule, and must not crowd its other users out.
const MAX_FOR_A_USER: usize = 20;

/// Its id is the unguessable part of the link.
#[derive(Serialize, Deserialize)]
pub struct ApprovalRequest {
    pub(super) terms: Terms,
    /// The fingerprint of the ticket that the user got by signing in, and until when.
    pub(super) signed_in: Option<(String, Timestamp)>,
}

impl Kind for ApprovalRequest {
    const KIND: &'static str = "delegation_request";

    fn end(&self, created_at: Timestamp) -> End {
        End::At(created_at + LIFE)
    }

    fn handle(&self) -> Option<String> {
        Some(crypto::fingerprint(json!(self.terms).to_string()))
    }
}

#[derive(Serialize, ToSchema)]
pub struct RequestView {
    #[serde(flatten)]
    pub terms: Terms,
    pub approval_url: String,
    pub created_at: Timestamp,
    pub expires_at: Timestamp,
}

impl Control {
    fn approval_url(&self, request: &Row<ApprovalRequest>) -> String {
        self.site.url(&format!("/delegate/{}", request.id)).into()
    }

    /// The refusal that carries the link. Asking again gives the same link, and writes nothing.
    pub(super) async fn ask_for_approval(&self, agent: &Owner, terms: Terms) -> Result<Refusal> {
        let earlier = earlier_or_room(&mut self.store.read().await?, agent, &terms).await?;
        let request = match earlier {
            Some(request) => request,
            None => self.add_request(agent, terms).await?,
        };
        let link = self.approval_url(&request);
        let refusal = Code::DelegationRequired.because(format!(
            "The user has not allowed this agent to act for them here. Ask them to open {link}"
        ));
        Ok(Refusal { approval_url: Some(link), ..refusal.into() })
    }

    async fn add_request(&self, agent: &Owner, terms: Terms) -> Result<Row<ApprovalRequest>> {
        let mut db = self.store.write().await?;
        db.require_owner(agent).await?;
        if let Some(request) = earlier_or_room(&mut db, agent, &terms).await? {
            return Ok(request);
        }
        let id = crypto::random_id() + &crypto::random_id();
        let request = Row::with_id(id, agent.clone(), ApprovalRequest { terms, signed_in: None });
        db.replace(&request).await?;
        db.commit_unlogged().await?;
        Ok(request)
    }

    pub async fn pending_requests(&self, principal: &Principal, agent: &Slug) -> Result<Vec<RequestView>> {
        let mut db = self.store.read().await?;
        let owner = db.agent(principal, agent).await?;
        let views = db.all::<ApprovalRequest>(Filter::At(&owner)).await?.into_iter().map(|row| RequestView {
            approval_url: self.approval_url(&row),
            created_at: row.created_at,
            expires_at: row.created_at + LIFE,
            terms: row.body.terms,
        });
        Ok(views.collect())
    }

    pub async fn clear_pending_requests(&self, principal: &Principal, agent: &Slug) -> Result<()> {
        let mut db = self.write_as(principal).await?;
        let owner = db.agent(principal, agent).await?;
        principal.may_change(&owner)?;
        let requests = db.all::<ApprovalRequest>(Filter::At(&owner)).await?;
        for request in &requests {
            db.delete(request).await?;
        }
        let count = format!("{} pending", requests.len());
        Ok(db.commit(&principal.name, "delegation.requests_cleared", &count, &owner).await?)
    }
}

/// The request on these terms that waits already. With none, fails if there is no room for one.
async fn earlier_or_room(
    db: &mut Reader,
    agent: &Owner,
    terms: &Terms,
) -> Result<Option<Row<ApprovalRequest>>> {
    let mut waiting = db.all::<ApprovalRequest>(Filter::At(agent)).await?;
    if let Some(position) = waiting.iter().position(|request| request.body.terms == *terms) {
        return Ok(Some(waiting.swap_remove(position)));
    }
    let of_user = waiting.iter().filter(|request| request.body.terms.user == terms.user).count();
    let whose = if of_user >= MAX_FOR_A_USER {
        "user"
    } else if waiting.len() >= MAX_FOR_AN_AGENT {
        "agent"
    } else {
        return Ok(None);
    };
    let refusal = Code::Overloaded.because(format!(
        "Too many requests for this {whose} await approval. Have them answered, or have an admin run \
         `credlane delegation pending --clear`."
    ));
    Err(refusal.into())
}

pub(super) async fn waiting(db: &mut Reader, id: &str) -> Result<Row<ApprovalRequest>> {
    db.get::<ApprovalRequest>(id).await?.ok_or_else(gone)
}

pub(super) fn gone() -> Refusal {
    Code::NotFound.because("This request was already answered, or has expired. Ask the agent to try again.")
}
