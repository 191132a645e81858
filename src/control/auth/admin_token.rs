//! The first root token, from `admin.token` or the environment. A new one revokes the old.

use super::access::token_id;
use crate::clock::Timestamp;
use crate::control::records::Token;
use crate::control::state::Control;
use crate::control::store::{Filter, Owner, Role, Row, Voucher};
use crate::secret::Secret;

pub struct AdminToken {
    pub value: Secret,
    /// Whether it came from the environment, which is how replicas share one token.
    pub is_supplied: bool,
    /// False when the control plane runs only for the duration of one CLI command.
    pub is_lasting: bool,
    /// The id of the token that `admin.token` holds now.
    pub in_file: Option<String>,
    /// The id of the token that `admin.token` held at the last start.
    pub formerly_in_file: Option<String>,
}

/// Makes `admin` a root token, unless it was revoked, and revokes the tokens that it replaces.
pub async fn adopt_admin_token(control: &Control, admin: &AdminToken) -> anyhow::Result<()> {
    let id = token_id(&admin.value);
    let mut db = control.store.write().await?;
    db.voucher = Voucher::OPERATOR;
    let known = db.get::<Token>(&id).await?;
    if known
        .as_ref()
        .is_some_and(|token| token.body.revoked_at.is_some())
    {
        tracing::warn!(
            "the admin token is revoked; delete admin.token and restart to get a new one"
        );
        return Ok(());
    }
    let is_new = known.as_ref().is_none_or(|token| token.body.is_provisional);
    // Replicas may each generate their own admin.token, and must not revoke one another's.
    let replaces_all =
        admin.is_lasting && (!control.store.is_shared() || (admin.is_supplied && is_new));

    let mut has_revoked = false;
    for mut other in db.all::<Token>(Filter::At(&Owner::ROOT)).await? {
        let is_in_file = admin.in_file.as_ref() == Some(&other.id);
        let was_in_file = admin.formerly_in_file.as_ref() == Some(&other.id);
        let is_replaced = if is_in_file {
            replaces_all && is_new
        } else {
            replaces_all || was_in_file
        };
        let is_live_admin = other.body.bootstrap && other.body.revoked_at.is_none();
        if is_replaced && other.id != id && is_live_admin {
            other.body.revoked_at = Some(Timestamp::now());
            db.put(&other).await?;
            has_revoked = true;
        }
    }
    match known {
        None => {
            let body = Token {
                bootstrap: true,
                is_provisional: !admin.is_lasting,
                ..Token::new("admin".parse()?, Role::Root)
            };
            db.put(&Row::with_id(id, Owner::ROOT, body)).await?;
            return db
                .commit("operator", "token.created", "admin", &Owner::ROOT)
                .await;
        }
        Some(mut token) if is_new && admin.is_lasting => {
            token.body.is_provisional = false;
            db.put(&token).await?;
        }
        Some(_) if !has_revoked => return Ok(()),
        Some(_) => {}
    }
    if has_revoked {
        return db
            .commit("operator", "token.revoked", "admin", &Owner::ROOT)
            .await;
    }
    db.commit_unlogged().await
}
