//! What an approver is shown of a request, and the digest that ties the approval to it.

use http::HeaderMap;
use http::header::AUTHORIZATION;
use http::request::Parts;

use super::Reading;
use super::shown::Shown;
use crate::audit::AuditLine;
use crate::credentials::{self, CredentialRequest};
use crate::policy::{Action, Call, CallTier, Injected};
use crate::protocol::{ApprovalKind, Details, Held, Subject};
use crate::proxy::allowed::Allowed;
use crate::proxy::audit::{AuditRecord, names_of};
use crate::proxy::{Proxy, heavy};
use crate::refusal::Result;
use crate::secret::Secret;
use crate::text::fits_wildcard;
use crate::text::json::{Json, Object};
use crate::{calls, crypto};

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
    let request = Request {
        allowed,
        head,
        body,
        reading,
        user_token,
    };
    let line = &record.line;
    heavy::run(calls::peak_bytes(body.len()), || {
        describe(request, line, asked_by, Shown::masking(secrets))
    })
    .await
}

struct Request<'a> {
    allowed: &'a Allowed<'a>,
    head: &'a Parts,
    body: &'a [u8],
    reading: &'a Reading,
    user_token: Option<Secret>,
}

fn describe(request: Request<'_>, line: &AuditLine, asked_by: CallTier, mut shown: Shown) -> Held {
    let Request {
        allowed,
        head,
        body,
        reading,
        user_token,
    } = request;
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
    let origin = allowed.target.origin.to_string();
    let covered = (
        [allowed.method.as_str(), &origin, target],
        [
            line.user.as_deref(),
            line.user_issuer.as_deref(),
            line.credential.as_deref(),
        ],
        opaque_user.map(|token| crypto::fingerprint(token.expose())),
        &headers,
        Vec::from_iter(reading.calls().iter().map(|call| &call.name)),
        &essence,
        essence.is_none().then(|| crypto::fingerprint(body)),
    );
    let digest = crypto::fingerprint(serde_json::to_vec(&covered).expect("every key is a string"));

    // Show what the digest covers, and no more.
    let shows_body = !body.is_empty() && essence.is_none();
    let arguments = match reading.calls() {
        _ if essence.is_some() => essence,
        [] => None,
        [only] => Some(only.arguments.clone()),
        many => {
            let named =
                |call: &Call| Json::Object(Object::of_one(&call.name, call.arguments.clone()));
            Some(Json::Array(many.iter().map(named).collect()))
        }
    };
    let details = Details {
        target: Some(shown.text(target)),
        headers: (!headers.is_empty()).then(|| shown.text(&without_secrets(&headers))),
        arguments: arguments.map(|arguments| shown.json(arguments)),
        body: shows_body.then(|| shown.body(body, &head.headers)),
        is_cut: shown.is_cut,
    };
    Held {
        digest,
        subject,
        details,
    }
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
