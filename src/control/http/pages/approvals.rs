//! Held requests: their list, the page that answers one, and the link that the agent hands on.

use std::sync::Arc;

use axum::extract::State;
use axum::response::{IntoResponse, Redirect};
use http::StatusCode;
use maud::{Markup, html};
use serde::Deserialize;

use super::PageResult;
use super::form::Form;
use super::layout::{self, badge};
use super::scope_page::{Done, ScopePage};
use super::session::{self, Posted};
use super::visitor::Visitor;
use crate::control::http::extract::Path;
use crate::control::ops::approvals::{self, ApprovalView, Decision};
use crate::control::state::Control;
use crate::protocol::{ApprovalKind, ApprovalStatus, Details, Subject};
use crate::refusal::Refusal;
use crate::text::Slug;

#[derive(Deserialize)]
pub struct Named {
    approval: Slug,
}

/// The agent holds this link, so it shows nothing of the request. Nor does it get the session's
/// cookie, which is under a path of its own.
pub async fn link(
    State(control): State<Arc<Control>>,
    Path(Named { approval }): Path<Named>,
) -> Markup {
    let ways_in = session::ways_in(&control, &Form::default(), Some(&approval)).await;
    let body = html! {
        p data-approval=(approval) {
            "An agent's request waits for an admin. Sign in to see it, or run "
            code { "credlane approval show " (approval) } "."
        }
        (ways_in)
    };
    layout::card("Approval needed", body)
}

/// Goes on to the approval's place among its agent's pages.
pub async fn locate(
    State(control): State<Arc<Control>>,
    visitor: Visitor,
    Path(Named { approval }): Path<Named>,
) -> PageResult {
    let found = approvals::show(&control, &visitor.principal, &approval).await?;
    Ok(Redirect::to(&link_to(&visitor, &found)).into_response())
}

pub async fn list(State(control): State<Arc<Control>>, scope_page: ScopePage) -> PageResult {
    let visitor = &scope_page.visitor;
    let list = scope_page.lists.get("Approvals");
    let page = approvals::list(
        &control,
        &visitor.principal,
        &scope_page.at,
        None,
        &list.paging,
    )
    .await?;
    let empty = "No request has been held. Call policy that says \"ask\" holds them.";
    let columns = ["Asked", "Agent", "For", "Status", ""];
    let body = html! { section.panel {
        h2 { "Approvals" }
        (list.table(&columns, &page, empty, |approval| html! {
            td { (layout::time(approval.created_at)) }
            td {
                (approval.agent_id)
                @if let Some(user) = &approval.subject.user { div.muted { "for " (user) } }
            }
            td { code { (approval.subject) } }
            td { (status(approval)) }
            td.actions {
                a href=(link_to(visitor, approval)) aria-label={ "Review " (approval.subject) } {
                    "Review"
                }
            }
        }))

    } };
    Ok(scope_page.page("Approvals", "/approvals", StatusCode::OK, body))
}

pub async fn show(State(control): State<Arc<Control>>, scope_page: ScopePage) -> PageResult {
    let approval =
        approvals::show(&control, &scope_page.visitor.principal, &scope_page.item).await?;
    if scope_page.agent() != Some(&approval.agent_id) {
        return Err(Refusal::not_found("held request", &approval.id).into());
    }
    let is_pending = approval.status == ApprovalStatus::Pending;
    let is_revocable = approval.status == ApprovalStatus::Approved && approval.used_at.is_none();
    let body = html! { section.panel {
        div.heading {
            h2 { (approval.subject) }
            (status(&approval))
        }
        (facts(&approval))
        (details(&approval.details))
        @if scope_page.can_change() && (is_pending || is_revocable) {
            form method="post" {
                (scope_page.visitor.csrf())
                div.row {
                    @if is_pending { button.primary name="decision" value="approve" { "Approve" } }
                    button.danger name="decision" value="deny" { "Deny" }
                }
                p.hint {
                    @match approval.subject.kind {
                        ApprovalKind::Request => "An approval lets this very request through once, within an hour.",
                        ApprovalKind::Host => "An approval opens this host to the agent for an hour, with no credential.",
                    }
                }
            }
        }
    } };
    Ok(scope_page.page("Approval", "/approvals", StatusCode::OK, body))
}

pub async fn decide(
    State(control): State<Arc<Control>>,
    scope_page: ScopePage,
    Posted { visitor, form }: Posted,
) -> PageResult {
    let decision = form.parse("decision")?;
    approvals::decide(&control, &visitor.principal, &scope_page.item, decision).await?;
    let done = match decision {
        Decision::Approve => Done::Approved,
        Decision::Deny => Done::Denied,
    };
    Ok(scope_page.back_to("/approvals", done))
}

fn link_to(visitor: &Visitor, approval: &ApprovalView) -> String {
    format!(
        "{}/agents/{}/approvals/{}",
        visitor.home(),
        approval.agent_id,
        approval.id
    )
}

fn status(approval: &ApprovalView) -> Markup {
    let tone = match approval.status {
        ApprovalStatus::Approved => "good",
        ApprovalStatus::Denied => "bad",
        _ => "plain",
    };
    badge(tone, approval.status)
}

fn facts(approval: &ApprovalView) -> Markup {
    let Subject {
        destination,
        method,
        call,
        credential,
        user,
        user_issuer,
        asked_by,
        ..
    } = &approval.subject;
    html! {
        dl {
            dt { "Agent" } dd { (approval.agent_id) }
            dt { "Acts for" }
            dd {
                (user.as_deref().unwrap_or("itself"))
                @if let Some(issuer) = user_issuer { " " span.muted { "at " (issuer) } }
            }
            @if let Some(call) = call { dt { "Call" } dd { code { (call) } } }
            dt { "Goes to" }
            dd { code {
                @if let Some(method) = method { (method) " " }
                (destination) (approval.details.target.as_deref().unwrap_or_default())
            } }
            @if let Some(name) = credential { dt { "Credential" } dd { (name) } }
            dt { "Held by" } dd { (asked_by) }
            dt { "Asked" } dd { (layout::time(approval.created_at)) }
            @if let (Some(admin), Some(time)) = (&approval.decided_by, approval.decided_at) {
                dt { "Answered" } dd { (layout::time(time)) " by " (admin) }
            }
            @if let Some(time) = approval.used_at { dt { "Sent" } dd { (layout::time(time)) } }
        }
    }
}

fn details(details: &Details) -> Markup {
    let parts = [
        ("Arguments", &details.arguments),
        ("Body", &details.body),
        ("Headers", &details.headers),
    ];
    html! {
        @if details.is_cut {
            p.notice.bad { "Some of this request cannot be shown, since it is too long or is not plain text. An approval covers that part too." }
        }
        @for (label, text) in parts {
            @if let Some(text) = text {
                h3 { (label) " " span.muted { "as the agent wrote them" } }
                pre { (text) }
            }
        }
    }
}
