//! The pages of an org or a workspace: its credentials, its tool policy, and what is in it.

use axum::response::{IntoResponse, Redirect, Response};
use maud::{Markup, html};
use strum::VariantArray;

use super::layout::{self, Form, badge, table};
use super::place::{Done, Place, name};
use super::session::{Posted, Visitor};
use super::{Plane, Shown, agent, lists};
use crate::control::api::Query;
use crate::control::credentials::StoredCredential;
use crate::control::scopes::{Agent, Org, ScopeView, Workspace};
use crate::control::store::{Page, Paging, Row};
use crate::control::tool_policy::NewToolPolicy;
use crate::control::{At, Control, Owner, Problem};
use crate::policy::{Acting, Enforcement, Sharing, Slug};

pub async fn home(control: Plane, visitor: Visitor, Query(paging): Query<Paging>) -> Shown {
    if visitor.actor.owner != Owner::ROOT {
        return Ok(Redirect::to(&visitor.link_to(&visitor.actor.owner)).into_response());
    }
    orgs(&control, &visitor, &paging, &Form::default()).await
}

pub async fn create_org(control: Plane, Posted { visitor, form }: Posted) -> Shown {
    match async { control.create::<Org>(&visitor.actor, &At::Root, form.parse("id")?).await }.await {
        Ok(org) => Ok(Redirect::to(&format!("{}/orgs/{}?done={}", visitor.home(), org.id, Done::Created))
            .into_response()),
        Err(problem) => orgs(&control, &visitor, &Paging::default(), &form.failed(problem)).await,
    }
}

async fn orgs(control: &Control, visitor: &Visitor, paging: &Paging, form: &Form) -> Shown {
    let page = control.list::<Org>(&visitor.actor, &At::Root, paging).await?;
    let main = html! {
        h1 { "Orgs" }
        p.muted {
            "Connect a tool once at an org, and every agent below can use it without seeing the credential."
        }
        (member_list(visitor, &Owner::ROOT, "org", &page, form))
    };
    Ok((form.status(), layout::document("Orgs", Some(visitor), main)).into_response())
}

pub async fn members(control: Plane, place: Place, Query(paging): Query<Paging>) -> Shown {
    members_page(&control, &place, &paging, &Form::default()).await
}

pub async fn create_member(control: Plane, place: Place, Posted { visitor, form }: Posted) -> Shown {
    let made = async {
        match name(place.owner()).0 {
            "org" => control.create::<Workspace>(&visitor.actor, &place.at, form.parse("id")?).await,
            "workspace" => control.create::<Agent>(&visitor.actor, &place.at, form.parse("id")?).await,
            _ => Err(Problem::invalid("id", "an agent has no members")),
        }
    };
    match made.await {
        Ok(_) => Ok(place.back_to("/members", Done::Created)),
        Err(problem) => members_page(&control, &place, &Paging::default(), &form.failed(problem)).await,
    }
}

async fn members_page(control: &Control, place: &Place, paging: &Paging, form: &Form) -> Shown {
    let actor = &place.visitor.actor;
    let (level, page) = match place.owner().workspace_id {
        None => ("workspace", control.list::<Workspace>(actor, &place.at, paging).await?),
        Some(_) => ("agent", control.list::<Agent>(actor, &place.at, paging).await?),
    };
    Ok(place.page(
        title(level),
        "/members",
        form.status(),
        member_list(&place.visitor, place.owner(), level, &page, form),
    ))
}

fn title(level: &str) -> &str {
    match level {
        "org" => "Orgs",
        "workspace" => "Workspaces",
        _ => "Agents",
    }
}

fn member_list(
    visitor: &Visitor,
    parent: &Owner,
    level: &str,
    page: &Page<ScopeView>,
    form: &Form,
) -> Markup {
    html! {
        section.panel {
            @if *parent != Owner::ROOT { h2 { (title(level)) } }
            (table(title(level), &["Id", "Created"], &page.items, &format!(
                "No {level}s yet. Create the first one below."), |member| html! {
                td { a href={ (visitor.home()) "/" (level) "s/" (member.id) } { strong { (member.id) } } }
                td { (layout::time(member.created_at)) }
            }))
            (lists::next_page(page))
        }
        @if visitor.actor.can_change(parent) {
            form.panel method="post" {
                h2 { "New " (level) }
                (visitor.csrf()) (form.alert(&["id"]))
                (form.input("id", "Id", "Letters, digits, dots and dashes. It cannot be changed later."))
                button.primary { "Create " (level) }
            }
        }
    }
}

