//! The lock on a refresh token, shared by all processes.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::clock::Timestamp;
use crate::control::store::{End, Kind};

/// How long to retry saving a new refresh token, which exists nowhere else, while the database is
/// unreachable.
pub const SAVE_TIMEOUT: Duration = Duration::from_secs(10 * 60);

/// The exclusive right to use one record's refresh token. It is stored under that record's id.
#[derive(Serialize, Deserialize)]
pub struct RefreshLease {
    pub version: u64,
    pub until: Timestamp,
    /// Whether it has expired once already, and been given its one extension.
    pub is_overdue: bool,
    /// Why the last attempt failed, while the cool-down lasts.
    pub failure: Option<String>,
}

impl Kind for RefreshLease {
    const KIND: &'static str = "refresh_lease";

    fn end(&self, _: Timestamp) -> End {
        // Keep it for as long as its holder may still be trying to save.
        End::At(self.until + 2 * SAVE_TIMEOUT)
    }
}
