//! What an org sets up for delegation: its users' issuers, and the third parties they connect.

use serde::{Deserialize, Serialize};
use url::Url;
use utoipa::ToSchema;

use super::grants::end_all;
use crate::control::auth::access::{ScopeRef, write_as};
use crate::control::auth::principal::Principal;
use crate::control::records::{ClientOptions, ThirdParty, TrustedIssuer};
use crate::control::state::Control;
use crate::control::store::{Filter, Kind, Row};
use crate::control::validate::{
    check_destinations, check_pkce, checked_scopes, issuer_url, one_line, secret_auth, web_url,
};
use crate::policy::{Destination, Scope};
use crate::provider::{ClientAuth, Parameters};
use crate::refusal::{Code, Refusal, Result};
use crate::secret::Secret;
use crate::text::Slug;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewIssuer {
    pub org_id: Slug,
    pub issuer: String,
    /// A user's token must name one of these.
    pub audiences: Vec<String>,
    /// The claim that identifies a user to every client; `sub` by default.
    pub subject_claim: Option<String>,
    /// The ID token's claim with the same value, if it has another name: `sub` for Okta's `uid`.
    pub id_token_subject_claim: Option<String>,
    /// The claim that `audiences` are looked for in: `client_id` for Cognito. `aud` by default.
    pub audience_claim: Option<String>,
    /// What a sign-in asks for beside `openid`. By default, the usual scope for the claim.
    pub sign_in_scopes: Option<Vec<String>>,
    /// credlane's own client there, with which users sign in to approve.
    pub client_id: Option<String>,
    pub client_secret: Option<Secret>,
    pub client_auth: Option<ClientAuth>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewThirdParty {
    pub org_id: Slug,
    pub name: Slug,
    /// The only places where users' tokens for it may go.
    pub destinations: Vec<Destination>,
    #[schema(value_type = String)]
    pub authorization_endpoint: Url,
    #[schema(value_type = String)]
    pub token_endpoint: Url,
    pub client_id: String,
    pub client_secret: Option<Secret>,
    pub client_auth: Option<ClientAuth>,
    /// For rules that list none.
    #[serde(default)]
    pub scopes: Vec<String>,
    /// `scope` by default; Slack's is `user_scope`.
    pub scope_parameter: Option<String>,
    /// A space by default; Slack's is a comma.
    pub scope_separator: Option<String>,
    /// False leaves PKCE out, for a client with a secret.
    pub pkce: Option<bool>,
    /// Binds users' tokens to a DPoP key.
    #[serde(default)]
    pub dpop: bool,
    /// Such as Google's `access_type`.
    #[serde(default)]
    pub authorization_parameters: Parameters,
    #[serde(default)]
    pub token_parameters: Parameters,
}

#[derive(Serialize, ToSchema)]
pub struct OrgSetting<T> {
    pub id: String,
    pub org_id: Option<Slug>,
    #[serde(flatten)]
    pub setting: T,
}

impl<T> From<Row<T>> for OrgSetting<T> {
    fn from(row: Row<T>) -> Self {
        Self {
            id: row.id,
            org_id: row.owner.org_id,
            setting: row.body,
        }
    }
}

pub async fn add_issuer(
    control: &Control,
    principal: &Principal,
    new: NewIssuer,
) -> Result<OrgSetting<TrustedIssuer>> {
    issuer_url(&new.issuer)?;
    if new.audiences.is_empty() {
        return Err(Refusal::invalid(
            "audiences",
            "list the audiences of the tokens that users give to agents",
        ));
    }
    for (field, claim) in [
        ("id_token_subject_claim", &new.id_token_subject_claim),
        ("audience_claim", &new.audience_claim),
    ] {
        let is_name =
            |claim: &String| (1..=256).contains(&claim.len()) && !claim.contains(char::is_control);
        if !claim.as_ref().is_none_or(is_name) {
            return Err(Refusal::invalid(
                field,
                "give a claim's name, of at most 256 bytes",
            ));
        }
    }
    let sign_in_scopes = new.sign_in_scopes.map(checked_scopes).transpose();
    let body = TrustedIssuer {
        audience_claim: new.audience_claim,
        id_token_subject_claim: new.id_token_subject_claim,
        sign_in_scopes: sign_in_scopes
            .map_err(|refusal| Refusal::invalid("sign_in_scopes", refusal.reason()))?,
        issuer: new.issuer,
        audiences: new.audiences,
        subject_claim: new.subject_claim.unwrap_or("sub".to_owned()),
        client_id: new.client_id,
        client_auth: secret_auth("client_auth", new.client_auth, new.client_secret.is_some())?,
    };
    add_setting(
        control,
        principal,
        &new.org_id,
        body.issuer.clone(),
        body,
        new.client_secret,
    )
    .await
}

pub async fn add_third_party(
    control: &Control,
    principal: &Principal,
    new: NewThirdParty,
) -> Result<OrgSetting<ThirdParty>> {
    let body = ThirdParty {
        name: new.name,
        destinations: check_destinations(new.destinations)?,
        authorization_endpoint: web_url("authorization_endpoint", &new.authorization_endpoint)?,
        token_endpoint: web_url("token_endpoint", &new.token_endpoint)?,
        client_id: new.client_id,
        client_auth: secret_auth("client_auth", new.client_auth, new.client_secret.is_some())?,
        scopes: checked_scopes(new.scopes)?,
        scope_parameter: new.scope_parameter.unwrap_or("scope".to_owned()),
        scope_separator: new.scope_separator.unwrap_or(" ".to_owned()),
        options: ClientOptions {
            pkce: new.pkce,
            dpop: new.dpop,
            authorization_parameters: new.authorization_parameters,
            token_parameters: new.token_parameters,
        },
    };
    check_pkce(&body.options, body.client_auth)?;
    if body
        .options
        .authorization_parameters
        .has(&body.scope_parameter)
    {
        return Err(Refusal::invalid(
            "authorization_parameters",
            "credlane sets the scopes itself; remove that parameter",
        ));
    }
    add_setting(
        control,
        principal,
        &new.org_id,
        body.name.to_string(),
        body,
        new.client_secret,
    )
    .await
}

pub async fn list<T: Kind>(
    control: &Control,
    principal: &Principal,
    within: &ScopeRef,
) -> Result<Vec<OrgSetting<T>>> {
    let mut db = control.store.read().await?;
    let within = db.readable_part(principal, within).await?;
    let rows = db.all::<T>(Filter::Within(&within)).await?;
    Ok(rows.into_iter().map(OrgSetting::from).collect())
}

/// Also deletes its users' grants and tokens, so that trusting it again does not bring them back.
pub async fn remove_issuer(control: &Control, principal: &Principal, id: &str) -> Result<()> {
    let mut db = write_as(control, principal).await?;
    let row: Row<TrustedIssuer> = db.changeable(principal, id).await?;
    db.delete(&row).await?;
    let issuer = &row.body.issuer;
    end_all(&mut db, &row.owner, |terms| terms.user.issuer == *issuer).await?;
    db.commit(
        &principal.name,
        "trusted_issuer.removed",
        issuer,
        &row.owner,
    )
    .await?;
    Ok(())
}

/// Also deletes its users' tokens and grants, so that a new third party with the same name cannot
/// send them to other destinations.
pub async fn remove_third_party(control: &Control, principal: &Principal, id: &str) -> Result<()> {
    let mut db = write_as(control, principal).await?;
    let row: Row<ThirdParty> = db.changeable(principal, id).await?;
    db.delete(&row).await?;
    let name = &*row.body.name;
    end_all(&mut db, &row.owner, |terms| {
        terms.is_about(&terms.user, name)
    })
    .await?;
    db.commit(&principal.name, "third_party.removed", name, &row.owner)
        .await?;
    Ok(())
}

async fn add_setting<T: Kind>(
    control: &Control,
    principal: &Principal,
    org: &Slug,
    label: String,
    body: T,
    secret: Option<Secret>,
) -> Result<OrgSetting<T>> {
    let secret = secret
        .map(|secret| one_line("client_secret", &secret))
        .transpose()?;
    let mut db = write_as(control, principal).await?;
    let owner = db.scope(principal, Scope::Org, org).await?;
    principal.may_change(&owner)?;
    let handle = body.handle().unwrap_or_default();
    if db.find::<T>(&owner, &handle).await?.is_some() {
        return Err(Code::AlreadyExists.because(format!(
            "The {owner} already has this one. Remove it first."
        )));
    }
    let row = Row::new(owner, body).with_secret(&secret.as_ref().map(Secret::expose))?;
    db.put(&row).await?;
    let action = format!("{}.added", T::KIND);
    db.commit(&principal.name, &action, &label, &row.owner)
        .await?;
    Ok(row.into())
}
