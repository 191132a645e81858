//! Authenticates a token, and reads and writes the store on its behalf.

use super::principal::Principal;
use crate::clock::Timestamp;
use crate::control::records::{Agent, Org, Token, Workspace};
use crate::control::state::Control;
use crate::control::store::{Kind, Owner, Reader, Row, Transaction};
use crate::crypto;
use crate::policy::Scope;
use crate::refusal::{Code, Refusal, Result};
use crate::secret::Secret;
use crate::text::Slug;

pub async fn authenticate(control: &Control, token: &Secret) -> Result<Principal> {
    for_token(control, &token_id(token)).await
}

/// The id that a token is stored under. Its value is kept nowhere.
pub fn token_id(value: &Secret) -> String {
    crypto::fingerprint(value.expose())
}

pub async fn for_token(control: &Control, id: &str) -> Result<Principal> {
    let token = control.store.read().await?.live_token(id).await?;
    Ok(token.principal())
}

/// Begins a write transaction in which `principal` vouches for the new records.
///
/// The token is checked again, since it may have been revoked while the request was open.
pub async fn write_as<'a>(control: &'a Control, principal: &Principal) -> Result<Transaction<'a>> {
    let mut db = control.store.write().await?;
    db.live_token_of(principal).await?;
    db.voucher = principal.voucher();
    Ok(db)
}

/// How a request names an org, a workspace or an agent.
#[derive(Debug, Clone)]
pub enum ScopeRef {
    Root,
    Scope(Scope, Slug),
    Agent(Slug),
}

impl Reader {
    pub(super) async fn live_token_of(&mut self, principal: &Principal) -> Result<Row<Token>> {
        let id = principal.token_id.as_deref().unwrap_or_default();
        self.live_token(id).await
    }

    pub(super) async fn find_live_token(&mut self, id: &str) -> anyhow::Result<Option<Row<Token>>> {
        let token = self.get::<Token>(id).await?;
        Ok(token.filter(|row| row.body.is_live()))
    }

    async fn live_token(&mut self, id: &str) -> Result<Row<Token>> {
        self.find_live_token(id).await?.ok_or_else(|| {
            Code::Unauthorized.because(
                "This token is unknown or revoked, or has expired. The first one is in admin.token \
                 in the state folder.",
            )
        })
    }

    /// Returns the record `id`, if `principal` may read it.
    pub async fn visible<T: Kind>(&mut self, principal: &Principal, id: &str) -> Result<Row<T>> {
        // Refuse a sidecar before the look-up, so that it cannot learn which ids exist.
        principal.may_read(&principal.owner)?;
        let row: Row<T> = self
            .get(id)
            .await?
            .ok_or_else(|| Refusal::not_found(T::KIND, id))?;
        principal.may_read(&row.owner)?;
        Ok(row)
    }

    /// Returns the record `id`, if `principal` may change it.
    pub async fn changeable<T: Kind>(&mut self, principal: &Principal, id: &str) -> Result<Row<T>> {
        let row: Row<T> = self.visible(principal, id).await?;
        principal.may_change(&row.owner)?;
        Ok(row)
    }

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

    /// The scope of a listing: the part of `within` that `principal` may read.
    pub async fn readable_part(
        &mut self,
        principal: &Principal,
        within: &ScopeRef,
    ) -> Result<Owner> {
        principal.narrow(self.owner(principal, within).await?)
    }

    /// When `owner` was created. The root has always been there.
    pub async fn creation_of(&mut self, owner: &Owner) -> anyhow::Result<Timestamp> {
        let created_at = match owner.columns() {
            ["", ..] => None,
            [org, "", _] => self.get::<Org>(org).await?.map(|row| row.created_at),
            [_, workspace, ""] => self
                .get::<Workspace>(workspace)
                .await?
                .map(|row| row.created_at),
            [_, _, agent] => self.get::<Agent>(agent).await?.map(|row| row.created_at),
        };
        Ok(created_at.unwrap_or(Timestamp::from_seconds(0)))
    }

    /// Fails if `owner` was deleted. Call it in a write that follows a wait: records stored for a
    /// deleted owner would be inherited by the next owner with that name.
    pub async fn require_owner(&mut self, owner: &Owner) -> Result<()> {
        if !self.has_owner(owner).await? {
            return Err(Code::NotFound.because(format!("The {owner} was deleted.")));
        }
        Ok(())
    }

    pub async fn has_owner(&mut self, owner: &Owner) -> anyhow::Result<bool> {
        let stored = match owner.columns() {
            [org, "", _] => self.get::<Org>(org).await?.map(|row| row.owner),
            [_, workspace, ""] => self.get::<Workspace>(workspace).await?.map(|row| row.owner),
            [_, _, agent] => self.get::<Agent>(agent).await?.map(|row| row.owner),
        };
        Ok(stored.as_ref() == Some(owner))
    }
}
