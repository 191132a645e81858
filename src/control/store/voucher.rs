//! Roles, and the voucher of a record: the admin on whose authority it was stored.

use serde::{Deserialize, Serialize};

use crate::text::keywords;

keywords! {
    pub enum Role { Root, OrgAdmin, WorkspaceAdmin, ReadOnly, Sidecar }
}

/// The default means that no admin vouches: credlane wrote the record by itself, or for a user.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Voucher {
    pub role: Option<Role>,
    pub token_id: Option<String>,
}

impl Voucher {
    /// The operator, who has access to the state folder.
    pub const OPERATOR: Self = Self {
        role: Some(Role::Root),
        token_id: None,
    };

    /// Whether it has an org admin's authority. Only such a voucher can allow a private address, or
    /// widen the use of the org's credentials.
    pub fn speaks_for_org(&self) -> bool {
        matches!(self.role, Some(Role::Root | Role::OrgAdmin))
    }
}
