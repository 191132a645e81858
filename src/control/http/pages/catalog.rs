//! The wizard's first step: a tool from the catalog, an MCP server by its URL, or a key.

use axum::response::Response;
use maud::{Markup, html};
use serde::Deserialize;
use strum::VariantArray;

use super::form::Form;
use super::layout::badge;
use super::scope_page::ScopePage;
use super::{PageResult, api_key, key, wizard};
use crate::control::http::extract::Query;
use crate::control::records::Tool;
use crate::policy::{KeyKind, Service};
use crate::refusal::Result;

#[derive(Deserialize)]
pub struct Search {
    #[serde(default)]
    q: String,
}

/// Something to pick. One that does not fit the search is only hidden, so the script can show it.
struct Choice {
    words: String,
    content: Markup,
}

pub async fn show(scope_page: ScopePage, Query(Search { q }): Query<Search>) -> PageResult {
    Ok(page(&scope_page, &q, &Form::default())?)
}

pub fn page(scope_page: &ScopePage, search: &str, form: &Form) -> Result<Response> {
    scope_page.may_change()?;
    let wanted = search.trim().to_lowercase();
    let is_hidden = |choice: &Choice| !choice.words.contains(&wanted);
    let items = |choices: &[Choice]| {
        html! {
            @for choice in choices { li data-words=(choice.words) hidden[is_hidden(choice)] { (choice.content) } }
        }
    };
    let [tools, services, signing] = [
        tools(scope_page),
        services(scope_page),
        signing_keys(scope_page),
    ];
    let url_hint = match scope_page.agent() {
        Some(_) => "Such as https://mcp.example.com/mcp.",
        None => "Such as https://mcp.example.com/mcp. It joins the catalog at once.",
    };
    let has_match = !tools.iter().chain(&services).chain(&signing).all(is_hidden);
    let body = html! {
        section.panel {
            h2 { span.step { "1" } "Choose a tool" }
            form.row role="search" action=(scope_page.link("/add")) {
                div.field.wide {
                    label for="q" { "Search the catalog" }
                    input #q name="q" type="search" value=(search) autofocus[!form.is_wrong("url")];
                }
                button { "Search" }
            }
            ul.catalog #tools { (items(&tools)) }
            p.empty #no-match hidden[has_match] { "No tool matches. Give its URL below." }
        }
        section.panel.filtered { h2 { "Or a key for a service" } ul.chips { (items(&services)) } }
        section.panel.filtered { h2 { "Or a key that signs" } ul.catalog { (items(&signing)) } }
        section.panel {
            h2 { "Or something that is not listed" }
            div.ways {
                form.way method="post" action=(scope_page.link(&format!("/add/{}", wizard::BY_URL))) {
                    (scope_page.visitor.csrf())
                    (form.alert(&["url"]))
                    (form.input("url", "An MCP server's URL", url_hint))
                    button name="by" value="install" { "Add the server" }
                }
                div.way {
                    p { strong { "Any other API" } br; span.muted { "Give its host and its key, and say where the key goes." } }
                    a.button href=(scope_page.link(&format!("/add-api-key/{}", api_key::ANY_HOST))) { "A key for any host" }
                }
            }
        }
    };
    Ok(scope_page.page("Choose a tool", "", form.status(), body))
}

fn tools(scope_page: &ScopePage) -> Vec<Choice> {
    let records = &scope_page.view.records;
    let is_agent = scope_page.agent().is_some();
    let installed = if is_agent {
        scope_page.view.install_views()
    } else {
        Vec::new()
    };
    let choice = |tool: &Tool| {
        let link = scope_page.link(&format!("/add/{}", tool.id));
        let content = html! {
            h3 { (tool.name) }
            p.muted { @if tool.description.is_empty() { (tool.url.authority()) } @else { (tool.description) } }
            @match installed.iter().find(|install| install.tool == tool.id) {
                Some(install) => span {
                    (badge("good", if install.required { "required" } else { "installed" }))
                },
                None if is_agent => form method="post" action=(link) {
                    (scope_page.visitor.csrf())
                    button name="by" value="install" aria-label={ "Add " (tool.name) } { "Add" }
                },
                None => a.button href=(link) aria-label={ "Connect " (tool.name) } { "Connect" },
            }
        };
        Choice::new(&[&tool.id, &tool.name, &tool.description], content)
    };
    let offered = |tool: &&Tool| records.refuse_blocked(tool).is_ok() && (is_agent || !tool.open);
    records.catalog().filter(offered).map(choice).collect()
}

fn services(scope_page: &ScopePage) -> Vec<Choice> {
    let choice = |service: &Service| {
        let link = scope_page.link(&format!("/add-api-key/{}", service.name));
        let content = html! { a.button href=(link) aria-label={ "A key for " (service.title) } { (service.title) } };
        Choice::new(&[&service.name, &service.title], content)
    };
    let mut plain = Vec::from_iter(Service::all().filter(|service| service.kind.is_none()));
    plain.sort_by_key(|service| service.title.to_lowercase());
    plain.into_iter().map(choice).collect()
}

fn signing_keys(scope_page: &ScopePage) -> Vec<Choice> {
    let choice = |kind: &KeyKind| {
        let (title, purpose) = key::words(*kind);
        let content = html! {
            h3 { (title) }
            p.muted { (purpose) }
            a.button href=(scope_page.link(&format!("/add-key/{kind}"))) aria-label={ "Store a key for " (title) } { "Store" }
        };
        Choice::new(&[title, purpose], content)
    };
    KeyKind::VARIANTS.iter().map(choice).collect()
}

impl Choice {
    fn new(words: &[&str], content: Markup) -> Self {
        Self {
            words: words.join(" ").to_lowercase(),
            content,
        }
    }
}
