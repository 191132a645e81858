//! Making and revoking control-plane tokens.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::access::{token_id, write_as};
use super::principal::Principal;
use crate::clock::Timestamp;
use crate::control::records::Token;
use crate::control::state::Control;
use crate::control::store::{Filter, Lookup, Owner, Page, Paging, Reader, Role, Row, Transaction};
use crate::control::validate::expiry;
use crate::crypto;
use crate::policy::Scope;
use crate::refusal::{Code, Refusal, Result};
use crate::secret::Secret;
use crate::text::Slug;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewToken {
    pub name: Slug,
    pub role: Role,
    /// With `scope_id`, for every role but `root`. A `read_only` token with none reads everything.
    pub scope: Option<Scope>,
    pub scope_id: Option<Slug>,
    pub expires_at: Option<Timestamp>,
    /// Seconds from now, in place of `expires_at`.
    pub expires_in: Option<u64>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewSidecarToken {
    pub name: Slug,
    pub expires_at: Option<Timestamp>,
    /// Seconds from now, in place of `expires_at`.
    pub expires_in: Option<u64>,
}

#[derive(Serialize, ToSchema)]
pub struct TokenView {
    pub id: String,
    pub name: Slug,
    pub role: Role,
    #[serde(flatten)]
    pub owner: Owner,
    pub created_at: Timestamp,
    pub revoked_at: Option<Timestamp>,
    pub expires_at: Option<Timestamp>,
    /// Present if it stands for someone's sign-in through the identity provider.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub person: Option<String>,
    /// The id of the token that made it.
    pub minted_by: Option<String>,
    /// Shown once, when the token is made.
    #[serde(
        skip_serializing_if = "Option::is_none",
        serialize_with = "Secret::reveal_some"
    )]
    pub token: Option<Secret>,
}

impl From<Row<Token>> for TokenView {
    fn from(row: Row<Token>) -> Self {
        Self {
            id: row.id,
            name: row.body.name,
            role: row.body.role,
            owner: row.owner,
            created_at: row.created_at,
            revoked_at: row.body.revoked_at,
            expires_at: row.body.expires_at,
            person: row.body.person,
            minted_by: row.voucher.and_then(|voucher| voucher.token_id),
            token: None,
        }
    }
}

#[derive(Default, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Revoking {
    /// The caller takes over the tokens that this one made. Otherwise they are revoked with it.
    #[serde(default)]
    keep_minted: bool,
}

pub async fn create(control: &Control, principal: &Principal, new: NewToken) -> Result<TokenView> {
    let mut db = write_as(control, principal).await?;
    let owner = owner_for(
        &mut db,
        principal,
        new.role,
        new.scope,
        new.scope_id.as_ref(),
    )
    .await?;
    principal.may_change(&owner)?;
    let token = Token {
        expires_at: future_expiry(new.expires_at, new.expires_in)?,
        ..Token::new(new.name, new.role)
    };
    mint(db, principal, owner, token).await
}

/// The scope of an admin with `role`.
pub async fn owner_for(
    db: &mut Reader,
    principal: &Principal,
    role: Role,
    scope: Option<Scope>,
    scope_id: Option<&Slug>,
) -> Result<Owner> {
    match (role, scope) {
        (Role::Root, None)
        | (Role::OrgAdmin, Some(Scope::Org))
        | (Role::WorkspaceAdmin, Some(Scope::Workspace))
        | (Role::ReadOnly, _) => {}
        (Role::Sidecar, _) => {
            return Err(Refusal::invalid(
                "role",
                "make a sidecar's token at /v1/agents/{id}/tokens",
            ));
        }
        _ => {
            return Err(Refusal::invalid(
                "scope",
                "`root` takes none, `org_admin` an org, `workspace_admin` a workspace",
            ));
        }
    }
    match (scope, scope_id) {
        (Some(scope), Some(id)) => db.scope(principal, scope, id).await,
        (None, None) => Ok(Owner::ROOT),
        _ => Err(Refusal::invalid(
            "scope_id",
            "give it together with `scope`",
        )),
    }
}

/// A sidecar's token fetches the org's secrets, so a workspace admin cannot make one.
pub async fn create_for_sidecar(
    control: &Control,
    principal: &Principal,
    agent: &Slug,
    new: NewSidecarToken,
) -> Result<TokenView> {
    let mut db = write_as(control, principal).await?;
    let owner = db.agent(principal, agent).await?;
    principal.may_change(&owner.org())?;
    let token = Token {
        expires_at: future_expiry(new.expires_at, new.expires_in)?,
        ..Token::new(new.name, Role::Sidecar)
    };
    mint(db, principal, owner, token).await
}

