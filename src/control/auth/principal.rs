//! Who is calling, and what their role allows.

use crate::control::records::Token;
use crate::control::store::{Owner, Role, Row, Voucher};
use crate::refusal::{Code, Result};

/// Who is calling.
#[derive(Debug, Clone)]
pub struct Principal {
    pub name: String,
    pub role: Role,
    pub owner: Owner,
    /// None for a sidecar that signed in with an SVID.
    pub token_id: Option<String>,
}

impl Principal {
    pub fn voucher(&self) -> Voucher {
        Voucher {
            role: Some(self.role),
            token_id: self.token_id.clone(),
        }
    }

    pub fn can_read(&self, owner: &Owner) -> bool {
        self.role != Role::Sidecar && self.owner.contains(owner)
    }

    pub fn can_change(&self, owner: &Owner) -> bool {
        self.role != Role::ReadOnly && self.can_read(owner)
    }

    pub fn may_read(&self, owner: &Owner) -> Result<()> {
        self.require(self.can_read(owner), "read")
    }

    pub fn may_change(&self, owner: &Owner) -> Result<()> {
        self.require(self.can_change(owner), "change")
    }

    /// Narrows the scope of a listing to the part of `asked` that this caller may read.
    pub fn narrow(&self, asked: Owner) -> Result<Owner> {
        let within = if asked.contains(&self.owner) {
            self.owner.clone()
        } else {
            asked
        };
        self.may_read(&within)?;
        Ok(within)
    }

    fn require(&self, allowed: bool, verb: &str) -> Result<()> {
        if allowed {
            return Ok(());
        }
        Err(Code::Forbidden.because(format!(
            "A {} token of {} may not {verb} this. Use one with a wider scope.",
            self.role, self.owner
        )))
    }
}

impl Row<Token> {
    pub fn principal(&self) -> Principal {
        let own_name = || format!("{} ({})", self.body.name, &self.id[..8.min(self.id.len())]);
        Principal {
            name: self.body.person.clone().unwrap_or_else(own_name),
            role: self.body.role,
            owner: self.owner.clone(),
            token_id: Some(self.id.clone()),
        }
    }
}
