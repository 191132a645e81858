//! Stores a key for a built-in service or for any host, with the rule that sends it.

use std::sync::Arc;

use axum::extract::State;
use maud::html;

use super::form::Form;
use super::scope_page::{Done, ScopePage};
use super::session::Posted;
use super::{PageResult, key, sharing};
use crate::control::ops::credentials::{self, NewCredential};
use crate::control::state::Control;
use crate::policy::{FormSpec, InjectAs, Service};
use crate::refusal::{Refusal, Result};

/// In the path, in place of a service's name.
pub const ANY_HOST: &str = "any-host";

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
        Ok(_) => Ok(scope_page.back_to("", Done::Keyed)),
        Err(refusal) => page(&control, &scope_page, &form.failed(refusal)).await,
    }
}

/// None for any host.
fn service_of(scope_page: &ScopePage) -> Result<Option<&'static Service>> {
    match Service::named(&scope_page.item).filter(|service| service.kind.is_none()) {
        None if &*scope_page.item != ANY_HOST => {
            Err(Refusal::not_found("service", &scope_page.item))
        }
        service => Ok(service),
    }
}

fn read(scope_page: &ScopePage, form: &Form) -> Result<NewCredential> {
    let mut new = match service_of(scope_page)? {
        Some(service) => NewCredential {
            destinations: Some(service.destinations().into_iter().cloned().collect()),
            ..key::new_credential(scope_page, form, service.name.clone())?
        },
        // It would take that service's place in the cascade.
        None if Service::named(form.text("name")).is_some() => {
            return Err(Refusal::invalid(
                "name",
                "a built-in service has this name; pick another",
            ));
        }
        None => NewCredential {
            destinations: Some(form.list("destinations")?),
            inject: Vec::from_iter(place_in(form)?),
            ..key::new_credential(scope_page, form, form.parse("name")?)?
        },
    };
    new.with_rule = true;
    Ok(new)
}

fn place_in(form: &Form) -> Result<Option<InjectAs>> {
    let query = form.given("query");
    let usual_header = form.given("prefix").map(|_| "Authorization".to_owned());
    let header = form.given("header").or(usual_header);
    let field = match (&header, &query) {
        (None, None) => return Ok(None),
        (Some(_), Some(_)) => {
            return Err(Refusal::invalid(
                "query",
                "give a header or a parameter, not both",
            ));
        }
        (Some(_), None) => "header",
        (None, Some(_)) => "query",
    };
    // A form drops the space after a word such as `Token`.
    let prefix = form
        .given("prefix")
        .map(|prefix| match prefix.ends_with(char::is_alphanumeric) {
            true => prefix + " ",
            false => prefix,
        });
    let spec = FormSpec {
        header,
        prefix,
        query,
        ..FormSpec::default()
    };
    spec.try_into()
        .map(Some)
        .map_err(|reason| Refusal::invalid(field, reason))
}

async fn page(control: &Control, scope_page: &ScopePage, form: &Form) -> PageResult {
    scope_page.may_change()?;
    let service = service_of(scope_page)?;
    let title = format!(
        "A key for {}",
        service.map_or("any host", |service| &service.title)
    );
    let sharing = sharing::step(control, scope_page, &scope_page.item, form).await?;
    let body = html! { form.panel method="post" {
        (scope_page.visitor.csrf())
        h2 { (title) }
        @if let Some(service) = service {
            p.muted { "It is sent to " @for host in service.destinations().iter().take(4) { code { (host) } ", " }
                @if service.destinations().len() > 4 { "and more, " } "with no rule to write." }
        }
        (form.alert(&["name", "value", "destinations", "header", "query"]))
        @if let Some(sharing) = &sharing { (sharing) }
        h3 { span.step { @if sharing.is_some() { "3" } @else { "2" } } "Give the key" }
        @if let Some(service) = service {
            (form.input("name", "Name", &format!("By default, {}.", service.name)))
        } @else {
            (form.input("name", "Name", "A key of the same name further down takes its place, unless this is enforced."))
            (form.input("destinations", "Hosts", "Such as api.example.com or *.example.com. It is sent to these only."))
            (form.input("header", "Header", "Such as X-Api-Key. Empty means Authorization: Bearer."))
            (form.input("prefix", "Text before the key", "Such as Token."))
            (form.input("query", "Or a query parameter", "Such as api_key."))
        }
        (form.secret_input("value", "API key", "Encrypted on the server, and never shown again."))
        button.primary { "Save the key" }
    } };
    Ok(scope_page.page(&title, "", form.status(), body))
}
