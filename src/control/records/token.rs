//! A token for the control plane's API.

use serde::{Deserialize, Serialize};

use crate::clock::Timestamp;
use crate::control::store::{End, Kind, Role};
use crate::text::Slug;

/// Stored under its value's fingerprint; the value itself is kept nowhere.
#[derive(Serialize, Deserialize)]
pub struct Token {
    pub name: Slug,
    pub role: Role,
    pub revoked_at: Option<Timestamp>,
    /// Whether this is, or was, the token in `admin.token`.
    pub bootstrap: bool,
    /// Whether only a command has used it so far, so that it has yet to replace the ones before it.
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
            // If this were forgotten, its old value would be adopted again.
            Some(_) if self.bootstrap => End::WithOwner,
            Some(revoked_at) => End::ListedPast(revoked_at),
            None => End::WithOwner,
        }
    }
}
