//! The wizard: choose a tool, authenticate, choose how it is shared, save.

use std::collections::HashMap;
use std::sync::Arc;

use axum::extract::State;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use maud::{Markup, html};
use serde::Deserialize;

use super::layout::{self, Form, badge};
use super::scope_page::{Done, ScopePage, name};
use super::session::Posted;
use super::{PageResult, key};
use crate::control::http::extract::Query;
use crate::control::oauth::clients::GivenClient;
use crate::control::ops::connections::{self, ConnectionView, NewConnection};
use crate::control::ops::effective::{InstallOutcome, InstallView};
use crate::control::ops::tools::{self, NewInstall};
use crate::control::records::{Agent, CALLBACK, FlowStatus, StoredCredential, Tool};
use crate::control::state::Control;
use crate::control::store::{Filter, Owner};
use crate::policy::{Acting, Candidate, Cascade, Credential, Sharing, Tier, Value};
use crate::refusal::{Refusal, Result};
use crate::text::Slug;

/// The id of a credential that is not stored yet.
const NEW: &str = "new";

#[derive(Deserialize)]
pub struct Search {
    #[serde(default)]
    q: String,
}

pub async fn catalog(scope_page: ScopePage, Query(Search { q }): Query<Search>) -> PageResult {
    scope_page
        .visitor
        .principal
        .may_change(scope_page.owner())?;
    let records = &scope_page.view.records;
    let wanted = q.trim().to_lowercase();
    let words =
        |tool: &Tool| format!("{} {} {}", tool.id, tool.name, tool.description).to_lowercase();
    let mut tools: Vec<_> = records
        .catalog()
        .filter(|tool| records.refuse_blocked(tool).is_ok())
        .collect();
    tools.retain(|tool| scope_page.agent().is_some() || !tool.open);
    let installed = if scope_page.agent().is_some() {
        scope_page.view.install_views()
    } else {
        Vec::new()
    };
    let body = html! {
        section.panel {
            h2 { span.step { "1" } "Choose a tool" }
            form.row role="search" {
                div.field.wide {
                    label for="q" { "Search the catalog" }
                    input #q name="q" type="search" value=(q) autofocus;
                }
                button { "Search" }
            }
            ul.catalog { @for tool in &tools {
                @let link = scope_page.link(&format!("/add/{}", tool.id));
                li data-words=(words(tool)) hidden[!words(tool).contains(&wanted)] {
                    h3 { (tool.name) }
                    p.muted {
                        @if tool.description.is_empty() {
                            (tool.url.authority())
                        } @else {
                            (tool.description)
                        }
                    }
                    @match installed.iter().find(|install| install.tool == tool.id) {
                        Some(install) => span {
                            (badge("good", if install.required { "required" } else { "installed" }))
                        },
                        None if scope_page.agent().is_some() => form method="post" action=(link) {
                            (scope_page.visitor.csrf())
                            button name="by" value="install" aria-label={ "Add " (tool.name) } {
                                "Add"
                            }
                        },
                        None => a.button href=(link) aria-label={ "Connect " (tool.name) } {
                            "Connect"
                        },
                    }
                }
            } }
            p.empty #no-match hidden[tools.iter().any(|tool| words(tool).contains(&wanted))] {
                "No tool matches. An org's admin can add one with " code { "credlane tool add" } "."
            }
        }
        (key::choices(&scope_page))
    };
    Ok(scope_page.page("Choose a tool", "", StatusCode::OK, body))
}

pub async fn show(State(control): State<Arc<Control>>, scope_page: ScopePage) -> PageResult {
    connect_page(&control, &scope_page, &Form::default(), None).await
}

