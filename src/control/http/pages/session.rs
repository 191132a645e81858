//! The sign-in page, the session cookie, and CSRF protection.

use std::collections::HashMap;
use std::sync::Arc;

use axum::extract::{FromRequest, FromRequestParts, Request, State};
use axum::response::{IntoResponse, Redirect, Response};
use cookie::{Cookie, SameSite};
use http::HeaderMap;
use http::header::{COOKIE, SET_COOKIE};
use http::request::Parts;
use maud::{Markup, html};
use serde::Deserialize;

use super::form::Form;
use super::layout;
use super::visitor::{Visitor, csrf_token, home_of};
use super::{PageError, PageResult, sso};
use crate::control::auth::access::{self, authenticate};
use crate::control::auth::principal::Principal;
use crate::control::auth::sessions;
use crate::control::http::extract::charge_to;
use crate::control::http::extract::{self, Query};
use crate::control::state::Control;
use crate::refusal::{Code, Result};
use crate::secret::Secret;
use crate::text::Slug;

const COOKIE_NAME: &str = "credlane_session";

/// A form that a signed-in visitor sent from one of our pages.
pub struct Posted {
    pub visitor: Visitor,
    pub form: Form,
}

impl FromRequestParts<Arc<Control>> for Visitor {
    type Rejection = PageError;

    async fn from_request_parts(
        parts: &mut Parts,
        control: &Arc<Control>,
    ) -> Result<Self, PageError> {
        let cookie = cookie(&parts.headers, COOKIE_NAME).ok_or(PageError::SignedOut)?;
        let principal = sessions::principal(control, &cookie)
            .await?
            .ok_or(PageError::SignedOut)?;
        charge_to(control, parts, &principal.owner)?;
        Ok(Self { principal, cookie })
    }
}

impl FromRequest<Arc<Control>> for Posted {
    type Rejection = PageError;

    async fn from_request(request: Request, control: &Arc<Control>) -> Result<Self, PageError> {
        let (mut parts, body) = request.into_parts();
        let visitor = Visitor::from_request_parts(&mut parts, control).await?;
        let form = read_form(Request::from_parts(parts, body), Some(&visitor.cookie)).await?;
        Ok(Self { visitor, form })
    }
}

#[derive(Deserialize)]
pub struct SignInQuery {
    code: Option<Secret>,
}

pub async fn show(
    State(control): State<Arc<Control>>,
    Query(link): Query<SignInQuery>,
) -> PageResult {
    let Some(code) = link.code else {
        return Ok(page(&control, &Form::default(), None).await);
    };
    let link = sessions::close(&control, &code)
        .await?
        .filter(|link| link.is_link);
    let link = link.ok_or_else(|| {
        Code::Unauthorized
            .because("That link was already used or has expired. Run `credlane ui` for another.")
    });
    let principal = match link {
        Ok(link) => access::for_token(&control, &link.token_id).await,
        Err(refusal) => Err(refusal),
    };
    start_session(&control, principal, None).await
}

pub async fn sign_in(State(control): State<Arc<Control>>, request: Request) -> PageResult {
    let form = read_form(request, None).await?;
    let token = form.secret("token").unwrap_or(Secret::new(""));
    let principal = authenticate(&control, &token)
        .await
        .map_err(|refusal| match refusal.code {
            Code::Unauthorized => Code::Unauthorized
                .because("This token is unknown or revoked, or has expired.")
                .at("token"),
            _ => refusal,
        });
    start_session(&control, principal, form.parse("approval").ok().as_ref()).await
}

pub async fn sign_out(
    State(control): State<Arc<Control>>,
    headers: HeaderMap,
    posted: Result<Posted, PageError>,
) -> PageResult {
    let session = match posted {
        Ok(Posted { visitor, .. }) => visitor.cookie,
        // It may only seem to have ended, by a clock that is wrong.
        Err(PageError::SignedOut) => cookie(&headers, COOKIE_NAME).ok_or(PageError::SignedOut)?,
        Err(error) => return Err(error),
    };
    sessions::close(&control, &session).await?;
    let removal = set_cookie(&control, COOKIE_NAME, &Secret::new(""), &home_of(&session));
    Ok((removal, Redirect::to("/ui/sign-in")).into_response())
}

/// Goes on to `approval`, if its link led here.
pub async fn start_session(
    control: &Control,
    principal: Result<Principal>,
    approval: Option<&Slug>,
) -> PageResult {
    let opened = async { sessions::open(control, &principal?, false).await };
    match opened.await {
        Ok((cookie, _)) => {
            let home = home_of(&cookie);
            let header = set_cookie(control, COOKIE_NAME, &cookie, &home);
            let next = approval
                .map(|id| format!("{home}/approvals/{id}"))
                .unwrap_or(home);
            Ok((header, Redirect::to(&next)).into_response())
        }
        Err(refusal) => Ok(page(control, &Form::default().failed(refusal), approval).await),
    }
}

async fn page(control: &Control, form: &Form, approval: Option<&Slug>) -> Response {
    (
        form.status(),
        layout::card("Sign in", ways_in(control, form, approval).await),
    )
        .into_response()
}

pub async fn ways_in(control: &Control, form: &Form, approval: Option<&Slug>) -> Markup {
    let sso = sso::button(control, approval).await;
    html! {
        (form.alert(&["token"]))
        @if let Some(button) = &sso { (button) }
        p {
            @if sso.is_some() { "Or run " } @else { "Run " }
            code { "credlane ui" } " for a one-time link, or paste a token."
        }
        form method="post" action="/ui/sign-in" {
            @if let Some(id) = approval { input type="hidden" name="approval" value=(id); }
            (form.secret_input("token", "Control-plane token",
                "The first one is in admin.token in the state folder."))
            button.primary[sso.is_none()] { "Sign in" }
        }
    }
}

pub async fn read_form(request: Request, cookie: Option<&Secret>) -> Result<Form> {
    let values: HashMap<String, String> = match cookie {
        Some(_) => extract::signed_in_form(request).await?,
        None => extract::posted_form(request).await?,
    };
    let form = Form::from(values);
    if cookie.is_some_and(|cookie| form.secret("csrf") != Some(csrf_token(cookie))) {
        return Err(Code::Forbidden
            .because("This form is out of date. Go back, reload the page, and try again."));
    }
    Ok(form)
}

pub fn set_cookie(
    control: &Control,
    name: &str,
    value: &Secret,
    path: &str,
) -> [(http::HeaderName, String); 1] {
    let is_secure = control.site.public_url.scheme() == "https";
    let mut cookie = Cookie::build((name, value.expose()))
        .path(path)
        .http_only(true)
        .same_site(SameSite::Lax)
        .secure(is_secure)
        .build();
    if value.expose().is_empty() {
        cookie.make_removal();
    }
    [(SET_COOKIE, cookie.to_string())]
}

pub fn cookie(headers: &HeaderMap, name: &str) -> Option<Secret> {
    let lines = headers
        .get_all(COOKIE)
        .iter()
        .filter_map(|line| line.to_str().ok());
    lines
        .flat_map(Cookie::split_parse)
        .flatten()
        .find(|cookie| cookie.name() == name)
        .map(|cookie| Secret::new(cookie.value()))
}
