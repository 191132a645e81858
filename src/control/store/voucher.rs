//! On whose word a record stands.

use serde::{Deserialize, Serialize};

use crate::text::keywords;

keywords! {
    pub enum Role { Root, OrgAdmin, WorkspaceAdmin, ReadOnly, Sidecar }
}

/// The default is for what credlane writes by itself, or for a user: no admin stands behind that.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Voucher {
    pub role: Option<Role>,
    pub token_id: Option<String>,
}

impl Voucher {
    /// Whoever holds the state folder.
    pub const OPERATOR: Self = Self {
        role: Some(Role::Root),
        token_id: None,
    };

    /// Only such a voucher opens a private address, or widens the use of the org's credentials.
    pub fn speaks_for_org(&self) -> bool {
        matches!(self.role, Some(Role::Root | Role::OrgAdmin))
    }
}