pub async fn submit(
    State(control): State<Arc<Control>>,
    scope_page: ScopePage,
    Posted { form, .. }: Posted,
) -> PageResult {
    let step = match (form.text("by"), scope_page.agent()) {
        (by @ ("install" | "inherited"), Some(agent)) => {
            install(&control, &scope_page, agent, by == "inherited").await
        }
        _ => connect(&control, &scope_page, &form).await.map(Ok),
    };
    match step {
        Ok(Ok(response)) => Ok(response),
        Ok(Err(tried)) => connect_page(&control, &scope_page, &Form::default(), Some(&tried)).await,
        Err(refusal) => connect_page(&control, &scope_page, &form.failed(refusal), None).await,
    }
}

/// Answers 202 while the sign-in is under way. The page's script polls until that changes.
pub async fn progress(State(control): State<Arc<Control>>, scope_page: ScopePage) -> PageResult {
    let connection =
        connections::show(&control, &scope_page.visitor.principal, &scope_page.item).await?;
    Ok(match (connection.status, &connection.error) {
        (FlowStatus::Connected, _) => connected(&scope_page),
        (_, Some(error)) => {
            let body = html! { section.panel {
                h2 { "The sign-in failed" }
                p.notice.bad role="alert" { (layout::sentence(error)) }
                a.button href=(scope_page.link("/add")) { "Start again" }
            } };
            scope_page.page("The sign-in failed", "", StatusCode::OK, body)
        }
        _ => waiting(
            &scope_page,
            &scope_page.item,
            &connection,
            StatusCode::ACCEPTED,
        ),
    })
}

/// Installs the tool. The inner error says why a credential has to be connected first.
async fn install(
    control: &Control,
    scope_page: &ScopePage,
    agent: &Slug,
    use_inherited: bool,
) -> Result<Result<Response, InstallView>> {
    let new = NewInstall {
        tool: Some(scope_page.item.clone()),
        use_inherited,
        ..NewInstall::default()
    };
    let (install, _) = tools::install(control, &scope_page.visitor.principal, agent, new).await?;
    let is_enforced = install
        .credential
        .as_ref()
        .is_some_and(|credential| credential.sharing_mode == Sharing::Enforce);
    let done = if is_enforced {
        Done::Enforced
    } else {
        Done::Installed
    };
    Ok(match install.outcome {
        InstallOutcome::ConnectRequired => Err(install),
        _ => Ok(scope_page.back_to("", done)),
    })
}

async fn connect(control: &Control, scope_page: &ScopePage, form: &Form) -> Result<Response> {
    let mut new = NewConnection {
        tool: Some(scope_page.item.clone()),
        replace: form.text("replace") == "yes",
        ..NewConnection::default()
    };
    match scope_page.agent() {
        Some(agent) => new.agent_id = Some(agent.clone()),
        None => {
            let (scope, scope_id) = scope_page.owner().scope();
            new.scope = Some(scope);
            new.scope_id = Some(scope_id);
            new.sharing_mode = Some(form.parse("sharing_mode")?);
        }
    }
    if form.text("by") == "oauth" {
        new.pkce = (form.text("pkce") == "yes").then_some(true);
        new.dpop = (form.text("dpop") == "yes").then_some(true);
        new.client = form.secret("client").map(|id| GivenClient {
            client_id: id.expose().to_owned(),
            client_secret: form.secret("client_secret"),
            private_key: None,
            client_auth: None,
            issuer: None,
        });
    } else {
        let key = form
            .secret("api_key")
            .ok_or_else(|| Refusal::invalid("api_key", "paste the key"))?;
        new.api_key = Some(key);
        let username = form.text("username").trim();
        new.username = (!username.is_empty()).then(|| username.to_owned());
    }
    let connection = connections::connect(control, &scope_page.visitor.principal, new).await?;
    let Some(id) = &connection.id else {
        return Ok(connected(scope_page));
    };
    Ok(waiting(scope_page, id, &connection, StatusCode::OK))
}

pub fn connected(scope_page: &ScopePage) -> Response {
    let done = if scope_page.agent().is_some() {
        Done::Connected
    } else {
        Done::Shared
    };
    scope_page.back_to("", done)
}

