//! The pages that need no session: the OAuth callback, and a user's approval of a delegation.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::response::{IntoResponse, Redirect, Response};
use http::HeaderMap;
use maud::{Markup, html};

use super::layout::card;
use super::session::{cookie, read_form, set_cookie};
use super::{PageError, PageResult};
use crate::control::http::extract::{Path, Query};
use crate::control::oauth::flow;
use crate::control::ops::connections;
use crate::control::ops::delegation::approvals::{self, ApprovalResult, Consent};
use crate::control::records::Purpose;
use crate::control::state::Control;
use crate::crypto;
use crate::oauth::AuthorizationResponse;
use crate::refusal::{Code, Refusal};
use crate::secret::Secret;
use crate::text::Slug;

const COOKIE_NAME: &str = "credlane_approval";

pub async fn begin(State(control): State<Arc<Control>>, Path(request): Path<Slug>) -> PageResult {
    let browser = Secret::new(crypto::random_token());
    let sign_in = approvals::begin(&control, &request, &browser).await?;
    let cookie = set_cookie(&control, COOKIE_NAME, &browser, "/");
    Ok((cookie, Redirect::to(sign_in.as_str())).into_response())
}

pub async fn callback(
    State(control): State<Arc<Control>>,
    headers: HeaderMap,
    answer: Result<Query<AuthorizationResponse>, Refusal>,
) -> PageResult {
    let Query(answer) = answer?;
    let browser = cookie(&headers, COOKIE_NAME);
    // Run in a separate task, so that a browser that disconnects cannot leave the code half
    // redeemed.
    let finishing = control.tasks.clone().spawn(async move {
        let callback = flow::redeem(&control, &answer, browser.as_ref()).await?;
        Ok::<_, PageError>(match callback.flow.body.purpose.clone() {
            Purpose::Connect(connecting) => {
                connections::finish_sign_in(&control, callback, &connecting).await?;
                let body = html! {
                    p data-close-window {
                        (connecting.tool.name) " is connected. You can close this window."
                    }
                };
                card("Connected", body).into_response()
            }
            Purpose::SignIn { request, nonce } => {
                let ticket = Secret::new(crypto::random_token());
                let consent =
                    approvals::finish_sign_in(&control, &callback, &request, &nonce, &ticket)
                        .await?;
                consent_page(&consent, &ticket).into_response()
            }
            Purpose::Delegate { request, days } => {
                let decided =
                    approvals::finish_connecting(&control, &callback, &request, days).await?;
                outcome(decided)
            }
        })
    });
    finishing.await.map_err(anyhow::Error::from)?
}

pub async fn decide(
    State(control): State<Arc<Control>>,
    Path(id): Path<Slug>,
    request: Request,
) -> PageResult {
    let browser = cookie(request.headers(), COOKIE_NAME).ok_or_else(|| {
        Code::Forbidden.because("Sign in first: open the approval link in this browser.")
    })?;
    let form = read_form(request, None).await?;
    let ticket = form.secret("csrf").unwrap_or(Secret::new(""));
    let days = if form.text("decision") == "approve" {
        Some(form.parse("days")?)
    } else {
        None
    };
    let decided = approvals::decide(&control, &id, &ticket, &browser, days).await?;
    Ok(outcome(decided))
}

/// The consent form. The ticket goes in the form and not in a cookie, since a browser would also
/// send a cookie to the host's other ports.
fn consent_page(consent: &Consent, ticket: &Secret) -> Markup {
    let [org, workspace, agent] = consent.agent.columns();
    let terms = &consent.terms;
    let body = html! {
        dl {
            dt { "Agent" }
            dd { strong { (agent) } " in " (org) " / " (workspace) }
            dt { "Acts as" }
            dd { (terms.user.subject) }
            dt { "At" }
            dd { (terms.service) }
            dt { "Scopes" }
            dd {
                @if terms.scopes.is_empty() { "None named; the service decides what you may do" }
                @for scope in &terms.scopes { code { (scope) } " " }
            }
        }
        @if consent.is_third_party {
            p.muted {
                "If you have not connected your account there yet, you do that next. The agent \
                 never sees its token."
            }
        }
        form method="post" action={ "/delegate/" (consent.request) } {
            input type="hidden" name="csrf" value=(ticket.expose());
            div.field {
                label for="days" { "For how long" }
                select #days name="days" {
                    option value="1" { "One day" }
                    option value="7" { "A week" }
                    option value="30" selected { "Thirty days" }
                }
            }
            div.row {
                button.primary name="decision" value="approve" { "Approve" }
                button name="decision" value="decline" { "Decline" }
            }
        }
    };
    card("Let this agent act for you?", body)
}

fn outcome(decided: ApprovalResult) -> Response {
    let page = match decided {
        ApprovalResult::Approved(terms) => card(
            "Approved",
            html! {
                p { "The agent can now act for you at " (terms.service) ". Ask it to try again." }
            },
        ),
        ApprovalResult::Declined => card(
            "Declined",
            html! { p { "The agent cannot act for you there. You can close this page." } },
        ),
        // Use a link, since the content security policy does not let a form redirect to another
        // site.
        ApprovalResult::Continue(url) => card(
            "Connect your account",
            html! { a.button.primary #continue href=(url) { "Continue to " (url.authority()) } },
        ),
    };
    page.into_response()
}
