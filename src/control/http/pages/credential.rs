//! One credential: its status, and rotating, reconnecting or revoking it.

use std::sync::Arc;

use axum::extract::State;
use maud::html;

use super::form::Form;
use super::layout;
use super::scope_page::{Done, ScopePage};
use super::session::Posted;
use super::{PageResult, activity};
use crate::control::ops::credentials::{self, CredentialPatch};
use crate::control::records::CredentialKind;
use crate::control::state::Control;
use crate::policy::{Aws, KindSettings};
use crate::refusal::Refusal;

pub async fn show(State(control): State<Arc<Control>>, scope_page: ScopePage) -> PageResult {
    page(&control, &scope_page, &Form::default()).await
}

pub async fn submit(
    State(control): State<Arc<Control>>,
    scope_page: ScopePage,
    Posted { visitor, form }: Posted,
) -> PageResult {
    if form.text("action") == "revoke" {
        credentials::revoke(&control, &visitor.principal, &scope_page.item).await?;
        return Ok(scope_page.back_to("", Done::Revoked));
    }
    let rotation = async {
        let value = form.secret("value");
        let value = value.ok_or_else(|| Refusal::invalid("value", "paste the new value"))?;
        let stored = scope_page.view.records.credential(Some(&scope_page.item));
        let aws = stored.and_then(|row| row.view().aws).map(|aws| Aws {
            access_key_id: form.given("aws.access_key_id"),
            ..aws
        });
        let patch = CredentialPatch {
            value: Some(value),
            aws,
            ..Default::default()
        };
        credentials::update(&control, &visitor.principal, &scope_page.item, patch).await
    };
    match rotation.await {
        Ok(_) => Ok(scope_page.back_to("", Done::Rotated)),
        Err(refusal) => page(&control, &scope_page, &form.failed(refusal)).await,
    }
}

async fn page(control: &Control, scope_page: &ScopePage, form: &Form) -> PageResult {
    let records = &scope_page.view.records;
    let row = records
        .credential(Some(&scope_page.item))
        .filter(|row| row.owner == *scope_page.owner())
        .ok_or_else(|| Refusal::not_found("credential", &scope_page.item))?;
    let credential = row.view();
    // A revocation must not depend on activity.
    let (users, warning) = activity::users_of(control, scope_page, &row.id)
        .await
        .unwrap_or_else(|_| {
            (
                html! { p.notice.bad { "Who uses it cannot be read just now. The log says why." } },
                String::new(),
            )
        });
    let settings = row.body.settings.as_deref();
    let installed = records.installed.iter().map(|row| &row.body.tool);
    let tool = installed
        .chain(records.catalog())
        .find(|tool| tool.service == credential.service);
    let body = html! {
        section.panel {
            div.heading {
                h2 { (credential.name) }
                (layout::status(credential.auth_status))
            }
            dl {
                dt { "Service" }
                dd { (credential.service) }
                dt { "Kind" }
                dd {
                    (match credential.kind {
                        CredentialKind::ApiKey => "API key",
                        CredentialKind::OauthToken => "OAuth token",
                        CredentialKind::OauthFlow => "OAuth sign-in",
                        CredentialKind::Aws => "AWS",
                        CredentialKind::GithubApp => "GitHub App",
                        CredentialKind::GoogleServiceAccount => "Google service account",
                    })
                }
                @if let Some(settings) = settings {
                    dt { "Sends" }
                    dd { (settings) }
                }
                dt { "Sharing" }
                dd { (credential.sharing_mode) }
                dt { "Goes only to" }
                dd {
                    @for destination in &credential.destinations { code { (destination) } " " }
                }
                @if credential.with_rule {
                    dt { "Rule" }
                    dd { "Its own, for those hosts that no other rule names" }
                }
                @if !credential.scopes.is_empty() {
                    dt { "Scopes" }
                    dd { (credential.scopes.join(" ")) }
                }
                @if let Some(time) = credential.updated_at {
                    dt { "Last changed" }
                    dd { (layout::time(time)) }
                }
                @if let Some(time) = credential.expires_at {
                    dt { "Expires" }
                    dd { (layout::time(time)) }
                }
            }
        }
        (users)
        @if scope_page.can_change() {
            @if let (CredentialKind::OauthFlow, Some(tool)) = (credential.kind, tool) {
                section.panel {
                    h2 { "Reconnect" }
                    p.muted {
                        "Sign in again, to revive an ended grant or to add the scopes that the \
                         server asked for."
                    }
                    a.button.primary href=(scope_page.link(&format!("/add/{}", tool.id))) {
                        "Reconnect"
                    }
                }
            } @else if settings.is_none_or(KindSettings::has_value) {
                form.panel method="post" {
                    h2 { "Rotate" }
                    (scope_page.visitor.csrf())
                    (form.alert(&["value", "aws.access_key_id"]))
                    @let hint = "It applies from the next request, on open connections too.";
                    @match settings {
                        None => (form.secret_input("value", "New value", hint)),
                        Some(KindSettings::Aws(_)) => {
                            (form.input("aws.access_key_id", "New access key id", "The id of the key below."))
                            (form.secret_input("value", "New secret access key", hint))
                        }
                        Some(_) => (form.secret_area("value", "New key", hint)),
                    }
                    button.primary { "Rotate" }
                }
            }
            form.panel method="post"
                data-confirm={ (warning) "Revoke this credential? Its value cannot be brought back." } {
                h2 { "Revoke" }
                (scope_page.visitor.csrf())
                p.muted {
                    (warning)
                    "Agents fall back to the next credential in the cascade, or are refused if \
                     there is none."
                }
                button.danger name="action" value="revoke" { "Revoke" }
            }
        }
    };
    Ok(scope_page.page(&credential.name, "", form.status(), body))
}
