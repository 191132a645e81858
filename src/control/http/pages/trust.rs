//! An org's trusted issuers and third parties.

use std::sync::Arc;

use axum::extract::State;
use axum::response::Response;
use maud::{Markup, html};

use super::PageResult;
use super::form::{Field, Form};
use super::scope_page::{Done, ScopePage};
use super::session::Posted;
use crate::control::ops::delegation::trust::{self, NewIssuer, NewThirdParty};
use crate::control::records::{CALLBACK, ThirdParty, TrustedIssuer};
use crate::control::state::Control;
use crate::control::store::Page;
use crate::refusal::{Code, Result};
use crate::text::{Slug, keywords};

keywords! {
    pub enum Trusted { Issuer, ThirdParty }
}

const ISSUER_FIELDS: &[Field] = &[
    (
        "issuer",
        "Issuer",
        "Its URL, exactly as in the tokens' iss.",
    ),
    (
        "audiences",
        "Audiences",
        "Of the tokens that users give to agents, with spaces between them.",
    ),
    (
        "subject_claim",
        "Subject claim",
        "What names a user. Empty means sub.",
    ),
    (
        "client_id",
        "Client id",
        "credlane's client there, with which users sign in to approve. Empty if only admins grant.",
    ),
];

const THIRD_PARTY_FIELDS: &[Field] = &[
    ("name", "Name", "Such as slack."),
    (
        "destinations",
        "Hosts",
        "The only ones that get users' tokens, with spaces between them.",
    ),
    (
        "authorization_endpoint",
        "Authorization endpoint",
        "Where a user signs in.",
    ),
    (
        "token_endpoint",
        "Token endpoint",
        "Where credlane gets the user's token.",
    ),
    ("scopes", "Scopes", "For rules that list none."),
    (
        "scope_parameter",
        "Scope parameter",
        "Empty means scope. Slack's is user_scope.",
    ),
    (
        "scope_separator",
        "Scope separator",
        "Empty means a space. Slack's is a comma.",
    ),
    ("client_id", "Client id", "credlane's client there."),
];

/// Only an org's page has these.
pub async fn panels(control: &Control, scope_page: &ScopePage) -> Result<Markup> {
    if scope_page.owner().workspace_id.is_some() {
        return Ok(html! {});
    }
    let principal = &scope_page.visitor.principal;
    let [issuer_list, party_list] =
        ["Trusted issuers", "Third parties"].map(|label| scope_page.lists.get(label));
    let issuers = trust::list::<TrustedIssuer>(control, principal, &scope_page.at).await?;
    let issuers = Page::of(issuers, &issuer_list.paging, |one| {
        one.setting.issuer.clone()
    });
    let parties = trust::list::<ThirdParty>(control, principal, &scope_page.at).await?;
    let parties = Page::of(parties, &party_list.paging, |one| {
        one.setting.name.to_string()
    });
    Ok(html! {
        section.panel {
            (heading(scope_page, "Trusted issuers", Trusted::Issuer))
            (issuer_list.table(&["Issuer", "Audiences", "Users approve", ""], &issuers,
                "None. An agent can act only for the users of a trusted issuer.", |issuer| html! {
                td { code { (issuer.setting.issuer) } }
                td.prose { (issuer.setting.audiences.join(" ")) }
                td { @if issuer.setting.client_id.is_some() { "by signing in" } @else { "through an admin" } }
                td.actions { (remove(scope_page, Trusted::Issuer, &issuer.id, &issuer.setting.issuer)) }
            }))
        }
        section.panel {
            (heading(scope_page, "Third parties", Trusted::ThirdParty))
            (party_list.table(&["Name", "Hosts", "Scopes", ""], &parties,
                "None. Add a service that takes only its own tokens, and users connect their accounts.", |party| html! {
                td { strong { (party.setting.name) } }
                td { @for host in &party.setting.destinations { code { (host) } " " } }
                td.prose { (party.setting.scopes.join(" ")) }
                td.actions { (remove(scope_page, Trusted::ThirdParty, &party.id, &party.setting.name)) }
            }))
        }
    })
}

pub async fn show(State(control): State<Arc<Control>>, scope_page: ScopePage) -> PageResult {
    Ok(page(&control, &scope_page, &Form::default())?)
}

