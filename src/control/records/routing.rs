//! The routing of an org or a workspace.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::clock::Timestamp;
use crate::control::store::{End, Kind, Role, Row, Voucher};
use crate::policy::{Author, Destination, Reference, StoredRouting};

#[derive(Serialize, Deserialize)]
pub struct ScopeRouting {
    /// As it was applied, comments and all.
    pub yaml: String,
    pub updated_by: String,
    pub updated_at: Timestamp,
    /// The rest comes from `yaml`, so that a feed is built without parsing it.
    pub references: BTreeSet<Reference>,
    pub destinations: Vec<Destination>,
    pub with_call_policy: Vec<Destination>,
    /// Whether its `egress.unmatched` is `deny` or `ask`.
    pub is_closed: bool,
}

impl ScopeRouting {
    pub const HANDLE: &'static str = "routing";
}

impl Kind for ScopeRouting {
    const KIND: &'static str = "routing";

    fn end(&self, _: Timestamp) -> End {
        End::WithOwner
    }

    fn handle(&self) -> Option<String> {
        Some(Self::HANDLE.to_owned())
    }
}

impl Row<ScopeRouting> {
    pub fn stored(&self) -> StoredRouting {
        let (scope, scope_id) = self.owner.scope();
        StoredRouting {
            scope,
            scope_id,
            yaml: self.body.yaml.clone(),
            author: self
                .voucher
                .as_ref()
                .map_or(Author::WorkspaceAdmin, Voucher::author),
        }
    }
}

impl Voucher {
    pub fn author(&self) -> Author {
        match self.role {
            Some(Role::Root) => Author::Operator,
            Some(Role::OrgAdmin) => Author::OrgAdmin,
            _ => Author::WorkspaceAdmin,
        }
    }
}
