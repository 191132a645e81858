//! Orgs, workspaces, agents, and the change log.

use std::sync::Arc;

use axum::extract::State;
use http::StatusCode;
use serde::Deserialize;
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::query::Within;
use super::{Created, JsonReply, Routes, created, no_content};
use crate::control::auth::access::ScopeRef;
use crate::control::auth::principal::Principal;
use crate::control::http::extract::{Json, Path, Query};
use crate::control::ops::agents;
use crate::control::ops::scopes::{self, ScopeView};
use crate::control::records::{Agent, Org, Workspace};
use crate::control::state::Control;
use crate::control::store::{Change, Page, Paging};
use crate::policy::Scope;
use crate::refusal::Result;
use crate::text::Slug;

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(create_org, list_orgs))
        .routes(routes!(show_org, delete_org))
        .routes(routes!(create_workspace, list_workspaces))
        .routes(routes!(show_workspace, delete_workspace))
        .routes(routes!(create_agent, list_agents))
        .routes(routes!(show_agent, update_agent, delete_agent))
        .routes(routes!(list_changes))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewOrg {
    id: Slug,
}

/// Create an org
#[utoipa::path(post, path = "/v1/orgs", responses((status = 201, body = ScopeView)))]
async fn create_org(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Json(new): Json<NewOrg>,
) -> Created<ScopeView> {
    created(scopes::create::<Org>(&control, &principal, &ScopeRef::Root, new.id).await)
}

/// List orgs
#[utoipa::path(
    get,
    path = "/v1/orgs",
    params(Within, Paging),
    responses((status = 200, body = Page<ScopeView>))
)]
async fn list_orgs(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Query(within): Query<Within>,
    Query(paging): Query<Paging>,
) -> JsonReply<Page<ScopeView>> {
    scopes::list::<Org>(&control, &principal, &within.into(), &paging)
        .await
        .map(Json)
}

/// Show an org
#[utoipa::path(get, path = "/v1/orgs/{id}", responses((status = 200, body = ScopeView)))]
async fn show_org(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Path(id): Path<Slug>,
) -> JsonReply<ScopeView> {
    scopes::show::<Org>(&control, &principal, &id)
        .await
        .map(Json)
}

/// Delete an empty org
#[utoipa::path(delete, path = "/v1/orgs/{id}", responses((status = 204)))]
async fn delete_org(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Path(id): Path<Slug>,
) -> Result<StatusCode> {
    no_content(scopes::delete::<Org>(&control, &principal, &id).await)
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewWorkspace {
    id: Slug,
    org_id: Slug,
}

/// Create a workspace
#[utoipa::path(post, path = "/v1/workspaces", responses((status = 201, body = ScopeView)))]
async fn create_workspace(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Json(new): Json<NewWorkspace>,
) -> Created<ScopeView> {
    let org = ScopeRef::Scope(Scope::Org, new.org_id);
    created(scopes::create::<Workspace>(&control, &principal, &org, new.id).await)
}

/// List workspaces
#[utoipa::path(
    get,
    path = "/v1/workspaces",
    params(Within, Paging),
    responses((status = 200, body = Page<ScopeView>))
)]
async fn list_workspaces(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Query(within): Query<Within>,
    Query(paging): Query<Paging>,
) -> JsonReply<Page<ScopeView>> {
    scopes::list::<Workspace>(&control, &principal, &within.into(), &paging)
        .await
        .map(Json)
}

/// Show a workspace
#[utoipa::path(get, path = "/v1/workspaces/{id}", responses((status = 200, body = ScopeView)))]
async fn show_workspace(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Path(id): Path<Slug>,
) -> JsonReply<ScopeView> {
    scopes::show::<Workspace>(&control, &principal, &id)
        .await
        .map(Json)
}

/// Delete an empty workspace
#[utoipa::path(delete, path = "/v1/workspaces/{id}", responses((status = 204)))]
async fn delete_workspace(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Path(id): Path<Slug>,
) -> Result<StatusCode> {
    no_content(scopes::delete::<Workspace>(&control, &principal, &id).await)
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewAgent {
    id: Slug,
    workspace_id: Slug,
    /// Its ID in SVIDs from `--spiffe-bundle`. Only an org's admin may give one.
    spiffe_id: Option<String>,
}

/// Create an agent
#[utoipa::path(post, path = "/v1/agents", responses((status = 201, body = ScopeView)))]
async fn create_agent(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Json(new): Json<NewAgent>,
) -> Created<ScopeView> {
    let workspace = ScopeRef::Scope(Scope::Workspace, new.workspace_id);
    created(agents::create(&control, &principal, &workspace, new.id, new.spiffe_id).await)
}

/// List agents
#[utoipa::path(
    get,
    path = "/v1/agents",
    params(Within, Paging),
    responses((status = 200, body = Page<ScopeView>))
)]
async fn list_agents(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Query(within): Query<Within>,
    Query(paging): Query<Paging>,
) -> JsonReply<Page<ScopeView>> {
    scopes::list::<Agent>(&control, &principal, &within.into(), &paging)
        .await
        .map(Json)
}

/// Show an agent
#[utoipa::path(get, path = "/v1/agents/{id}", responses((status = 200, body = ScopeView)))]
async fn show_agent(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Path(id): Path<Slug>,
) -> JsonReply<ScopeView> {
    scopes::show::<Agent>(&control, &principal, &id)
        .await
        .map(Json)
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct AgentPatch {
    /// Null gives it the usual ID again.
    #[serde(deserialize_with = "Option::deserialize")]
    #[schema(required = true)]
    spiffe_id: Option<String>,
}

/// Set an agent's SPIFFE ID
#[utoipa::path(patch, path = "/v1/agents/{id}", responses((status = 200, body = ScopeView)))]
async fn update_agent(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Path(id): Path<Slug>,
    Json(patch): Json<AgentPatch>,
) -> JsonReply<ScopeView> {
    agents::set_spiffe_id(&control, &principal, &id, patch.spiffe_id)
        .await
        .map(Json)
}

/// Delete an agent, with its connections, tools, tokens and grants
#[utoipa::path(delete, path = "/v1/agents/{id}", responses((status = 204)))]
async fn delete_agent(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Path(id): Path<Slug>,
) -> Result<StatusCode> {
    no_content(scopes::delete::<Agent>(&control, &principal, &id).await)
}

/// List changes, the newest first
#[utoipa::path(
    get,
    path = "/v1/changes",
    params(Within, Paging),
    responses((status = 200, body = Page<Change>))
)]
async fn list_changes(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Query(within): Query<Within>,
    Query(paging): Query<Paging>,
) -> JsonReply<Page<Change>> {
    scopes::changes(&control, &principal, &within.into(), &paging)
        .await
        .map(Json)
}
