//! A tool's call policy: set at an org or a workspace, and shown for an agent as it works out.

use std::sync::Arc;

use axum::extract::State;
use axum::response::Response;
use http::Method;
use maud::{Markup, html};
use strum::VariantArray;

use super::PageResult;
use super::form::Form;
use super::layout::{self, badge, table};
use super::scope_page::{Done, ScopePage};
use super::session::Posted;
use crate::control::ops::tool_list::{self, Offered};
use crate::control::ops::tool_policies::{self, NewToolPolicy};
use crate::control::records::{Tool, ToolPolicy};
use crate::control::state::Control;
use crate::policy::{CallDecision, CallLists, CallPolicy, CallTier, Entry, Origin, RateLimit};
use crate::refusal::{Refusal, Result};

/// Starts the name of the field that has one tool's decision.
const CHOICE: &str = "call:";

pub async fn show(State(control): State<Arc<Control>>, scope_page: ScopePage) -> PageResult {
    let tool = scope_page.view.records.tool(&scope_page.item)?;
    let offered = offered(&control, &scope_page, tool).await;
    let own = scope_page.view.records.own_policy(&tool.id);
    let form = filled(
        own.map(|row| &row.body),
        offered.as_deref().unwrap_or_default(),
    );
    Ok(page(&scope_page, tool, &offered, &form))
}

pub async fn save(
    State(control): State<Arc<Control>>,
    scope_page: ScopePage,
    Posted { visitor, form }: Posted,
) -> PageResult {
    let tool = scope_page.view.records.tool(&scope_page.item)?;
    let saved = async {
        if scope_page.agent().is_some() {
            return Err(Refusal::invalid(
                "scope",
                "call policy is set at an org or a workspace",
            ));
        }
        let (scope, scope_id) = scope_page.owner().scope();
        let new = NewToolPolicy {
            scope,
            scope_id,
            tool: tool.id.clone(),
            enforcement: None,
            calls: Some(lists_in(&form)?),
            rate_limit: Some(rate_in(&form)?),
        };
        tool_policies::set(&control, &visitor.principal, new).await
    };
    Ok(match saved.await {
        Ok(_) => scope_page.back_to(&format!("/calls/{}", tool.id), Done::Saved),
        Err(refusal) => {
            let offered = offered(&control, &scope_page, tool).await;
            page(&scope_page, tool, &offered, &form.failed(refusal))
        }
    })
}

/// A panel with each tier's policy, for an agent's page.
pub fn summary(scope_page: &ScopePage) -> Markup {
    let policies = scope_page.view.snapshot.all_call_policies();
    html! {
        @if !policies.is_empty() {
            section.panel {
                h2 { "Call policy" }
                (table("Call policy", &["Where", "Set by", "Policy"], &policies, "", |(place, policy)| html! {
                    td { code { (place) } }
                    td.nowrap { (policy.tier) }
                    td { (policy) }
                }))
                p.hint { "Each decides by itself, and the strictest answer holds." }
            }
        }
    }
}

pub fn link(scope_page: &ScopePage, tool: &str) -> Markup {
    html! {
        a href=(scope_page.link(&format!("/calls/{tool}"))) aria-label={ "Calls to " (tool) } { "Calls" }
    }
}

/// Leaves out a name that would be read as a glob, since the server chose it.
async fn offered(
    control: &Arc<Control>,
    scope_page: &ScopePage,
    tool: &Tool,
) -> Result<Vec<Offered>> {
    let mut all = tool_list::fetch(
        control,
        &scope_page.visitor.principal,
        scope_page.owner(),
        tool,
    )
    .await?;
    let is_plain = |byte: u8| byte.is_ascii_graphic() && !b"*?[{".contains(&byte);
    all.retain(|tool| {
        tool.name.bytes().all(is_plain) && Entry::new(&tool.name, Vec::new()).is_ok()
    });
    all.sort_by(|one, other| one.name.cmp(&other.name));
    all.dedup_by(|one, other| one.name == other.name);
    Ok(all)
}

fn page(
    scope_page: &ScopePage,
    tool: &Tool,
    offered: &Result<Vec<Offered>>,
    form: &Form,
) -> Response {
    let snapshot = &scope_page.view.snapshot;
    let origin = Origin::of(&tool.url).ok();
    let policies = origin.and_then(|origin| {
        snapshot
            .call_policies_at(&Method::POST, &origin, tool.url.path())
            .ok()
    });
    let policies = policies.unwrap_or_default();
    let is_editable = scope_page.agent().is_none() && scope_page.can_change();

    let tools = html! {
        @match offered {
            Ok(offered) => (tools(offered, &policies, is_editable.then_some(form))),
            Err(_) if !scope_page.can_change() => {},
            Err(refusal) => p.notice { "Its tools cannot be listed. " (layout::sentence(refusal.reason())) },
        }
    };
    let body = html! { section.panel {
        div.heading { h2 { "Calls to " (tool.name) } code { (tool.url) } }
        @if policies.is_empty() {
            p.muted { "No call policy holds here yet, so every call is allowed." }
        } @else {
            dl { @for policy in &policies { dt { "Set by " (policy.tier) } dd { (policy) } } }
        }
        @if is_editable {
            form method="post" {
                (scope_page.visitor.csrf())
                (form.alert(&["allow", "ask", "deny", "requests", "per"]))
                (tools)
                (other_fields(form))
                button.primary { "Save call policy" }
            }
        } @else {
            (tools)
        }
    } };
    scope_page.page("Calls", "", form.status(), body)
}

