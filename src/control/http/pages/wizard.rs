//! The wizard, once a tool is chosen: authenticate, choose how it is shared, save.

use std::sync::Arc;

use axum::extract::State;
use axum::response::{IntoResponse, Redirect, Response};
use http::StatusCode;
use maud::{Markup, html};
use url::Url;

use super::form::Form;
use super::layout;
use super::scope_page::{Done, ScopePage, name};
use super::session::Posted;
use super::{PageResult, catalog, sharing};
use crate::control::oauth::clients::GivenClient;
use crate::control::ops::catalog::{NewTool, add as add_to_catalog};
use crate::control::ops::connections::{self, ConnectionView, NewConnection};
use crate::control::ops::effective::{InstallOutcome, InstallView};
use crate::control::ops::tools::{self, NewInstall, choose_tool};
use crate::control::records::{CALLBACK, FlowStatus, Tool};
use crate::control::state::Control;
use crate::policy::{Candidate, Sharing, Tier};
use crate::refusal::{Refusal, Result};
use crate::text::Slug;

/// In the path, in place of a tool's id, when the form has the URL.
pub const BY_URL: &str = "by-url";

/// The tool that the wizard is about.
struct Chosen {
    tool: Tool,
    /// Set if the admin typed it.
    url: Option<Url>,
}

impl Chosen {
    fn by(scope_page: &ScopePage, form: &Form) -> Result<Self> {
        let records = &scope_page.view.records;
        let is_by_url = &*scope_page.item == BY_URL && records.tool(&scope_page.item).is_err();
        let url: Option<Url> = is_by_url.then(|| form.parse("url")).transpose()?;
        let id = Some(&scope_page.item).filter(|_| !is_by_url);
        let tool = choose_tool(records, &scope_page.visitor.principal, id, url.as_ref())?;
        Ok(Self { tool, url })
    }

    fn id(&self) -> Option<Slug> {
        self.url.is_none().then(|| self.tool.id.clone())
    }
}

pub async fn show(State(control): State<Arc<Control>>, scope_page: ScopePage) -> PageResult {
    let form = Form::default();
    connect_page(
        &control,
        &scope_page,
        &Chosen::by(&scope_page, &form)?,
        &form,
        None,
    )
    .await
}

pub async fn submit(
    State(control): State<Arc<Control>>,
    scope_page: ScopePage,
    Posted { form, .. }: Posted,
) -> PageResult {
    let chosen = match Chosen::by(&scope_page, &form) {
        Err(refusal) if refusal.field.as_deref() == Some("url") => {
            return Ok(catalog::page(&scope_page, "", &form.failed(refusal))?);
        }
        chosen => chosen?,
    };
    let step = match (form.text("by"), scope_page.agent()) {
        (by @ ("install" | "inherited"), Some(agent)) => {
            install(&control, &scope_page, agent, &chosen, by == "inherited").await
        }
        ("install", None) => return offer(&control, &scope_page, &chosen).await,
        _ => connect(&control, &scope_page, &chosen, &form).await.map(Ok),
    };
    let (form, tried) = match step {
        Ok(Ok(response)) => return Ok(response),
        Ok(Err(tried)) => (Form::default(), Some(tried)),
        Err(refusal) => (form.failed(refusal), None),
    };
    connect_page(&control, &scope_page, &chosen, &form, tried.as_ref()).await
}

/// An org's admin also lists the server in the catalog, so that it can be required and installed by
/// name.
async fn offer(control: &Control, scope_page: &ScopePage, chosen: &Chosen) -> PageResult {
    let principal = &scope_page.visitor.principal;
    let org = scope_page.owner().org();
    let Chosen { tool, .. } = chosen;
    if scope_page.view.records.tool(&tool.id).is_ok() || !principal.can_change(&org) {
        return connect_page(control, scope_page, chosen, &Form::default(), None).await;
    }
    scope_page.view.records.refuse_blocked(tool)?;
    let new = NewTool {
        org_id: org.scope().1,
        id: tool.id.clone(),
        name: tool.url.authority().chars().take(100).collect(),
        service: tool.service.clone(),
        url: tool.url.clone(),
        description: String::new(),
        open: false,
    };
    add_to_catalog(control, principal, new).await?;
    Ok(Redirect::to(&scope_page.link(&format!("/add/{}", tool.id))).into_response())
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
    chosen: &Chosen,
    use_inherited: bool,
) -> Result<Result<Response, InstallView>> {
    let new = NewInstall {
        tool: chosen.id(),
        url: chosen.url.clone(),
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

async fn connect(
    control: &Control,
    scope_page: &ScopePage,
    chosen: &Chosen,
    form: &Form,
) -> Result<Response> {
    let mut new = NewConnection {
        tool: chosen.id(),
        url: chosen.url.clone(),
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
        new.client = form.given("client").map(|client_id| GivenClient {
            client_id,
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
        new.username = form.given("username");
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
    Chosen { tool, url }: &Chosen,
    form: &Form,
    tried: Option<&InstallView>,
) -> PageResult {
    scope_page.may_change()?;

    scope_page.view.records.refuse_blocked(tool)?;
    let above = scope_page.view.credential_for(tool)?.filter(|winner| {
        scope_page.agent().is_some()
            || winner.tier == Tier::OrgEnforce && scope_page.owner().workspace_id.is_some()
    });
    let sharing = sharing::step(control, scope_page, &tool.service, form).await?;
    let is_replacing = scope_page
        .view
        .records
        .credentials()
        .any(|row| row.owner == *scope_page.owner() && row.body.service == tool.service);
    let body = html! {
        form.panel method="post" action=(scope_page.link(&format!("/add/{}", scope_page.item))) {
            (scope_page.visitor.csrf())
            @if let Some(url) = url { input type="hidden" name="url" value=(url); }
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
    Ok(scope_page.page(&format!("Connect {}", tool.name), "", form.status(), body))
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
