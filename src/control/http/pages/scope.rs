//! The first page of an org or a workspace: its credentials and its tool policy.

use std::sync::Arc;

use axum::extract::State;
use axum::response::{IntoResponse, Redirect, Response};
use maud::{Markup, html};
use strum::VariantArray;

use super::form::Form;
use super::layout::{self, badge};
use super::scope_page::{Done, ScopePage, name};
use super::session::Posted;
use super::{PageResult, agent, calls};
use crate::control::http::extract::Query;
use crate::control::ops::activity::{ToolUse, tools_in_use};
use crate::control::ops::tool_policies::{self, NewToolPolicy};
use crate::control::records::StoredCredential;
use crate::control::state::Control;
use crate::control::store::{Owner, Page, Row};
use crate::policy::{Acting, Enforcement, Sharing};
use crate::refusal::Refusal;
use crate::text::Slug;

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
        .credentials()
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
    let policies = Page::of(records.policies(), &policy_list.paging, |row| row.words());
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
