//! Orgs, workspaces and agents.

use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::clock::{DAY, Timestamp};
use crate::control::store::{End, Kind, Owner, Row};
use crate::crypto;

/// A level of the hierarchy. Its record's owner is the level itself.
pub trait Level: Kind + Default {
    type Child: Kind;

    fn spiffe_id(&self) -> Option<&str> {
        None
    }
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

#[derive(Default, Serialize, Deserialize)]
pub struct Agent {
    /// Its ID in SVIDs from another authority, in place of the usual one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub spiffe_id: Option<String>,
}

impl Kind for Agent {
    const KIND: &'static str = "agent";

    fn end(&self, _: Timestamp) -> End {
        End::WithOwner
    }
}

impl Level for Agent {
    type Child = Workspace;

    fn spiffe_id(&self) -> Option<&str> {
        self.spiffe_id.as_deref()
    }
}

impl Row<Agent> {
    /// Distinguishes this agent from an earlier or later one with the same name.
    pub fn incarnation(&self) -> String {
        crypto::fingerprint(json!([self.owner, self.created_at]).to_string())
    }
}

/// Finds an agent, which owns it, by its `spiffe_id`.
#[derive(Serialize, Deserialize)]
pub struct AgentAlias {}

impl AgentAlias {
    /// No agent's id has a colon, so a tombstone can have this id too.
    pub fn id_for(spiffe_id: &str) -> String {
        format!("spiffe:{}", crypto::fingerprint(spiffe_id))
    }

    pub fn row(spiffe_id: &str, agent: &Owner) -> Row<Self> {
        Row::with_id(Self::id_for(spiffe_id), agent.clone(), Self {})
    }
}

impl Kind for AgentAlias {
    const KIND: &'static str = "agent_alias";

    fn end(&self, _: Timestamp) -> End {
        End::WithOwner
    }
}

/// A tombstone under a deleted agent's id and its alias's, which invalidates its SVIDs from another
/// authority.
#[derive(Serialize, Deserialize)]
pub struct DeletedAgent {
    pub deleted_at: Timestamp,
    /// The incarnation of an agent that only gave the ID up, and may take it back.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub spared: Option<String>,
}

impl DeletedAgent {
    pub fn row(id: &str, spared: Option<String>) -> Row<Self> {
        let deleted_at = Timestamp::now();
        Row::with_id(id, Owner::ROOT, Self { deleted_at, spared })
    }
}

impl Kind for DeletedAgent {
    const KIND: &'static str = "deleted_agent";

    /// Longer than any authority lets a JWT-SVID live.
    fn end(&self, _: Timestamp) -> End {
        End::At(self.deleted_at + 7 * DAY)
    }
}
