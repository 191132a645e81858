//! The list of orgs, and the pages of an org or a workspace: credentials, tool policy and members.

use std::sync::Arc;

use axum::extract::State;
use axum::response::{IntoResponse, Redirect, Response};
use maud::{Markup, html};
use strum::VariantArray;

use super::form::Form;
use super::layout::{self, badge};
use super::lists::{List, Lists};
use super::scope_page::{Done, ScopePage, name};
use super::session::Posted;
use super::visitor::Visitor;
use super::{PageResult, agent, calls};
use crate::control::auth::access::ScopeRef;
use crate::control::http::extract::Query;
use crate::control::ops::activity::{ToolUse, tools_in_use};
use crate::control::ops::scopes::{self, ScopeView};
use crate::control::ops::tool_policies::{self, NewToolPolicy};
use crate::control::records::{Agent, Org, StoredCredential, Workspace};
use crate::control::state::Control;
use crate::control::store::{Owner, Page, Row};
use crate::policy::{Acting, Enforcement, Sharing};
use crate::refusal::Refusal;
use crate::text::Slug;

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

pub async fn members(State(control): State<Arc<Control>>, scope_page: ScopePage) -> PageResult {
    members_page(&control, &scope_page, &Form::default()).await
}

pub async fn create_member(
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

pub async fn show(
    State(control): State<Arc<Control>>,
    scope_page: ScopePage,
    Query(explain): Query<agent::Explain>,
) -> PageResult {
    match scope_page.agent() {
        Some(_) => agent::show(&control, &scope_page, &explain),
        None => Ok(integrations(&control, &scope_page, &Form::default()).await?),
    }
}

pub async fn set_policy(
    State(control): State<Arc<Control>>,
    scope_page: ScopePage,
    Posted { visitor, form }: Posted,
) -> PageResult {
    let saved = async {
        let tool: Slug = form.parse("tool")?;
        let (scope, scope_id) = scope_page.owner().scope();
        let present = scope_page.view.records.own_policy(&tool);
        match (form.text("enforcement"), present) {
            _ if form.text("next") == "calls" => return Ok(Some(tool)),
            ("", Some(present)) => {
                tool_policies::remove_enforcement(&control, &visitor.principal, &present.id).await?
            }
            ("", None) => {}
            _ => {
                let new = NewToolPolicy {
                    scope,
                    scope_id,
                    tool,
                    enforcement: Some(form.parse("enforcement")?),
                    calls: None,
                    rate_limit: None,
                };
                tool_policies::set(&control, &visitor.principal, new).await?;
            }
        }
        Ok(None)
    };
    Ok(match saved.await {
        Ok(None) => scope_page.back_to("", Done::Saved),
        Ok(Some(tool)) => Redirect::to(&scope_page.link(&format!("/calls/{tool}"))).into_response(),
        Err(refusal) => integrations(&control, &scope_page, &form.failed(refusal)).await?,
    })
}

async fn integrations(
    control: &Control,
    scope_page: &ScopePage,
    form: &Form,
) -> Result<Response, Refusal> {
    let [credential_list, use_list, policy_list] =
        ["Credentials", "Tools in use", "Tool policy"].map(|label| scope_page.lists.get(label));
    let in_use = tools_in_use(
        control,
        &scope_page.visitor.principal,
        &scope_page.at,
        &scope_page.view.records,
    )
    .await?;
    let used = Page::of(&in_use, &use_list.paging, |used| {
        format!("{} {}", used.tool.id, used.tool.name)
    });
    let records = &scope_page.view.records;
    let level = name(scope_page.owner()).0;
    let reaches_here =
        |owner: &Owner, sharing| owner == scope_page.owner() || sharing != Sharing::Isolated;
    let credentials = records
        .credentials
        .iter()
        .filter(|row| reaches_here(&row.owner, row.body.sharing));
    let credentials = Page::of(credentials, &credential_list.paging, |row| row.words());
    let own_jobs = records.cascade(if level == "org" {
        Acting::Org
    } else {
        Acting::Workspace
    });
    let is_overridden = |row: &Row<StoredCredential>| match row.body.sharing {
        Sharing::Isolated => !own_jobs.is_winner(&row.id),
        _ => !scope_page.view.snapshot.cascade.is_winner(&row.id),
    };
    let policies = Page::of(&records.policies, &policy_list.paging, |row| row.words());
    let columns = ["Service", "Name", "Sharing", "Status", ""];
    let empty = format!(
        "Nothing is connected. Connect a tool once, and every agent in this {level} can use it."
    );
    let body = html! {
        section.panel {
            div.heading {
                h2 { "Credentials" }
                @if scope_page.can_change() {
                    a.button.primary href=(scope_page.link("/add")) { "Connect a tool" }
                }
            }
            (credential_list.table(&columns, &credentials, &empty, |row| html! {
                td { strong { (row.body.service) } }
                td { (row.body.name) }
                td {
                    (badge("plain", row.body.sharing))
                    @if is_overridden(row) { " " (badge("bad", "overridden")) }
                }
                td { (layout::status(row.body.state.status())) }
                td.actions {
                    @if row.owner != *scope_page.owner() {
                        span.muted { "From the org" }
                    } @else {
                        a href=(scope_page.link(&format!("/credentials/{}", row.id)))
                            aria-label={ "Manage " (row.body.name) } { "Manage" }
                    }
                }
            }))
        }
        @if !in_use.is_empty() { section.panel {
            h2 { "Tools in use" }
            (use_list.table(&["Tool", "Installed by", "Its host was called by"], &used, "", |used| html! {
                td { strong { (used.tool.name) } }
                td.prose { (some_of(&used.installed_by)) }
                td.prose { (some_of(&used.called_by)) }
            }))
        } }
        section.panel {
            h2 { "Tool policy" }
            (policy_list.table(&["Tool", "Policy", "Set by", ""], &policies,
                "No policy is set, so agents may install any tool.", |row| html! {
                @let tool = records.tool(&row.body.tool);
                @let is_blocked = row.body.enforcement == Enforcement::Blocked;
                td { strong { (tool.map_or(&*row.body.tool, |tool| &tool.name)) } }
                td {
                    (badge(if is_blocked { "bad" } else { "plain" }, row.body.enforcement))
                    @if let Some(lists) = &row.body.calls { div.muted { (lists) } }
                    @if let Some(limit) = row.body.rate_limit { div.muted { "at most " (limit) } }
                }
                td { (name(&row.owner).0) " " (name(&row.owner).1) }
                td.actions { @if !is_blocked { (calls::link(scope_page, &row.body.tool)) } }
            }))
            @if scope_page.can_change() { (policy_form(scope_page, form, &in_use)) }
        }
    };
    Ok(scope_page.page("Integrations", "", form.status(), body))
}

fn some_of(agents: &[Slug]) -> String {
    const NAMED: usize = 5;
    let names = Vec::from_iter(agents.iter().take(NAMED).map(|agent| &**agent)).join(", ");
    match agents.len().saturating_sub(NAMED) {
        0 => names,
        more => format!("{names} and {more} more"),
    }
}

fn policy_form(scope_page: &ScopePage, form: &Form, in_use: &[ToolUse]) -> Markup {
    let before_block = |id: &Slug| {
        let used = in_use.iter().find(|used| used.tool.id == *id)?;
        Some(format!(
            "{} is used by {}. Block it?",
            used.tool.name,
            some_of(&used.agents())
        ))
    };
    let is_wrong = form.is_wrong("enforcement");
    html! {
        form method="post" action=(scope_page.link("/policy")) {
            (scope_page.visitor.csrf())
            (form.alert(&["enforcement"]))
            div.row {
                div.field {
                    label for="tool" { "Tool" }
                    select #tool name="tool" {
                        @for tool in scope_page.view.records.catalog() {
                            option value=(tool.id) selected[form.text("tool") == &*tool.id]
                                data-before-block=[before_block(&tool.id)] {
                                (tool.name)
                            }
                        }
                    }
                }
                div.field {
                    label for="enforcement" { "Policy" }
                    select #enforcement name="enforcement"
                        aria-invalid=[is_wrong.then_some("true")]
                        aria-describedby=[is_wrong.then_some("enforcement-error")] {
                        @for policy in Enforcement::VARIANTS {
                            option selected[form.text("enforcement") == policy.to_string()] {
                                (policy)
                            }
                        }
                        option value="" { "no policy" }
                    }
                }
                button { "Set policy" }
                button name="next" value="calls" { "Limit its calls" }
            }
            (form.error("enforcement"))
            p.hint {
                "A required tool is installed for every agent. A blocked one is hidden, and \
                 refused on the wire."
            }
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
