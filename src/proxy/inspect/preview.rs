//! What an approver is shown of a request, and the digest that ties the approval to it.

use std::sync::Arc;

use http::HeaderMap;
use http::header::{AUTHORIZATION, CONTENT_ENCODING};
use http::request::Parts;
use serde_json::{Value, json};

use super::Reading;
use crate::credentials::{self, CredentialRequest, mask_text};
use crate::crypto;
use crate::policy::{Action, CallTier, Injected};
use crate::protocol::{ApprovalKind, Details, Held, MAX_SHOWN_BYTES, Subject};
use crate::proxy::Proxy;
use crate::proxy::allowed::Allowed;
use crate::proxy::audit::{AuditRecord, names_of};
use crate::refusal::Result;
use crate::secret::{Echoes, Secret};
use crate::text::{clip, fits_wildcard};

/// When the arguments are too long, each string is cut to this, so that every key still shows.
const SHORT_STRING_BYTES: usize = 512;

/// Headers that a client changes when it tries again, or that say nothing of what it asks for. Any
/// other is part of what is approved.
const INCIDENTAL_HEADERS: &[&str] = &[
    "accept",
    "accept-encoding",
    "accept-language",
    "baggage",
    "connection",
    "content-length",
    "credlane-user-token",
    "date",
    "expect",
    "host",
    "last-event-id",
    "mcp-*",
    "proxy-*",
    "sec-*",
    "sentry-trace",
    "te",
    "traceparent",
    "tracestate",
    "transfer-encoding",
    "user-agent",
    "*idempotency-*",
    "*client-request-id",
    "x-request-id",
    "amz-sdk-*",
    "x-amz-date",
    "x-amzn-trace-id",
    "x-b3-*",
    "x-goog-api-client",
    "x-stainless-*",
    "x-stripe-client-*",
];

/// A header with one of these words in its name may hold a key of the agent's own.
const SECRET_WORDS: &[&str] = &[
    "*auth",
    "authentication",
    "authorization",
    "cookie",
    "credential*",
    "jwt",
    "*key",
    "passw*",
    "*secret",
    "session*",
    "signature",
    "*token",
];

pub(super) async fn of(
    proxy: &Proxy,
    allowed: &Allowed<'_>,
    (head, body): (&Parts, &[u8]),
    reading: &Reading,
    asked_by: CallTier,
    record: &mut AuditRecord,
) -> Result<Held> {
    let user_token = identify_user(proxy, allowed, &head.headers, record).await?;
    let mut secrets = proxy.policy.known.everywhere();
    secrets.extend(user_token.as_ref().map(Secret::echoes));
    let mut shown = Shown {
        secrets,
        is_cut: false,
    };

    let line = &record.line;
    let subject = Subject {
        kind: ApprovalKind::Request,
        destination: shown.text(&allowed.target.origin.to_string()),
        method: Some(shown.text(allowed.method.as_str())),
        call: names_of(reading.calls()).map(|names| shown.text(&names)),
        credential: line.credential.clone(),
        user: line.user.as_deref().map(|user| shown.text(user)),
        user_issuer: line.user_issuer.as_deref().map(|issuer| shown.text(issuer)),
        asked_by: asked_by.to_string(),
    };
    let essence = match reading {
        Reading::Mcp(messages) => messages.essence(),
        _ => None,
    };
    let target = allowed
        .uri
        .path_and_query()
        .map_or("/", |target| target.as_str());
    let mut headers = telling_headers(&head.headers);
    // A user's token is renewed, and a signature has the time in it.
    headers.retain(|(name, value)| {
        *name != AUTHORIZATION || !(user_token.is_some() || value.starts_with("AWS4-"))
    });

    // An opaque token names no user, so it stands for one.
    let opaque_user = user_token.filter(|_| line.user.is_none());
    let digest = crypto::fingerprint(
        json!([
            [
                allowed.method.as_str(),
                &allowed.target.origin.to_string(),
                target
            ],
            [
                line.user.as_deref(),
                line.user_issuer.as_deref(),
                line.credential.as_deref()
            ],
            opaque_user.map(|token| crypto::fingerprint(token.expose())),
            headers,
            Vec::from_iter(reading.calls().iter().map(|call| &call.name)),
            essence,
            essence.is_none().then(|| crypto::fingerprint(body)),
        ])
        .to_string(),
    );

    // Show what the digest covers, and no more.
    let shows_body = !body.is_empty() && essence.is_none();
    let arguments = match reading.calls() {
        _ if essence.is_some() => essence,
        [] => None,
        [only] => Some(only.arguments.clone()),
        many => Some(
            many.iter()
                .map(|call| json!({ &call.name: call.arguments }))
                .collect(),
        ),
    };
    let details = Details {
        target: Some(shown.text(target)),
        headers: (!headers.is_empty()).then(|| shown.text(&without_secrets(&headers))),
        arguments: arguments.map(|arguments| shown.json(arguments)),
        body: shows_body.then(|| shown.body(body, &head.headers)),
        is_cut: shown.is_cut,
    };
    Ok(Held {
        digest,
        subject,
        details,
    })
}

