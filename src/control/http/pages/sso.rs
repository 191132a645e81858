//! Signing in through the identity provider.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::response::{AppendHeaders, IntoResponse, Redirect, Response};
use http::HeaderMap;
use maud::{Markup, html};
use serde::Deserialize;

use super::PageResult;
use super::layout::{self, card};
use super::scope_page::place;
use super::session::{cookie, read_form, set_cookie, start_session};
use crate::control::http::extract::Query;
use crate::control::ops::sso::sign_in::{self, Outcome};
use crate::control::records::Standing;
use crate::control::state::Control;
use crate::oauth::AuthorizationResponse;
use crate::refusal::{Code, Refusal};
use crate::secret::Secret;
use crate::text::Slug;

pub const START: &str = "/ui/sso";
pub const CHOOSE: &str = "/ui/sso/choose";
const COOKIE_NAME: &str = "credlane_sso";

#[derive(Deserialize)]
pub struct Onward {
    approval: Option<Slug>,
}

/// The button, if single sign-on is set up. It leads to the public URL, since the issuer sends the
/// browser back there, and the cookie has to be there too.
pub async fn button(control: &Control, approval: Option<&Slug>) -> Option<Markup> {
    control.store.read().await.ok()?.sso().await.ok()??;
    let mut url = control.site.url(START);
    url.set_query(approval.map(|id| format!("approval={id}")).as_deref());
    Some(html! { p { a.button.primary href=(url) { "Sign in with SSO" } } })
}

pub async fn begin(
    State(control): State<Arc<Control>>,
    Query(onward): Query<Onward>,
) -> PageResult {
    let browser = sign_in::new_browser(onward.approval.as_ref());
    let url = sign_in::begin(&control, &browser).await?;
    Ok((
        set_cookie(&control, COOKIE_NAME, &browser, START),
        Redirect::to(url.as_str()),
    )
        .into_response())
}

pub async fn callback(
    State(control): State<Arc<Control>>,
    headers: HeaderMap,
    answer: Result<Query<AuthorizationResponse>, Refusal>,
) -> PageResult {
    let browser = cookie(&headers, COOKIE_NAME);
    let approval = browser.as_ref().and_then(sign_in::approval_of);
    // Another page must not be able to end a sign-in by linking here.
    let is_ours = matches!((&answer, &browser), (Ok(answer), Some(browser)) if sign_in::is_answer_to(&answer.0, browser));
    let finishing = async {
        sign_in::finish(
            &control,
            &answer?.0,
            &browser.ok_or_else(sign_in::started_elsewhere)?,
        )
        .await
    };
    let page = match finishing.await {
        Ok(Outcome::Choose { ticket, standings }) => {
            return Ok(chooser(&ticket, &standings, approval.as_ref()).into_response());
        }
        Ok(Outcome::SignedIn(principal)) => {
            start_session(&control, Ok(principal), approval.as_ref()).await?
        }
        // The code is unused, so keep the cookie for a reload.
        Err(refusal) if refusal.code == Code::Overloaded => {
            return start_session(&control, Err(refusal), approval.as_ref()).await;
        }
        Err(refusal) => start_session(&control, Err(refusal), approval.as_ref()).await?,
    };
    Ok(if is_ours {
        without_cookie(&control, page)
    } else {
        page
    })
}

pub async fn choose(State(control): State<Arc<Control>>, request: Request) -> PageResult {
    let browser = cookie(request.headers(), COOKIE_NAME).unwrap_or(Secret::new(""));
    let form = read_form(request, None).await?;
    let ticket = form.secret("ticket").unwrap_or(Secret::new(""));
    let principal = sign_in::choose(&control, &ticket, &browser, form.parse("role")?).await;
    let page = start_session(&control, principal, form.parse("approval").ok().as_ref()).await?;
    Ok(without_cookie(&control, page))
}

fn without_cookie(control: &Control, page: Response) -> Response {
    let removal = set_cookie(control, COOKIE_NAME, &Secret::new(""), START);
    (AppendHeaders(removal), page).into_response()
}

fn chooser(ticket: &Secret, standings: &[Standing], approval: Option<&Slug>) -> Markup {
    let body = html! {
        p { "You have several roles. Pick one for this session." }
        form.stack method="post" action=(CHOOSE) {
            input type="hidden" name="ticket" value=(ticket.expose());
            @if let Some(id) = approval { input type="hidden" name="approval" value=(id); }
            @for (index, Standing { role, owner }) in standings.iter().enumerate() {
                button name="role" value=(index) { (layout::words(role)) ", " (place(owner)) }
            }
        }
    };
    card("Choose a role", body)
}
