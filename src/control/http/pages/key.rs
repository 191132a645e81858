//! Stores a key that signs: AWS's, a GitHub App's or a Google service account's.

use std::sync::Arc;

use axum::extract::State;
use maud::html;

use super::form::{Field, Form};
use super::scope_page::ScopePage;
use super::session::Posted;
use super::{PageResult, sharing, wizard};
use crate::control::ops::credentials::{self, NewCredential};
use crate::control::state::Control;
use crate::policy::{Aws, GithubApp, Google, KeyKind, Sharing};
use crate::refusal::{Refusal, Result};
use crate::text::Slug;

pub async fn show(State(control): State<Arc<Control>>, scope_page: ScopePage) -> PageResult {
    page(&control, &scope_page, &Form::default()).await
}

pub async fn submit(
    State(control): State<Arc<Control>>,
    scope_page: ScopePage,
    Posted { visitor, form }: Posted,
) -> PageResult {
    let stored = async {
        credentials::create(&control, &visitor.principal, read(&scope_page, &form)?).await
    };
    match stored.await {
        Ok(_) => Ok(wizard::connected(&scope_page)),
        Err(refusal) => page(&control, &scope_page, &form.failed(refusal)).await,
    }
}

/// A plain key for `service`, with the name, the sharing and the value that the form gives.
pub fn new_credential(scope_page: &ScopePage, form: &Form, service: Slug) -> Result<NewCredential> {
    let (scope, scope_id) = scope_page.owner().scope();
    let agent_id = scope_page.agent().cloned();
    Ok(NewCredential {
        scope,
        scope_id,
        name: form
            .given("name")
            .map_or(Ok(service.clone()), |_| form.parse("name"))?,
        service,
        sharing_mode: agent_id
            .as_ref()
            .map_or_else(|| form.parse("sharing_mode"), |_| Ok(Sharing::Isolated))?,
        agent_id,
        value: form.secret("value"),
        kind: None,
        aws: None,
        github_app: None,
        google: None,
        destinations: None,
        inject: Vec::new(),
        placeholder: None,
        with_rule: false,
        expires_at: None,
        expires_in: None,
        refresh: None,
    })
}

fn read(scope_page: &ScopePage, form: &Form) -> Result<NewCredential> {
    let (kind, service) = kind_of(scope_page)?;
    let text = |name| form.given(name);
    let list = |name| form.list::<String>(name).ok().filter(|all| !all.is_empty());
    let permission = |pair: String| {
        let (name, level) = pair.split_once('=').unwrap_or((&pair, ""));
        (name.to_owned(), level.to_owned())
    };
    Ok(NewCredential {
        kind: Some(kind.into()),
        aws: (kind == KeyKind::Aws).then(|| Aws {
            access_key_id: text("aws.access_key_id"),
            role_arn: text("aws.role_arn"),
            services: list("aws.services").unwrap_or_default(),
            ..Aws::default()
        }),
        github_app: (kind == KeyKind::GithubApp).then(|| GithubApp {
            app_id: text("github_app.app_id").unwrap_or_default(),
            installation_id: text("github_app.installation_id").unwrap_or_default(),
            repositories: list("github_app.repositories"),
            permissions: list("github_app.permissions")
                .map(|all| all.into_iter().map(permission).collect()),
            api_url: None,
        }),
        google: (kind == KeyKind::GoogleServiceAccount).then(|| Google {
            scopes: list("google.scopes"),
            subject: text("google.subject"),
            project_id: None,
        }),
        ..new_credential(scope_page, form, service)?
    })
}

async fn page(control: &Control, scope_page: &ScopePage, form: &Form) -> PageResult {
    scope_page.may_change()?;
    let (kind, service) = kind_of(scope_page)?;
    let (title, purpose) = words(kind);
    let sharing = sharing::step(control, scope_page, &service, form).await?;
    let names = fields(kind)
        .iter()
        .map(|(name, ..)| *name)
        .chain(["name", "value"]);
    let sealed = "Encrypted on the server, and never shown again.";
    let body = html! {
        form.panel method="post" {
            (scope_page.visitor.csrf())
            h2 { (title) }
            p.muted { (purpose) ". A sidecar uses it with " code { "--service " (service) } ", or a rule that names it." }
            (form.alert(&Vec::from_iter(names)))
            @if let Some(sharing) = &sharing { (sharing) }
            h3 { span.step { @if sharing.is_some() { "3" } @else { "2" } } "Give the key" }
            (form.input("name", "Name", &format!("What a rule calls it. By default, {service}.")))
            @for (name, label, hint) in fields(kind) { (form.input(name, label, hint)) }
            @match kind {
                KeyKind::Aws => (form.secret_input("value", "Secret access key", sealed)),
                KeyKind::GithubApp => (form.secret_area("value", "Private key", sealed)),
                KeyKind::GoogleServiceAccount => (form.secret_area("value", "Key file", sealed)),
            }
            button.primary { "Save the key" }
        }
    };
    Ok(scope_page.page(title, "", form.status(), body))
}

fn kind_of(scope_page: &ScopePage) -> Result<(KeyKind, Slug)> {
    let kind: Option<KeyKind> = scope_page.item.parse().ok();
    let found = kind.and_then(|kind| Some((kind, kind.service()?.name.clone())));
    found.ok_or_else(|| Refusal::not_found("kind", &scope_page.item))
}

pub fn words(kind: KeyKind) -> (&'static str, &'static str) {
    match kind {
        KeyKind::Aws => (
            "AWS",
            "Signs the agent's requests, with an access key or a role",
        ),
        KeyKind::GithubApp => ("GitHub App", "Gets tokens for chosen repositories"),
        KeyKind::GoogleServiceAccount => {
            ("Google service account", "Gets tokens for Google's APIs")
        }
    }
}

fn fields(kind: KeyKind) -> &'static [Field] {
    match kind {
        KeyKind::Aws => &[
            (
                "aws.services",
                "Services",
                "Those that it signs for, such as s3, bedrock.",
            ),
            (
                "aws.role_arn",
                "Role",
                "An ARN to assume with the agent's SVID. Leave it empty to give a key.",
            ),
            (
                "aws.access_key_id",
                "Access key id",
                "Leave this and the next empty for a role.",
            ),
        ],
        KeyKind::GithubApp => &[
            ("github_app.app_id", "App id", "On the app's settings page."),
            (
                "github_app.installation_id",
                "Installation id",
                "The number at the end of the installation's URL.",
            ),
            (
                "github_app.repositories",
                "Repositories",
                "Their names, without the owner. Empty means all of the installation's.",
            ),
            (
                "github_app.permissions",
                "Permissions",
                "Such as contents=read, issues=write. Empty means all of the installation's.",
            ),
        ],
        KeyKind::GoogleServiceAccount => &[
            ("google.scopes", "Scopes", "Empty means cloud-platform."),
            (
                "google.subject",
                "User",
                "With domain-wide delegation, the address of the user to act as.",
            ),
        ],
    }
}