fn waiting(
    scope_page: &ScopePage,
    id: &str,
    connection: &ConnectionView,
    status: StatusCode,
) -> Response {
    let progress = scope_page.link(&format!("/connections/{id}"));
    let body = html! { section.panel data-progress=(progress) {
        h2 { "Waiting for you to sign in" }
        p role="status" { "Finish in the window that opened. This page moves on when you have." }
        @if let Some(warning) = &connection.warning { p.notice { (layout::sentence(warning)) } }
        div.row {
            @if let Some(url) = &connection.authorization_url {
                a.button #authorize href=(url) target="_blank" rel="noreferrer" {
                    "Open " (url.authority())
                }
            }
            a href=(progress) { "I have signed in" }
        }
    } };
    scope_page.page("Signing in", "", status, body)
}

async fn connect_page(
    control: &Control,
    scope_page: &ScopePage,
    form: &Form,
    tried: Option<&InstallView>,
) -> PageResult {
    scope_page
        .visitor
        .principal
        .may_change(scope_page.owner())?;
    let tool = scope_page.view.records.tool(&scope_page.item)?;
    scope_page.view.records.refuse_blocked(tool)?;
    let above = scope_page.view.credential_for(tool)?.filter(|winner| {
        scope_page.agent().is_some()
            || winner.tier == Tier::OrgEnforce && scope_page.owner().workspace_id.is_some()
    });
    let sharing = if scope_page.agent().is_none() {
        Some(sharing_step(control, scope_page, &tool.service, form).await?)
    } else {
        None
    };
    let is_replacing = scope_page
        .view
        .records
        .credentials
        .iter()
        .any(|row| row.owner == *scope_page.owner() && row.body.service == tool.service);
    let body = html! {
        form.panel method="post" action=(scope_page.link(&format!("/add/{}", tool.id))) {
            (scope_page.visitor.csrf())
            div.heading { h2 { "Connect " (tool.name) } code.muted { (tool.url) } }
            (form.alert(&["api_key", "client", "username"]))
            @match above {
                Some(Candidate { credential, tier }) if tier.is_enforced() => {
                    p.notice {
                        "Connect is skipped: " strong { (credential.name) }
                        " is " (tier.describe()) ", so no other credential can be used."
                    }
                    @if scope_page.agent().is_some() {
                        button.primary name="by" value="install" { "Install" }
                    }
                }
                _ => {
                    @if let Some(tried) = tried.filter(|_| above.is_none()) {
                        p.notice { (layout::sentence(&tried.detail)) }
                    }
                    @if let Some(sharing) = &sharing { (sharing) }
                    @if is_replacing {
                        (checkbox(form, "replace", &format!(
                            "Replace the credential that this {} already has",
                            name(scope_page.owner()).0)))
                    }
                    @let inherited = above.filter(|offer| offer.tier > Tier::OwnConnection);
                    @let has_oauth = tried.is_none_or(|tried| tried.has_code_flow);
                    h3 {
                        span.step { @if sharing.is_some() { "3" } @else { "2" } }
                        "Authenticate and save"
                    }
                    (auth_options(control, tool, form, inherited, has_oauth))
                }
            }
        }
    };
    Ok(scope_page
        .page(&format!("Connect {}", tool.name), "", form.status(), body)
        .into_response())
}

