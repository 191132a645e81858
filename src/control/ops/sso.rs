//! Sets up the identity provider through which admins sign in.

mod profile;
pub mod sign_in;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::clock::Timestamp;
use crate::control::auth::access::write_as;
use crate::control::auth::principal::Principal;
use crate::control::auth::tokens;
use crate::control::records::{Mapping, OauthClient, SSO_CALLBACK, Sso, Standing, Token};
use crate::control::state::Control;
use crate::control::store::{Filter, Kind, Owner, Reader, Role, Row, Transaction};
use crate::control::validate::{check_text, checked_scopes, issuer_url, one_line, secret_auth};
use crate::oauth::{self, Failure, Server};
use crate::policy::Scope;
use crate::provider::ClientAuth;
use crate::refusal::{Code, Refusal, Result};
use crate::secret::Secret;
use crate::text::Slug;

const MAX_MAPPINGS: usize = 1000;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewSso {
    pub issuer: String,
    pub client_id: String,
    /// If left out, the present one is kept, provided that the issuer and the client are the same.
    pub client_secret: Option<Secret>,
    pub client_auth: Option<ClientAuth>,
    /// Beside `openid`. By default `profile`, `email`, and the claim's name if the issuer lists it.
    pub scopes: Option<Vec<String>>,
    /// `groups` by default. A nested one is written as in `realm_access.roles`.
    pub claim: Option<String>,
    pub mappings: Vec<RoleMapping>,
}

/// Whoever has `value` in the claim gets the role.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct RoleMapping {
    pub value: String,
    pub role: Role,
    /// With `scope_id`, as for a token.
    pub scope: Option<Scope>,
    pub scope_id: Option<Slug>,
}

#[derive(Serialize, ToSchema)]
pub struct SsoView {
    pub issuer: String,
    pub client_id: String,
    pub client_auth: ClientAuth,
    pub scopes: Vec<String>,
    pub claim: String,
    pub mappings: Vec<RoleMapping>,
    /// To register at the issuer.
    pub redirect_uri: String,
    pub updated_at: Timestamp,
}

/// Replaces the settings. Everyone who signed in under the earlier ones is signed out.
pub async fn set(control: &Control, principal: &Principal, new: NewSso) -> Result<SsoView> {
    principal.may_change(&Owner::ROOT)?;
    let claim = new.claim.unwrap_or("groups".to_owned());
    check_text("claim", &claim)?;
    check_text("client_id", &new.client_id)?;
    if !(1..=MAX_MAPPINGS).contains(&new.mappings.len()) {
        return Err(Refusal::invalid(
            "mappings",
            "give from 1 to 1000, or nobody could sign in",
        ));
    }
    let url = issuer_url(&new.issuer)?;
    let fetcher = control.fetcher(Some(&url))?;
    let server = Server::discover(&fetcher, &new.issuer).await?;
    let authorization_endpoint =
        server.endpoint(&server.authorization_endpoint, "authorization_endpoint")?;
    fetcher
        .permit(&authorization_endpoint)
        .map_err(Failure::from)?;
    let usual = ["profile", "email"]
        .into_iter()
        .chain(Some(&*claim).filter(|claim| server.has_scope(claim)));
    let scopes = new
        .scopes
        .map_or_else(|| Ok(oauth::scopes(usual)), checked_scopes)?;

    let mut db = write_as(control, principal).await?;
    tokens::require_lasting(&mut db, principal, "set up single sign-on").await?;
    let is_same = |row: &Row<Sso>| {
        row.body.issuer == server.issuer && row.body.client.client_id == new.client_id
    };
    let earlier = db.sso().await?.filter(is_same);
    let (secret, auth) = match (new.client_secret, earlier) {
        (Some(secret), _) => (Some(one_line("client_secret", &secret)?), new.client_auth),
        (None, Some(row)) if new.client_auth != Some(ClientAuth::None) => (
            row.reveal()?,
            new.client_auth.or(Some(row.body.client.client_auth)),
        ),
        (None, _) => (None, new.client_auth),
    };
    let auth = secret_auth("client_auth", auth, secret.is_some())?;
    let mut mappings = Vec::new();
    for RoleMapping {
        value,
        role,
        scope,
        scope_id,
    } in new.mappings
    {
        check_text("mappings", &value)?;
        let owner = tokens::owner_for(&mut db, principal, role, scope, scope_id.as_ref()).await?;
        mappings.push(Mapping {
            value,
            standing: Standing { role, owner },
        });
    }
    let sso = Sso {
        client: OauthClient::at_server(&server, Some(url), new.client_id, auth)?,
        authorization_endpoint,
        userinfo_endpoint: server.userinfo_endpoint,
        names_issuer: server
            .authorization_response_iss_parameter_supported
            .unwrap_or_default(),
        issuer: server.issuer,
        scopes: oauth::scopes(
            ["openid"]
                .into_iter()
                .chain(scopes.iter().map(String::as_str)),
        ),
        claim,
        mappings,
        updated_at: Timestamp::now(),
    };
    let row = Row::with_id(Sso::KIND, Owner::ROOT, sso)
        .with_secret(&secret.as_ref().map(Secret::expose))?;
    db.put(&row).await?;
    sign_everyone_out(&mut db).await?;
    db.commit(&principal.name, "sso.set", &row.body.issuer, &Owner::ROOT)
        .await?;
    Ok(view(control, row.body))
}

pub async fn show(control: &Control, principal: &Principal) -> Result<SsoView> {
    principal.may_read(&Owner::ROOT)?;
    let row = control.store.read().await?.sso().await?;
    Ok(view(control, row.ok_or_else(not_set_up)?.body))
}

pub async fn remove(control: &Control, principal: &Principal) -> Result<()> {
    principal.may_change(&Owner::ROOT)?;
    let mut db = write_as(control, principal).await?;
    let row = db.sso().await?.ok_or_else(not_set_up)?;
    db.delete(&row).await?;
    sign_everyone_out(&mut db).await?;
    Ok(db
        .commit(
            &principal.name,
            "sso.removed",
            &row.body.issuer,
            &Owner::ROOT,
        )
        .await?)
}

/// The tokens that they made go on working.
async fn sign_everyone_out(db: &mut Transaction<'_>) -> anyhow::Result<()> {
    for mut token in db.all::<Token>(Filter::Within(&Owner::ROOT)).await? {
        if token.body.sign_out() {
            db.put(&token).await?;
        }
    }
    Ok(())
}

fn view(control: &Control, sso: Sso) -> SsoView {
    let mappings = sso.mappings.into_iter().map(|Mapping { value, standing }| {
        let (scope, scope_id) = (standing.owner != Owner::ROOT)
            .then(|| standing.owner.scope())
            .unzip();
        RoleMapping {
            value,
            role: standing.role,
            scope,
            scope_id,
        }
    });
    SsoView {
        issuer: sso.issuer,
        client_id: sso.client.client_id,
        client_auth: sso.client.client_auth,
        scopes: sso.scopes,
        claim: sso.claim,
        mappings: mappings.collect(),
        redirect_uri: control.site.url(SSO_CALLBACK).into(),
        updated_at: sso.updated_at,
    }
}

fn not_set_up() -> Refusal {
    Code::NotFound.because("Single sign-on is not set up. The operator can run `credlane sso set`.")
}

impl Reader {
    pub async fn sso(&mut self) -> anyhow::Result<Option<Row<Sso>>> {
        self.get(Sso::KIND).await
    }
}
