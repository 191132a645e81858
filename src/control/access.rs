//! Control-plane tokens, and what each may do.

use serde::{Deserialize, Serialize};

use super::store::{End, Kind, Reader, Row, Transaction};
use super::{Control, Owner, Role, Voucher};
use crate::clock::Timestamp;
use crate::crypto;
use crate::refusal::{Code, Refusal, Result};
use crate::secret::Secret;
use crate::text::Slug;

/// Stored under its value's fingerprint; the value itself is kept nowhere.
#[derive(Serialize, Deserialize)]
pub struct Token {
    pub name: Slug,
    pub role: Role,
    pub revoked_at: Option<Timestamp>,
    /// Whether this is, or was, the token in `admin.token`.
    pub bootstrap: bool,
    /// Whether only a command has used it so far, so that it has yet to replace the ones before it.
    #[serde(default)]
    pub is_provisional: bool,
}

impl Token {
    pub fn new(name: Slug, role: Role) -> Self {
        Self { name, role, revoked_at: None, bootstrap: false, is_provisional: false }
    }
}

impl Kind for Token {
    const KIND: &'static str = "token";

    fn end(&self, _: Timestamp) -> End {
        match self.revoked_at {
            // If this were forgotten, its old value would be adopted again.
            Some(_) if self.bootstrap => End::WithOwner,
            Some(revoked_at) => End::ListedPast(revoked_at),
            None => End::WithOwner,
        }
    }
}

/// Who is calling.
#[derive(Debug, Clone)]
pub struct Principal {
    pub name: String,
    pub role: Role,
    pub owner: Owner,
    /// None for a sidecar that signed in with an SVID.
    pub token_id: Option<String>,
}

impl Row<Token> {
    pub fn principal(&self) -> Principal {
        Principal {
            name: format!("{} ({})", self.body.name, &self.id[..8.min(self.id.len())]),
            role: self.body.role,
            owner: self.owner.clone(),
            token_id: Some(self.id.clone()),
        }
    }
}

impl Principal {
    pub fn voucher(&self) -> Voucher {
        Voucher { role: Some(self.role), token_id: self.token_id.clone() }
    }
    pub fn can_read(&self, owner: &Owner) -> bool {
        self.role != Role::Sidecar && self.owner.contains(owner)
    }

    pub fn can_change(&self, owner: &Owner) -> bool {
        self.role != Role::ReadOnly && self.can_read(owner)
    }

    pub fn may_read(&self, owner: &Owner) -> Result<()> {
        self.require(self.can_read(owner), "read")
    }

    pub fn may_change(&self, owner: &Owner) -> Result<()> {
        self.require(self.can_change(owner), "change")
    }

    /// What a list of everything within `asked` comes to for this caller.
    pub fn narrow(&self, asked: Owner) -> Result<Owner> {
        let within = if asked.contains(&self.owner) { self.owner.clone() } else { asked };
        self.may_read(&within).map(|()| within)
    }

    fn require(&self, allowed: bool, verb: &str) -> Result<()> {
        if allowed {
            return Ok(());
        }
        Err(Code::Forbidden.because(format!(
            "A {} token of {} may not {verb} this. Use one with a wider scope.",
            self.role, self.owner
        )))
    }
}

impl Reader {
    async fn live_token(&mut self, id: &str) -> Result<Row<Token>> {
        let token = self.get::<Token>(id).await?.filter(|row| row.body.revoked_at.is_none());
        token.ok_or_else(|| {
            Code::Unauthorized.because(
                "This token is unknown or revoked. The first one is in admin.token in the state folder.",
            )
        })
    }
    /// The record `id`, if `actor` may read it.
    pub async fn visible<T: Kind>(&mut self, principal: &Principal, id: &str) -> Result<Row<T>> {
        // A sidecar is not even told which ids exist.
        principal.may_read(&principal.owner)?;
        let row: Row<T> = self.get(id).await?.ok_or_else(|| Refusal::not_found(T::KIND, id))?;
        principal.may_read(&row.owner).map(|()| row)
    }

    /// The record `id`, if `actor` may change it.
    pub async fn changeable<T: Kind>(&mut self, principal: &Principal, id: &str) -> Result<Row<T>> {
        let row: Row<T> = self.visible(principal, id).await?;
        principal.may_change(&row.owner).map(|()| row)
    }
}

impl Control {
    pub async fn authenticate(&self, token: &Secret) -> Result<Principal> {
        self.actor_with_token(&crypto::fingerprint(token.expose())).await
    }

    pub(super) async fn actor_with_token(&self, id: &str) -> Result<Principal> {
        Ok(self.store.read().await?.live_token(id).await?.principal())
    }

    /// A transaction whose new records `actor` vouches for.
    ///
    /// A caller can hold a request open while its token is revoked, so that is checked again here.
    pub(super) async fn write_as(&self, principal: &Principal) -> Result<Transaction<'_>> {
        let mut db = self.store.write().await?;
        db.live_token(principal.token_id.as_deref().unwrap_or_default()).await?;
        db.voucher = principal.voucher();
        Ok(db)
    }
}