fn auth_options(
    control: &Control,
    tool: &Tool,
    form: &Form,
    inherited: Option<&Candidate>,
    has_oauth: bool,
) -> Markup {
    html! {
        div.ways {
            // First in the form, so that Enter in the key's field saves the key.
            div.way {
                @if let Some(hint) = tool.listing().and_then(|listing| listing.username.as_ref()) {
                    (form.input("username", "User name", hint))
                }
                (form.secret_input("api_key", "API key",
                    "Encrypted on the server, and never shown again."))
                button.primary[inherited.is_none()] name="by" value="key" { "Save the key" }
            }
            div.way hidden[!has_oauth] {
                p {
                    strong { "Or sign in" }
                    br;
                    span.muted {
                        "A window opens at " (tool.name) ", and the token then renews itself."
                    }
                }
                details open[form.is_wrong("client")] {
                    summary { "Use my own OAuth client" }
                    (form.input("client", "Client id", &format!(
                        "Register it with the redirect URI {}", control.site.url(CALLBACK))))
                    (form.secret_input("client_secret", "Client secret",
                        "Leave it empty for a public client."))
                }
                details open[form.text("pkce") == "yes" || form.text("dpop") == "yes"] {
                    summary { "Sign-in options" }
                    (checkbox(form, "dpop", "Bind the token to a key (DPoP)"))
                    (checkbox(form, "pkce", "The server checks PKCE, though it does not say so"))
                }
                button name="by" value="oauth" { "Sign in with OAuth" }
            }
            @if let Some(Candidate { credential, tier }) = inherited {
                div.way.first {
                    p {
                        strong { (credential.name) }
                        br;
                        span.muted { "The default, " (tier.describe()) "." }
                    }
                    button.primary name="by" value="inherited" { "Use this credential" }
                }
            }
        }
    }
}

fn checkbox(form: &Form, name: &str, label: &str) -> Markup {
    html! {
        label.choice {
            input type="checkbox" name=(name) value="yes" checked[form.text(name) == "yes"];
            (label)
        }
    }
}

pub async fn sharing_step(
    control: &Control,
    scope_page: &ScopePage,
    service: &Slug,
    form: &Form,
) -> anyhow::Result<Markup> {
    let owner = scope_page.owner();
    let level = name(scope_page.owner()).0;
    let mut db = control.store.read().await?;
    let agents = db.all::<Agent>(Filter::Within(owner)).await?;
    let below = db.all::<StoredCredential>(Filter::Within(owner)).await?;
    let above = scope_page
        .view
        .records
        .credentials
        .iter()
        .filter(|row| row.owner != *owner);
    let mut rivals = HashMap::<_, Vec<_>>::new();
    for row in below
        .iter()
        .chain(above)
        .filter(|row| row.body.service == *service)
    {
        rivals
            .entry(&row.owner)
            .or_default()
            .push(row.credential(Value::withheld()));
    }
    let present = rivals
        .remove(owner)
        .and_then(|own| Some(own.first()?.sharing));
    let affected = |sharing| {
        let (scope, scope_id) = owner.scope();
        let new = Credential {
            id: Some(NEW.to_owned()),
            scope,
            scope_id,
            sharing,
            ..Credential::blank(service.clone())
        };
        let gets_it = |agent: &Owner| {
            let along = [agent.org(), agent.parent(), agent.clone()];
            let others = along.iter().filter_map(|level| rivals.get(level)).flatten();
            let candidates = others.chain([&new]).cloned();
            Cascade::resolve(candidates, &agent.lineage(), Acting::Agent).is_winner(NEW)
        };
        agents.iter().filter(|agent| gets_it(&agent.owner)).count()
    };
    let chosen = form
        .parse("sharing_mode")
        .ok()
        .or(present)
        .unwrap_or(Sharing::Inherit);
    let modes = [
        (
            Sharing::Inherit,
            "A default. Anything below can connect its own instead.".to_owned(),
        ),
        (
            Sharing::Enforce,
            "The only credential that anything below can use.".to_owned(),
        ),
        (
            Sharing::Isolated,
            format!("Not shared. Only this {level}'s own jobs use it."),
        ),
    ];
    Ok(html! {
        fieldset {
            legend { h3 { span.step { "2" } "Choose how it is shared" } }
            @for (mode, meaning) in modes {
                label.choice {
                    input type="radio" name="sharing_mode" value=(mode) checked[mode == chosen];
                    span.grow { strong { (mode) } " " span.muted { (meaning) } }
                    (badge("plain", layout::count(affected(mode), "agent")))
                }
            }
        }
    })
}
