//! One credential: its status, and rotating, reconnecting or revoking it.

use maud::html;

use super::layout::{self, Form};
use super::place::{Done, Place};
use super::session::Posted;
use super::{Plane, Shown};
use crate::control::Problem;
use crate::control::credentials::{CredentialKind, CredentialPatch};

pub async fn show(place: Place) -> Shown {
    page(&place, &Form::default())
}

pub async fn submit(control: Plane, place: Place, Posted { visitor, form }: Posted) -> Shown {
    if form.text("action") == "revoke" {
        control.revoke_credential(&visitor.actor, &place.item).await?;
        return Ok(place.back_to("", Done::Revoked));
    }
    let value = form.secret("value").ok_or_else(|| Problem::invalid("value", "paste the new value"));
    let rotation = async {
        control
            .update_credential(
                &visitor.actor,
                &place.item,
                CredentialPatch { value: Some(value?), ..Default::default() },
            )
            .await
    };
    match rotation.await {
        Ok(_) => Ok(place.back_to("", Done::Rotated)),
        Err(problem) => page(&place, &form.failed(problem)),
    }
}

fn page(place: &Place, form: &Form) -> Shown {
    let row = place.view.holdings.credential(Some(&place.item)).filter(|row| row.owner == *place.owner());
    let credential = row.ok_or_else(|| Problem::not_found("credential", &place.item))?.view();
    let installed = place.view.holdings.installed.iter().map(|row| &row.body.tool);
    let tool = installed.chain(place.view.holdings.catalog()).find(|tool| tool.service == credential.service);
    let body = html! {
        section.panel {
            div.heading { h2 { (credential.name) } (layout::status(credential.auth_status)) }
            dl {
                dt { "Service" } dd { (credential.service) }
                dt { "Kind" } dd {
                    (match credential.kind {
                        CredentialKind::ApiKey => "API key", CredentialKind::OauthToken =>
                            "OAuth token", CredentialKind::OauthFlow => "OAuth sign-in"
                    })
                }
                dt { "Sharing" } dd { (credential.sharing_mode) }
                dt { "Goes only to" } dd {
                    @for destination in &credential.destinations { code { (destination) } " " }
                }
                @if !credential.scopes.is_empty() { dt { "Scopes" } dd { (credential.scopes.join(" ")) } }
                @if let Some(time) = credential.updated_at { dt { "Last changed" } dd { (layout::time(time)) } }
                @if let Some(time) = credential.expires_at { dt { "Expires" } dd { (layout::time(time)) } }
            }
        }
        @if place.can_change() {
            @if let (CredentialKind::OauthFlow, Some(tool)) = (credential.kind, tool) {
                section.panel {
                    h2 { "Reconnect" }
                    p.muted {
                        "Sign in again, to revive an ended grant or to add the scopes that the server asked for."
                    }
                    a.button.primary href=(place.link(&format!("/add/{}", tool.id))) { "Reconnect" }
                }
            } @else {
                form.panel method="post" {
                    h2 { "Rotate" }
                    (place.visitor.csrf()) (form.alert(&["value"]))
                    (form.secret_input("value", "New value",
                        "It applies from the next request, on open connections too."))
                    button.primary { "Rotate" }
                }
            }
            form.panel method="post" data-confirm="Revoke this credential? Its value cannot be brought back." {
                h2 { "Revoke" }
                (place.visitor.csrf())
                p.muted {
                    "Agents fall back to the next credential in the cascade, or are refused if there is none."
                }
                button.danger name="action" value="revoke" { "Revoke" }
            }
        }
    };
    Ok(place.page(&credential.name, "", form.status(), body))
}
