//! Delegations, and the record of changes.

use http::StatusCode;
use maud::{Markup, html};

use super::layout::{self, badge, table};
use super::place::{Done, Place, name};
use super::session::Posted;
use super::{Plane, Shown};
use crate::control::api::Query;
use crate::control::delegation::GrantStatus;
use crate::control::store::{Page, Paging};

pub fn next_page<T>(page: &Page<T>) -> Markup {
    html! { @if let Some(cursor) = &page.next_cursor { p { a href={ "?cursor=" (cursor) } { "Next page" } } } }
}

pub async fn delegations(control: Plane, place: Place, Query(paging): Query<Paging>) -> Shown {
    let page = control.grants(&place.visitor.actor, &place.at, &paging).await?;
    let empty = "No user has let an agent act for them. When an agent first tries, it gets a link to hand \
     to its user.";
    let body = html! { section.panel {
        h2 { "Delegations" }
        (table("Delegations", &["User", "Agent", "Service", "Scopes", "Until", ""], &page.items, empty, |grant| html! {
            @let agent = grant.agent_id.as_deref().unwrap_or_default();
            td { strong { (grant.terms.user.subject) } div.muted { (grant.terms.user.issuer) } }
            td { (agent) }
            td { (grant.terms.service) }
            td { (grant.terms.scopes.join(" ")) }
            td {
                @if grant.status == GrantStatus::Expired { (badge("bad", grant.status)) } @else {
                    (layout::time(grant.expires_at))
                }
            }
            td.actions { @if place.can_change() {
                form.inline method="post" data-confirm="Revoke this delegation?" {
                    (place.visitor.csrf())
                    input type="hidden" name="agent" value=(agent);
                    button name="grant" value=(grant.id)
                    aria-label={ "Revoke " (grant.terms.user.subject) " at " (grant.terms.service) } { "Revoke" }
                }
            } }
        }))
        (next_page(&page))
    } };
    Ok(place.page("Delegations", "/delegations", StatusCode::OK, body))
}

pub async fn revoke_delegation(control: Plane, place: Place, Posted { visitor, form }: Posted) -> Shown {
    control
        .revoke_grant(&visitor.actor, &form.parse("agent")?, &form.parse::<crate::policy::Slug>("grant")?)
        .await?;
    Ok(place.back_to("/delegations", Done::Revoked))
}

pub async fn changes(control: Plane, place: Place, Query(paging): Query<Paging>) -> Shown {
    let page = control.changes(&place.visitor.actor, &place.at, &paging).await?;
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
    Ok(place.page("Changes", "/changes", StatusCode::OK, body))
}
