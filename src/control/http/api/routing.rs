//! The routing of orgs and workspaces.

use std::sync::Arc;

use axum::extract::State;
use serde::Deserialize;
use utoipa::IntoParams;
use utoipa_axum::routes;

use super::{JsonReply, Routes};
use crate::control::auth::principal::Principal;
use crate::control::http::extract::{Json, Path, Query, Yaml};
use crate::control::ops::routing::{self, Applied, RoutingView};
use crate::control::state::Control;
use crate::policy::Scope;
use crate::text::Slug;

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(show_org_routing, apply_org_routing))
        .routes(routes!(show_workspace_routing, apply_workspace_routing))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
// A misspelt `dry_run` must not replace the routing.
#[serde(deny_unknown_fields)]
struct Applying {
    /// Check it and say what would change, but store nothing.
    #[serde(default)]
    dry_run: bool,
}

/// Show an org's routing
#[utoipa::path(get, path = "/v1/orgs/{id}/routing", responses((status = 200, body = RoutingView)))]
async fn show_org_routing(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Path(id): Path<Slug>,
) -> JsonReply<RoutingView> {
    routing::show(&control, &principal, Scope::Org, &id)
        .await
        .map(Json)
}

/// Replace an org's routing with that of a file, in YAML or JSON
#[utoipa::path(
    put,
    path = "/v1/orgs/{id}/routing",
    params(Applying),
    request_body(content((String = "application/yaml"), (Object = "application/json"))),
    responses((status = 200, body = Applied))
)]
async fn apply_org_routing(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Path(id): Path<Slug>,
    Query(how): Query<Applying>,
    Yaml(yaml): Yaml,
) -> JsonReply<Applied> {
    routing::apply(&control, &principal, (Scope::Org, &id), yaml, how.dry_run)
        .await
        .map(Json)
}

/// Show a workspace's routing
#[utoipa::path(
    get,
    path = "/v1/workspaces/{id}/routing",
    responses((status = 200, body = RoutingView))
)]
async fn show_workspace_routing(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Path(id): Path<Slug>,
) -> JsonReply<RoutingView> {
    routing::show(&control, &principal, Scope::Workspace, &id)
        .await
        .map(Json)
}

/// Replace a workspace's routing with that of a file, in YAML or JSON
#[utoipa::path(
    put,
    path = "/v1/workspaces/{id}/routing",
    params(Applying),
    request_body(content((String = "application/yaml"), (Object = "application/json"))),
    responses((status = 200, body = Applied))
)]
async fn apply_workspace_routing(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Path(id): Path<Slug>,
    Query(how): Query<Applying>,
    Yaml(yaml): Yaml,
) -> JsonReply<Applied> {
    routing::apply(
        &control,
        &principal,
        (Scope::Workspace, &id),
        yaml,
        how.dry_run,
    )
    .await
    .map(Json)
}
