//! The routes that a remote sidecar calls, and an admin's view of its feed.
//!
//! A sidecar's token or SVID identifies its agent. An admin's token cannot act as a sidecar.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::{FromRequestParts, State};
use axum::response::IntoResponse;
use http::StatusCode;
use http::header::{CACHE_CONTROL, CONTENT_TYPE};
use http::request::Parts;
use utoipa_axum::routes;

use super::{JsonReply, Routes, no_content};
use crate::control::auth::access::authenticate;
use crate::control::auth::principal::Principal;
use crate::control::auth::subscriber::{self, Subscriber};
use crate::control::http::extract::{Json, Path, bearer, charge_to};
use crate::control::ops::{activity, effective, feed, sidecar};
use crate::control::state::Control;
use crate::control::store::Role;
use crate::policy::{Acting, Feed};
use crate::protocol::{
    ActivityBatch, Answer, CONTROL_AUDIENCE, EXPECTED_HEADER, Held, InsufficientScope,
    IssueRequest, Issued, Subscription,
};
use crate::refusal::{Code, Refusal, Result};
use crate::text::Slug;

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(follow_feed))
        .routes(routes!(issue))
        .routes(routes!(report_shortfall))
        .routes(routes!(report_activity))
        .routes(routes!(ask_approval))
        .routes(routes!(show_policy))
}

impl FromRequestParts<Arc<Control>> for Subscriber {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, control: &Arc<Control>) -> Result<Self> {
        let subscriber = sign_in(parts, control).await?;
        charge_to(control, parts, &subscriber.owner)?;
        let stated = parts.headers.get(EXPECTED_HEADER);
        let stated = stated.and_then(|value| value.to_str().ok()?.split_once('/'));
        let (org, agent) = stated.unwrap_or_default();
        let [actual_org, _, actual_agent] = subscriber.owner.columns();
        if !["", actual_org].contains(&org) || !["", actual_agent].contains(&agent) {
            return Err(Code::Forbidden
                .because("This sidecar signed in as another agent than its file names."));
        }
        Ok(subscriber)
    }
}

async fn sign_in(parts: &mut Parts, control: &Control) -> Result<Subscriber> {
    let credential = bearer(parts)?;
    let is_jwt = credential.expose().split('.').count() == 3;
    if is_jwt {
        return subscriber::verify_svid(control, &credential, CONTROL_AUDIENCE).await;
    }
    match authenticate(control, &credential).await? {
        Principal {
            role: Role::Sidecar,
            owner,
            token_id,
            ..
        } => Ok(Subscriber {
            owner,
            token_id,
            svid: None,
            acting: Acting::Agent,
        }),
        _ => Err(Code::Forbidden
            .because("Only a sidecar's token works here. Make one with `credlane agent token`.")),
    }
}

/// Follow the agent's feed: a JSON line for each change, and `null` as a heartbeat
#[utoipa::path(
    post,
    path = "/v1/sidecar/feed",
    responses((status = 200, content_type = "application/x-ndjson"))
)]
async fn follow_feed(
    State(control): State<Arc<Control>>,
    subscriber: Subscriber,
    Json(subscription): Json<Subscription>,
) -> Result<impl IntoResponse> {
    let lines = sidecar::follow_remotely(&control, subscriber, subscription).await?;
    let headers = [
        (CONTENT_TYPE.as_str(), "application/x-ndjson"),
        (CACHE_CONTROL.as_str(), "no-store"),
        ("x-accel-buffering", "no"),
    ];
    Ok((headers, Body::from_stream(lines)))
}

/// Get a refreshed credential, an SVID or a token for the agent
#[utoipa::path(post, path = "/v1/sidecar/issue", responses((status = 200, body = Issued)))]
async fn issue(
    State(control): State<Arc<Control>>,
    subscriber: Subscriber,
    Json(request): Json<IssueRequest>,
) -> JsonReply<Issued> {
    sidecar::issue(&control, &subscriber, request)
        .await
        .map(Json)
}

/// Report that an upstream wants more scopes than a credential has
#[utoipa::path(post, path = "/v1/sidecar/shortfall", responses((status = 204)))]
async fn report_shortfall(
    State(control): State<Arc<Control>>,
    subscriber: Subscriber,
    Json(report): Json<InsufficientScope>,
) -> Result<StatusCode> {
    no_content(sidecar::report_insufficient_scope(&control, &subscriber, report).await)
}

/// Report the agent's requests since the last batch
#[utoipa::path(post, path = "/v1/sidecar/activity", responses((status = 204)))]
async fn report_activity(
    State(control): State<Arc<Control>>,
    subscriber: Subscriber,
    Json(batch): Json<ActivityBatch>,
) -> Result<StatusCode> {
    no_content(activity::report(&control, &subscriber, batch).await)
}

/// Ask whether a held request may go; an approval is spent by being reported
#[utoipa::path(post, path = "/v1/sidecar/approvals", responses((status = 200, body = Answer)))]
async fn ask_approval(
    State(control): State<Arc<Control>>,
    subscriber: Subscriber,
    Json(held): Json<Held>,
) -> JsonReply<Answer> {
    sidecar::ask_approval(&control, &subscriber, held)
        .await
        .map(Json)
}

/// Show an admin the agent's feed with every value left out, for `explain`
#[utoipa::path(get, path = "/v1/agents/{id}/policy", responses((status = 200, body = Value)))]
async fn show_policy(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Path(id): Path<Slug>,
) -> JsonReply<Feed> {
    let view = effective::for_agent(&control, &principal, &id).await?;
    let feed = feed::build(&control, &view.records, Acting::Agent, None)?;
    Ok(Json(feed))
}
