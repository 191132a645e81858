//! Lists the catalog, and adds or removes an org's own tools.

use serde::Deserialize;
use url::Url;
use utoipa::ToSchema;

use crate::control::auth::access::write_as;
use crate::control::auth::principal::Principal;
use crate::control::records::{Tool, ToolPolicy, built_in};
use crate::control::state::Control;
use crate::control::store::{Filter, Owner, Row};
use crate::control::validate::web_url;
use crate::policy::Scope;
use crate::refusal::{Code, Refusal, Result};
use crate::text::Slug;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewTool {
    pub org_id: Slug,
    pub id: Slug,
    pub name: String,
    pub service: Slug,
    #[schema(value_type = String)]
    pub url: Url,
    #[serde(default)]
    pub description: String,
    #[serde(default)]
    pub open: bool,
}

/// Lists the built-in tools and those of the caller's org. Root sees those of `org`, or of all
/// orgs.
pub async fn list(
    control: &Control,
    principal: &Principal,
    org: Option<Slug>,
) -> Result<Vec<Tool>> {
    let asked = org.map_or(Owner::ROOT, |org| Owner::ROOT.child(org));
    let within = principal.narrow(asked)?.org();
    let mut db = control.store.read().await?;
    let rows = db.all::<Tool>(Filter::Within(&within)).await?;
    let own = rows.into_iter().map(|row| row.body);
    Ok(own.chain(built_in().cloned()).collect())
}

pub async fn add(control: &Control, principal: &Principal, new: NewTool) -> Result<Tool> {
    let NewTool {
        org_id,
        id,
        name,
        service,
        url,
        description,
        open,
    } = new;
    for (field, text, most) in [("name", &name, 100), ("description", &description, 500)] {
        if text.chars().count() > most
            || text.contains(char::is_control)
            || (field == "name" && text.trim().is_empty())
        {
            return Err(Refusal::invalid(
                field,
                format!("give one line of at most {most} characters"),
            ));
        }
    }
    let mut db = write_as(control, principal).await?;
    let owner = db.scope(principal, Scope::Org, &org_id).await?;
    principal.may_change(&owner)?;
    let is_built_in = built_in().any(|tool| tool.id == id);
    if is_built_in || db.find::<Tool>(&owner, &id).await?.is_some() {
        return Err(Code::AlreadyExists
            .because(format!("The catalog already has `{id}`. Pick another id."))
            .at("id"));
    }
    let row = Row::new(
        owner,
        Tool {
            id,
            name,
            service,
            url: web_url("url", &url)?,
            description,
            open,
            org_id: Some(org_id),
        },
    );
    db.put(&row).await?;
    db.commit(&principal.name, "catalog.added", &row.body.id, &row.owner)
        .await?;
    Ok(row.body)
}

pub async fn remove(control: &Control, principal: &Principal, org: &Slug, id: &Slug) -> Result<()> {
    let mut db = write_as(control, principal).await?;
    let owner = db.scope(principal, Scope::Org, org).await?;
    principal.may_change(&owner)?;
    let row = db
        .find::<Tool>(&owner, id)
        .await?
        .ok_or_else(|| Refusal::not_found("tool of this org", id))?;
    let policies = db.all::<ToolPolicy>(Filter::Within(&owner)).await?;
    if let Some(policy) = policies.iter().find(|policy| policy.body.tool == *id) {
        return Err(Code::NotEmpty.because(format!(
            "The {} has a policy for `{id}`. Remove that first.",
            policy.owner
        )));
    }
    db.delete(&row).await?;
    db.commit(&principal.name, "catalog.removed", id, &owner)
        .await?;
    Ok(())
}
