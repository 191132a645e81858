//! What a sidecar tells its control plane of a request that it holds, and what it is told back.

use std::fmt;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::text::{Slug, keywords};

/// The most that an approver is shown of the arguments, and of a body.
pub const MAX_SHOWN_BYTES: usize = 32 * 1024;

keywords! {
    pub enum ApprovalKind {
        /// One request, which may make calls.
        Request,
        /// A host with no rule, under `unmatched: ask`.
        Host,
    }
}

keywords! {
    pub enum ApprovalStatus { Pending, Approved, Denied, Expired }
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Held {
    /// The same for the same request when it comes again.
    pub digest: String,
    pub subject: Subject,
    pub details: Details,
}

/// What is asked for. It may be logged, and sent to a webhook.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[schema(as = ApprovalSubject)]
pub struct Subject {
    pub kind: ApprovalKind,
    /// An origin, or for a host `host:port`.
    pub destination: String,
    pub method: Option<String>,
    /// The tools or mutations.
    pub call: Option<String>,
    pub credential: Option<Slug>,
    /// The user that the agent acts for.
    pub user: Option<String>,
    pub user_issuer: Option<String>,
    /// The tier whose policy asks.
    pub asked_by: String,
}

/// In one line of plain characters, since the agent chose the names, and chats and terminals obey
/// some of the others.
impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let line = match (&self.call, &self.method) {
            (Some(call), _) => format!("{call:.200} at {}", self.destination),
            (None, Some(method)) => format!("{method:.20} {}", self.destination),
            (None, None) => format!("the host {}", self.destination),
        };
        let is_plain =
            |letter: char| letter.is_ascii_alphanumeric() || " _-.,:/[]".contains(letter);
        f.write_str(&line.replace(|letter| !is_plain(letter), "?"))
    }
}

/// The agent's own text, for the approver only.
#[derive(Debug, Clone, Default, Serialize, Deserialize, ToSchema)]
#[serde(default)]
#[schema(as = ApprovalDetails)]
pub struct Details {
    /// The path and the query.
    pub target: Option<String>,
    /// Those that could change the request's meaning, one a line.
    pub headers: Option<String>,
    /// JSON, as text.
    pub arguments: Option<String>,
    pub body: Option<String>,
    /// Whether some of the request cannot be shown: it is too long, or is not plain text.
    pub is_cut: bool,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
#[schema(as = ApprovalAnswer)]
pub struct Answer {
    pub id: String,
    /// A request is told `approved` only once.
    pub status: ApprovalStatus,
    pub approval_url: String,
    pub decided_by: Option<String>,
}
