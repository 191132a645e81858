//! What a scope's agents have done, and what needs an admin's attention.

use std::sync::Arc;

use axum::extract::State;
use http::StatusCode;
use maud::{Markup, html};

use super::PageResult;
use super::chart::chart;
use super::layout::{self, badge};
use super::scope_page::{ScopePage, place};
use crate::control::ops::activity::{self, Concern};
use crate::control::state::Control;
use crate::control::store::{Owner, Page, Paging, Selection};
use crate::refusal::Result;

pub async fn show(State(control): State<Arc<Control>>, scope_page: ScopePage) -> PageResult {
    let selection =
        activity::select(&control, &scope_page.visitor.principal, &scope_page.at).await?;
    let hours = control.store.activity.hours(&selection).await?;
    let body = html! {
        section.panel {
            h2 { "Requests" }
            @if hours.is_empty() {
                p.empty { "No sidecar has reported a request in the last 30 days." }
            } @else {
                (chart(&hours))
            }
        }
        (sidecars(&control, &scope_page, &selection).await?)
        (attention(&control, &scope_page, &selection).await?)
        (refusals(&control, &scope_page, &selection).await?)
        (uses(&control, &scope_page, &selection).await?)
    };
    Ok(scope_page.page("Activity", "/activity", StatusCode::OK, body))
}

/// The panel for one credential, and the question to ask before it is revoked.
pub async fn users_of(
    control: &Control,
    scope_page: &ScopePage,
    id: &str,
) -> Result<(Markup, String)> {
    let all = activity::select(control, &scope_page.visitor.principal, &scope_page.at).await?;
    let selection = Selection {
        credential_id: Some(id.to_owned()),
        ..all
    };
    let list = scope_page.lists.get("Used by");
    let log = &control.store.activity;
    let page = log.users(&selection, &list.paging).await?;
    let hours = log.hours(&selection).await?;
    let panel = html! { section.panel {
        h2 { "Used by" }
        @if !hours.is_empty() { (chart(&hours)) }
        (list.table(&["Agent", "Requests", "Last"], &page, "No agent has used it in the last 30 days.", |user| html! {
            td { (agent(scope_page, &user.owner)) }
            td { (user.count) }
            td { (layout::time(user.last_at)) }
        }))
    } };
    // The warning counts every user, whichever of them the panel shows.
    let users = if page.is_whole(&list.paging) {
        page
    } else {
        log.users(&selection, &Paging::largest()).await?
    };
    let warning = (!users.items.is_empty())
        .then(|| format!("{} used it in the last 30 days. ", agents_in(&users)));
    Ok((panel, warning.unwrap_or_default()))
}

fn agents_in<T>(page: &Page<T>) -> String {
    let more = if page.next_cursor.is_some() {
        "Over "
    } else {
        ""
    };
    format!("{more}{}", layout::count(page.items.len(), "agent"))
}

async fn sidecars(
    control: &Control,
    scope_page: &ScopePage,
    selection: &Selection,
) -> Result<Markup> {
    let list = scope_page.lists.get("Sidecars");
    let page = control
        .store
        .activity
        .sidecars(selection, &list.paging)
        .await?;
    Ok(html! { section.panel {
        h2 { "Sidecars" }
        (list.table(&["Agent", "Host", "Version", "Connected"], &page, "No sidecar is connected.", |sidecar| html! {
            td { (agent(scope_page, &sidecar.owner)) }
            td { (sidecar.name) }
            td {
                @if sidecar.version.is_empty() {
                    (badge("bad", "outdated"))
                    div.muted { "It gets no stored routing, and reports no activity. Upgrade it." }
                } @else {
                    (sidecar.version)
                }
            }
            td { (layout::time(sidecar.connected_at)) }
        }))
    } })
}

async fn attention(
    control: &Control,
    scope_page: &ScopePage,
    selection: &Selection,
) -> Result<Markup> {
    let list = scope_page.lists.get("Credentials to look at");
    let all = activity::concerns(control, selection).await?;
    let page = Page::of(all, &list.paging, |(row, concern)| {
        format!("{} {}", row.words(), word(concern))
    });
    let empty = "None is unused, about to expire, or in need of reconnecting.";
    Ok(html! { section.panel {
        h2 { "Credentials to look at" }
        (list.table(&["Credential", "Stored at", "Why", ""], &page, empty, |(row, concern)| html! {
            td { strong { (row.body.name) } }
            td { (place(&row.owner)) }
            td {
                (badge(if matches!(concern, Concern::Unused(_)) { "plain" } else { "bad" }, word(concern))) " "
                @match concern {
                    Concern::Broken(_) => {},
                    Concern::Expiring(time) => (layout::time(*time)),
                    Concern::Unused(Some(time)) => { "since " (layout::time(*time)) },
                    Concern::Unused(None) => span.muted { "No use is on record." },
                }
            }
            td.actions {
                a href={ (scope_page.visitor.link_to(&row.owner)) "/credentials/" (row.id) }
                    aria-label={ "Manage " (row.body.name) } { "Manage" }
            }
        }))
    } })
}

fn word(concern: &Concern) -> String {
    match concern {
        Concern::Broken(status) => layout::words(status),
        Concern::Expiring(_) => "expiring".to_owned(),
        Concern::Unused(_) => "unused".to_owned(),
    }
}

async fn refusals(
    control: &Control,
    scope_page: &ScopePage,
    selection: &Selection,
) -> Result<Markup> {
    let list = scope_page.lists.get("Refusals");
    let page = control
        .store
        .activity
        .refusals(selection, &list.paging)
        .await?;
    let columns = ["Last", "Agent", "Request", "Why"];
    Ok(html! { section.panel {
        h2 { "Refusals" }
        (list.table(&columns, &page, "Nothing has been refused.", |refusal| html! {
            @let request = &refusal.request;
            td { (layout::time(refusal.last_at)) div.muted { (layout::count(refusal.count, "time")) } }
            td { (agent(scope_page, &refusal.owner)) }
            td { code { (request.method) " " (request.host) (request.path) } }
            td.prose { (badge("bad", &request.code)) " " (request.detail.replace('`', "")) }
        }))
    } })
}

async fn uses(control: &Control, scope_page: &ScopePage, selection: &Selection) -> Result<Markup> {
    let list = scope_page.lists.get("Use");
    let page = control.store.activity.uses(selection, &list.paging).await?;
    let columns = ["Agent", "Credential", "Host", "Outcome", "Requests", "Last"];
    Ok(html! { section.panel {
        h2 { "Use in the last 30 days" }
        (list.table(&columns, &page, "No request is on record.", |used| html! {
            @let traffic = &used.traffic;
            td {
                (agent(scope_page, &used.owner))
                @if let Some(user) = &traffic.user { div.muted.prose { "for " (user) } }
            }
            td { (traffic.credential.as_deref().unwrap_or_default()) }
            td { @match &traffic.host { Some(host) => code { (host) }, None => span.muted { "other hosts" } } }
            td { (layout::verdict(traffic.decision)) }
            td { (used.count) }
            td { (layout::time(used.last_at)) }
        }))
    } })
}

fn agent(scope_page: &ScopePage, agent: &Owner) -> Markup {
    html! { a href={ (scope_page.visitor.link_to(agent)) "/activity" } { (agent.columns()[2]) } }
}
