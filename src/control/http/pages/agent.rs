//! An agent's page: its tools, why it has the credentials it has, and what its requests get.

use std::sync::Arc;

use axum::extract::State;
use http::{Method, StatusCode};
use maud::{Markup, html};
use serde::Deserialize;

use super::layout::{self, badge, table};
use super::scope_page::{Done, ScopePage};
use super::session::Posted;
use super::{PageResult, calls};
use crate::audit::AuditLine;
use crate::control::ops::credentials::CredentialView;
use crate::control::ops::effective::{
    AgentView, EffectiveCredential, InstallOutcome, RankedCredential,
};
use crate::control::ops::tools;
use crate::control::records::AuthStatus;
use crate::control::state::Control;
use crate::control::store::Page;
use crate::net;
use crate::policy::{Call, InjectionMethod, Scope, Tier};
use crate::text::visible;

#[derive(Deserialize)]
pub struct Explain {
    method: Option<String>,
    url: Option<String>,
    #[serde(default)]
    call: String,
    #[serde(default)]
    arguments: String,
}

pub fn show(control: &Control, scope_page: &ScopePage, explain: &Explain) -> PageResult {
    let view = &scope_page.view;
    let recent = control
        .recent
        .get()
        .filter(|_| view.is_embedded)
        .map(|recent| recent());
    let body = html! {
        (tools(scope_page))
        (calls::summary(scope_page))
        div.columns {
            (cascade(scope_page))
            div { (rules(scope_page)) (explanation(view, explain)) }
        }
        @if let Some(lines) = recent { (requests(&lines)) }
    };
    Ok(scope_page.page("Integrations", "", StatusCode::OK, body))
}

pub async fn uninstall(
    State(control): State<Arc<Control>>,
    scope_page: ScopePage,
    Posted { visitor, .. }: Posted,
) -> PageResult {
    let agent = scope_page.owner().lineage().agent;
    tools::uninstall(&control, &visitor.principal, &agent, &scope_page.item).await?;
    Ok(scope_page.back_to("", Done::Removed))
}

fn tools(scope_page: &ScopePage) -> Markup {
    let empty = "No tools yet. Add one, and the agent can call it without holding a credential.";
    let columns = ["Tool", "Credential", ""];
    let list = scope_page.lists.get("Tools");
    let installs = Page::of(scope_page.view.install_views(), &list.paging, |install| {
        format!("{} {}", install.tool, install.url)
    });
    let can_change = scope_page.can_change();
    html! {
        section.panel {
            div.heading {
                h2 { "Tools" }
                @if can_change {
                    a.button.primary href=(scope_page.link("/add")) { "+ Add tool" }
                }
            }
            (list.table(&columns, &installs, empty, |install| html! {
                @let tool = scope_page.view.records.tool(&install.tool);
                td {
                    strong { (tool.map_or(&*install.tool, |tool| &tool.name)) }
                    @if install.required { " " (badge("plain", "required")) }
                }
                td { (install.detail.replace('`', "")) }
                td.actions {
                    (calls::link(scope_page, &install.tool))
                    @if can_change && install.outcome == InstallOutcome::ConnectRequired {
                        a href=(scope_page.link(&format!("/add/{}", install.tool)))
                            aria-label={ "Connect " (install.tool) } { "Connect" }
                    }
                    @if can_change && !install.required {
                        form.inline method="post"
                            action=(scope_page.link(&format!("/tools/{}/remove", install.tool)))
                            data-confirm="Remove this tool, and the agent's own connection to it?" {
                            (scope_page.visitor.csrf())
                            button aria-label={ "Remove " (install.tool) } { "Remove" }
                        }
                    }
                }
            }))
        }
    }
}

/// For each service, the three tiers side by side, with the winner marked.
fn cascade(scope_page: &ScopePage) -> Markup {
    let list = scope_page.lists.get("Services");
    let page = Page::of(scope_page.view.credentials(), &list.paging, |service| {
        format!(
            "{} {}",
            service.winner.credential.service, service.winner.credential.name
        )
    });
    let empty =
        "No credential reaches this agent. Connect one here, at its workspace, or at its org.";
    html! {
        section.panel {
            h2 { "Which credential wins" }
            (list.frame(&page, empty, html! { @for service in &page.items {
                div.service {
                    h3 {
                        (service.winner.credential.service) " "
                        span.muted { (service.winner.reason.describe()) }
                    }
                    ol.tiers {
                        @for name in ["Org", "Workspace", "Agent"] {
                            (tier(scope_page, name, service))
                        }
                    }
                }
            } }))
        }
    }
}

fn tier(
    scope_page: &ScopePage,
    name: &str,
    EffectiveCredential { winner, overridden }: &EffectiveCredential,
) -> Markup {
    let is_here = |ranked: &&RankedCredential| match (ranked.reason, ranked.credential.scope) {
        (Tier::OwnConnection, _) => name == "Agent",
        (_, Scope::Workspace) => name == "Workspace",
        (_, Scope::Org) => name == "Org",
    };
    let winner = Some(winner).filter(is_here);
    let losers = Vec::from_iter(overridden.iter().filter(is_here));
    let is_vacant = winner.is_none() && losers.is_empty();
    html! {
        li.winner[winner.is_some()].vacant[is_vacant] {
            span.tier { (name) }
            @if is_vacant { span.muted { "none" } }
            @if let Some(RankedCredential { credential, .. }) = winner {
                strong { (credential.name) }
                (credential_details(scope_page, credential, badge("good", "wins")))
            }
            @for RankedCredential { credential, .. } in losers {
                s { (credential.name) }
                (credential_details(scope_page, credential, badge("plain", "overridden")))
            }
        }
    }
}

