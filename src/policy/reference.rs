//! How a rule names the credential that it wants.

use serde::{Deserialize, Serialize};

use crate::text::Slug;

/// How a rule points at a credential. Either way, the service's winner is what is sent.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reference {
    Name(Slug),
    Service(Slug),
}
