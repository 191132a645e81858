//! Grants: which user lets which agent act at which service.

use std::collections::BTreeSet;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::json;
use utoipa::ToSchema;

use super::user_connections::follow_grants;
use crate::clock::Timestamp;
use crate::control::auth::access::{ScopeRef, write_as};
use crate::control::auth::principal::Principal;
use crate::control::records::{
    ApprovalRequest, Grant, Revocation, ScopeRecords, Terms, ThirdParty, TrustedIssuer, User,
};
use crate::control::state::Control;
use crate::control::store::{Filter, Kind, Lookup, Owner, Page, Paging, Row, Transaction};
use crate::control::validate::{check_text, checked_scopes};
use crate::crypto;
use crate::refusal::{Refusal, Result};
use crate::text::{Slug, keywords};

const DEFAULT_LIFE: Duration = Duration::from_secs(30 * 24 * 60 * 60);

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewGrant {
    pub issuer: String,
    pub subject: String,
    /// A third party's name, a host, or a rule's `audience`.
    pub service: String,
    #[serde(default)]
    pub scopes: Vec<String>,
    /// Thirty days from now by default.
    pub expires_at: Option<Timestamp>,
}

keywords! {
    pub enum GrantStatus { Active, Expired }
}

#[derive(Serialize, ToSchema)]
pub struct GrantView {
    pub id: String,
    pub agent_id: Option<Slug>,
    #[serde(flatten)]
    pub terms: Terms,
    pub status: GrantStatus,
    pub created_at: Timestamp,
    pub expires_at: Timestamp,
}

impl From<Row<Grant>> for GrantView {
    fn from(row: Row<Grant>) -> Self {
        let Grant { terms, expires_at } = row.body;
        let status = if expires_at.has_passed() {
            GrantStatus::Expired
        } else {
            GrantStatus::Active
        };
        Self {
            id: row.id,
            agent_id: row.owner.agent_id,
            terms,
            status,
            created_at: row.created_at,
            expires_at,
        }
    }
}

/// Creates a grant without asking the user, which only an org admin may do.
pub async fn create(
    control: &Control,
    principal: &Principal,
    agent: &Slug,
    new: NewGrant,
) -> Result<GrantView> {
    let mut db = write_as(control, principal).await?;
    let owner = db.agent(principal, agent).await?;
    principal.may_change(&owner.org())?;
    let trusted = db.all::<TrustedIssuer>(Filter::At(&owner.org())).await?;
    if trusted.iter().all(|row| row.body.issuer != new.issuer) {
        return Err(Refusal::invalid(
            "issuer",
            "the org does not trust this issuer; add it at /v1/trusted-issuers first",
        ));
    }
    check_text("subject", &new.subject)?;
    check_text("service", &new.service)?;
    let expires_at = new.expires_at.unwrap_or(Timestamp::now() + DEFAULT_LIFE);
    if expires_at.has_passed() {
        return Err(Refusal::invalid("expires_at", "give a time in the future"));
    }
    let terms = Terms {
        user: User {
            issuer: new.issuer,
            subject: new.subject,
        },
        service: new.service,
        scopes: checked_scopes(new.scopes)?,
    };
    let row = Row::new(owner, Grant { terms, expires_at });
    put_grant(&mut db, &row).await?;
    db.commit(
        &principal.name,
        "delegation.granted",
        &row.body.terms.label(),
        &row.owner,
    )
    .await?;
    Ok(row.into())
}

pub async fn list(
    control: &Control,
    principal: &Principal,
    within: &ScopeRef,
    paging: &Paging,
) -> Result<Page<GrantView>> {
    let mut db = control.store.read().await?;
    let owner = db.owner(principal, within).await?;
    let page = db.page::<Grant>(Filter::Within(&owner), paging).await?;
    Ok(page.map(GrantView::from))
}

