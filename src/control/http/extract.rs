//! Request extractors and response types. A malformed request is refused with the field's name.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use axum::extract::{FromRequest, FromRequestParts, Request};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use http::header::{
    AUTHORIZATION, CACHE_CONTROL, CONTENT_LENGTH, CONTENT_TYPE, TRANSFER_ENCODING, WWW_AUTHENTICATE,
};
use http::request::Parts;
use http::{HeaderValue, StatusCode};
use http_body_util::{BodyExt, Limited};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::control::auth::access::authenticate;
use crate::control::auth::principal::Principal;
use crate::control::state::{Claim, Control, Held};
use crate::control::store::{Caller, Owner};
use crate::refusal::{Code, Refusal, Result};
use crate::secret::{Secret, auth_credentials};

/// A body up to this size counts against no quota, so that a revocation is never refused for one.
const SMALL_BODY_KIB: usize = 16;
const MAX_JSON_KIB: usize = 1024;
/// Some forms are read before their sender is known, so anyone can make us hold this much.
const MAX_FORM_KIB: usize = 128;
const BODY_TIMEOUT: Duration = Duration::from_secs(30);

pub struct Json<T>(pub T);

/// A file's text: the body itself, or the `yaml` of a JSON object.
pub struct Yaml(pub String);

pub struct Query<T>(pub T);

pub struct Path<T>(pub T);

/// The quota that a request's body uses, which is held until the request is answered.
#[derive(Clone, Default)]
struct BodyClaim(Arc<OnceLock<Claim>>);

/// The middleware that [`charge_to`] needs around each request.
pub async fn account_for(mut request: Request, next: Next) -> Response {
    let claim = BodyClaim::default();
    request.extensions_mut().insert(claim.clone());
    Caller::scope(next.run(request)).await
}

/// Has the rest of the request count against the tenant that signed in. Its body is not read yet.
pub fn charge_to(control: &Control, parts: &Parts, owner: &Owner) -> Result<()> {
    Caller::signed_in_at(owner);
    let most = MAX_JSON_KIB * 1024;
    let stated = parts.headers.get(CONTENT_LENGTH);
    let stated = stated.and_then(|value| value.to_str().ok()?.parse::<usize>().ok());
    let length = match parts.headers.contains_key(TRANSFER_ENCODING) {
        true => most,
        false => stated.unwrap_or(0).min(most),
    };
    if let Some(BodyClaim(held)) = parts.extensions.get()
        && held.get().is_none()
        && length > SMALL_BODY_KIB * 1024
    {
        let claim = control.open_quotas.claim(owner, Held::BodyBytes, length)?;
        held.get_or_init(|| claim);
    }
    Ok(())
}

impl FromRequestParts<Arc<Control>> for Principal {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, control: &Arc<Control>) -> Result<Self> {
        let principal = authenticate(control, &bearer(parts)?).await?;
        charge_to(control, parts, &principal.owner)?;
        Ok(principal)
    }
}

impl<T: DeserializeOwned, S: Sync> FromRequest<S> for Json<T> {
    type Rejection = Refusal;

    async fn from_request(request: Request, _: &S) -> Result<Self> {
        let bytes = body(request, MAX_JSON_KIB).await?;
        let text = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes);
        let mut reader = serde_json::Deserializer::from_slice(text);
        let value = serde_path_to_error::deserialize(&mut reader).map_err(json_refusal)?;
        reader.end().map_err(|error| malformed(&error))?;
        Ok(Self(value))
    }
}

impl<S: Sync> FromRequest<S> for Yaml {
    type Rejection = Refusal;

    async fn from_request(request: Request, _: &S) -> Result<Self> {
        #[derive(serde::Deserialize)]
        struct Wrapped {
            yaml: String,
        }
        let bytes = body(request, MAX_JSON_KIB).await?;
        let text =
            std::str::from_utf8(&bytes).or(Err(Refusal::invalid("body", "send UTF-8 text")))?;
        let wrapped = serde_json::from_str(text).map(|Wrapped { yaml }| yaml);
        let yaml = wrapped.as_deref().unwrap_or(text);
        Ok(Self(yaml.trim_start_matches('\u{feff}').to_owned()))
    }
}

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for Query<T> {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        form(parts.uri.query().unwrap_or_default().as_bytes()).map(Self)
    }
}

impl<T: DeserializeOwned + Send, S: Send + Sync> FromRequestParts<S> for Path<T> {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self> {
        let parsed = axum::extract::Path::from_request_parts(parts, state).await;
        parsed
            .map(|path| Self(path.0))
            .map_err(|_| Code::NotFound.because("Nothing has an id like the one in the path."))
    }
}