fn credential_details(scope_page: &ScopePage, credential: &CredentialView, rank: Markup) -> Markup {
    html! {
        span.muted {
            (credential.sharing_mode)
            @if credential.id.is_none() { ", from the file" }
        }
        span {
            (rank)
            @if credential.auth_status != AuthStatus::Active {
                " " (layout::status(credential.auth_status))
            }
        }
        @if let (Some(id), Some(_)) = (&credential.id, &credential.agent_id) {
            @let link = scope_page.link(&format!("/credentials/{id}"));
            a href=(link) aria-label={ "Manage " (credential.name) } { "Manage" }
        }
    }
}

fn rules(scope_page: &ScopePage) -> Markup {
    let view = &scope_page.view;
    let list = scope_page.lists.get("Routing rules");
    let page = Page::of(view.rules(), &list.paging, |rule| rule.words());
    html! {
        section.panel {
            h2 { "Routing rules" }
            (list.table(&["Destination", "Sends", "From"], &page,
                "No rules yet. Adding a tool makes one.", |rule| html! {
                td {
                    code { (rule.destination) }
                    div.muted { (rule.methods.join(", ")) " " (rule.paths.join(", ")) }
                }
                td {
                    @match (&rule.credential, rule.injection_method) {
                        (Some(name), _) => (name),
                        (None, InjectionMethod::Sidecar) => (badge("bad", "no credential")),
                        (None, method) => (layout::words(method)),
                    }
                }
                td { (rule.origin) @if rule.shadowed { " " (badge("plain", "overridden")) } }
            }))
            @if !view.is_embedded {
                p.hint { "This agent's sidecar runs elsewhere, and its file may add rules." }
            }
        }
    }
}

fn explanation(view: &AgentView, asked: &Explain) -> Markup {
    let method: Method = asked
        .method
        .as_deref()
        .and_then(|method| method.parse().ok())
        .unwrap_or_default();
    let answer = asked.url.as_deref().map(|url| {
        // Matching can take time in its square, and the control plane serves every tenant.
        if url.len() > 2048 {
            return Err("give a URL of up to 2 KiB here, or use `credlane explain`".into());
        }
        let arguments = Some(asked.arguments.trim()).filter(|text| !text.is_empty());
        let call = Call {
            name: asked.call.trim().to_owned(),
            arguments: arguments
                .map(Call::parse_arguments)
                .transpose()?
                .unwrap_or_default(),
        };
        net::explain(
            &view.snapshot,
            &method,
            url,
            Some(&call).filter(|call| !call.name.is_empty()),
        )
    });
    let is_wrong = matches!(answer, Some(Err(_)));
    html! {
        section.panel #explain {
            h2 { "Explain a URL" }
            form.row action="#explain" {
                div.field {
                    label for="method" { "Method" }
                    select #method name="method" {
                        @for name in ["GET", "POST", "PUT", "PATCH", "DELETE"] {
                            option selected[method == name] { (name) }
                        }
                    }
                }
                div.field.wide {
                    label for="url" { "URL" }
                    input #url name="url" value=[&asked.url]
                        placeholder="https://api.github.com/user" required
                        aria-invalid=[is_wrong.then_some("true")]
                        aria-describedby=[is_wrong.then_some("url-error")];
                }
                @if !view.snapshot.all_call_policies().is_empty() {
                    div.break {}
                    div.field.grow {
                        label for="call" { "Tool or mutation" }
                        input #call name="call" value=(asked.call);
                    }
                    div.field.grow {
                        label for="arguments" { "Arguments" }
                        input #arguments name="arguments" value=(asked.arguments) placeholder="{}";
                    }
                }
                button { "Explain" }
            }
            @match answer {
                Some(Ok(explanation)) => dl {
                    @for (label, text) in explanation.rows() {
                        dt { (label) }
                        dd { (text) }
                    }
                },
                Some(Err(reason)) => p.error #url-error role="alert" {
                    (layout::sentence(&reason.0))
                },
                None => p.hint { "Says what would happen, and why. Nothing is sent." },
            }
        }
    }
}

fn requests(lines: &[AuditLine]) -> Markup {
    let empty = "No requests yet. Point the agent at the proxy; credlane env prints the variables.";
    let columns = ["Time", "Request", "Outcome", "Status"];
    html! {
        section.panel {
            h2 { "Recent requests" }
            (table("Recent requests", &columns, lines, empty, |line| html! {
                td { (layout::time(line.time)) }
                td {
                    code {
                        (line.method) " " @if let Some(host) = &line.host { (host) }
                        (line.path.as_deref().unwrap_or_default())
                    }
                    @if let Some(call) = &line.call { div.muted { (visible(call)) } }
                }
                td {
                    (layout::verdict(line.decision))
                    " " (line.error.or(line.credential.as_deref()).unwrap_or_default())
                }
                td { @if let Some(status) = line.status { (status) } }
            }))
        }
    }
}
