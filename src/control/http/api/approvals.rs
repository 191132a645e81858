//! Held requests, and the webhooks that announce them.

use std::sync::Arc;

use axum::extract::State;
use http::StatusCode;
use serde::Deserialize;
use utoipa::IntoParams;
use utoipa_axum::routes;

use super::query::Within;
use super::{Created, JsonReply, Routes, created, no_content};
use crate::control::auth::principal::Principal;
use crate::control::http::extract::{Json, Path, Query};
use crate::control::ops::approvals::{self, ApprovalView, NewDecision};
use crate::control::ops::webhooks::{self, NewWebhook, WebhookView};
use crate::control::state::Control;
use crate::control::store::{Page, Paging};
use crate::protocol::ApprovalStatus;
use crate::refusal::Result;
use crate::text::Slug;

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(list_approvals))
        .routes(routes!(show_approval, decide_approval))
        .routes(routes!(add_webhook, list_webhooks))
        .routes(routes!(remove_webhook))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Which {
    agent_id: Option<Slug>,
    #[param(inline)]
    status: Option<ApprovalStatus>,
}

/// List held requests, the newest first
#[utoipa::path(
    get,
    path = "/v1/approvals",
    params(Which, Within, Paging),
    responses((status = 200, body = Page<ApprovalView>))
)]
async fn list_approvals(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Query(which): Query<Which>,
    Query(within): Query<Within>,
    Query(paging): Query<Paging>,
) -> JsonReply<Page<ApprovalView>> {
    let within = within.or_agent(which.agent_id);
    approvals::list(&control, &principal, &within, which.status, &paging)
        .await
        .map(Json)
}

/// Show a held request
#[utoipa::path(get, path = "/v1/approvals/{id}", responses((status = 200, body = ApprovalView)))]
async fn show_approval(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Path(id): Path<Slug>,
) -> JsonReply<ApprovalView> {
    approvals::show(&control, &principal, &id).await.map(Json)
}

/// Approve or deny a held request
#[utoipa::path(post, path = "/v1/approvals/{id}", responses((status = 200, body = ApprovalView)))]
async fn decide_approval(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Path(id): Path<Slug>,
    Json(new): Json<NewDecision>,
) -> JsonReply<ApprovalView> {
    approvals::decide(&control, &principal, &id, new.decision)
        .await
        .map(Json)
}

/// Announce a scope's held requests at a URL; the reply has the signing key
#[utoipa::path(post, path = "/v1/webhooks", responses((status = 201, body = WebhookView)))]
async fn add_webhook(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Json(new): Json<NewWebhook>,
) -> Created<WebhookView> {
    created(webhooks::create(&control, &principal, new).await)
}

/// List webhooks
#[utoipa::path(
    get,
    path = "/v1/webhooks",
    params(Within, Paging),
    responses((status = 200, body = Page<WebhookView>))
)]
async fn list_webhooks(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Query(within): Query<Within>,
    Query(paging): Query<Paging>,
) -> JsonReply<Page<WebhookView>> {
    webhooks::list(&control, &principal, &within.into(), &paging)
        .await
        .map(Json)
}

/// Remove a webhook
#[utoipa::path(delete, path = "/v1/webhooks/{id}", responses((status = 204)))]
async fn remove_webhook(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Path(id): Path<Slug>,
) -> Result<StatusCode> {
    no_content(webhooks::remove(&control, &principal, &id).await)
}
