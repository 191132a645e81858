//! Why the control plane said no (RFC 9457).

use std::fmt::Display;

use http::StatusCode;
use serde::Serialize;

use crate::refusal::{Code, Refusal};

pub type Result<T, E = Problem> = std::result::Result<T, E>;

#[derive(Debug, Clone, Serialize, utoipa::ToSchema, thiserror::Error)]
#[error("{detail}")]
pub struct Problem {
    pub status: u16,
    pub code: &'static str,
    /// The cause and the fix.
    pub detail: String,
    /// The field at fault, where there is one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub field: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub approval_url: Option<String>,
}

impl Problem {
    pub fn new(status: StatusCode, code: &'static str, detail: impl Into<String>) -> Self {
        Self { status: status.as_u16(), code, detail: detail.into(), field: None, approval_url: None }
    }

    pub fn invalid(field: &str, reason: impl Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "bad_request", format!("`{field}`: {reason}.")).at(field)
    }

    pub fn unauthorized(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::UNAUTHORIZED, "unauthorized", detail)
    }

    pub fn forbidden(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::FORBIDDEN, "forbidden", detail)
    }

    pub fn not_found(kind: &str, id: &str) -> Self {
        Self::new(
            StatusCode::NOT_FOUND,
            "not_found",
            format!("There is no {} `{id}`. List them to see the ids.", kind.replace('_', " ")),
        )
    }

    pub fn conflict(code: &'static str, detail: impl Into<String>) -> Self {
        Self::new(StatusCode::CONFLICT, code, detail)
    }

    pub fn at(self, field: &str) -> Self {
        Self { field: Some(field.to_owned()), ..self }
    }

    /// The detail without the field's name, to show beside that field.
    pub fn reason(&self) -> &str {
        let named = self.field.as_ref().and_then(|field| self.detail.strip_prefix(&format!("`{field}`: ")));
        named.unwrap_or(&self.detail).trim_end_matches('.')
    }

    pub fn status(&self) -> StatusCode {
        StatusCode::from_u16(self.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR)
    }
}

/// The cause goes to the log alone, since it can name paths and hosts.
impl From<anyhow::Error> for Problem {
    fn from(error: anyhow::Error) -> Self {
        tracing::error!("the store failed: {error:#}");
        Self::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "store_unavailable",
            "The control plane's store failed. Its log says why. Try again.",
        )
    }
}

impl From<Refusal> for Problem {
    fn from(Refusal { code, detail, approval_url }: Refusal) -> Self {
        Self { approval_url, ..Self::new(code.status(), code.into(), detail) }
    }
}

impl From<Problem> for Refusal {
    fn from(Problem { code, detail, approval_url, .. }: Problem) -> Self {
        Self { code: code.parse().unwrap_or(Code::CredentialUnavailable), detail, approval_url }
    }
}

impl From<crate::oauth::Failure> for Problem {
    fn from(failure: crate::oauth::Failure) -> Self {
        // Someone who declines a sign-in has not broken anything.
        let status =
            if failure.is(&["access_denied"]) { StatusCode::FORBIDDEN } else { StatusCode::BAD_GATEWAY };
        Self::new(status, "remote_server_failed", format!("{failure}."))
    }
}
