//! The catalog, tool policy, and an agent's installs.

use std::sync::Arc;

use axum::extract::State;
use http::StatusCode;
use serde::Deserialize;
use utoipa::IntoParams;
use utoipa_axum::routes;

use super::query::{AtScope, ForAgent};
use super::{Created, JsonReply, Routes, created, no_content};
use crate::control::auth::principal::Principal;
use crate::control::http::extract::{Json, Path, Query};
use crate::control::ops::catalog::{self, NewTool};
use crate::control::ops::effective::{self, EffectiveTool, InstallView, RuleView};
use crate::control::ops::tool_policies::{self, NewToolPolicy, ToolPolicyView};
use crate::control::ops::tools::{self, NewInstall};
use crate::control::records::Tool;
use crate::control::state::Control;
use crate::control::store::{Page, Paging};
use crate::refusal::{Refusal, Result};
use crate::text::Slug;

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(list_catalog, add_to_catalog))
        .routes(routes!(remove_from_catalog))
        .routes(routes!(set_tool_policy, list_tool_policies))
        .routes(routes!(remove_tool_policy))
        .routes(routes!(effective_tools))
        .routes(routes!(install_tool, list_installed_tools))
        .routes(routes!(uninstall_tool))
        .routes(routes!(list_routing_rules))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct OfOrg {
    org_id: Option<Slug>,
}

/// List the tools that can be installed
#[utoipa::path(
    get,
    path = "/v1/catalog",
    params(OfOrg),
    responses((status = 200, body = Page<Tool>))
)]
async fn list_catalog(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Query(of): Query<OfOrg>,
) -> JsonReply<Page<Tool>> {
    let tools = catalog::list(&control, &principal, of.org_id).await?;
    Ok(Json(tools.into()))
}

/// Add an org's own tool
#[utoipa::path(post, path = "/v1/catalog", responses((status = 201, body = Tool)))]
async fn add_to_catalog(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Json(new): Json<NewTool>,
) -> Created<Tool> {
    created(catalog::add(&control, &principal, new).await)
}

/// Remove an org's own tool
#[utoipa::path(delete, path = "/v1/catalog/{id}", params(OfOrg), responses((status = 204)))]
async fn remove_from_catalog(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Path(id): Path<Slug>,
    Query(of): Query<OfOrg>,
) -> Result<StatusCode> {
    let org = of
        .org_id
        .or(principal.owner.org_id.clone())
        .ok_or_else(|| Refusal::invalid("org_id", "this is required"))?;
    no_content(catalog::remove(&control, &principal, &org, &id).await)
}

/// Make a tool available, required or blocked, or set its call policy
#[utoipa::path(post, path = "/v1/scoped-tools", responses((status = 201, body = ToolPolicyView)))]
async fn set_tool_policy(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Json(new): Json<NewToolPolicy>,
) -> Created<ToolPolicyView> {
    created(tool_policies::set(&control, &principal, new).await)
}

/// List a scope's tool policy
#[utoipa::path(
    get,
    path = "/v1/scoped-tools",
    params(AtScope, Paging),
    responses((status = 200, body = Page<ToolPolicyView>))
)]
async fn list_tool_policies(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Query(at): Query<AtScope>,
    Query(paging): Query<Paging>,
) -> JsonReply<Page<ToolPolicyView>> {
    tool_policies::list(&control, &principal, &at.into(), &paging)
        .await
        .map(Json)
}

/// Remove a tool's policy
#[utoipa::path(delete, path = "/v1/scoped-tools/{id}", responses((status = 204)))]
async fn remove_tool_policy(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Path(id): Path<Slug>,
) -> Result<StatusCode> {
    no_content(tool_policies::remove(&control, &principal, &id).await)
}

/// Resolve tool policy for an agent
#[utoipa::path(
    get,
    path = "/v1/scoped-tools/effective",
    params(ForAgent),
    responses((status = 200, body = Page<EffectiveTool>))
)]
async fn effective_tools(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Query(of): Query<ForAgent>,
) -> JsonReply<Page<EffectiveTool>> {
    let view = effective::for_agent(&control, &principal, &of.agent_id).await?;
    Ok(Json(view.tools().into()))
}

/// Install a tool; 200 if it was there already, or has to be connected
#[utoipa::path(
    post,
    path = "/v1/agents/{id}/tools",
    responses((status = 201, body = InstallView), (status = 200, body = InstallView))
)]
async fn install_tool(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Path(id): Path<Slug>,
    Json(new): Json<NewInstall>,
) -> Created<InstallView> {
    let (install, is_new) = tools::install(&control, &principal, &id, new).await?;
    let status = if is_new {
        StatusCode::CREATED
    } else {
        StatusCode::OK
    };
    Ok((status, Json(install)))
}

/// List an agent's tools
#[utoipa::path(
    get,
    path = "/v1/agents/{id}/tools",
    responses((status = 200, body = Page<InstallView>))
)]
async fn list_installed_tools(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Path(id): Path<Slug>,
) -> JsonReply<Page<InstallView>> {
    let view = effective::for_agent(&control, &principal, &id).await?;
    Ok(Json(view.install_views().into()))
}

/// Uninstall a tool
#[utoipa::path(delete, path = "/v1/agents/{id}/tools/{tool}", responses((status = 204)))]
async fn uninstall_tool(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Path((id, tool)): Path<(Slug, Slug)>,
) -> Result<StatusCode> {
    no_content(tools::uninstall(&control, &principal, &id, &tool).await)
}

/// List an agent's rules, with its file's if its sidecar is in this process
#[utoipa::path(
    get,
    path = "/v1/agents/{id}/routing-rules",
    responses((status = 200, body = Page<RuleView>))
)]
async fn list_routing_rules(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Path(id): Path<Slug>,
) -> JsonReply<Page<RuleView>> {
    let view = effective::for_agent(&control, &principal, &id).await?;
    Ok(Json(view.rules().into()))
}
