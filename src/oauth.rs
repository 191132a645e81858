//! The client's side of OAuth: discovery, registration, grants and token replies.
//!
//! Whatever a server returns is untrusted: bounded, checked, and quoted only through [`quoting`].

mod authorize;
mod challenge;
mod client;
mod discovery;
mod issuer_keys;
pub mod jwt;
mod mint;
mod quoting;
mod registration;
mod reply;
mod spiffe_bundle;

use std::time::{Duration, SystemTime};

use http::header::RETRY_AFTER;
use http::{HeaderValue, Response, StatusCode};
use serde::{Deserialize, Serialize};

pub use self::authorize::{Authorization, AuthorizationResponse};
pub use self::challenge::Challenge;
pub use self::client::{Client, ClientAuthentication, DpopUse, thumbprint};
pub use self::discovery::{Resource, Server, get_json, is_same_issuer};
pub use self::issuer_keys::IssuerKeys;
pub use self::mint::{GOOGLE_TOKEN_URL, Mint, ServiceAccount};
pub use self::registration::{ClientPurpose, Registered, Registration};
pub use self::reply::{Sent, Tokens};
pub use self::spiffe_bundle::{BundleKeys, BundleSource, SpiffeBundle};
use crate::clock::Timestamp;
use crate::dpop;
use crate::refusal::{Code, Refusal};
use crate::secret::Secret;
use crate::text::Invalid;

const MAX_RETRY_AFTER: Duration = Duration::from_secs(60 * 60);

#[derive(Debug, Clone, thiserror::Error)]
#[error("{reason}")]
pub struct Failure {
    reason: String,
    /// The server's OAuth error code.
    pub code: Option<String>,
    /// The server's `error_description`, masked. Only the log may show it.
    description: Option<Box<str>>,
    dpop_nonce: Option<Box<str>>,
    /// Whether the server is unreachable or failing, as opposed to refusing this one request.
    pub is_outage: bool,
    pub retry_after: Option<Duration>,
    /// A rotated refresh token from a 2xx reply that was otherwise unusable. The server has
    /// invalidated the previous one, so this must be saved.
    pub refresh_token: Option<Secret>,
}

impl Failure {
    pub fn new(reason: impl Into<String>) -> Self {
        Self {
            reason: reason.into(),
            code: None,
            description: None,
            dpop_nonce: None,
            is_outage: false,
            retry_after: None,
            refresh_token: None,
        }
    }

    /// Whether the server refused the request with one of these error codes.
    pub fn is(&self, codes: &[&str]) -> bool {
        !self.is_outage
            && self
                .code
                .as_deref()
                .is_some_and(|code| codes.contains(&code))
    }

    pub fn with_note(self, note: &str) -> Self {
        Self {
            reason: format!("{}; {note}", self.reason),
            ..self
        }
    }

    /// Logs the server's own words, which often name the setting at fault.
    fn log_description(&self) {
        if let Some(description) = &self.description {
            tracing::warn!(description = &**description, "{}", self.reason);
        }
    }

    /// A server's refusal, with its error code if that holds none of the `sent` secrets.
    pub fn refused<B>(
        server: &str,
        response: &Response<B>,
        code: Option<&str>,
        sent: &[&str],
    ) -> Self {
        Self::answered(
            server,
            response,
            code.and_then(|code| quoting::harmless_code(code, sent)),
        )
    }

    fn answered<B>(server: &str, response: &Response<B>, code: Option<String>) -> Self {
        let retry_after = response.headers().get(RETRY_AFTER).and_then(|value| {
            let text = value.to_str().ok()?;
            let until = || {
                let date = httpdate::parse_http_date(text).ok()?;
                date.duration_since(SystemTime::now()).ok()
            };
            text.parse().ok().map(Duration::from_secs).or_else(until)
        });
        let status = response.status();
        Self {
            reason: format!(
                "{server} answered {} {}",
                status.as_u16(),
                code.as_deref().unwrap_or("with no error code")
            ),
            code,
            description: None,
            dpop_nonce: dpop::nonce_in(response.headers()).map(Box::from),
            is_outage: is_outage(status),
            retry_after: retry_after.map(|wait| wait.min(MAX_RETRY_AFTER)),
            refresh_token: None,
        }
    }
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        Self {
            is_outage: true,
            ..Self::new(refusal.detail.trim_end_matches('.'))
        }
    }
}

impl From<Invalid> for Failure {
    fn from(reason: Invalid) -> Self {
        Self::new(reason.0)
    }
}

impl From<Failure> for Refusal {
    fn from(failure: Failure) -> Self {
        let code = if failure.is(&["access_denied"]) {
            Code::SignInDeclined
        } else {
            Code::RemoteServerFailed
        };
        code.because(format!("{failure}."))
    }
}

fn authorization(scheme: &str, credentials: &Secret) -> Result<HeaderValue, Failure> {
    let mut value = HeaderValue::try_from(format!("{scheme} {}", credentials.expose()))
        .map_err(|_| Failure::new("a secret that was given cannot go in a header"))?;
    value.set_sensitive(true);
    Ok(value)
}

fn is_outage(status: StatusCode) -> bool {
    status.is_server_error()
        || matches!(
            status,
            StatusCode::REQUEST_TIMEOUT | StatusCode::TOO_MANY_REQUESTS
        )
}

/// Keeps the distinct scopes that RFC 6749 allows, up to a number that fits in a URL.
pub fn scopes<'a>(words: impl IntoIterator<Item = &'a str>) -> Vec<String> {
    let is_scope = |word: &&str| {
        (1..=256).contains(&word.len())
            && word
                .bytes()
                .all(|byte| byte.is_ascii_graphic() && !b"\"\\".contains(&byte))
    };
    let mut scopes: Vec<String> = Vec::new();
    for word in words.into_iter().filter(is_scope) {
        if scopes.len() < 100 && scopes.iter().all(|known| known != word) {
            scopes.push(word.to_owned());
        }
    }
    scopes
}

/// Limits how often an upstream's 401 may trigger a token request: a burst of three, then one every
/// twenty seconds.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct RetryBudget {
    restored_at: Option<Timestamp>,
}

impl RetryBudget {
    pub const COST: Duration = Duration::from_secs(20);

    pub fn spend(&mut self) -> bool {
        let owed = self
            .restored_at
            .map_or(Duration::ZERO, Timestamp::remaining);
        if owed > 2 * Self::COST {
            return false;
        }
        self.restored_at = Some(Timestamp::now() + owed + Self::COST);
        true
    }
}
