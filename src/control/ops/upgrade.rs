//! Upgrades records from store format 1, giving each a voucher and an end.
//!
//! Nothing that still works ends early, and even records that have ended are kept for 30 days.

use super::delegation::user_connections;
use super::tool_policies::remember_urls;
use crate::control::records::{
    ApprovalRequest, Flow, Grant, InstalledTool, RefreshLease, RegisteredClient, Session,
    SigningKey, StoredCredential, Token, ToolPolicy, TrustedIssuer,
};
use crate::control::store::{
    Change, Filter, Kind, Owner, Reader, Role, Row, Store, Transaction, Voucher,
};
use crate::crypto;

pub async fn from_format_1(store: &Store) -> anyhow::Result<()> {
    if !store.read().await?.has_format_1().await? {
        return Ok(());
    }
    let mut db = store.write().await?;
    let installs = db.in_format_1::<InstalledTool>().await?;
    let policies = db.in_format_1::<ToolPolicy>().await?;
    let changes_feeds = !installs.is_empty() || !policies.is_empty();
    for mut install in installs {
        install.voucher = Some(installer(&mut db, &install).await?);
        pin_client(&mut db, &mut install).await?;
        db.put(&install).await?;
    }
    for mut policy in policies {
        remember_urls(&mut db, &mut policy).await?;
        policy.voucher = Some(Voucher::OPERATOR);
        db.put(&policy).await?;
    }
    // A client's handle now includes its id. Skip a client that does not decrypt, since it cannot
    // be rewritten.
    for mut client in db.in_format_1::<RegisteredClient>().await? {
        client.voucher = Some(Voucher::OPERATOR);
        if client.reveal::<serde::de::IgnoredAny>().is_ok() {
            db.replace(&client).await?;
        }
    }
    upgrade_delegations(&mut db).await?;

    keep::<Flow>(&mut db).await?;
    keep::<Grant>(&mut db).await?;
    keep::<RefreshLease>(&mut db).await?;

    keep::<ApprovalRequest>(&mut db).await?;
    keep::<Session>(&mut db).await?;
    keep::<SigningKey>(&mut db).await?;
    keep::<Token>(&mut db).await?;
    db.keep_the_rest().await?;
    if changes_feeds {
        return db
            .commit("credlane", "store.upgraded", "format 2", &Owner::ROOT)
            .await;
    }
    db.commit_unlogged().await
}

/// Ties an install of format 1 to the one client that its agent then had at its issuer.
async fn pin_client(db: &mut Reader, install: &mut Row<InstalledTool>) -> anyhow::Result<()> {
    let clients = db
        .all::<RegisteredClient>(Filter::At(&install.owner))
        .await?;
    let client = clients
        .into_iter()
        .find(|client| install.body.calls_as(&client.body));
    if let Some((own, client)) = install.body.own_client.as_mut().zip(client) {
        own.client_id = Some(client.body.client.client_id);
    }
    Ok(())
}

/// Deletes the grants of removed issuers, and upgrades user connections. Format 1 kept such grants,
/// and they came back if the issuer was trusted again.
async fn upgrade_delegations(db: &mut Transaction<'_>) -> anyhow::Result<()> {
    for grant in db.in_format_1::<Grant>().await? {
        let issuer = crypto::fingerprint(&grant.body.terms.user.issuer);
        let trusted = db
            .find::<TrustedIssuer>(&grant.owner.org(), &issuer)
            .await?;
        if trusted.is_none() {
            db.delete(&grant).await?;
        }
    }
    user_connections::upgrade(db).await
}

async fn keep<T: Kind>(db: &mut Transaction<'_>) -> anyhow::Result<()> {
    for row in db.in_format_1::<T>().await? {
        db.keep(&row).await?;
    }
    Ok(())
}

/// Works out who vouches for an install from the change log, which format 1 never pruned.
///
/// The org vouches for it if an org admin ever installed or connected it, or if the log cannot
/// tell.
async fn installer(
    db: &mut Transaction<'_>,
    install: &Row<InstalledTool>,
) -> anyhow::Result<Voucher> {
    let tool = &install.body.tool;
    let mut changes = db.changes_since(&install.owner, install.created_at).await?;
    let mut credentials = db
        .all::<StoredCredential>(Filter::At(&install.owner))
        .await?;
    credentials.retain(|own| own.body.service == tool.service);
    let is_about_it = |change: &Change| match &*change.action {
        "tool.installed" => change.object == *tool.id,
        "credential.connected" => {
            change.object == *tool.service
                || credentials
                    .iter()
                    .any(|own| change.object == *own.body.name)
        }
        _ => false,
    };
    if changes.iter().any(is_about_it) {
        changes.retain(is_about_it);
    } else {
        // The credential had another name and has been deleted, so consider every connect.
        changes.retain(|change| change.action == "credential.connected");
    }
    // A change names its actor as `name (start of the token's id)`.
    let workspace = install.owner.parent();
    let of_workspace = db.all::<Token>(Filter::At(&workspace)).await?;
    let is_of_workspace = |principal: &str| {
        of_workspace
            .iter()
            .any(|token| token.principal().name == principal)
    };
    if !changes.is_empty() && changes.iter().all(|change| is_of_workspace(&change.actor)) {
        return Ok(Voucher {
            role: Some(Role::WorkspaceAdmin),
            token_id: None,
        });
    }
    Ok(Voucher::OPERATOR)
}
