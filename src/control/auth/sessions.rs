//! Browser sessions. A session acts as a token: it has that token's scope and ends with it.

use std::time::Duration;

use serde::Serialize;

use super::access::write_as;
use super::principal::Principal;
use crate::clock::Timestamp;
use crate::control::records::{Session, Token};
use crate::control::state::Control;
use crate::control::store::{Owner, Row};
use crate::crypto;
use crate::refusal::Result;
use crate::secret::Secret;

pub const SESSION_LIFE: Duration = Duration::from_secs(8 * 60 * 60);
const LINK_LIFE: Duration = Duration::from_secs(5 * 60);

#[derive(Serialize, utoipa::ToSchema)]
pub struct SignInLink {
    pub url: String,
    pub expires_at: Timestamp,
}

pub async fn create_link(control: &Control, principal: &Principal) -> Result<SignInLink> {
    let (code, expires_at) = open(control, principal, true).await?;
    Ok(SignInLink {
        url: format!("{}?code={}", control.site.url("/ui/sign-in"), code.expose()),
        expires_at,
    })
}

pub async fn open(
    control: &Control,
    principal: &Principal,
    is_link: bool,
) -> Result<(Secret, Timestamp)> {
    principal.may_read(&principal.owner)?;
    let secret = crypto::random_token();
    let mut db = write_as(control, principal).await?;
    let token = db.live_token_of(principal).await?;
    let usual_end = Timestamp::now() + if is_link { LINK_LIFE } else { SESSION_LIFE };
    let expires_at = usual_end.min(token.body.expires_at.unwrap_or(usual_end));
    let session = Session {
        token_id: token.id,
        is_link,
        expires_at,
    };
    let row = Row::with_id(crypto::fingerprint(&secret), Owner::ROOT, session);
    db.put(&row).await?;
    db.commit_unlogged().await?;
    Ok((Secret::new(secret), expires_at))
}

/// Returns the principal behind `cookie`, or None if the session or its token has ended.
pub async fn principal(control: &Control, cookie: &Secret) -> anyhow::Result<Option<Principal>> {
    let id = crypto::fingerprint(cookie.expose());
    let mut db = control.store.read().await?;
    let session = db.get::<Session>(&id).await?;
    let Some(session) = session.filter(|row| !row.body.is_link) else {
        return Ok(None);
    };
    let token = db.find_live_token(&session.body.token_id).await?;
    Ok(token.map(|token| token.principal()))
}

pub async fn close(control: &Control, secret: &Secret) -> anyhow::Result<Option<Session>> {
    let id = crypto::fingerprint(secret.expose());
    // Anyone can call this, so reject an unknown code before taking the write lock.
    let found = control
        .store
        .read()
        .await?
        .get_even_ended::<Session>(&id)
        .await?;
    if found.is_none() {
        return Ok(None);
    }
    let mut db = control.store.write().await?;
    let Some(row) = db.get_even_ended::<Session>(&id).await? else {
        return Ok(None);
    };
    db.delete(&row).await?;
    // A person's token has no other session, so it ends too.
    let token = db.get::<Token>(&row.body.token_id).await?;
    if let Some(mut token) = token
        && token.body.sign_out()
    {
        db.put(&token).await?;
    }
    db.commit_unlogged().await?;
    Ok((!row.has_ended()).then_some(row.body))
}
