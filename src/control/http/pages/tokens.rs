//! Who can sign in: the tokens within a scope, and single sign-on.

use std::sync::Arc;

use axum::extract::{FromRequestParts, State};
use axum::response::{IntoResponse, Redirect};
use http::request::Parts;
use maud::{Markup, html};

use super::form::Form;
use super::layout::{self, badge};
use super::lists::Lists;
use super::scope_page::{Done, ScopePage, place};
use super::session::Posted;
use super::visitor::Visitor;
use super::{PageError, PageResult};
use crate::clock::{DAY, Timestamp};
use crate::control::auth::tokens::{self, NewSidecarToken, NewToken, Revoking, TokenView};
use crate::control::ops::sso;
use crate::control::state::Control;
use crate::control::store::{Owner, Role};
use crate::refusal::{Code, Refusal, Result};
use crate::text::Slug;

pub const OF_ROOT: &str = "/ui/{key}/access";

/// The page is under a scope, or else under the list of orgs.
pub enum Place {
    Root(Visitor, Lists),
    Scope(Box<ScopePage>),
}

impl FromRequestParts<Arc<Control>> for Place {
    type Rejection = PageError;

    async fn from_request_parts(
        parts: &mut Parts,
        control: &Arc<Control>,
    ) -> Result<Self, PageError> {
        if parts.uri.path().split('/').count() > OF_ROOT.split('/').count() {
            return Ok(Self::Scope(Box::new(
                ScopePage::from_request_parts(parts, control).await?,
            )));
        }
        let visitor = Visitor::from_request_parts(parts, control).await?;
        visitor.principal.may_read(&Owner::ROOT)?;
        Ok(Self::Root(
            visitor,
            Lists::from_request_parts(parts, control).await?,
        ))
    }
}

impl Place {
    fn parts(&self) -> (&Visitor, &Owner, &Lists) {
        match self {
            Self::Root(visitor, lists) => (visitor, &Owner::ROOT, lists),
            Self::Scope(page) => (&page.visitor, page.owner(), &page.lists),
        }
    }

    /// The roles of the tokens that the visitor can make here.
    fn roles(&self) -> &'static [Role] {
        let (visitor, owner, _) = self.parts();
        match owner.columns() {
            _ if !visitor.principal.can_change(owner) => &[],
            ["", ..] => &[Role::ReadOnly, Role::Root],
            [_, "", _] => &[Role::ReadOnly, Role::OrgAdmin],
            [_, _, ""] => &[Role::ReadOnly, Role::WorkspaceAdmin],
            _ if visitor.principal.can_change(&owner.org()) => &[Role::Sidecar],
            _ => &[],
        }
    }
}

pub async fn show(State(control): State<Arc<Control>>, at: Place) -> PageResult {
    page(&control, &at, &Form::default(), None).await
}

pub async fn submit(
    State(control): State<Arc<Control>>,
    at: Place,
    Posted { visitor, form }: Posted,
) -> PageResult {
    if form.given("revoke").is_some() {
        let id: Slug = form.parse("revoke")?;
        tokens::revoke(&control, &visitor.principal, &id, &Revoking::default()).await?;
        return Ok(match at {
            Place::Root(..) => Redirect::to(&format!("{}/access", visitor.home())).into_response(),
            Place::Scope(page) => page.back_to("/access", Done::Revoked),
        });
    }
    match create(&control, &at, &form).await {
        Ok(made) => page(&control, &at, &Form::default(), Some(&made)).await,
        Err(refusal) => page(&control, &at, &form.failed(refusal), None).await,
    }
}

async fn create(control: &Control, at: &Place, form: &Form) -> Result<TokenView> {
    let (visitor, owner, _) = at.parts();
    let name = form.parse("name")?;
    let days = form
        .given("expires_in")
        .map(|days| days.parse::<std::num::NonZeroU32>())
        .transpose();
    let days = days.or(Err(Refusal::invalid(
        "expires_in",
        "give a whole number of days, or nothing",
    )))?;
    let expires_in = days.map(|days| u64::from(days.get()) * DAY.as_secs());
    if let Some(agent) = &owner.agent_id {
        let new = NewSidecarToken {
            name,
            expires_at: None,
            expires_in,
        };
        return tokens::create_for_sidecar(control, &visitor.principal, agent, new).await;
    }
    let (scope, scope_id) = (*owner != Owner::ROOT).then(|| owner.scope()).unzip();
    let new = NewToken {
        name,
        role: form.parse("role")?,
        scope,
        scope_id,
        expires_at: None,
        expires_in,
    };
    tokens::create(control, &visitor.principal, new).await
}

