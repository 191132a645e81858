//! What a remote sidecar calls. Its token or SVID says which agent it is; no admin's token works here.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::FromRequestParts;
use axum::response::IntoResponse;
use futures_util::StreamExt;
use http::StatusCode;
use http::header::{CACHE_CONTROL, CONTENT_TYPE};
use http::request::Parts;
use utoipa_axum::routes;

use super::extract::{Json, Path, bearer};
use super::{Answer, Plane, Routes, no_content};
use crate::control::subscriber::Subscriber;
use crate::control::{Actor, Control, Outcome, Problem, Role};
use crate::link::{Ask, CONTROL_AUDIENCE, Issued, Shortfall, Wanted};
use crate::policy::{Acting, Feed, Slug};

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(follow_feed))
        .routes(routes!(issue))
        .routes(routes!(report_shortfall))
        .routes(routes!(show_policy))
}

impl FromRequestParts<Arc<Control>> for Subscriber {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, control: &Arc<Control>) -> Outcome<Self> {
        let proof = bearer(parts)?;
        if proof.expose().split('.').count() == 3 {
            return control.verify_svid(&proof, CONTROL_AUDIENCE).await;
        }
        match control.authenticate(&proof).await? {
            Actor { role: Role::Sidecar, owner, token_id, .. } => {
                Ok(Self { owner, token_id, svid: None, acting: Acting::Agent })
            }
            _ => Err(Problem::forbidden(
                "Only a sidecar's token works here. Make one with `credlane agent token`.",
            )),
        }
    }
}

/// Follow the agent's feed: a JSON line for each change, and `null` as a heartbeat
#[utoipa::path(post, path = "/v1/sidecar/feed", responses((status = 200, content_type = "application/x-ndjson")))]
async fn follow_feed(
    control: Plane,
    subscriber: Subscriber,
    Json(wanted): Json<Wanted>,
) -> Outcome<impl IntoResponse> {
    let lines = control
        .follow(subscriber, wanted)
        .await?
        .map(|update| anyhow::Ok(serde_json::to_string(&update?)? + "\n"));
    let headers = [
        (CONTENT_TYPE.as_str(), "application/x-ndjson"),
        (CACHE_CONTROL.as_str(), "no-store"),
        ("x-accel-buffering", "no"),
    ];
    Ok((headers, Body::from_stream(lines)))
}

/// Get a refreshed credential, an SVID or a token for the agent
#[utoipa::path(post, path = "/v1/sidecar/issue", responses((status = 200, body = Issued)))]
async fn issue(control: Plane, subscriber: Subscriber, Json(ask): Json<Ask>) -> Answer<Issued> {
    control.issue(&subscriber, ask).await.map(Json)
}

/// Report that an upstream wants more scopes than a credential has
#[utoipa::path(post, path = "/v1/sidecar/shortfall", responses((status = 204)))]
async fn report_shortfall(
    control: Plane,
    subscriber: Subscriber,
    Json(shortfall): Json<Shortfall>,
) -> Outcome<StatusCode> {
    no_content(control.note_shortfall(&subscriber, shortfall).await)
}

/// Show an admin the agent's feed with every value left out, for `explain`
#[utoipa::path(get, path = "/v1/agents/{id}/policy", responses((status = 200, body = Value)))]
async fn show_policy(control: Plane, actor: Actor, Path(id): Path<Slug>) -> Answer<Feed> {
    Ok(Json(control.feed_from(&control.view(&actor, &id).await?.holdings, Acting::Agent, None)?))
}
