//! An agent's SPIFFE ID at another authority, such as SPIRE.

use super::scopes::{self, ScopeView};
use crate::control::auth::access::{ScopeRef, write_as};
use crate::control::auth::principal::Principal;
use crate::control::records::{Agent, AgentAlias, DeletedAgent};
use crate::control::state::Control;
use crate::control::store::{Row, Transaction};
use crate::provider::Identity;
use crate::refusal::{Code, Refusal, Result};
use crate::text::Slug;

pub async fn create(
    control: &Control,
    principal: &Principal,
    workspace: &ScopeRef,
    id: Slug,
    spiffe_id: Option<String>,
) -> Result<ScopeView> {
    let mut db = write_as(control, principal).await?;
    let mut row = scopes::new_row::<Agent>(&mut db, principal, workspace, &id).await?;
    if spiffe_id.is_some() {
        name(control, &mut db, principal, &mut row, spiffe_id).await?;
    }
    db.put(&row).await?;
    db.commit(&principal.name, "agent.created", &id, &row.owner)
        .await?;
    Ok(row.into())
}

/// With None, the agent has the usual ID again. SVIDs for its earlier ID stop working at once.
pub async fn set_spiffe_id(
    control: &Control,
    principal: &Principal,
    id: &Slug,
    spiffe_id: Option<String>,
) -> Result<ScopeView> {
    let mut db = write_as(control, principal).await?;
    let mut row: Row<Agent> = db.visible(principal, id).await?;
    name(control, &mut db, principal, &mut row, spiffe_id).await?;
    db.put(&row).await?;
    let label = format!(
        "{id} as {}",
        row.body.spiffe_id.as_deref().unwrap_or("its usual ID")
    );
    db.commit(&principal.name, "agent.changed", &label, &row.owner)
        .await?;
    Ok(row.into())
}

async fn name(
    control: &Control,
    db: &mut Transaction<'_>,
    principal: &Principal,
    agent: &mut Row<Agent>,
    spiffe_id: Option<String>,
) -> Result<()> {
    // Whoever has that ID can fetch the agent's credentials, as with a sidecar's token.
    principal.may_change(&agent.owner.org())?;
    if agent.body.spiffe_id == spiffe_id {
        return Ok(());
    }
    if let Some(earlier) = agent.body.spiffe_id.take() {
        let alias = AgentAlias::row(&earlier, &agent.owner);
        db.delete(&alias).await?;
        db.put(&DeletedAgent::row(&alias.id, Some(agent.incarnation())))
            .await?;
    }
    let Some(text) = spiffe_id else {
        return Ok(());
    };
    let spiffe_id =
        Identity::parse_id(&text).map_err(|reason| Refusal::invalid("spiffe_id", reason))?;
    let spiffe_id = spiffe_id.to_string();
    let alias = AgentAlias::row(&spiffe_id, &agent.owner);
    let is_anothers = control
        .site
        .agent_in(&spiffe_id)
        .is_some_and(|named| *named != *agent.id);
    if is_anothers || db.get::<AgentAlias>(&alias.id).await?.is_some() {
        let refusal =
            Code::AlreadyExists.because("That SPIFFE ID is another agent's. Pick another.");
        return Err(refusal.at("spiffe_id"));
    }
    db.put(&alias).await?;
    agent.body.spiffe_id = Some(spiffe_id);
    Ok(())
}
