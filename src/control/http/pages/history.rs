//! The pages that list delegations and the change log.

use std::sync::Arc;

use axum::extract::State;
use http::StatusCode;
use maud::html;

use super::layout::{self, badge};
use super::scope_page::{Done, ScopePage, place};
use super::session::Posted;
use super::{PageResult, trust};
use crate::control::ops::delegation::grants::{self, GrantStatus};
use crate::control::ops::scopes;
use crate::control::state::Control;
use crate::text::Slug;

pub async fn delegations(State(control): State<Arc<Control>>, scope_page: ScopePage) -> PageResult {
    let principal = &scope_page.visitor.principal;
    let list = scope_page.lists.get("Delegations");
    let page = grants::list(&control, principal, &scope_page.at, &list.paging).await?;
    let empty = "No user has let an agent act for them. When an agent first tries, it gets a link \
                 to hand to its user.";
    let columns = ["User", "Agent", "Service", "Scopes", "Until", ""];
    let body = html! { section.panel {
    h2 { "Delegations" }
    (list.table(&columns, &page, empty, |grant| html! {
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
    } (trust::panels(&control, &scope_page).await?) };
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

pub async fn changes(State(control): State<Arc<Control>>, scope_page: ScopePage) -> PageResult {
    let principal = &scope_page.visitor.principal;
    let list = scope_page.lists.get("Changes");
    let page = scopes::changes(&control, principal, &scope_page.at, &list.paging).await?;
    let body = html! { section.panel {
        h2 { "Changes" }
        (list.table(&["Time", "Who", "What", "Where"], &page,
            "Nothing has changed here yet.", |change| html! {
            td { (layout::time(change.time)) }
            td { (change.actor) }
            td { (layout::words(&change.action)) ": " strong { (change.object) } }
            td { (place(&change.owner)) }
        }))
    } };
    Ok(scope_page.page("Changes", "/changes", StatusCode::OK, body))
}