/// Revokes a grant. If it was the user's last for a third party, their token there is deleted too.
pub async fn revoke(
    control: &Control,
    principal: &Principal,
    agent: &Slug,
    id: &str,
) -> Result<()> {
    let mut db = write_as(control, principal).await?;
    let owner = db.agent(principal, agent).await?;
    principal.may_change(&owner)?;
    let row = db
        .get::<Grant>(id)
        .await?
        .filter(|row| row.owner == owner)
        .ok_or_else(|| Refusal::not_found(Grant::KIND, id))?;
    db.delete(&row).await?;
    follow_grants(&mut db, &owner.org(), &[&row.body.terms.user]).await?;
    for earlier in db.all::<Revocation>(Filter::At(&owner)).await? {
        db.delete(&earlier).await?;
    }
    db.put(&Row::new(owner.clone(), Revocation {})).await?;
    let label = row.body.terms.label();
    db.commit(&principal.name, "delegation.revoked", &label, &owner)
        .await?;
    Ok(())
}

/// Stores a grant, and deletes the pending requests and earlier grants that it fully covers.
pub async fn put_grant(db: &mut Transaction<'_>, row: &Row<Grant>) -> anyhow::Result<()> {
    let terms = &row.body.terms;
    let subject = [&*terms.user.subject];
    let of_user = db
        .look_up(&Lookup::AGENTS_GRANT_BY_USER, &row.owner, &subject)
        .await?;
    for earlier in of_user.of::<Grant>()? {
        if terms.covers(&earlier.body.terms) && earlier.body.expires_at <= row.body.expires_at {
            db.delete(&earlier).await?;
        }
    }
    for request in db.all::<ApprovalRequest>(Filter::At(&row.owner)).await? {
        if terms.covers(&request.body.terms) {
            db.delete(&request).await?;
        }
    }
    db.put(row).await?;
    follow_grants(db, &row.owner.org(), &[&terms.user]).await
}

/// Deletes the org's grants and requests whose terms match, and the users' tokens that depend on
/// them.
pub async fn end_all(
    db: &mut Transaction<'_>,
    org: &Owner,
    ends: impl Fn(&Terms) -> bool,
) -> anyhow::Result<()> {
    let mut ended = db.all::<Grant>(Filter::Within(org)).await?;
    ended.retain(|grant| ends(&grant.body.terms));
    for grant in &ended {
        db.delete(grant).await?;
    }
    for request in db.all::<ApprovalRequest>(Filter::Within(org)).await? {
        if ends(&request.body.terms) {
            db.delete(&request).await?;
        }
    }
    follow_grants(db, org, &users_of(&ended)).await
}

pub fn users_of(grants: &[Row<Grant>]) -> Vec<&User> {
    grants.iter().map(|row| &row.body.terms.user).collect()
}

/// A hash that changes whenever a token from the token service may have become invalid.
pub fn stamp(records: &ScopeRecords) -> anyhow::Result<String> {
    let rows = &records.rows;
    let grants: Vec<_> = rows
        .of::<Grant>()?
        .into_iter()
        .map(|row| (row.has_ended(), row.id))
        .collect();
    let settings = [
        rows.ids::<Revocation>(),
        rows.ids::<TrustedIssuer>(),
        rows.ids::<ThirdParty>(),
    ];
    Ok(crypto::fingerprint(json!([grants, settings]).to_string()))
}

/// Everything that the agent's live grants allow, for users whose issuer is still trusted.
pub fn permissions(records: &ScopeRecords) -> anyhow::Result<BTreeSet<String>> {
    let trusted = records.rows.of::<TrustedIssuer>()?;
    let is_trusted = |terms: &Terms| {
        trusted
            .iter()
            .any(|row| row.body.issuer == terms.user.issuer)
    };
    let grants = live_grants(records)?.filter(|grant| is_trusted(&grant.terms));
    Ok(grants
        .flat_map(|grant| grant.terms.permissions().collect::<Vec<_>>())
        .collect())
}

/// When the next grant expires, which shrinks the agent's permissions without any write.
pub fn next_expiry(records: &ScopeRecords) -> anyhow::Result<Option<Timestamp>> {
    Ok(live_grants(records)?.map(|grant| grant.expires_at).min())
}

pub fn live_grants(records: &ScopeRecords) -> anyhow::Result<impl Iterator<Item = Grant> + use<>> {
    let grants = records.rows.of::<Grant>()?;
    let live = grants.into_iter().filter(|row| !row.has_ended());
    Ok(live.map(|row| row.body))
}
