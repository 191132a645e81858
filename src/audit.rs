//! What is recorded of one request or tunnel.

use std::sync::Arc;

use http::Method;
use serde::{Serialize, Serializer};

use crate::clock::Timestamp;
use crate::policy::{CallDecision, Destination, Host, InjectionMethod, Scheme, Verdict};
use crate::text::Slug;

#[derive(Clone, Serialize)]
pub struct AuditLine {
    pub time: Timestamp,
    pub agent: Slug,
    pub user: Option<Arc<str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub user_issuer: Option<Arc<str>>,
    #[serde(serialize_with = "as_text")]
    pub method: Method,
    /// Only for a request with no rule, and only if [`usual_scheme`] would be wrong.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scheme: Option<Scheme>,
    pub host: Option<Host>,
    pub port: Option<u16>,
    pub path: Option<String>,
    pub decision: Verdict,
    pub rule: Option<Destination>,
    pub injection_method: Option<InjectionMethod>,
    pub credential: Option<Slug>,
    /// The MCP tools or GraphQL mutations, where call policy read the request.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub call: Option<Arc<str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub call_decision: Option<CallDecision>,
    /// The approval's id.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub approval: Option<Arc<str>>,
    /// Who approved the request, or denied it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub approver: Option<Arc<str>>,
    pub status: Option<u16>,
    pub error: Option<&'static str>,
    /// How many times any known secret was masked in the reply.
    #[serde(skip_serializing_if = "is_zero")]
    pub scrubbed: usize,
    pub duration_ms: f64,
}

/// A request that has no rule is seen only in clear text, or on a host that has other rules.
pub fn usual_scheme(port: u16) -> Scheme {
    if port == 443 {
        Scheme::Https
    } else {
        Scheme::Http
    }
}

fn as_text<S: Serializer>(method: &Method, to: S) -> Result<S::Ok, S::Error> {
    to.serialize_str(method.as_str())
}

fn is_zero(count: &usize) -> bool {
    *count == 0
}
