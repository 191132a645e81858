//! Orgs, workspaces and agents.

use anyhow::bail;
use serde::Serialize;
use utoipa::ToSchema;

use super::delegation::grants::users_of;
use super::delegation::user_connections::follow_grants;
use crate::clock::Timestamp;
use crate::control::auth::access::{ScopeRef, write_as};
use crate::control::auth::principal::Principal;
use crate::control::records::{
    Agent, AgentAlias, DeletedAgent, Grant, Level, Org, StoredCredential, Workspace,
};
use crate::control::state::Control;
use crate::control::store::{Change, Filter, Kind, Owner, Page, Paging, Reader, Row, Voucher};
use crate::policy::{Lineage, Placement};
use crate::refusal::{Code, Refusal, Result};
use crate::text::Slug;

#[derive(Serialize, ToSchema)]
pub struct ScopeView {
    pub id: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub org_id: Option<Slug>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub workspace_id: Option<Slug>,
    pub created_at: Timestamp,
    /// An agent's ID in SVIDs from another authority, if it is not the usual one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub spiffe_id: Option<String>,
}

impl<T: Level> From<Row<T>> for ScopeView {
    fn from(row: Row<T>) -> Self {
        let Owner {
            org_id,
            workspace_id,
            ..
        } = row.owner.parent();
        Self {
            id: row.id,
            org_id,
            workspace_id,
            created_at: row.created_at,
            spiffe_id: row.body.spiffe_id().map(str::to_owned),
        }
    }
}

pub async fn create<L: Level>(
    control: &Control,
    principal: &Principal,
    parent: &ScopeRef,
    id: Slug,
) -> Result<ScopeView> {
    let mut db = write_as(control, principal).await?;
    let row = new_row::<L>(&mut db, principal, parent, &id).await?;
    db.put(&row).await?;
    let action = format!("{}.created", L::KIND);
    db.commit(&principal.name, &action, &id, &row.owner).await?;
    Ok(row.into())
}

pub async fn new_row<L: Level>(
    db: &mut Reader,
    principal: &Principal,
    parent: &ScopeRef,
    id: &Slug,
) -> Result<Row<L>> {
    let parent = db.owner(principal, parent).await?;
    principal.may_change(&parent)?;
    if db.get::<L>(id).await?.is_some() {
        return Err(Code::AlreadyExists
            .because(format!("The {} id `{id}` is taken. Pick another.", L::KIND))
            .at("id"));
    }
    Ok(Row::with_id(&**id, parent.child(id.clone()), L::default()))
}

pub async fn list<L: Level>(
    control: &Control,
    principal: &Principal,
    within: &ScopeRef,
    paging: &Paging,
) -> Result<Page<ScopeView>> {
    let mut db = control.store.read().await?;
    let within = db.readable_part(principal, within).await?;
    let page = db.page::<L>(Filter::Within(&within), paging).await?;
    Ok(page.map(ScopeView::from))
}

pub async fn show<L: Level>(
    control: &Control,
    principal: &Principal,
    id: &str,
) -> Result<ScopeView> {
    let mut db = control.store.read().await?;
    let row: Row<L> = db.visible(principal, id).await?;
    Ok(row.into())
}

/// Deletes an agent with everything that it owns. An org or a workspace must be emptied first, so
/// that no secret is deleted by accident.
pub async fn delete<L: Level>(control: &Control, principal: &Principal, id: &str) -> Result<()> {
    let mut db = write_as(control, principal).await?;
    let Row { owner, body, .. } = db.visible::<L>(principal, id).await?;
    principal.may_change(&owner.parent())?;
    if owner.agent_id.is_none() {
        let children = db.count::<L::Child>(Filter::Within(&owner)).await?;
        let credentials = db.count::<StoredCredential>(Filter::At(&owner)).await?;
        if children + credentials > 0 {
            let child = L::Child::KIND;
            let detail = format!(
                "The {owner} still has {children} {child}(s) and {credentials} credential(s). \
                 Delete them first."
            );
            return Err(Code::NotEmpty.because(detail));
        }
    }
    let grants = db.all::<Grant>(Filter::At(&owner)).await?;
    db.delete_owner(&owner).await?;
    if owner.agent_id.is_some() {
        let alias = body.spiffe_id().map(AgentAlias::id_for);
        for id in alias.as_deref().into_iter().chain([id]) {
            db.put(&DeletedAgent::row(id, None)).await?;
        }
        follow_grants(&mut db, &owner.org(), &users_of(&grants)).await?;
    }
    let action = format!("{}.deleted", L::KIND);
    db.commit(&principal.name, &action, id, &owner).await?;
    Ok(())
}

pub async fn changes(
    control: &Control,
    principal: &Principal,
    within: &ScopeRef,
    paging: &Paging,
) -> Result<Page<Change>> {
    let before = paging.cursor.as_deref().map(str::parse).transpose();
    let before = before
        .map_err(|_| Refusal::invalid("cursor", "pass the `next_cursor` of the page before"))?;
    let mut db = control.store.read().await?;
    let within = db.readable_part(principal, within).await?;
    // Hide the changes of an earlier scope with the same name, which belonged to someone else.
    let since = db.creation_of(&principal.owner).await?;
    Ok(db.changes(&within, since, before, paging).await?)
}

pub async fn locate_agent(control: &Control, placement: &Placement) -> anyhow::Result<Lineage> {
    control.store.read().await?.place(placement).await
}

/// Creates whichever of the file's org, workspace and agent are missing.
pub async fn ensure_agent(control: &Control, placement: &Placement) -> anyhow::Result<Lineage> {
    let mut db = control.store.write().await?;
    db.voucher = Voucher::OPERATOR;
    let lineage = db.place(placement).await?;
    let agent = Owner::from(&lineage);
    if db.get::<Agent>(&lineage.agent).await?.is_none() {
        // An upsert keeps the creation time of those that exist.
        let org_row = Row::with_id(&*lineage.org, agent.org(), Org {});
        db.put(&org_row).await?;
        let workspace_row = Row::with_id(&*lineage.workspace, agent.parent(), Workspace {});
        db.put(&workspace_row).await?;
        let agent_row = Row::with_id(&*lineage.agent, agent.clone(), Agent::default());
        db.put(&agent_row).await?;
        db.commit("operator", "agent.created", &lineage.agent, &agent)
            .await?;
    }
    Ok(lineage)
}

impl Reader {
    /// Resolves the lineage of the file's agent, which need not exist yet. Stored records fill in
    /// the levels that the file leaves out.
    async fn place(&mut self, placement: &Placement) -> anyhow::Result<Lineage> {
        let requested = placement.or_defaults();
        let stored = match self.get::<Agent>(&requested.agent).await? {
            Some(agent) => agent.owner,
            None => match self.get::<Workspace>(&requested.workspace).await? {
                Some(workspace) => workspace.owner,
                None => return Ok(requested),
            },
        };
        let contradicts =
            |stated: &Option<Slug>, stored: &Option<Slug>| stated.is_some() && stated != stored;
        if contradicts(&placement.org, &stored.org_id)
            || contradicts(&placement.workspace, &stored.workspace_id)
        {
            let [org, workspace, _] = stored.columns();
            bail!(
                "the {stored} is already at {org}/{workspace}, and the file puts it elsewhere; \
                 give the file's one another id"
            );
        }
        Ok(Lineage {
            agent: requested.agent,
            ..stored.lineage()
        })
    }
}
