//! Every way in which the proxy says no.

use http::StatusCode;

use crate::text::keywords;

keywords! {
    /// One word serves as the reply's `code`, the audit line's `error` and the metric's label.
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
    }
}

impl Code {
    pub fn status(self) -> StatusCode {
        match self {
            Self::BadRequest | Self::AmbiguousPath => StatusCode::BAD_REQUEST,
            Self::UserTokenRequired | Self::UserTokenRejected => StatusCode::UNAUTHORIZED,
            Self::DestinationDenied | Self::AddressDenied | Self::ToolBlocked | Self::DelegationRequired => {
                StatusCode::FORBIDDEN
            }
            Self::ProxyAuthRequired => StatusCode::PROXY_AUTHENTICATION_REQUIRED,
            Self::HostMismatch => StatusCode::MISDIRECTED_REQUEST,
            Self::CredentialUnavailable
            | Self::TokenRequestFailed
            | Self::UpstreamTls
            | Self::UpstreamUnreachable => StatusCode::BAD_GATEWAY,
            Self::UpstreamTimeout => StatusCode::GATEWAY_TIMEOUT,
            Self::Overloaded | Self::NotReady => StatusCode::SERVICE_UNAVAILABLE,
        }
    }

    pub fn because(self, detail: impl Into<String>) -> Refusal {
        Refusal { code: self, detail: detail.into(), approval_url: None }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, serde::Serialize, serde::Deserialize, thiserror::Error)]
#[error("{detail}")]
pub struct Refusal {
    pub code: Code,
    /// What to do next. The agent reads it, so it holds no secret and does not quote the request.
    pub detail: String,
    /// With `delegation_required`: the link to hand to the user.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub approval_url: Option<String>,
}
