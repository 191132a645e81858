//! Orgs, workspaces, agents, and the record of changes.

use http::StatusCode;
use serde::Deserialize;
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::extract::{Json, Path, Query, Within};
use super::{Answer, Created, Plane, Routes, created, no_content};
use crate::control::scopes::{Agent, Org, ScopeView, Workspace};
use crate::control::store::{Change, Page, Paging};
use crate::control::{Actor, At, Outcome};
use crate::policy::{Scope, Slug};

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(create_org, list_orgs))
        .routes(routes!(show_org, delete_org))
        .routes(routes!(create_workspace, list_workspaces))
        .routes(routes!(show_workspace, delete_workspace))
        .routes(routes!(create_agent, list_agents))
        .routes(routes!(show_agent, delete_agent))
        .routes(routes!(list_changes))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewOrg {
    id: Slug,
}

/// Create an org
#[utoipa::path(post, path = "/v1/orgs", responses((status = 201, body = ScopeView)))]
async fn create_org(control: Plane, actor: Actor, Json(new): Json<NewOrg>) -> Created<ScopeView> {
    created(control.create::<Org>(&actor, &At::Root, new.id).await)
}

/// List orgs
#[utoipa::path(get, path = "/v1/orgs", params(Within, Paging), responses((status = 200, body = Page<ScopeView>)))]
async fn list_orgs(
    control: Plane,
    actor: Actor,
    Query(within): Query<Within>,
    Query(paging): Query<Paging>,
) -> Answer<Page<ScopeView>> {
    control.list::<Org>(&actor, &within.into(), &paging).await.map(Json)
}

/// Show an org
#[utoipa::path(get, path = "/v1/orgs/{id}", responses((status = 200, body = ScopeView)))]
async fn show_org(control: Plane, actor: Actor, Path(id): Path<Slug>) -> Answer<ScopeView> {
    control.show::<Org>(&actor, &id).await.map(Json)
}

/// Delete an empty org
#[utoipa::path(delete, path = "/v1/orgs/{id}", responses((status = 204)))]
async fn delete_org(control: Plane, actor: Actor, Path(id): Path<Slug>) -> Outcome<StatusCode> {
    no_content(control.remove::<Org>(&actor, &id).await)
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewWorkspace {
    id: Slug,
    org_id: Slug,
}

/// Create a workspace
#[utoipa::path(post, path = "/v1/workspaces", responses((status = 201, body = ScopeView)))]
async fn create_workspace(control: Plane, actor: Actor, Json(new): Json<NewWorkspace>) -> Created<ScopeView> {
    created(control.create::<Workspace>(&actor, &At::Scope(Scope::Org, new.org_id), new.id).await)
}

/// List workspaces
#[utoipa::path(
    get,
    path = "/v1/workspaces",
    params(Within, Paging),
    responses((status = 200, body = Page<ScopeView>))
)]
async fn list_workspaces(
    control: Plane,
    actor: Actor,
    Query(within): Query<Within>,
    Query(paging): Query<Paging>,
) -> Answer<Page<ScopeView>> {
    control.list::<Workspace>(&actor, &within.into(), &paging).await.map(Json)
}

/// Show a workspace
#[utoipa::path(get, path = "/v1/workspaces/{id}", responses((status = 200, body = ScopeView)))]
async fn show_workspace(control: Plane, actor: Actor, Path(id): Path<Slug>) -> Answer<ScopeView> {
    control.show::<Workspace>(&actor, &id).await.map(Json)
}

/// Delete an empty workspace
#[utoipa::path(delete, path = "/v1/workspaces/{id}", responses((status = 204)))]
async fn delete_workspace(control: Plane, actor: Actor, Path(id): Path<Slug>) -> Outcome<StatusCode> {
    no_content(control.remove::<Workspace>(&actor, &id).await)
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewAgent {
    id: Slug,
    workspace_id: Slug,
}

/// Create an agent
#[utoipa::path(post, path = "/v1/agents", responses((status = 201, body = ScopeView)))]
async fn create_agent(control: Plane, actor: Actor, Json(new): Json<NewAgent>) -> Created<ScopeView> {
    created(control.create::<Agent>(&actor, &At::Scope(Scope::Workspace, new.workspace_id), new.id).await)
}

/// List agents
#[utoipa::path(
    get,
    path = "/v1/agents",
    params(Within, Paging),
    responses((status = 200, body = Page<ScopeView>))
)]
async fn list_agents(
    control: Plane,
    actor: Actor,
    Query(within): Query<Within>,
    Query(paging): Query<Paging>,
) -> Answer<Page<ScopeView>> {
    control.list::<Agent>(&actor, &within.into(), &paging).await.map(Json)
}

/// Show an agent
#[utoipa::path(get, path = "/v1/agents/{id}", responses((status = 200, body = ScopeView)))]
async fn show_agent(control: Plane, actor: Actor, Path(id): Path<Slug>) -> Answer<ScopeView> {
    control.show::<Agent>(&actor, &id).await.map(Json)
}

/// Delete an agent, with its connections, tools, tokens and grants
#[utoipa::path(delete, path = "/v1/agents/{id}", responses((status = 204)))]
async fn delete_agent(control: Plane, actor: Actor, Path(id): Path<Slug>) -> Outcome<StatusCode> {
    no_content(control.remove::<Agent>(&actor, &id).await)
}

/// List changes, the newest first
#[utoipa::path(get, path = "/v1/changes", params(Within, Paging), responses((status = 200, body = Page<Change>)))]
async fn list_changes(
    control: Plane,
    actor: Actor,
    Query(within): Query<Within>,
    Query(paging): Query<Paging>,
) -> Answer<Page<Change>> {
    control.changes(&actor, &within.into(), &paging).await.map(Json)
}