pub async fn submit(
    State(control): State<Arc<Control>>,
    scope_page: ScopePage,
    Posted { visitor, form }: Posted,
) -> PageResult {
    let kind = kind_of(&scope_page)?;
    if form.given("remove").is_some() {
        let id: Slug = form.parse("remove")?;
        match kind {
            Trusted::Issuer => trust::remove_issuer(&control, &visitor.principal, &id).await?,
            Trusted::ThirdParty => {
                trust::remove_third_party(&control, &visitor.principal, &id).await?
            }
        }
        return Ok(scope_page.back_to("/delegations", Done::Revoked));
    }
    Ok(match add(&control, &scope_page, kind, &form).await {
        Ok(()) => scope_page.back_to("/delegations", Done::Saved),
        Err(refusal) => page(&control, &scope_page, &form.failed(refusal))?,
    })
}

async fn add(control: &Control, scope_page: &ScopePage, kind: Trusted, form: &Form) -> Result<()> {
    let principal = &scope_page.visitor.principal;
    let org_id = scope_page.owner().scope().1;
    let client_secret = form.secret("client_secret");
    if kind == Trusted::Issuer {
        let new = NewIssuer {
            org_id,
            issuer: form.required("issuer")?,
            audiences: form.list("audiences")?,
            subject_claim: form.given("subject_claim"),
            id_token_subject_claim: None,
            audience_claim: None,
            sign_in_scopes: None,
            client_id: form.given("client_id"),
            client_secret,
            client_auth: None,
        };
        return trust::add_issuer(control, principal, new).await.map(drop);
    }
    let new = NewThirdParty {
        org_id,
        name: form.parse("name")?,
        destinations: form.list("destinations")?,
        authorization_endpoint: form.parse("authorization_endpoint")?,
        token_endpoint: form.parse("token_endpoint")?,
        client_id: form.required("client_id")?,
        client_secret,
        client_auth: None,
        scopes: form.list("scopes")?,
        scope_parameter: form.given("scope_parameter"),
        scope_separator: form.given("scope_separator"),
        pkce: None,
        dpop: false,
        authorization_parameters: Default::default(),
        token_parameters: Default::default(),
    };
    trust::add_third_party(control, principal, new)
        .await
        .map(drop)
}

fn page(control: &Control, scope_page: &ScopePage, form: &Form) -> Result<Response> {
    let kind = kind_of(scope_page)?;
    let fields = if kind == Trusted::Issuer {
        ISSUER_FIELDS
    } else {
        THIRD_PARTY_FIELDS
    };
    let names = fields
        .iter()
        .map(|(name, ..)| *name)
        .chain(["client_secret"]);
    let body = html! { form.panel method="post" {
        h2 { (kind.action()) }
        (scope_page.visitor.csrf())
        (form.alert(&Vec::from_iter(names)))
        @for (name, label, hint) in fields { (form.input(name, label, hint)) }
        (form.secret_input("client_secret", "Client secret", &format!(
            "Empty for a public client. Register it with the redirect URI {}", control.site.url(CALLBACK))))
        button.primary { "Save" }
        p.hint { code { "credlane delegation" } " has the rarer settings." }
    } };
    Ok(scope_page.page(kind.action(), "/delegations", form.status(), body))
}

fn kind_of(scope_page: &ScopePage) -> Result<Trusted> {
    scope_page.may_change()?;
    let kind = scope_page
        .item
        .parse()
        .ok()
        .filter(|_| scope_page.owner().workspace_id.is_none());
    kind.ok_or_else(|| Code::NotFound.because("There is no such page."))
}

fn heading(scope_page: &ScopePage, title: &str, kind: Trusted) -> Markup {
    html! { div.heading {
        h2 { (title) }
        @if scope_page.can_change() {
            a.button href=(scope_page.link(&format!("/trust/{kind}"))) { (kind.action()) }
        }
    } }
}

fn remove(scope_page: &ScopePage, kind: Trusted, id: &str, name: &str) -> Markup {
    html! { @if scope_page.can_change() {
        form.inline method="post" action=(scope_page.link(&format!("/trust/{kind}")))
            data-confirm="Remove it? Its users' delegations end, and do not come back." {
            (scope_page.visitor.csrf())
            button name="remove" value=(id) aria-label={ "Remove " (name) } { "Remove" }
        }
    } }
}

impl Trusted {
    fn action(self) -> &'static str {
        match self {
            Self::Issuer => "Trust an issuer",
            Self::ThirdParty => "Add a third party",
        }
    }
}