fn tools(offered: &[Offered], policies: &[&CallPolicy], form: Option<&Form>) -> Markup {
    let columns = ["Tool", "In force", "Set here"];
    let columns = &columns[..if form.is_some() { 3 } else { 2 }];
    table(
        "Its tools",
        columns,
        offered,
        "The server lists no tools.",
        |tool| {
            html! {
                td {
                    strong { (tool.name) }
                    div.muted { (tool.description) }
                }
                td.nowrap { (in_force(&tool.name, policies)) }
                @if let Some(form) = form {
                    @let field = format!("{CHOICE}{}", tool.name);
                    td {
                        select name=(field) aria-label=(tool.name) {
                            option value="" { "not set" }
                            @for decision in CallDecision::VARIANTS {
                                option selected[form.text(&field) == decision.to_string()] { (decision) }
                            }
                        }
                    }
                }
            }
        },
    )
}

/// The answer for a name, and the tier that gives it.
fn in_force(name: &str, policies: &[&CallPolicy]) -> Markup {
    let mut best = CallDecision::Allow;
    let mut worst: (CallDecision, Option<CallTier>) = (best, None);
    for policy in policies {
        let outlook = policy.outlook(name);
        best = best.max(outlook.best);
        if outlook.worst > worst.0 {
            worst = (outlook.worst, Some(policy.tier));
        }
    }
    let shown = |decision| match decision {
        CallDecision::Allow => badge("good", decision),
        CallDecision::Ask => badge("plain", decision),
        CallDecision::Deny => badge("bad", decision),
    };
    html! {
        @if best < worst.0 { (shown(best)) " or " }
        (shown(worst.0))
        @if let Some(tier) = worst.1 {
            div.muted { "by " (tier) @if best < worst.0 { ", on its arguments" } }
        }
    }
}

fn other_fields(form: &Form) -> Markup {
    html! {
        div.field {
            label for="rest" { "Any other tool" }
            select #rest name="rest" {
                option { "allow" }
                option selected[form.text("rest") == "deny"] { "deny" }
            }
            p.hint { "Deny wins over ask, and ask over an allow that has no conditions." }
        }
        div.ways {
            (form.area("allow", "Also allow",
                r#"A name or a glob on each line, or {"name": "create_page", "when": {"/space": ["drafts-*"]}}."#))
            (form.area("ask", "Also ask", "These wait for an admin's approval."))
            (form.area("deny", "Also deny", "Such as delete_*. The agent does not see these."))
        }
        div.ways {
            (form.input("requests", "Rate limit", "The most requests from each sidecar. Leave it empty for no limit."))
            (form.input("per", "Per", "Such as 1m or 1h."))
        }
    }
}

/// The form as the stored policy fills it.
fn filled(policy: Option<&ToolPolicy>, offered: &[Offered]) -> Form {
    let mut values = std::collections::HashMap::new();
    let lists = policy
        .and_then(|policy| policy.calls.clone())
        .unwrap_or_default();
    let mut rest = if lists.allow.is_some() {
        "deny"
    } else {
        "allow"
    };
    for (word, entries) in [
        ("deny", &lists.deny[..]),
        ("ask", &lists.ask),
        ("allow", lists.allowed()),
    ] {
        let mut lines = Vec::new();
        for entry in entries {
            let name = entry.bare_name();
            let field = name.filter(|name| offered.iter().any(|tool| tool.name == *name));
            match field.map(|name| format!("{CHOICE}{name}")) {
                _ if word == "allow" && name == Some("*") => rest = "allow",
                Some(field) if !values.contains_key(&field) => {
                    drop(values.insert(field, word.to_owned()))
                }
                _ => lines.push(entry.to_string()),
            }
        }
        values.insert(word.to_owned(), lines.join("\n"));
    }
    values.insert("rest".to_owned(), rest.to_owned());
    if let Some(RateLimit { requests, per }) = policy.and_then(|policy| policy.rate_limit) {
        values.insert("requests".to_owned(), requests.to_string());
        values.insert(
            "per".to_owned(),
            humantime::format_duration(per).to_string(),
        );
    }
    values.into()
}

fn lists_in(form: &Form) -> Result<Option<CallLists>> {
    let entries = |word: &str| {
        let chosen = form
            .names_with(word)
            .into_iter()
            .filter_map(|field| field.strip_prefix(CHOICE));
        let typed = form
            .text(word)
            .lines()
            .map(str::trim)
            .filter(|line| !line.is_empty());
        let all: Result<Vec<Entry>, _> = chosen.chain(typed).map(str::parse).collect();
        all.map_err(|reason| Refusal::invalid(word, reason))
    };
    let mut allow = Some(entries("allow")?);
    if form.text("rest") != "deny" {
        allow = allow.filter(|listed| !listed.is_empty());
        allow
            .iter_mut()
            .for_each(|listed| listed.extend("*".parse()));
    }
    let lists = CallLists {
        allow,
        ask: entries("ask")?,
        deny: entries("deny")?,
    };
    Ok(Some(lists).filter(|lists| lists.allow.is_some() || lists.ask.len() + lists.deny.len() > 0))
}

fn rate_in(form: &Form) -> Result<Option<RateLimit>> {
    if form.text("requests").is_empty() {
        return Ok(None);
    }
    let requests = form.text("requests").parse();
    let requests =
        requests.map_err(|_| Refusal::invalid("requests", "write a whole number above zero"))?;
    let limit = RateLimit::parse(requests, form.text("per"));
    limit
        .map(Some)
        .map_err(|reason| Refusal::invalid("per", reason))
}
