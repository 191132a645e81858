//! The one error that credlane answers with, from the proxy and from the control plane.

use std::fmt::Display;

use http::StatusCode;
use serde::{Deserialize, Serialize};

pub type Result<T, E = Refusal> = std::result::Result<T, E>;

/// One word serves as the reply's `code`, the audit line's `error` and the metric's label.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, strum::Display, strum::IntoStaticStr,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Code {
    BadRequest,
    AmbiguousPath,
    UserTokenRequired,
    UserTokenRejected,
    DestinationDenied,
    AddressDenied,
    ToolBlocked,
    DelegationRequired,
    ProxyAuthRequired,
    HostMismatch,
    CredentialUnavailable,
    TokenRequestFailed,
    UpstreamTls,
    UpstreamUnreachable,
    UpstreamTimeout,
    Overloaded,
    NotReady,
    TooLarge,
    CallDenied,
    ApprovalRequired,
    ApprovalDenied,
    RateLimited,

    // Only the control plane's own callers get these.
    Unauthorized,
    Forbidden,
    NotFound,
    MethodNotAllowed,
    AlreadyExists,
    NotEmpty,
    CredentialEnforced,
    IssuerChanged,
    PolicyConflict,
    SignInUnavailable,
    ToolRequired,
    RemoteServerFailed,
    /// `remote_server_failed` with status 403, since a user who declines to sign in has not caused
    /// a server failure.
    #[serde(rename = "remote_server_failed", skip_deserializing)]
    #[strum(serialize = "remote_server_failed")]
    SignInDeclined,
    StoreUnavailable,
}

impl Code {
    /// The codes that the proxy may send to an agent.
    pub const FOR_AGENTS: [Self; 22] = [
        Self::BadRequest,
        Self::AmbiguousPath,
        Self::UserTokenRequired,
        Self::UserTokenRejected,
        Self::DestinationDenied,
        Self::AddressDenied,
        Self::ToolBlocked,
        Self::DelegationRequired,
        Self::ProxyAuthRequired,
        Self::HostMismatch,
        Self::CredentialUnavailable,
        Self::TokenRequestFailed,
        Self::UpstreamTls,
        Self::UpstreamUnreachable,
        Self::UpstreamTimeout,
        Self::Overloaded,
        Self::NotReady,
        Self::TooLarge,
        Self::CallDenied,
        Self::ApprovalRequired,
        Self::ApprovalDenied,
        Self::RateLimited,
    ];

    pub fn is_for_agents(self) -> bool {
        Self::FOR_AGENTS.contains(&self)
    }

    pub fn status(self) -> StatusCode {
        match self {
            Self::BadRequest | Self::AmbiguousPath => StatusCode::BAD_REQUEST,
            Self::UserTokenRequired | Self::UserTokenRejected | Self::Unauthorized => {
                StatusCode::UNAUTHORIZED
            }
            Self::DestinationDenied
            | Self::AddressDenied
            | Self::ToolBlocked
            | Self::DelegationRequired
            | Self::CallDenied
            | Self::ApprovalRequired
            | Self::ApprovalDenied
            | Self::Forbidden
            | Self::SignInDeclined => StatusCode::FORBIDDEN,
            Self::NotFound => StatusCode::NOT_FOUND,
            Self::MethodNotAllowed => StatusCode::METHOD_NOT_ALLOWED,
            Self::ProxyAuthRequired => StatusCode::PROXY_AUTHENTICATION_REQUIRED,
            Self::AlreadyExists
            | Self::NotEmpty
            | Self::CredentialEnforced
            | Self::IssuerChanged
            | Self::PolicyConflict
            | Self::SignInUnavailable
            | Self::ToolRequired => StatusCode::CONFLICT,
            Self::TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
            Self::RateLimited => StatusCode::TOO_MANY_REQUESTS,
            Self::HostMismatch => StatusCode::MISDIRECTED_REQUEST,
            Self::CredentialUnavailable
            | Self::TokenRequestFailed
            | Self::UpstreamTls
            | Self::UpstreamUnreachable
            | Self::RemoteServerFailed => StatusCode::BAD_GATEWAY,
            Self::Overloaded | Self::NotReady | Self::StoreUnavailable => {
                StatusCode::SERVICE_UNAVAILABLE
            }
            Self::UpstreamTimeout => StatusCode::GATEWAY_TIMEOUT,
        }
    }

    pub fn because(self, detail: impl Into<String>) -> Refusal {
        Refusal {
            code: self,
            detail: detail.into(),
            field: None,
            approval_url: None,
            retry_after: None,
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{detail}")]
pub struct Refusal {
    pub code: Code,
    /// The cause and the fix. An agent may read it, so it holds no secret and does not quote the
    /// agent's request.
    pub detail: String,
    /// The field at fault in a request to the control plane.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub field: Option<String>,
    /// With `delegation_required` or `approval_required`: the link to hand to the user.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub approval_url: Option<String>,
    /// With `rate_limited`: the seconds to wait.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub retry_after: Option<u32>,
}

impl Refusal {
    pub fn invalid(field: &str, reason: impl Display) -> Self {
        Code::BadRequest
            .because(format!("`{field}`: {reason}."))
            .at(field)
    }

    pub fn not_found(kind: &str, id: &str) -> Self {
        let kind = kind.replace('_', " ");
        Code::NotFound.because(format!(
            "There is no {kind} `{id}`. List them to see the ids."
        ))
    }

    pub fn at(self, field: &str) -> Self {
        Self {
            field: Some(field.to_owned()),
            ..self
        }
    }

    pub fn status(&self) -> StatusCode {
        self.code.status()
    }

    /// The detail without the field's name, to show beside that field.
    pub fn reason(&self) -> &str {
        let named = self
            .field
            .as_ref()
            .and_then(|field| self.detail.strip_prefix(&format!("`{field}`: ")));
        named.unwrap_or(&self.detail).trim_end_matches('.')
    }

    /// A refusal from the control plane, as the proxy passes it on.
    pub fn for_agent(self) -> Self {
        let code = if self.code.is_for_agents() {
            self.code
        } else {
            Code::CredentialUnavailable
        };
        Self {
            code,
            field: None,
            ..self
        }
    }

    /// A whole HTTP/1.1 reply, for a connection that no HTTP server is serving.
    pub fn closing_reply(&self, status: StatusCode) -> String {
        let mut problem = self.problem_details();
        problem["title"] = status.canonical_reason().into();
        problem["status"] = status.as_u16().into();
        let body = format!("{problem}\n");
        format!(
            "HTTP/1.1 {status}\r\ncontent-type: application/problem+json\r\ncredlane-error: \
             {}\r\nconnection: close\r\ncontent-length: {}\r\n\r\n{body}",
            self.code,
            body.len()
        )
    }

    /// The body of an `application/problem+json` reply (RFC 9457).
    pub fn problem_details(&self) -> serde_json::Value {
        let status = self.status();
        let mut body = serde_json::json!(self);
        body["type"] = "about:blank".into();
        body["title"] = status.canonical_reason().into();
        body["status"] = status.as_u16().into();
        body
    }
}
