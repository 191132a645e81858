//! The pages that list delegations and the change log.

use std::sync::Arc;

use axum::extract::State;
use http::StatusCode;
use maud::{Markup, html};

use super::PageResult;
use super::layout::{self, badge, table};
use super::scope_page::{Done, ScopePage, name};
use super::session::Posted;
use crate::control::http::extract::Query;
use crate::control::ops::delegation::grants::{self, GrantStatus};
use crate::control::ops::scopes;
use crate::control::state::Control;
use crate::control::store::{Page, Paging};
use crate::text::Slug;

pub async fn delegations(
    State(control): State<Arc<Control>>,
    scope_page: ScopePage,
    Query(paging): Query<Paging>,
) -> PageResult {
    let principal = &scope_page.visitor.principal;
    let page = grants::list(&control, principal, &scope_page.at, &paging).await?;
    let empty = "No user has let an agent act for them. When an agent first tries, it gets a link \
                 to hand to its user.";
    let columns = ["User", "Agent", "Service", "Scopes", "Until", ""];
    let body = html! { section.panel {
        h2 { "Delegations" }
        (table("Delegations", &columns, &page.items, empty, |grant| html! {
            @let agent = grant.agent_id.as_deref().unwrap_or_default();
            td {
                strong { (grant.terms.user.subject) }
                div.muted { (grant.terms.user.issuer) }
            }
            td { (agent) }
            td { (grant.terms.service) }
            td { (grant.terms.scopes.join(" ")) }
            td {
                @if grant.status == GrantStatus::Expired {
                    (badge("bad", grant.status))
                } @else {
                    (layout::time(grant.expires_at))
                }
            }
            td.actions { @if scope_page.can_change() {
                form.inline method="post" data-confirm="Revoke this delegation?" {
                    (scope_page.visitor.csrf())
                    input type="hidden" name="agent" value=(agent);
                    button name="grant" value=(grant.id) aria-label={
                        "Revoke " (grant.terms.user.subject) " at " (grant.terms.service)
                    } { "Revoke" }
                }
            } }
        }))
        (next_page(&page))
    } };
    Ok(scope_page.page("Delegations", "/delegations", StatusCode::OK, body))
}

pub async fn revoke_delegation(
    State(control): State<Arc<Control>>,
    scope_page: ScopePage,
    Posted { visitor, form }: Posted,
) -> PageResult {
    let agent: Slug = form.parse("agent")?;
    let grant: Slug = form.parse("grant")?;
    grants::revoke(&control, &visitor.principal, &agent, &grant).await?;
    Ok(scope_page.back_to("/delegations", Done::Revoked))
}

pub async fn changes(
    State(control): State<Arc<Control>>,
    scope_page: ScopePage,
    Query(paging): Query<Paging>,
) -> PageResult {
    let principal = &scope_page.visitor.principal;
    let page = scopes::changes(&control, principal, &scope_page.at, &paging).await?;
    let body = html! { section.panel {
        h2 { "Changes" }
        (table("Changes", &["Time", "Who", "What", "Where"], &page.items,
            "Nothing has changed here yet.", |change| html! {
            td { (layout::time(change.time)) }
            td { (change.actor) }
            td { (layout::words(&change.action)) ": " strong { (change.object) } }
            td { (name(&change.owner).0) " " (name(&change.owner).1) }
        }))
        (next_page(&page))
    } };
    Ok(scope_page.page("Changes", "/changes", StatusCode::OK, body))
}

pub fn next_page<T>(page: &Page<T>) -> Markup {
    html! {
        @if let Some(cursor) = &page.next_cursor {
            p { a href={ "?cursor=" (cursor) } { "Next page" } }
        }
    }
}