pub async fn show(control: Plane, place: Place, Query(explain): Query<agent::Explain>) -> Shown {
    match place.agent() {
        Some(_) => agent::show(&control, &place, &explain),
        None => Ok(integrations(&place, &Form::default())),
    }
}

pub async fn set_policy(control: Plane, place: Place, Posted { visitor, form }: Posted) -> Shown {
    let saved = async {
        let (tool, (scope, scope_id)): (Slug, _) = (form.parse("tool")?, place.owner().scope());
        let present = place
            .view
            .holdings
            .policies
            .iter()
            .find(|row| row.owner == *place.owner() && row.body.tool == tool);
        match (form.text("enforcement"), present) {
            ("", Some(present)) => control.remove_tool_policy(&visitor.actor, &present.id).await,
            ("", None) => Ok(()),
            _ => control
                .set_tool_policy(
                    &visitor.actor,
                    NewToolPolicy { scope, scope_id, tool, enforcement: form.parse("enforcement")? },
                )
                .await
                .map(drop),
        }
    };
    Ok(match saved.await {
        Ok(()) => place.back_to("", Done::Saved),
        Err(problem) => integrations(&place, &form.failed(problem)),
    })
}

fn integrations(place: &Place, form: &Form) -> Response {
    let (holdings, level) = (&place.view.holdings, name(place.owner()).0);
    let reaches_here = |owner: &Owner, sharing| owner == place.owner() || sharing != Sharing::Isolated;
    let credentials: Vec<_> =
        holdings.credentials.iter().filter(|row| reaches_here(&row.owner, row.body.sharing)).collect();
    let own_jobs = holdings.cascade(if level == "org" { Acting::Org } else { Acting::Workspace });
    let is_overridden = |row: &Row<StoredCredential>| match row.body.sharing {
        Sharing::Isolated => !own_jobs.is_winner(&row.id),
        _ => !place.view.snapshot.cascade.is_winner(&row.id),
    };
    let policies: Vec<_> = holdings.policies.iter().collect();
    let body = html! {
        section.panel {
            div.heading {
                h2 { "Credentials" }
                @if place.can_change() { a.button.primary href=(place.link("/add")) { "Connect a tool" } }
            }
            (table("Credentials", &["Service", "Name", "Sharing", "Status", ""], &credentials,
                &format!("Nothing is connected. Connect a tool once, and every agent in this {level} can \
                 use it."), |row| html! {
                td { strong { (row.body.service) } }
                td { (row.body.name) }
                td {
                    (badge("plain", row.body.sharing)) @if is_overridden(row) { " " (badge("bad", "overridden")) }
                }
                td { (layout::status(row.body.state.status())) }
                td.actions {
                    @if row.owner != *place.owner() {
                        span.muted { "From the org" }
                    } @else {
                        a href=(place.link(&format!("/credentials/{}", row.id)))
                            aria-label={ "Manage " (row.body.name) } { "Manage" }
                    }
                }
            }))
        }
        section.panel {
            h2 { "Tool policy" }
            (table("Tool policy", &["Tool", "Policy", "Set by"], &policies,
                "No policy is set, so agents may install any tool.", |row| html! {
                td { strong { (holdings.tool(&row.body.tool).map_or(&*row.body.tool, |tool| &tool.name)) } }
                td {
                    (badge(if row.body.enforcement == Enforcement::Blocked { "bad" } else { "plain" }, row.body.enforcement))
                }
                td { (name(&row.owner).0) " " (name(&row.owner).1) }
            }))
            @if place.can_change() { (policy_form(place, form)) }
        }
    };
    place.page("Integrations", "", form.status(), body)
}

fn policy_form(place: &Place, form: &Form) -> Markup {
    html! {
        form method="post" action=(place.link("/policy")) {
            (place.visitor.csrf()) (form.alert(&["enforcement"]))
            div.row {
                div.field {
                    label for="tool" { "Tool" }
                    select #tool name="tool" {
                        @for tool in place.view.holdings.catalog() {
                            option value=(tool.id) selected[form.text("tool") == &*tool.id] { (tool.name) }
                        }
                    }
                }
                div.field {
                    label for="enforcement" { "Policy" }
                    select #enforcement name="enforcement"
                    aria-invalid=[form.is_wrong("enforcement").then_some("true")]
                        aria-describedby=[form.is_wrong("enforcement").then_some("enforcement-error")] {
                        @for policy in Enforcement::VARIANTS {
                            option selected[form.text("enforcement") == policy.to_string()] { (policy) }
                        }
                        option value="" { "no policy" }
                    }
                }
                button { "Set policy" }
            }
            (form.error("enforcement"))
            p.hint {
                "A required tool is installed for every agent. A blocked one is hidden, and refused on the wire."
            }
        }
    }
}
