//! The lists of orgs, workspaces and agents, and the forms that create them.

use std::sync::Arc;

use axum::extract::State;
use axum::response::{IntoResponse, Redirect};
use maud::{Markup, html};

use super::PageResult;
use super::form::Form;
use super::layout;
use super::lists::{List, Lists};
use super::scope_page::{Done, ScopePage, name};
use super::session::Posted;
use super::visitor::Visitor;
use crate::control::auth::access::ScopeRef;
use crate::control::ops::scopes::{self, ScopeView};
use crate::control::records::{Agent, Org, Workspace};
use crate::control::state::Control;
use crate::control::store::{Owner, Page};
use crate::refusal::Refusal;

pub async fn home(
    State(control): State<Arc<Control>>,
    visitor: Visitor,
    lists: Lists,
) -> PageResult {
    if visitor.principal.owner != Owner::ROOT {
        return Ok(Redirect::to(&visitor.link_to(&visitor.principal.owner)).into_response());
    }
    orgs(&control, &visitor, &lists, &Form::default()).await
}

pub async fn create_org(
    State(control): State<Arc<Control>>,
    Posted { visitor, form }: Posted,
) -> PageResult {
    let created = async {
        let id = form.parse("id")?;
        scopes::create::<Org>(&control, &visitor.principal, &ScopeRef::Root, id).await
    };
    match created.await {
        Ok(org) => {
            let path = format!("{}/orgs/{}?done={}", visitor.home(), org.id, Done::Created);
            Ok(Redirect::to(&path).into_response())
        }
        Err(refusal) => {
            let form = form.failed(refusal);
            orgs(&control, &visitor, &Lists::default(), &form).await
        }
    }
}

pub async fn show(State(control): State<Arc<Control>>, scope_page: ScopePage) -> PageResult {
    members_page(&control, &scope_page, &Form::default()).await
}

pub async fn create(
    State(control): State<Arc<Control>>,
    scope_page: ScopePage,
    Posted { visitor, form }: Posted,
) -> PageResult {
    let principal = &visitor.principal;
    let parent = &scope_page.at;
    let created = async {
        match name(scope_page.owner()).0 {
            "org" => {
                scopes::create::<Workspace>(&control, principal, parent, form.parse("id")?).await
            }
            "workspace" => {
                scopes::create::<Agent>(&control, principal, parent, form.parse("id")?).await
            }
            _ => Err(Refusal::invalid("id", "an agent has no members")),
        }
    };
    match created.await {
        Ok(_) => Ok(scope_page.back_to("/members", Done::Created)),
        Err(refusal) => {
            let form = form.failed(refusal);
            members_page(&control, &scope_page, &form).await
        }
    }
}

async fn orgs(control: &Control, visitor: &Visitor, lists: &Lists, form: &Form) -> PageResult {
    let list = lists.get("Orgs");
    let page =
        scopes::list::<Org>(control, &visitor.principal, &ScopeRef::Root, &list.paging).await?;
    let main = html! {
        div.heading {
            h1 { "Orgs" }
            a href={ (visitor.home()) "/access" } { "Tokens and single sign-on" }
        }
        p.muted {
            "Connect a tool once at an org, and every agent below can use it without seeing the \
             credential."
        }
        (member_list(visitor, &Owner::ROOT, "org", &list, &page, form))
    };
    Ok((form.status(), layout::document("Orgs", Some(visitor), main)).into_response())
}

async fn members_page(control: &Control, scope_page: &ScopePage, form: &Form) -> PageResult {
    let principal = &scope_page.visitor.principal;
    let level = scope_page
        .owner()
        .workspace_id
        .as_ref()
        .map_or("workspace", |_| "agent");
    let list = scope_page.lists.get(title(level));
    let page = match level {
        "workspace" => {
            scopes::list::<Workspace>(control, principal, &scope_page.at, &list.paging).await?
        }
        _ => scopes::list::<Agent>(control, principal, &scope_page.at, &list.paging).await?,
    };
    let body = member_list(
        &scope_page.visitor,
        scope_page.owner(),
        level,
        &list,
        &page,
        form,
    );
    Ok(scope_page.page(title(level), "/members", form.status(), body))
}

fn member_list(
    visitor: &Visitor,
    parent: &Owner,
    level: &str,
    list: &List,
    page: &Page<ScopeView>,
    form: &Form,
) -> Markup {
    let empty = format!("No {level}s yet. Create the first one below.");
    html! {
        section.panel {
            @if *parent != Owner::ROOT { h2 { (title(level)) } }
            (list.table(&["Id", "Created"], page, &empty, |member| html! {
                td {
                    a href={ (visitor.home()) "/" (level) "s/" (member.id) } {
                        strong { (member.id) }
                    }
                }
                td { (layout::time(member.created_at)) }
            }))

        }
        @if visitor.principal.can_change(parent) {
            form.panel method="post" {
                h2 { "New " (level) }
                (visitor.csrf())
                (form.alert(&["id"]))
                (form.input("id", "Id",
                    "Letters, digits, dots and dashes. It cannot be changed later."))
                button.primary { "Create " (level) }
            }
        }
    }
}

fn title(level: &str) -> &'static str {
    match level {
        "org" => "Orgs",
        "workspace" => "Workspaces",
        _ => "Agents",
    }
}
