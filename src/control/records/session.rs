//! A browser's session, or a one-time link that starts one.

use serde::{Deserialize, Serialize};

use crate::clock::Timestamp;
use crate::control::store::{End, Kind};

/// Stored under the fingerprint of the cookie, or of the code in a one-time link.
#[derive(Serialize, Deserialize)]
pub struct Session {
    pub token_id: String,
    pub is_link: bool,
    pub expires_at: Timestamp,
}

impl Kind for Session {
    const KIND: &'static str = "session";

    fn end(&self, _: Timestamp) -> End {
        End::At(self.expires_at)
    }
}
