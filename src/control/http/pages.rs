//! The Integrations pages: server-rendered, over the same operations as the API.

mod activity;
mod agent;
mod api_key;
mod approvals;
mod calls;
mod catalog;
mod chart;
mod consent;
mod credential;
mod form;
mod history;
mod key;
mod layout;
mod lists;
mod members;
mod routing;
mod scope;
mod scope_page;
mod session;
mod sharing;
mod sso;
mod tokens;
mod trust;
mod visitor;
mod wizard;

use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::{get, post};
use http::HeaderValue;
use http::header::{CONTENT_TYPE, HOST};

use crate::control::records::{CALLBACK, SSO_CALLBACK};
use crate::control::state::Control;
use crate::policy::{Host, Origin};
use crate::refusal::{Code, Refusal};

const HEADERS: [(&str, &str); 5] = [
    (
        "content-security-policy",
        "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; connect-src \
         'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    ),
    ("cache-control", "no-store"),
    ("referrer-policy", "same-origin"),
    ("x-content-type-options", "nosniff"),
    ("x-frame-options", "DENY"),
];

type PageResult = Result<Response, PageError>;

pub fn router(control: &Arc<Control>) -> Router<Arc<Control>> {
    let asset = |kind: &'static str, content: &'static str| {
        get(async move || ([(CONTENT_TYPE, kind)], content))
    };
    let at = |rest: &str| format!("/ui/{{key}}/{{level}}/{{id}}{rest}");
    Router::new()
        .route("/", get(async || PageError::SignedOut))
        .route("/ui", get(async || PageError::SignedOut))
        .route("/ui/{key}", get(members::home).post(members::create_org))
        .route(
            "/ui/style.css",
            asset("text/css", include_str!("pages/style.css")),
        )
        .route(
            "/ui/script.js",
            asset("text/javascript", include_str!("pages/script.js")),
        )
        .route(
            "/ui/icon.svg",
            asset("image/svg+xml", include_str!("pages/icon.svg")),
        )
        .route("/ui/sign-in", get(session::show).post(session::sign_in))
        .route(sso::START, get(sso::begin))
        .route(SSO_CALLBACK, get(sso::callback))
        .route(sso::CHOOSE, post(sso::choose))
        .route("/ui/{key}/sign-out", post(session::sign_out))
        .route(&at(""), get(scope::show))
        .route(&at("/members"), get(members::show).post(members::create))
        .route(&at("/policy"), post(scope::set_policy))
        .route(&at("/add"), get(catalog::show))
        .route(
            &at("/add-api-key/{item}"),
            get(api_key::show).post(api_key::submit),
        )
        .route(&at("/add/{item}"), get(wizard::show).post(wizard::submit))
        .route(&at("/add-key/{item}"), get(key::show).post(key::submit))
        .route(&at("/connections/{item}"), get(wizard::progress))
        .route(
            &at("/credentials/{item}"),
            get(credential::show).post(credential::submit),
        )
        .route(&at("/tools/{item}/remove"), post(agent::uninstall))
        .route(
            &at("/delegations"),
            get(history::delegations).post(history::revoke_delegation),
        )
        .route(&at("/trust/{item}"), get(trust::show).post(trust::submit))
        .route(&at("/routing"), get(routing::show).post(routing::submit))
        .route(&at("/activity"), get(activity::show))
        .route(&at("/access"), get(tokens::show).post(tokens::submit))
        .route(tokens::OF_ROOT, get(tokens::show).post(tokens::submit))
        .route(&at("/calls/{item}"), get(calls::show).post(calls::save))
        .route(&at("/approvals"), get(approvals::list))
        .route(
            &at("/approvals/{item}"),
            get(approvals::show).post(approvals::decide),
        )
        .route("/ui/{key}/approvals/{approval}", get(approvals::locate))
        .route("/approvals/{approval}", get(approvals::link))
        .route(&at("/changes"), get(history::changes))
        .route(
            "/delegate/{request}",
            get(consent::begin).post(consent::decide),
        )
        .route(CALLBACK, get(consent::callback))
        .route_layer(middleware::from_fn_with_state(control.clone(), guard))
}

/// Refuses unknown host names (DNS rebinding) and cross-origin posts, and adds the security
/// headers.
async fn guard(State(control): State<Arc<Control>>, request: Request, next: Next) -> Response {
    let host = request
        .headers()
        .get(HOST)
        .and_then(|value| Host::with_port(value.to_str().ok()?).ok());
    let is_ours = host.is_some_and(|(host, _)| {
        matches!(host, Host::Ip(_))
            || host.is_loopback()
            || Origin::of(&control.site.public_url).is_ok_and(|ours| ours.endpoint.host == host)
    });
    // Cookies treat every port of a host as the same site, so require the same origin for a post.
    let from = request.headers().get("sec-fetch-site");
    let is_foreign_post =
        !request.method().is_safe() && from.is_some_and(|from| from != "same-origin");
    let mut response = if !is_ours {
        let detail =
            "credlane is not known by this host name. Start it with --public-url if it should be.";
        PageError::from(Code::HostMismatch.because(detail)).into_response()
    } else if is_foreign_post {
        PageError::from(Code::Forbidden.because("This form was sent from another site."))
            .into_response()
    } else {
        next.run(request).await
    };
    for (name, value) in HEADERS {
        response
            .headers_mut()
            .insert(name, HeaderValue::from_static(value));
    }
    response
}

/// Why a page cannot be shown. It renders as a redirect to sign in, or as an error page.
pub enum PageError {
    SignedOut,
    Refused(Refusal),
}

impl<E: Into<Refusal>> From<E> for PageError {
    fn from(error: E) -> Self {
        Self::Refused(error.into())
    }
}

impl IntoResponse for PageError {
    fn into_response(self) -> Response {
        match self {
            Self::SignedOut => Redirect::to("/ui/sign-in").into_response(),
            Self::Refused(refusal) => {
                let body = maud::html! {
                    p { (layout::sentence(refusal.reason())) }
                    button data-go-back hidden { "Go back" }
                };
                (refusal.status(), layout::card("That did not work", body)).into_response()
            }
        }
    }
}