pub async fn list(
    control: &Control,
    principal: &Principal,
    within: Owner,
    paging: &Paging,
) -> Result<Page<TokenView>> {
    let within = principal.narrow(within)?;
    let mut db = control.store.read().await?;
    let page = db.page::<Token>(Filter::Within(&within), paging).await?;
    Ok(page.map(TokenView::from))
}

/// Revokes a token and, recursively, the tokens that it minted. Otherwise a thief could keep access
/// through a token of their own.
///
/// Tokens minted by the admin token are kept, since it represents the operator, who remains.
pub async fn revoke(
    control: &Control,
    principal: &Principal,
    id: &str,
    how: &Revoking,
) -> Result<()> {
    let mut db = write_as(control, principal).await?;
    let mut token: Row<Token> = db.changeable(principal, id).await?;
    let mut minted = if token.body.bootstrap {
        Vec::new()
    } else {
        descendants(&mut db, &token).await?
    };
    if how.keep_minted {
        let is_callers = |row: &Row<Token>| principal.token_id.as_ref() == Some(&row.id);
        if minted.iter().chain([&token]).any(is_callers) {
            return Err(Code::Forbidden.because(
                "`keep_minted` takes a caller that does not itself come from this token.",
            ));
        }
        require_lasting(&mut db, principal, "take over other tokens").await?;
        minted.retain(|child| minter(child) == Some(id));
    }
    for mut child in minted {
        if how.keep_minted {
            child.voucher = Some(principal.voucher());
        } else {
            child.body.revoked_at.get_or_insert_with(Timestamp::now);
        }
        db.put(&child).await?;
    }
    token.body.revoked_at.get_or_insert_with(Timestamp::now);
    db.put(&token).await?;
    db.commit(
        &principal.name,
        "token.revoked",
        token.body.person.as_deref().unwrap_or(&token.body.name),
        &token.owner,
    )
    .await?;
    Ok(())
}

/// For an act whose effect would outlive an expiring token.
pub async fn require_lasting(db: &mut Reader, principal: &Principal, act: &str) -> Result<()> {
    match end_of_authority(db, principal).await? {
        None => Ok(()),
        Some(_) => Err(Code::Forbidden.because(format!(
            "A token that expires cannot {act}. Use one with no expiry."
        ))),
    }
}

/// A person's sign-in is short, but their authority does not end with it.
async fn end_of_authority(db: &mut Reader, principal: &Principal) -> Result<Option<Timestamp>> {
    let token = db.live_token_of(principal).await?.body;
    Ok(token.expires_at.filter(|_| token.person.is_none()))
}

async fn mint(
    mut db: Transaction<'_>,
    principal: &Principal,
    owner: Owner,
    mut token: Token,
) -> Result<TokenView> {
    // Otherwise a token could outlive its expiry through one that it made.
    let limit = end_of_authority(&mut db, principal).await?;
    token.expires_at = token.expires_at.into_iter().chain(limit).min();
    let value = new_token_value();
    let id = token_id(&value);
    let mut row = Row::with_id(id, owner, token);
    row.voucher = Some(principal.voucher());
    db.put(&row).await?;
    db.commit(&principal.name, "token.created", &row.body.name, &row.owner)
        .await?;
    Ok(TokenView {
        token: Some(value),
        ..row.into()
    })
}

fn future_expiry(at: Option<Timestamp>, in_seconds: Option<u64>) -> Result<Option<Timestamp>> {
    let expires_at = expiry(at, in_seconds)?;
    if at.is_some_and(Timestamp::has_passed) {
        return Err(Refusal::invalid("expires_at", "give a time in the future"));
    }
    if in_seconds == Some(0) {
        return Err(Refusal::invalid(
            "expires_in",
            "give a number of seconds above zero",
        ));
    }
    Ok(expires_at)
}

pub fn new_token_value() -> Secret {
    Secret::new(format!("credlane_{}", crypto::random_token()))
}

/// Returns the tokens that `token` minted, directly or not. A token can mint only within its own
/// scope, so only that scope is searched.
async fn descendants(
    db: &mut Transaction<'_>,
    token: &Row<Token>,
) -> anyhow::Result<Vec<Row<Token>>> {
    let mut found: Vec<Row<Token>> = Vec::new();
    let mut seen = HashSet::from([token.id.clone()]);
    let mut minters = vec![token.id.clone()];
    while !minters.is_empty() {
        let ids = Vec::from_iter(minters.iter().map(String::as_str));
        let minted = db
            .look_up(&Lookup::TOKEN_BY_MINTER, &Owner::ROOT, &ids)
            .await?;
        let mut minted = minted.of::<Token>()?;
        minted.retain(|child| token.owner.contains(&child.owner) && seen.insert(child.id.clone()));
        minters = minted.iter().map(|child| child.id.clone()).collect();
        found.extend(minted);
    }
    Ok(found)
}

fn minter(token: &Row<Token>) -> Option<&str> {
    token.voucher.as_ref()?.token_id.as_deref()
}
