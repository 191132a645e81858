//! The lock on a refresh token, shared by all processes.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::clock::Timestamp;
use crate::control::store::{End, Kind};

/// How long a new refresh token, which exists nowhere else, waits for the database to come back.
pub const SAVE_TIMEOUT: Duration = Duration::from_secs(10 * 60);

/// The right to spend one record's refresh token, under that record's id.
#[derive(Serialize, Deserialize)]
pub struct RefreshLease {
    pub version: u64,
    pub until: Timestamp,
    /// Whether it ran out once already, and was then given a last moment.
    pub is_overdue: bool,
    /// Why the last attempt failed, while the cool-down lasts.
    pub failure: Option<String>,
}

impl Kind for RefreshLease {
    const KIND: &'static str = "refresh_lease";

    fn end(&self, _: Timestamp) -> End {
        // Its holder may be trying to save for that long.
        End::At(self.until + 2 * SAVE_TIMEOUT)
    }
}
