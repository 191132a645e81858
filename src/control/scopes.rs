//! Orgs, workspaces and agents.

use anyhow::bail;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::credentials::StoredCredential;
use super::store::{Change, End, Filter, Kind, Page, Paging, Reader, Row};
use super::{Control, Owner, Principal, Voucher, delegation};
use crate::clock::{DAY, Timestamp};
use crate::policy::{Lineage, Placement, Scope};
use crate::refusal::{Code, Refusal, Result};
use crate::text::Slug;

/// A level of the hierarchy. Its record's owner is the level itself.
pub trait Level: Kind + Default {
    type Child: Kind;
}

macro_rules! level {
    ($name:ident, $kind:literal, $child:ty) => {
        #[derive(Default, Serialize, Deserialize)]
        pub struct $name {}

        impl Kind for $name {
            const KIND: &'static str = $kind;

            fn end(&self, _: Timestamp) -> End {
                End::WithOwner
            }
        }

        impl Level for $name {
            type Child = $child;
        }
    };
}

level!(Org, "org", Workspace);
level!(Workspace, "workspace", Agent);
level!(Agent, "agent", Workspace);

impl Row<Agent> {
    pub fn incarnation(&self) -> String {
        crate::crypto::fingerprint(serde_json::json!([self.owner, self.created_at]).to_string())
    }
}

/// Kept under a deleted agent's id, so that its SVIDs from another authority end with it.
#[derive(Serialize, Deserialize)]
pub struct DeletedAgent {
    pub deleted_at: Timestamp,
}

impl Kind for DeletedAgent {
    const KIND: &'static str = "deleted_agent";

    /// Longer than any authority lets a JWT-SVID live.
    fn end(&self, _: Timestamp) -> End {
        End::At(self.deleted_at + 7 * DAY)
    }
}

#[derive(Serialize, ToSchema)]
pub struct ScopeView {
    pub id: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub org_id: Option<Slug>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub workspace_id: Option<Slug>,
    pub created_at: Timestamp,
}

impl<T> From<Row<T>> for ScopeView {
    fn from(row: Row<T>) -> Self {
        let Owner { org_id, workspace_id, .. } = row.owner.parent();
        Self { id: row.id, org_id, workspace_id, created_at: row.created_at }
    }
}

/// How a request names an org, a workspace or an agent.
#[derive(Debug, Clone)]
pub enum ScopeRef {
    Root,
    Scope(Scope, Slug),
    Agent(Slug),
}

impl Reader {
    pub async fn scope(&mut self, principal: &Principal, scope: Scope, id: &str) -> Result<Owner> {
        Ok(match scope {
            Scope::Org => self.visible::<Org>(principal, id).await?.owner,
            Scope::Workspace => self.visible::<Workspace>(principal, id).await?.owner,
        })
    }

    pub async fn agent(&mut self, principal: &Principal, id: &str) -> Result<Owner> {
        Ok(self.visible::<Agent>(principal, id).await?.owner)
    }

    pub async fn owner(&mut self, principal: &Principal, at: &ScopeRef) -> Result<Owner> {
        match at {
            ScopeRef::Root => Ok(Owner::ROOT),
            ScopeRef::Scope(scope, id) => self.scope(principal, *scope, id).await,
            ScopeRef::Agent(id) => self.agent(principal, id).await,
        }
    }

    /// For a write that follows a wait: what it stored for a deleted owner would pass to the next of that name.
    pub async fn require_owner(&mut self, owner: &Owner) -> Result<()> {
        let stored = match owner.columns() {
            [org, "", _] => self.get::<Org>(org).await?.map(|row| row.owner),
            [_, workspace, ""] => self.get::<Workspace>(workspace).await?.map(|row| row.owner),
            [_, _, agent] => self.get::<Agent>(agent).await?.map(|row| row.owner),
        };
        if stored.as_ref() != Some(owner) {
            return Err(Code::NotFound.because(format!("The {owner} was deleted.")));
        }
        Ok(())
    }

    /// Where the file's agent is or would be. What is stored decides whatever the file leaves out.
    async fn place(&mut self, placement: &Placement) -> anyhow::Result<Lineage> {
        let wished = placement.or_defaults();
        let stored = match self.get::<Agent>(&wished.agent).await? {
            Some(agent) => agent.owner,
            None => match self.get::<Workspace>(&wished.workspace).await? {
                Some(workspace) => workspace.owner,
                None => return Ok(wished),
            },
        };
        let contradicts = |stated: &Option<Slug>, stored: &Option<Slug>| stated.is_some() && stated != stored;
        if contradicts(&placement.org, &stored.org_id)
            || contradicts(&placement.workspace, &stored.workspace_id)
        {
            let [org, workspace, _] = stored.columns();
            bail!(
                "the {stored} is already at {org}/{workspace}, and the file puts it elsewhere; give the \
                 file's one another id"
            );
        }
        Ok(Lineage { agent: wished.agent, ..stored.lineage() })
    }
}

