//! A place in the hierarchy: the root, an org, a workspace or an agent.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::policy::{Lineage, Scope};
use crate::text::{Invalid, Slug};

/// Each level is set only if the one above is.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Owner {
    pub org_id: Option<Slug>,
    pub workspace_id: Option<Slug>,
    pub agent_id: Option<Slug>,
}

impl Owner {
    pub const ROOT: Self = Self {
        org_id: None,
        workspace_id: None,
        agent_id: None,
    };

    pub fn child(&self, id: Slug) -> Self {
        match self {
            Self { org_id: None, .. } => Self {
                org_id: Some(id),
                ..Self::ROOT
            },
            Self {
                workspace_id: None, ..
            } => Self {
                workspace_id: Some(id),
                ..self.clone()
            },
            _ => Self {
                agent_id: Some(id),
                ..self.clone()
            },
        }
    }

    pub fn parent(&self) -> Self {
        match self {
            Self {
                agent_id: Some(_), ..
            } => Self {
                agent_id: None,
                ..self.clone()
            },
            Self {
                workspace_id: Some(_),
                ..
            } => self.org(),
            _ => Self::ROOT,
        }
    }

    pub fn org(&self) -> Self {
        Self {
            org_id: self.org_id.clone(),
            ..Self::ROOT
        }
    }

    /// Its org, its workspace and its agent, as far as it has them.
    pub fn along(&self) -> impl Iterator<Item = Self> + use<> {
        let ids = [&self.org_id, &self.workspace_id, &self.agent_id].map(Clone::clone);
        ids.into_iter().flatten().scan(Self::ROOT, |above, id| {
            *above = above.child(id);
            Some(above.clone())
        })
    }

    /// Whether `other` is this or below it.
    pub fn contains(&self, other: &Self) -> bool {
        self.columns()
            .into_iter()
            .zip(other.columns())
            .all(|(ours, theirs)| ours.is_empty() || ours == theirs)
    }

    /// The org or workspace that this owner's records belong to. For an agent, that is its
    /// workspace.
    pub fn scope(&self) -> (Scope, Slug) {
        match &self.workspace_id {
            Some(workspace) => (Scope::Workspace, workspace.clone()),
            None => (Scope::Org, self.org_id.clone().unwrap_or_default()),
        }
    }

    /// A level that is not set gets a placeholder name, which matches no stored record.
    pub fn lineage(&self) -> Lineage {
        let [org, workspace, agent] = [&self.org_id, &self.workspace_id, &self.agent_id]
            .map(|id| id.clone().unwrap_or_else(Slug::nobody));
        Lineage {
            org,
            workspace,
            agent,
        }
    }

    pub fn columns(&self) -> [&str; 3] {
        [&self.org_id, &self.workspace_id, &self.agent_id]
            .map(|id| id.as_deref().unwrap_or_default())
    }

    pub fn from_columns(columns: [&String; 3]) -> Result<Self, Invalid> {
        columns
            .into_iter()
            .take_while(|id| !id.is_empty())
            .try_fold(Self::ROOT, |above, id| Ok(above.child(id.parse()?)))
    }
}

impl From<&Lineage> for Owner {
    fn from(lineage: &Lineage) -> Self {
        Self::ROOT
            .child(lineage.org.clone())
            .child(lineage.workspace.clone())
            .child(lineage.agent.clone())
    }
}

impl fmt::Display for Owner {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self {
                agent_id: Some(id), ..
            } => write!(f, "agent `{id}`"),
            Self {
                workspace_id: Some(id),
                ..
            } => write!(f, "workspace `{id}`"),
            Self {
                org_id: Some(id), ..
            } => write!(f, "org `{id}`"),
            _ => f.write_str("root"),
        }
    }
}
