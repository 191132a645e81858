//! Control-plane tokens, and what each may do.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::store::{End, Filter, Kind, Page, Paging, Reading, Row, Writing};
use super::{Control, Outcome, Owner, Problem, Role, Voucher};
use crate::clock::Moment;
use crate::crypto;
use crate::policy::{Scope, Secret, Slug};

/// Stored under its value's fingerprint; the value itself is kept nowhere.
#[derive(Serialize, Deserialize)]
pub struct Token {
    name: Slug,
    role: Role,
    pub revoked_at: Option<Moment>,
    /// Whether this is, or was, the token in `admin.token`.
    bootstrap: bool,
}

impl Kind for Token {
    const KIND: &'static str = "token";

    fn end(&self, _: Moment) -> End {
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
pub struct Actor {
    pub name: String,
    pub role: Role,
    pub owner: Owner,
    /// None for a sidecar that signed in with an SVID.
    pub token_id: Option<String>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewToken {
    pub name: Slug,
    pub role: Role,
    /// With `scope_id`, for every role but `root`. A `read_only` token with none reads everything.
    pub scope: Option<Scope>,
    pub scope_id: Option<Slug>,
}

#[derive(Serialize, ToSchema)]
pub struct TokenView {
    pub id: String,
    pub name: Slug,
    pub role: Role,
    #[serde(flatten)]
    pub owner: Owner,
    pub created_at: Moment,
    pub revoked_at: Option<Moment>,
    /// Shown once, when the token is made.
    #[serde(skip_serializing_if = "Option::is_none", serialize_with = "Secret::reveal_some")]
    pub token: Option<Secret>,
}

impl From<Row<Token>> for TokenView {
    fn from(Row { id, owner, created_at, body, .. }: Row<Token>) -> Self {
        Self {
            id,
            name: body.name,
            role: body.role,
            owner,
            created_at,
            revoked_at: body.revoked_at,
            token: None,
        }
    }
}

impl Row<Token> {
    pub fn actor(&self) -> Actor {
        Actor {
            name: format!("{} ({})", self.body.name, &self.id[..8.min(self.id.len())]),
            role: self.body.role,
            owner: self.owner.clone(),
            token_id: Some(self.id.clone()),
        }
    }
}

impl Actor {
    pub fn voucher(&self) -> Voucher {
        Voucher { role: Some(self.role), token_id: self.token_id.clone() }
    }
    pub fn can_read(&self, owner: &Owner) -> bool {
        self.role != Role::Sidecar && self.owner.contains(owner)
    }

    pub fn can_change(&self, owner: &Owner) -> bool {
        self.role != Role::ReadOnly && self.can_read(owner)
    }

    pub fn may_read(&self, owner: &Owner) -> Outcome<()> {
        self.require(self.can_read(owner), "read")
    }

    pub fn may_change(&self, owner: &Owner) -> Outcome<()> {
        self.require(self.can_change(owner), "change")
    }

    /// What a list of everything within `asked` comes to for this caller.
    pub fn narrow(&self, asked: Owner) -> Outcome<Owner> {
        let within = if asked.contains(&self.owner) { self.owner.clone() } else { asked };
        self.may_read(&within).map(|()| within)
    }

    fn require(&self, allowed: bool, verb: &str) -> Outcome<()> {
        if allowed {
            return Ok(());
        }
        Err(Problem::forbidden(format!(
            "A {} token of {} may not {verb} this. Use one with a wider scope.",
            self.role, self.owner
        )))
    }
}

impl Reading {
    async fn live_token(&mut self, id: &str) -> Outcome<Row<Token>> {
        let token = self.get::<Token>(id).await?.filter(|row| row.body.revoked_at.is_none());
        token.ok_or_else(|| {
            Problem::unauthorized(
                "This token is unknown or revoked. The first one is in admin.token in the state folder.",
            )
        })
    }
    /// The record `id`, if `actor` may read it.
    pub async fn visible<T: Kind>(&mut self, actor: &Actor, id: &str) -> Outcome<Row<T>> {
        // A sidecar is not even told which ids exist.
        actor.may_read(&actor.owner)?;
        let row: Row<T> = self.get(id).await?.ok_or_else(|| Problem::not_found(T::KIND, id))?;
        actor.may_read(&row.owner).map(|()| row)
    }

    /// The record `id`, if `actor` may change it.
    pub async fn changeable<T: Kind>(&mut self, actor: &Actor, id: &str) -> Outcome<Row<T>> {
        let row: Row<T> = self.visible(actor, id).await?;
        actor.may_change(&row.owner).map(|()| row)
    }
}

impl Control {
    pub async fn authenticate(&self, token: &Secret) -> Outcome<Actor> {
        self.actor_with_token(&crypto::fingerprint(token.expose())).await
    }

    pub(super) async fn actor_with_token(&self, id: &str) -> Outcome<Actor> {
        Ok(self.store.read().await?.live_token(id).await?.actor())
    }

    /// A transaction whose new records `actor` vouches for.
    ///
    /// A caller can hold a request open while its token is revoked, so that is checked again here.
    pub(super) async fn write_as(&self, actor: &Actor) -> Outcome<Writing<'_>> {
        let mut db = self.store.write().await?;
        db.live_token(actor.token_id.as_deref().unwrap_or_default()).await?;
        db.voucher = actor.voucher();
        Ok(db)
    }

    /// Makes `token` a root token, unless it was revoked. With `supersede`, earlier ones end.
    pub async fn adopt_admin_token(&self, token: &Secret, supersede: bool) -> anyhow::Result<()> {
        let id = crypto::fingerprint(token.expose());
        let mut db = self.store.write().await?;
        if let Some(known) = db.get::<Token>(&id).await? {
            if known.body.revoked_at.is_some() {
                tracing::warn!("the admin token is revoked; delete admin.token and restart to get a new one");
            }
            return Ok(());
        }
        for mut earlier in db.all::<Token>(Filter::At(&Owner::ROOT)).await? {
            if supersede && earlier.body.bootstrap {
                earlier.body.revoked_at.get_or_insert_with(Moment::now);
                db.put(&earlier).await?;
            }
        }
        let body = Token { name: "admin".parse()?, role: Role::Root, revoked_at: None, bootstrap: true };
        db.put(&Row::with_id(id, Owner::ROOT, body)).await?;
        db.commit("operator", "token.created", "admin", &Owner::ROOT).await
    }

    pub async fn create_token(&self, actor: &Actor, new: NewToken) -> Outcome<TokenView> {
        match (new.role, new.scope) {
            (Role::Root, None)
            | (Role::OrgAdmin, Some(Scope::Org))
            | (Role::WorkspaceAdmin, Some(Scope::Workspace))
            | (Role::ReadOnly, _) => {}
            (Role::Sidecar, _) => {
                return Err(Problem::invalid("role", "make a sidecar's token at /v1/agents/{id}/tokens"));
            }
            _ => {
                return Err(Problem::invalid(
                    "scope",
                    "`root` takes none, `org_admin` an org, `workspace_admin` a workspace",
                ));
            }
        }
        let mut db = self.write_as(actor).await?;
        let owner = match (new.scope, new.scope_id) {
            (Some(scope), Some(id)) => db.scope(actor, scope, &id).await?,
            (None, None) => Owner::ROOT,
            _ => return Err(Problem::invalid("scope_id", "give it together with `scope`")),
        };
        actor.may_change(&owner)?;
        mint(db, actor, owner, new.name, new.role).await
    }

    /// A sidecar's token fetches the org's secrets, so a workspace admin cannot make one.
    pub async fn create_sidecar_token(&self, actor: &Actor, agent: &Slug, name: Slug) -> Outcome<TokenView> {
        let mut db = self.write_as(actor).await?;
        let owner = db.agent(actor, agent).await?;
        actor.may_change(&owner.org())?;
        mint(db, actor, owner, name, Role::Sidecar).await
    }

    pub async fn tokens(&self, actor: &Actor, paging: &Paging) -> Outcome<Page<TokenView>> {
        let within = actor.narrow(Owner::ROOT)?;
        Ok(self
            .store
            .read()
            .await?
            .page::<Token>(Filter::Within(&within), paging)
            .await?
            .map(TokenView::from))
    }

    pub async fn revoke_token(&self, actor: &Actor, id: &str) -> Outcome<()> {
        let mut db = self.write_as(actor).await?;
        let mut row: Row<Token> = db.changeable(actor, id).await?;
        row.body.revoked_at.get_or_insert_with(Moment::now);
        db.put(&row).await?;
        Ok(db.commit(&actor.name, "token.revoked", &row.body.name, &row.owner).await?)
    }
}

pub fn new_token_value() -> Secret {
    Secret::new(format!("credlane_{}", crypto::random_token()))
}

async fn mint(
    mut db: Writing<'_>,
    actor: &Actor,
    owner: Owner,
    name: Slug,
    role: Role,
) -> Outcome<TokenView> {
    let value = new_token_value();
    let row = Row::with_id(
        crypto::fingerprint(value.expose()),
        owner,
        Token { name, role, revoked_at: None, bootstrap: false },
    );
    db.put(&row).await?;
    db.commit(&actor.name, "token.created", &row.body.name, &row.owner).await?;
    Ok(TokenView { token: Some(value), ..row.into() })
}
