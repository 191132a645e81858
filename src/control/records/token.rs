//! A token for the control plane's API.

use serde::{Deserialize, Serialize};

use crate::clock::Timestamp;
use crate::control::store::{End, Kind, Role};
use crate::text::Slug;

/// Stored under the fingerprint of its value. The value itself is not stored.
#[derive(Serialize, Deserialize)]
pub struct Token {
    pub name: Slug,
    pub role: Role,
    pub revoked_at: Option<Timestamp>,
    /// Whether this is, or was, the token in `admin.token`.
    pub bootstrap: bool,
    /// Whether only one-off CLI commands have used it so far. If so, it has not yet replaced the
    /// earlier admin tokens.
    #[serde(default)]
    pub is_provisional: bool,
}

impl Token {
    pub fn new(name: Slug, role: Role) -> Self {
        Self {
            name,
            role,
            revoked_at: None,
            bootstrap: false,
            is_provisional: false,
        }
    }
}

impl Kind for Token {
    const KIND: &'static str = "token";

    fn end(&self, _: Timestamp) -> End {
        match self.revoked_at {
            // Keep a revoked admin token, or its value would be adopted again at the next start.
            Some(_) if self.bootstrap => End::WithOwner,
            Some(revoked_at) => End::ListedPast(revoked_at),
            None => End::WithOwner,
        }
    }
}
