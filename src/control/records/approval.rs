//! A request that a sidecar held for an admin's answer, and where such requests are announced.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::clock::{DAY, Timestamp};
use crate::control::store::{End, Kind};
use crate::policy::ApprovedHost;
use crate::protocol::{ApprovalStatus, Subject};

/// How long an admin has to answer, and how long an approval then lasts.
pub const APPROVAL_LIFE: Duration = Duration::from_secs(60 * 60);
/// How long a denial answers for the same request, so that the agent cannot nag.
pub const DENIAL_LIFE: Duration = Duration::from_secs(10 * 60);
const LISTED_IF_ANSWERED: Duration = DAY.saturating_mul(7);

/// Its `Details` are sealed, since they are the agent's data.
#[derive(Serialize, Deserialize)]
pub struct Approval {
    pub subject: Subject,
    /// What the same request is found by. None once this no longer answers for it.
    pub digest: Option<String>,
    pub expires_at: Timestamp,
    pub decision: Option<Decided>,
    pub used_at: Option<Timestamp>,
}

#[derive(Serialize, Deserialize)]
pub struct Decided {
    pub is_approved: bool,
    pub by: String,
    pub at: Timestamp,
}

/// The part of a host's approval that goes in the feed. It has the approval's id.
#[derive(Serialize, Deserialize)]
pub struct HostApproval(pub ApprovedHost);

/// Its URL and its signing key are sealed, since a chat's URL is a secret too.
#[derive(Serialize, Deserialize)]
pub struct Webhook {
    pub origin: String,
}

impl Approval {
    pub fn status(&self) -> ApprovalStatus {
        match &self.decision {
            Some(decided) if !decided.is_approved => ApprovalStatus::Denied,
            _ if self.used_at.is_none() && self.expires_at.has_passed() => ApprovalStatus::Expired,
            Some(_) => ApprovalStatus::Approved,
            None => ApprovalStatus::Pending,
        }
    }
}

impl Kind for Approval {
    const KIND: &'static str = "held_request";

    /// The agent can make unanswered ones by itself, so those go soon.
    fn end(&self, _: Timestamp) -> End {
        let listed = self
            .decision
            .as_ref()
            .map_or(APPROVAL_LIFE, |_| LISTED_IF_ANSWERED);
        End::At(self.expires_at + listed)
    }

    fn handle(&self) -> Option<String> {
        self.digest.clone()
    }
}

impl Kind for HostApproval {
    const KIND: &'static str = "approved_host";

    fn end(&self, _: Timestamp) -> End {
        End::At(self.0.until)
    }
}

impl Kind for Webhook {
    const KIND: &'static str = "webhook";

    fn end(&self, _: Timestamp) -> End {
        End::WithOwner
    }
}
