//! Decides from what the agent sent in which of its forms a secret goes, if in any.

use std::borrow::Cow;

use base64::prelude::*;
use http::HeaderValue;
use http::header::AUTHORIZATION;

use super::fields::Syntax;
use super::lists;
use crate::policy::{InjectAs, Injection, Replace, parameters};
use crate::proxy::request::AgentRequest;
use crate::refusal::Result;
use crate::secret::{auth_credentials, holds_placeholder};

pub type Forms<'a> = Cow<'a, [InjectAs]>;

pub fn forms<'a>(injection: &Injection<'a>, request: &AgentRequest) -> Result<Forms<'a>> {
    let all = injection.forms;
    let keeps_own = injection.replace == Replace::Placeholder;
    if !keeps_own && !injection.is_choice && all.iter().all(is_always_sent) {
        return Ok(all.into());
    }

    let mut chosen = Vec::new();
    for form in all {
        let values = values_at(form, request)?;
        let is_own = |value: &Vec<u8>| {
            // An empty variable leaves only the scheme.
            let is_empty = value.is_empty() || value.eq_ignore_ascii_case(b"bearer");
            !is_empty && !holds_placeholder(value, injection.placeholder())
        };
        if keeps_own && values.iter().any(is_own) {
            return Ok(Forms::default());
        }
        let is_chosen = match injection.is_choice {
            true => !values.is_empty() && has_its_scheme(form, request),
            false => !values.is_empty() || can_be_added(form, request),
        };
        if is_chosen {
            chosen.push(form.clone());
        }
    }
    if chosen.is_empty() {
        chosen.extend(
            all.first()
                .filter(|form| can_be_added(form, request))
                .cloned(),
        );
    }
    Ok(chosen.into())
}

/// Whether a header's value stands for a secret, also inside Basic.
pub fn is_placeholder(value: &HeaderValue, own: &str) -> bool {
    holds_placeholder(&decoded(value), own)
}

fn is_always_sent(form: &InjectAs) -> bool {
    use InjectAs::{Basic, Cookie, Header, Query};
    matches!(
        form,
        Header { .. } | Basic { .. } | Query { .. } | Cookie { .. }
    )
}

/// Whether the secret goes there even if the agent put nothing there.
fn can_be_added(form: &InjectAs, request: &AgentRequest) -> bool {
    match form {
        InjectAs::Subprotocol { .. } | InjectAs::WebsocketJson(_) => request.websocket.is_some(),
        other => is_always_sent(other),
    }
}

fn has_its_scheme(form: &InjectAs, request: &AgentRequest) -> bool {
    let (name, scheme) = match form {
        InjectAs::Header { name, prefix } => (name, prefix.as_str()),
        InjectAs::Basic { .. } => (&AUTHORIZATION.clone(), "basic "),
        _ => return true,
    };
    let value = request.head.headers.get(name).map(HeaderValue::as_bytes);
    let start = value.and_then(|value| value.get(..scheme.len()));
    start.is_some_and(|start| start.eq_ignore_ascii_case(scheme.as_bytes()))
}

/// What the agent put in the form's place, decoded.
fn values_at(form: &InjectAs, request: &AgentRequest) -> Result<Vec<Vec<u8>>> {
    let head = &request.head;
    let headers = &head.headers;
    Ok(match form {
        InjectAs::Header { name, .. } => headers.get_all(name).iter().map(decoded).collect(),
        InjectAs::Basic { .. } => headers.get_all(AUTHORIZATION).iter().map(decoded).collect(),
        InjectAs::Query { name } => parameters(head.uri.query().unwrap_or_default())
            .filter(|(key, _)| key == name)
            .map(|(_, value)| value.into_owned().into())
            .collect(),
        InjectAs::Path(template) => {
            let path = head.uri.path();
            let written = template.find(path).map(|range| &path.as_bytes()[range]);
            Vec::from_iter(written.map(|written| Syntax::UrlEncoded.decode(written)))
        }
        InjectAs::Cookie { name } => lists::cookies_named(headers, name).map(Vec::from).collect(),
        InjectAs::Subprotocol { prefix } => lists::subprotocols_with(headers, prefix)
            .map(Vec::from)
            .collect(),
        InjectAs::Form { .. } | InjectAs::Json(_) => {
            let Some(syntax) = Syntax::for_form(form, headers) else {
                return Ok(Vec::new());
            };
            let body = request.body.buffered();
            let found = syntax.find(form, body, request.body.is_buffered_whole())?;
            Vec::from_iter(found.map(|range| syntax.decode(&body[range])))
        }
        InjectAs::WebsocketJson(_) => Vec::new(),
    })
}

fn decoded(value: &HeaderValue) -> Vec<u8> {
    let basic = value
        .to_str()
        .ok()
        .and_then(|text| auth_credentials(text, "basic"));
    let pair = basic.and_then(|encoded| BASE64_STANDARD.decode(encoded).ok());
    pair.unwrap_or_else(|| value.as_bytes().to_owned())
}
