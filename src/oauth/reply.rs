//! Parses token replies, tolerating the ways in which real servers depart from RFC 6749.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::Response;
use serde_json::{Map, Value};

use super::{Failure, jwt, quoting};
use crate::clock::Timestamp;
use crate::dpop::DpopKey;
use crate::secret::{Echoes, Secret};
use crate::text::json::read_reply;

const MAX_FORM_FIELDS: usize = 10_000;

#[derive(Debug)]
pub struct Tokens {
    pub access: Secret,
    pub refresh: Option<Secret>,
    pub id: Option<Secret>,
    pub expires_at: Option<Timestamp>,
    pub scopes: Option<Vec<String>>,
    /// The key that the request was proved with. A refresh token may be bound to it, even where
    /// the access token is not.
    pub dpop_key: Option<DpopKey>,
    /// For the next proof at this endpoint.
    pub dpop_nonce: Option<String>,
    /// The `token_type`, in lower case.
    pub(super) kind: String,
    pub(super) issued_token_type: Option<String>,
}

/// The secrets that a server may echo in its reply.
#[derive(Default)]
pub struct Sent<'a> {
    pub in_request: Vec<&'a str>,
    pub earlier: &'a [Arc<Echoes>],
}

impl Tokens {
    /// The key that the access token is bound to.
    pub fn bound_to(&self) -> Option<&DpopKey> {
        self.dpop_key.as_ref().filter(|_| self.kind == "dpop")
    }

    pub fn read(
        server: &str,
        response: &Response<Bytes>,
        sent: &Sent<'_>,
    ) -> Result<Self, Failure> {
        // The media type is often wrong, so the body decides between JSON and a form.
        let body = response
            .body()
            .strip_prefix("\u{feff}".as_bytes())
            .unwrap_or(response.body());
        let fields: Map<String, Value> = read_reply(body).unwrap_or_else(|_| {
            form_urlencoded::parse(body.trim_ascii())
                .take(MAX_FORM_FIELDS)
                .map(|(name, value)| (name.into(), value.into()))
                .collect()
        });

        let has_error = fields
            .get("error")
            .is_some_and(|error| !error.is_null() && *error != "");
        let has_failed = has_error
            || fields.get("ok") == Some(&Value::Bool(false))
            || !response.status().is_success();
        let mut fields = Value::Object(fields);
        let refused = has_failed.then(|| refusal(server, response, &fields, sent));

        // Slack puts the user's token here, and its bot's at the top.
        if fields["authed_user"]["access_token"].is_string() {
            fields = fields["authed_user"].take();
        }
        let read = match refused {
            Some(failure) => Err(failure),
            None => Self::from_fields(server, &fields, &sent.in_request),
        };
        read.map_err(|failure| {
            let rotated = fields
                .get("refresh_token")
                .filter(|_| response.status().is_success());
            let refresh_token = rotated.and_then(|token| Secret::credential(token.as_str()?).ok());
            Failure {
                refresh_token,
                ..failure
            }
        })
    }

    fn from_fields(server: &str, fields: &Value, sent: &[&str]) -> Result<Self, Failure> {
        let unusable = |why: &str| Failure::new(format!("{server} sent {why}"));
        let text = |name: &str| fields.get(name).and_then(Value::as_str);
        let secret = |name: &str| text(name).and_then(|text| Secret::credential(text).ok());
        let access = secret("access_token")
            .filter(|token| token.expose().is_ascii())
            .ok_or_else(|| unusable("no usable access_token"))?;
        let seconds = fields
            .get("expires_in")
            .and_then(|life| life.as_f64().or_else(|| life.as_str()?.trim().parse().ok()));
        // Some servers send zero for "does not expire". The cast turns a negative lifetime into
        // zero, so such a token has already expired.
        let stated = seconds
            .filter(|seconds| *seconds != 0.0)
            .map(|seconds| Timestamp::now() + Duration::from_millis((seconds * 1000.0) as u64));
        let expires_at = stated
            .into_iter()
            .chain(jwt::peek(&access).expires_at())
            .min();
        if expires_at.is_some_and(Timestamp::has_passed) {
            return Err(unusable(
                "a token that has already expired; check both clocks",
            ));
        }
        let refresh = secret("refresh_token");
        // Drop any scope that contains a secret, since admins can read scopes but not tokens.
        let tokens = [Some(&access), refresh.as_ref()]
            .into_iter()
            .flatten()
            .map(Secret::expose);
        let secrets = Echoes::of(tokens.chain(sent.iter().copied()));
        let is_harmless = |scope: &&str| secrets.find_in_any_case(scope).is_empty();
        let scopes =
            text("scope").map(|scopes| super::scopes(scopes.split([' ', ',']).filter(is_harmless)));
        Ok(Self {
            access,
            refresh,
            id: secret("id_token"),
            expires_at,
            scopes,
            dpop_key: None,
            dpop_nonce: None,
            kind: text("token_type").unwrap_or_default().to_ascii_lowercase(),
            issued_token_type: text("issued_token_type").map(str::to_owned),
        })
    }
}

/// The failure that an error reply with these `fields` stands for.
pub fn refusal(
    server: &str,
    response: &Response<Bytes>,
    fields: &Value,
    sent: &Sent<'_>,
) -> Failure {
    let code = fields["error"]
        .as_str()
        .and_then(|code| quoting::harmless_code(code, &sent.in_request));
    // A token in the same reply is a secret too.
    let issued = ["access_token", "refresh_token", "id_token", "client_secret"]
        .into_iter()
        .filter_map(|name| fields[name].as_str())
        .filter(|secret| Secret::credential(secret).is_ok());
    let secrets: Vec<_> = sent.in_request.iter().copied().chain(issued).collect();
    Failure {
        description: fields["error_description"]
            .as_str()
            .map(|text| quoting::description(text, &secrets, sent.earlier).into()),
        ..Failure::answered(server, response, code)
    }
}
