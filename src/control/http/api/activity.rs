//! Who used what, what was refused, and which sidecars are connected.

use std::sync::Arc;

use axum::extract::State;
use serde::Deserialize;
use utoipa::IntoParams;
use utoipa_axum::routes;

use super::query::Within;
use super::{JsonReply, Routes};
use crate::clock::Timestamp;
use crate::control::auth::principal::Principal;
use crate::control::http::extract::{Json, Query};
use crate::control::ops::activity;
use crate::control::state::Control;
use crate::control::store::{ConnectedSidecar, Page, Paging, RecentRefusal, Selection, Use};
use crate::refusal::Result;
use crate::text::Slug;

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(list_activity))
        .routes(routes!(list_refusals))
        .routes(routes!(list_sidecars))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct OfAgent {
    #[serde(default, deserialize_with = "unless_empty")]
    agent_id: Option<Slug>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Narrowed {
    credential_id: Option<String>,
    host: Option<String>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Since {
    /// Counts are kept by the hour, so the hour that this falls in may count whole.
    #[param(value_type = Option<String>, format = DateTime)]
    since: Option<Timestamp>,
}

impl Since {
    fn narrow(self, all: Selection) -> Selection {
        Selection {
            since: self.since.map_or(all.since, |since| since.max(all.since)),
            ..all
        }
    }
}

impl OfAgent {
    async fn select(
        self,
        control: &Control,
        principal: &Principal,
        within: Within,
    ) -> Result<Selection> {
        activity::select(control, principal, &within.or_agent(self.agent_id)).await
    }
}

/// Count requests by agent, credential, user, host and decision, the latest first
#[utoipa::path(
    get,
    path = "/v1/activity",
    params(OfAgent, Within, Narrowed, Since, Paging),
    responses((status = 200, body = Page<Use>))
)]
async fn list_activity(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Query(of): Query<OfAgent>,
    Query(within): Query<Within>,
    Query(narrowed): Query<Narrowed>,
    Query(since): Query<Since>,
    Query(paging): Query<Paging>,
) -> JsonReply<Page<Use>> {
    let all = of.select(&control, &principal, within).await?;
    let selection = Selection {
        credential_id: narrowed.credential_id.filter(|id| !id.is_empty()),
        host: narrowed.host.filter(|host| !host.is_empty()),
        ..since.narrow(all)
    };
    Ok(Json(
        control.store.activity.uses(&selection, &paging).await?,
    ))
}

/// List the latest refusals, each with its fix
#[utoipa::path(
    get,
    path = "/v1/activity/refusals",
    params(OfAgent, Within, Since, Paging),
    responses((status = 200, body = Page<RecentRefusal>))
)]
async fn list_refusals(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Query(of): Query<OfAgent>,
    Query(within): Query<Within>,
    Query(since): Query<Since>,
    Query(paging): Query<Paging>,
) -> JsonReply<Page<RecentRefusal>> {
    let selection = since.narrow(of.select(&control, &principal, within).await?);
    Ok(Json(
        control.store.activity.refusals(&selection, &paging).await?,
    ))
}

/// List the sidecars that are connected
#[utoipa::path(
    get,
    path = "/v1/sidecars",
    params(OfAgent, Within, Paging),
    responses((status = 200, body = Page<ConnectedSidecar>))
)]
async fn list_sidecars(
    State(control): State<Arc<Control>>,
    principal: Principal,
    Query(of): Query<OfAgent>,
    Query(within): Query<Within>,
    Query(paging): Query<Paging>,
) -> JsonReply<Page<ConnectedSidecar>> {
    let selection = of.select(&control, &principal, within).await?;
    Ok(Json(
        control.store.activity.sidecars(&selection, &paging).await?,
    ))
}

fn unless_empty<'de, D: serde::Deserializer<'de>>(from: D) -> Result<Option<Slug>, D::Error> {
    let text = Some(String::deserialize(from)?).filter(|text| !text.is_empty());
    text.map(|text| text.parse().map_err(serde::de::Error::custom))
        .transpose()
}