async fn page(control: &Control, at: &Place, form: &Form, made: Option<&TokenView>) -> PageResult {
    let (visitor, owner, lists) = at.parts();
    let list = lists.get("Tokens");
    let page = tokens::list(control, &visitor.principal, owner.clone(), &list.paging).await?;
    let columns = ["Name", "Role", "For", "Ends", ""];
    let body = html! {
        @if let Some(value) = made.and_then(|made| made.token.as_ref()) {
            section.panel role="status" {
                h2 { "Copy this token now" }
                pre #token { (value.expose()) }
                p.hint { "It is shown only once." }
            }
        }
        section.panel {
            h2 { "Tokens" }
            (list.table(&columns, &page, "No token is for this scope.", |token| row(visitor, token)))
        }
        @if !at.roles().is_empty() { (new_token(visitor, at.roles(), form)) }
    };
    let Place::Scope(scope_page) = at else {
        let main = html! {
            nav.trail aria-label="Where you are" {
                a href=(visitor.home()) { "Orgs" } span aria-current="page" { "Access" }
            }
            h1 { "Access" }
            (body)
            (single_sign_on(control, visitor).await?)
        };
        return Ok((
            form.status(),
            layout::document("Access", Some(visitor), main),
        )
            .into_response());
    };
    Ok(scope_page.page("Access", "/access", form.status(), body))
}

fn row(visitor: &Visitor, token: &TokenView) -> Markup {
    let name = token.person.as_deref().unwrap_or(&token.name);
    let has_expired = token.expires_at.is_some_and(Timestamp::has_passed);
    html! {
        td.prose {
            strong { (name) }
            @if visitor.principal.token_id.as_ref() == Some(&token.id) { " " (badge("plain", "you")) }
            div.muted { "since " (layout::time(token.created_at)) }
        }
        td { (layout::words(token.role)) }
        td { (place(&token.owner)) }
        td { @match token.expires_at {
            _ if token.revoked_at.is_some() => (badge("bad", "revoked")),
            _ if has_expired => (badge("plain", "expired")),
            Some(time) => (layout::time(time)),
            None => span.muted { "never" },
        } }
        td.actions { @if token.revoked_at.is_none() && visitor.principal.can_change(&token.owner) {
            form.inline method="post" data-confirm="Revoke this token, and the tokens that it made?" {
                (visitor.csrf())
                button name="revoke" value=(token.id) aria-label={ "Revoke " (name) } { "Revoke" }
            }
        } }
    }
}

fn new_token(visitor: &Visitor, roles: &[Role], form: &Form) -> Markup {
    html! { form.panel method="post" {
        h2 { "New token" }
        (visitor.csrf())
        (form.alert(&["name", "expires_in"]))
        (form.input("name", "Name", "What lists and the record of changes call it."))
        div.field {
            label for="role" { "Role" }
            select #role name="role" { @for role in roles {
                option value=(role) selected[form.text("role") == role.to_string()] { (layout::words(role)) }
            } }
        }
        (form.input("expires_in", "Days until it expires", "Empty means that it works until it is revoked."))
        button.primary { "Create token" }
    } }
}

async fn single_sign_on(control: &Control, visitor: &Visitor) -> Result<Markup> {
    let settings = match sso::show(control, &visitor.principal).await {
        Err(refusal) if refusal.code == Code::NotFound => None,
        other => Some(other?),
    };
    Ok(html! { section.panel {
        h2 { "Single sign-on" }
        @if let Some(settings) = settings {
            dl {
                dt { "Issuer" } dd { (settings.issuer) }
                dt { "Client" } dd { (settings.client_id) }
                dt { "Redirect URI" } dd { (settings.redirect_uri) }
                dt { "Claim" } dd { (settings.claim) }
            }
            (layout::table("Roles", &["Value", "Role", "For"], &settings.mappings, "", |mapping| html! {
                td { code { (mapping.value) } }
                td { (layout::words(mapping.role)) }
                td { @match mapping.scope.zip(mapping.scope_id.as_ref()) {
                    Some((scope, id)) => { (scope) " " (id) },
                    None => (place(&Owner::ROOT)),
                } }
            }))
        } @else {
            p.empty { "Not set up. With " code { "credlane sso set" } ", the record of changes names people." }
        }
    } })
}
