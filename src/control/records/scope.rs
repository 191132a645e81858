//! Orgs, workspaces and agents.

use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::clock::{DAY, Timestamp};
use crate::control::store::{End, Kind, Row};
use crate::crypto;

/// A level of the hierarchy. Its record's owner is the level itself.
pub trait Level: Kind + Default {
    type Child: Kind;
}

macro_rules! level {
    ($name:ident, $kind:literal, $child:ty) => {
        #[derive(Default, Serialize, Deserialize)]
        pub struct $name {}

        impl Kind for $name {
            const KIND: &'static str = $kind;

            fn end(&self, _: Timestamp) -> End {
                End::WithOwner
            }
        }

        impl Level for $name {
            type Child = $child;
        }
    };
}

level!(Org, "org", Workspace);
level!(Workspace, "workspace", Agent);
level!(Agent, "agent", Workspace);

impl Row<Agent> {
    /// Distinguishes this agent from an earlier or later one with the same name.
    pub fn incarnation(&self) -> String {
        crypto::fingerprint(json!([self.owner, self.created_at]).to_string())
    }
}

/// A tombstone under a deleted agent's id, which invalidates its SVIDs from another authority.
#[derive(Serialize, Deserialize)]
pub struct DeletedAgent {
    pub deleted_at: Timestamp,
}

impl Kind for DeletedAgent {
    const KIND: &'static str = "deleted_agent";

    /// Longer than any authority lets a JWT-SVID live.
    fn end(&self, _: Timestamp) -> End {
        End::At(self.deleted_at + 7 * DAY)
    }
}