/// Gets the token that the request will carry, since only its issuer can say whose it is. It also
/// spares the approver a request that would then fail. Returns the user's own token.
async fn identify_user(
    proxy: &Proxy,
    allowed: &Allowed<'_>,
    headers: &HeaderMap,
    record: &mut AuditRecord,
) -> Result<Option<Secret>> {
    let (Action::Inject { main, .. }, Some(rule)) = (&allowed.action, allowed.rule) else {
        return Ok(None);
    };
    if !matches!(main.what, Injected::Token(token) if token.for_user) {
        return Ok(None);
    }
    let generation = allowed.generation;
    record.user_token =
        credentials::take_user_token(&mut headers.clone(), &generation.snapshot.identity);
    let wanted = CredentialRequest {
        generation,
        rule,
        origin: &allowed.target.origin,
        path: allowed.uri.path(),
        user_token: record.user_token.as_ref(),
        rejection: None,
    };
    let issued = proxy.credentials.obtain(main.what, &wanted).await?.issued;
    record.line.user = issued.user;
    record.line.user_issuer = issued.user_issuer;
    Ok(record.user_token.clone())
}

/// In the order of their names.
fn telling_headers(headers: &HeaderMap) -> Vec<(&str, String)> {
    let is_incidental = |name| {
        INCIDENTAL_HEADERS
            .iter()
            .any(|pattern| fits_wildcard(pattern, name))
    };
    let telling = headers
        .iter()
        .filter(|(name, _)| !is_incidental(name.as_str()));
    let as_text =
        telling.map(|(name, value)| (name.as_str(), value.as_bytes().escape_ascii().to_string()));
    let mut all = Vec::from_iter(as_text);
    all.sort_by_key(|(name, _)| *name);
    all
}

fn without_secrets(headers: &[(&str, String)]) -> String {
    let is_secret = |word: &str| {
        SECRET_WORDS
            .iter()
            .any(|pattern| fits_wildcard(pattern, word))
    };
    let lines = headers.iter().map(
        |(name, value)| match name.split(['-', '_']).any(is_secret) {
            true => format!("{name}: (not shown)"),
            false => format!("{name}: {value}"),
        },
    );
    Vec::from_iter(lines).join("\n")
}

struct Shown {
    secrets: Vec<Arc<Echoes>>,
    is_cut: bool,
}

impl Shown {
    fn text(&mut self, text: &str) -> String {
        self.cut(text, MAX_SHOWN_BYTES)
    }

    fn body(&mut self, body: &[u8], headers: &HeaderMap) -> String {
        let mut codings = headers.get_all(CONTENT_ENCODING).iter();
        self.is_cut |= codings.any(|coding| coding != "identity") || str::from_utf8(body).is_err();
        self.text(&String::from_utf8_lossy(body))
    }

    /// Masks before it cuts, or the start of a secret could remain.
    fn cut(&mut self, text: &str, most: usize) -> String {
        let searched = clip(text, most + MAX_SHOWN_BYTES);
        let mut shown = mask_text(&self.secrets, searched).unwrap_or_else(|| searched.to_owned());
        if shown.len() > most {
            self.is_cut = true;
            shown.truncate(shown.floor_char_boundary(most));
            shown += &format!("… [{} more bytes]", text.len().saturating_sub(shown.len()));
        }
        shown
    }

    fn json(&mut self, mut value: Value) -> String {
        if value.to_string().len() > MAX_SHOWN_BYTES {
            self.shorten(&mut value);
        }
        let compact = value.to_string();
        let indented = (compact.len() <= MAX_SHOWN_BYTES).then(|| format!("{value:#}"));
        self.text(
            &indented
                .filter(|text| text.len() <= MAX_SHOWN_BYTES)
                .unwrap_or(compact),
        )
    }

    fn shorten(&mut self, value: &mut Value) {
        match value {
            Value::String(text) => *text = self.cut(text, SHORT_STRING_BYTES),
            Value::Array(items) => items.iter_mut().for_each(|item| self.shorten(item)),
            Value::Object(fields) => fields.values_mut().for_each(|field| self.shorten(field)),
            _ => {}
        }
    }
}
