//! The routing of an org or a workspace: what is stored, and a form that replaces it.

use std::sync::Arc;

use axum::extract::State;
use axum::response::Response;
use maud::{Markup, html};

use super::PageResult;
use super::form::Form;
use super::layout;
use super::scope_page::{Done, ScopePage};
use super::session::Posted;
use crate::control::ops::routing::{self, Applied, RoutingView};
use crate::control::state::Control;
use crate::control::store::Page;
use crate::policy::{Scope, Unmatched};
use crate::refusal::{Code, Result};

pub async fn show(State(control): State<Arc<Control>>, scope_page: ScopePage) -> PageResult {
    Ok(page(&control, &scope_page, None, None).await?)
}

pub async fn submit(
    State(control): State<Arc<Control>>,
    scope_page: ScopePage,
    Posted { visitor, form }: Posted,
) -> PageResult {
    require_scope(&scope_page)?;
    let (scope, id) = scope_page.owner().scope();
    let is_preview = form.text("action") != "apply";
    let applied = routing::apply(
        &control,
        &visitor.principal,
        (scope, &id),
        form.lines("body"),
        is_preview,
    )
    .await;
    Ok(match applied {
        Ok(_) if !is_preview => scope_page.back_to("/routing", Done::Saved),
        Ok(preview) => page(&control, &scope_page, Some(form), Some(&preview)).await?,
        Err(refusal) => page(&control, &scope_page, Some(form.failed(refusal)), None).await?,
    })
}

fn require_scope(scope_page: &ScopePage) -> Result<()> {
    match scope_page.agent() {
        Some(_) => Err(Code::NotFound.because("Routing is stored at an org or a workspace.")),
        None => Ok(()),
    }
}

async fn page(
    control: &Control,
    scope_page: &ScopePage,
    typed: Option<Form>,
    preview: Option<&Applied>,
) -> Result<Response> {
    require_scope(scope_page)?;
    let owner = scope_page.owner();
    let mut rows = scope_page.view.records.routing()?;
    let own = routing::view(control, owner, rows.pop_if(|row| row.owner == *owner)).await?;
    let above = match rows.pop() {
        Some(row) => Some(routing::view(control, &owner.org(), Some(row)).await?),
        None => None,
    };
    let stored = own.updated_at.map_or("", |_| &own.yaml);
    let form = typed.unwrap_or_else(|| Form::with("body", stored));
    let body = html! {
        @if let Some(orgs) = &above { (summary(scope_page, "The org's rules", orgs)) }
        (summary(scope_page, "Rules", &own))
        @if scope_page.can_change() {
            (editor(scope_page, &form, preview))
        } @else if !stored.is_empty() {
            section.panel { h2 { "As it was applied" } pre { (stored) } }
        }
    };
    Ok(scope_page.page("Routing", "/routing", form.status(), body))
}

fn summary(scope_page: &ScopePage, label: &'static str, routing: &RoutingView) -> Markup {
    let list = scope_page.lists.get(label);
    let page = Page::of(&routing.rules, &list.paging, |rule| rule.words());
    let empty = format!(
        "None. A rule here reaches every agent in the {}, present and future.",
        routing.scope
    );
    html! { section.panel {
        div.heading {
            h2 { (label) }
            @if let (Some(who), Some(when)) = (&routing.updated_by, routing.updated_at) {
                span.muted { "Applied by " (who) ", " (layout::time(when)) }
            }
        }
        (list.table(&["Destination", "Sends", "Call policy"], &page, &empty, |rule| html! {
            td {
                code { (rule.destination) }
                div.muted { (rule.methods.join(", ")) " " (rule.paths.join(", ")) }
            }
            td { (rule.credential_ref.as_ref().map_or(layout::words(rule.injection_method), ToString::to_string)) }
            td.prose { (rule.call_policy.as_deref().unwrap_or_default()) }
        }))
        dl {
            dt { "Other hosts" }
            dd { (match routing.unmatched {
                Unmatched::Allow => "Not restricted here",
                Unmatched::Deny => "Denied",
                Unmatched::Ask => "Held for approval",
            }) }
            @if !routing.allow.is_empty() {
                dt { "Allowed" }
                dd { @for destination in &routing.allow { code { (destination) } " " } }
            }
        }
        @if routing.scope == Scope::Org {
            p.hint { "For one host, a sidecar's file comes first, then the org, then the workspace." }
        }
    } }
}

fn editor(scope_page: &ScopePage, form: &Form, preview: Option<&Applied>) -> Markup {
    let (scope, id) = scope_page.owner().scope();
    html! { form.panel.editor #editor method="post" action="#editor" {
        h2 { "Change it" }
        (scope_page.visitor.csrf())
        (form.alert(&["body"]))
        (form.code_area("body", "Routing, as YAML", &format!(
            "It takes environment.credentialRouting, egress.unmatched and egress.allow. From a \
             terminal: credlane apply -f FILE --{scope} {id}")))
        @if let Some(Applied { changes, warnings, .. }) = preview {
            div role="status" {
                @for warning in warnings { p.notice { "Line " (warning.replace('`', "")) } }
                @if changes.is_empty() {
                    p.notice { "No rule or setting would change." }
                } @else {
                    pre { (changes.join("\n")) }
                }
            }
        }
        div.row {
            button name="action" value="preview" { "Preview" }
            button.primary name="action" value="apply" { "Apply" }
        }
    } }
}