impl Control {
    pub async fn locate(&self, placement: &Placement) -> anyhow::Result<Lineage> {
        self.store.read().await?.place(placement).await
    }

    /// Creates whichever of the file's org, workspace and agent are missing.
    pub async fn settle(&self, placement: &Placement) -> anyhow::Result<Lineage> {
        let mut db = self.store.write().await?;
        db.voucher = Voucher::OPERATOR;
        let lineage = db.place(placement).await?;
        let agent = Owner::from(&lineage);
        if db.get::<Agent>(&lineage.agent).await?.is_none() {
            // An upsert keeps the creation time of those that exist.
            db.put(&Row::with_id(&*lineage.org, agent.org(), Org {})).await?;
            db.put(&Row::with_id(&*lineage.workspace, agent.parent(), Workspace {})).await?;
            db.put(&Row::with_id(&*lineage.agent, agent.clone(), Agent {})).await?;
            db.commit("operator", "agent.created", &lineage.agent, &agent).await?;
        }
        Ok(lineage)
    }

    pub async fn create<L: Level>(
        &self,
        principal: &Principal,
        parent: &ScopeRef,
        id: Slug,
    ) -> Result<ScopeView> {
        let mut db = self.write_as(principal).await?;
        let parent = db.owner(principal, parent).await?;
        principal.may_change(&parent)?;
        if db.get::<L>(&id).await?.is_some() {
            return Err(Code::AlreadyExists
                .because(format!("The {} id `{id}` is taken. Pick another.", L::KIND))
                .at("id"));
        }
        let row = Row::with_id(&*id, parent.child(id.clone()), L::default());
        db.put(&row).await?;
        db.commit(&principal.name, &format!("{}.created", L::KIND), &id, &row.owner).await?;
        Ok(row.into())
    }

    pub async fn list<L: Level>(
        &self,
        principal: &Principal,
        within: &ScopeRef,
        paging: &Paging,
    ) -> Result<Page<ScopeView>> {
        let mut db = self.store.read().await?;
        let within = principal.narrow(db.owner(principal, within).await?)?;
        Ok(db.page::<L>(Filter::Within(&within), paging).await?.map(ScopeView::from))
    }

    pub async fn show<L: Level>(&self, principal: &Principal, id: &str) -> Result<ScopeView> {
        Ok(self.store.read().await?.visible::<L>(principal, id).await?.into())
    }

    /// An agent goes with all that it has. A scope must be emptied first, so no secret goes by accident.
    pub async fn remove<L: Level>(&self, principal: &Principal, id: &str) -> Result<()> {
        let mut db = self.write_as(principal).await?;
        let owner = db.visible::<L>(principal, id).await?.owner;
        principal.may_change(&owner.parent())?;
        if owner.agent_id.is_none() {
            let (children, credentials) = (
                db.count::<L::Child>(Filter::Within(&owner)).await?,
                db.count::<StoredCredential>(Filter::At(&owner)).await?,
            );
            if children + credentials > 0 {
                let child = L::Child::KIND;
                let detail = format!(
                    "The {owner} still has {children} {child}(s) and {credentials} credential(s). Delete \
                     them first."
                );
                return Err(Code::NotEmpty.because(detail));
            }
        }
        db.delete_owner(&owner).await?;
        if owner.agent_id.is_some() {
            db.put(&Row::with_id(id, Owner::ROOT, DeletedAgent { deleted_at: Timestamp::now() })).await?;
            delegation::follow_grants(&mut db, &owner.org()).await?;
        }
        Ok(db.commit(&principal.name, &format!("{}.deleted", L::KIND), id, &owner).await?)
    }

    pub async fn changes(
        &self,
        principal: &Principal,
        within: &ScopeRef,
        paging: &Paging,
    ) -> Result<Page<Change>> {
        let before = paging.cursor.as_deref().map(str::parse).transpose();
        let before =
            before.map_err(|_| Refusal::invalid("cursor", "pass the `next_cursor` of the page before"))?;
        let mut db = self.store.read().await?;
        let within = principal.narrow(db.owner(principal, within).await?)?;
        // An earlier scope of the same name was someone else's.
        let since = match principal.owner.columns() {
            ["", ..] => None,
            [org, "", _] => db.get::<Org>(org).await?.map(|row| row.created_at),
            [_, workspace, _] => db.get::<Workspace>(workspace).await?.map(|row| row.created_at),
        };
        Ok(db.changes(&within, since.unwrap_or(Timestamp::from_seconds(0)), before, paging).await?)
    }
}
