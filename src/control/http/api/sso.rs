//! The identity provider through which admins sign in.

use std::sync::Arc;

use axum::extract::State;
use http::StatusCode;
use utoipa_axum::routes;

use super::{JsonReply, Routes, no_content};
use crate::control::auth::principal::Principal;
use crate::control::http::extract::Json;
use crate::control::ops::sso::{self, NewSso, SsoView};
use crate::control::state::Control;
use crate::refusal::Result;

pub fn routes() -> Routes {
    Routes::new().routes(routes!(set_sso, show_sso, remove_sso))
}

/// Set up single sign-on, which signs out everyone who used the earlier settings
#[utoipa::path(put, path = "/v1/sso", responses((status = 200, body = SsoView)))]
async fn set_sso(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Json(new): Json<NewSso>,
) -> JsonReply<SsoView> {
    sso::set(&control, &principal, new).await.map(Json)
}

/// Show how single sign-on is set up
#[utoipa::path(get, path = "/v1/sso", responses((status = 200, body = SsoView)))]
async fn show_sso(State(control): State<Arc<Control>>, principal: Principal) -> JsonReply<SsoView> {
    sso::show(&control, &principal).await.map(Json)
}

/// Turn single sign-on off
#[utoipa::path(delete, path = "/v1/sso", responses((status = 204)))]
async fn remove_sso(
    State(control): State<Arc<Control>>,
    principal: Principal,
) -> Result<StatusCode> {
    no_content(sso::remove(&control, &principal).await)
}
