//! What a control plane tells one agent's sidecar.

use serde::{Deserialize, Serialize};

use super::{Block, Credential, Lineage};

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Feed {
    pub lineage: Lineage,
    /// Every credential that the agent can see. Only those that its rules use carry a value.
    pub credentials: Vec<Credential>,
    pub blocks: Vec<Block>,
}