impl<T: Serialize> IntoResponse for Json<T> {
    fn into_response(self) -> Response {
        uncached(axum::Json(self.0).into_response())
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let status = self.status();
        let headers = [
            (CONTENT_TYPE.as_str(), "application/problem+json"),
            ("credlane-error", self.code.into()),
        ];
        let mut response = (status, headers, Json(self.problem_details())).into_response();
        if status == StatusCode::UNAUTHORIZED {
            response.headers_mut().insert(
                WWW_AUTHENTICATE,
                HeaderValue::from_static("Bearer realm=\"credlane\""),
            );
        }
        response
    }
}

fn uncached(response: Response) -> Response {
    ([(CACHE_CONTROL, "no-store")], response).into_response()
}

pub fn bearer(parts: &Parts) -> Result<Secret> {
    let value = parts
        .headers
        .get(AUTHORIZATION)
        .and_then(|value| value.to_str().ok());
    let token = value
        .and_then(|value| auth_credentials(value, "bearer"))
        .map(Secret::new);
    token.ok_or_else(|| {
        Code::Unauthorized.because(
            "Send `Authorization: Bearer <token>`. The first token is in admin.token in the state \
             folder.",
        )
    })
}

/// Room for the largest routing, which encoding can triple.
pub async fn signed_in_form<T: DeserializeOwned>(request: Request) -> Result<T> {
    form(&body(request, MAX_JSON_KIB).await?)
}

pub async fn posted_form<T: DeserializeOwned>(request: Request) -> Result<T> {
    form(&body(request, MAX_FORM_KIB).await?)
}

async fn body(request: Request, max_kib: usize) -> Result<Bytes> {
    let reading = async {
        let mut body = Limited::new(request.into_body(), max_kib * 1024);
        // Copied, since a frame of one byte can keep a whole read buffer alive.
        let mut bytes = Vec::new();
        while let Some(frame) = body.frame().await {
            bytes.extend_from_slice(&frame?.into_data().unwrap_or_default());
        }
        Ok::<_, axum::BoxError>(bytes.into())
    };
    let read = tokio::time::timeout(BODY_TIMEOUT, reading)
        .await
        .map_err(|_| Refusal::invalid("body", "it did not arrive in time"))?;
    read.map_err(|_| {
        Code::TooLarge
            .because(format!(
                "The body broke off or is larger than {max_kib} KiB."
            ))
            .at("body")
    })
}

fn form<T: DeserializeOwned>(encoded: &[u8]) -> Result<T> {
    let reader = serde_urlencoded::Deserializer::new(form_urlencoded::parse(encoded));
    serde_path_to_error::deserialize(reader).map_err(|error| field_refusal(&error))
}

fn json_refusal(error: serde_path_to_error::Error<serde_json::Error>) -> Refusal {
    if error.inner().is_data() {
        field_refusal(&error)
    } else {
        malformed(error.inner())
    }
}

fn malformed(error: &serde_json::Error) -> Refusal {
    let (line, column) = (error.line(), error.column());
    Refusal::invalid(
        "body",
        format!("not valid JSON at line {line}, column {column}"),
    )
}

/// Rewords a serde error without the value that it quotes, which may be a secret that was sent in
/// the wrong field.
fn field_refusal(error: &serde_path_to_error::Error<impl std::fmt::Display>) -> Refusal {
    let path = error.path().to_string();
    let message = error.inner().to_string();
    let message = message
        .rsplit_once(" at line ")
        .map_or(&*message, |(message, _)| message);
    let quoted = || message.split('`').nth(1).unwrap_or_default();
    let inside = |name: &str| {
        if path == "." {
            name.to_owned()
        } else {
            format!("{path}.{name}")
        }
    };
    let field = if path == "." { "body" } else { &path };
    match message.rsplit_once(", expected ") {
        _ if message.starts_with("missing field") => {
            Refusal::invalid(&inside(quoted()), "this is required")
        }
        _ if message.starts_with("duplicate field") => {
            Refusal::invalid(&inside(quoted()), "this is given twice")
        }
        Some((_, known)) if message.starts_with("unknown field") => Refusal::invalid(
            field,
            format!("unknown field `{}`; expected {known}", quoted()),
        ),
        Some((_, expected)) => Refusal::invalid(field, format!("expected {expected}")),
        None => Refusal::invalid(field, message.split(": \"").next().unwrap_or_default()),
    }
}
