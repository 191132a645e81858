//! An authorization-code flow that is under way.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{OauthClient, Tool};
use crate::clock::Timestamp;
use crate::control::store::{End, Kind, Row};
use crate::oauth::Authorization;
use crate::policy::Sharing;
use crate::text::keywords;

pub const FLOW_LIFE: Duration = Duration::from_secs(10 * 60);

keywords! {
    pub enum FlowStatus { Pending, Redeeming, Connected, Failed }
}

/// Stored under the fingerprint of its `state` parameter. The `state` itself is not stored.
#[derive(Serialize, Deserialize)]
pub struct Flow {
    pub purpose: Purpose,
    pub status: FlowStatus,
    /// The credential's id, or why it failed.
    pub result: Option<String>,
    pub client: OauthClient,
    pub scopes: Vec<String>,
    pub authorization: Authorization,
    /// The fingerprint of the cookie of the one browser that may finish this.
    pub browser: Option<String>,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Purpose {
    Connect(Box<Connecting>),
    /// A user proves who they are, in order to decide on a delegation request.
    SignIn {
        request: String,
        nonce: String,
    },
    /// That user connects their own account at a third party.
    Delegate {
        request: String,
        days: u16,
    },
}

/// The connection that a sign-in will create, kept until the browser returns.
#[derive(Clone, Serialize, Deserialize)]
pub struct Connecting {
    pub tool: Tool,
    pub sharing: Sharing,
    pub replace: bool,
    pub token_id: Option<String>,
    /// Whether the caller gave the tool's URL, and did not just name it.
    #[serde(default)]
    pub gave_url: bool,
}

impl Kind for Flow {
    const KIND: &'static str = "flow";

    fn end(&self, created_at: Timestamp) -> End {
        // Keep it past its expiry, so that whoever started it can still read the result.
        End::At(created_at + 2 * FLOW_LIFE)
    }

    /// Anyone with a request's link can start a sign-in, so allow only one flow for each request.
    fn handle(&self) -> Option<String> {
        match &self.purpose {
            Purpose::SignIn { request, .. } | Purpose::Delegate { request, .. } => {
                Some(request.clone())
            }
            Purpose::Connect(_) => None,
        }
    }
}

impl Row<Flow> {
    pub fn expires_at(&self) -> Timestamp {
        self.created_at + FLOW_LIFE
    }
}
