//! The query parameters that several routes share.

use serde::Deserialize;
use utoipa::IntoParams;

use crate::control::auth::access::ScopeRef;
use crate::policy::Scope;
use crate::text::Slug;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct AtScope {
    scope: Scope,
    scope_id: Slug,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct ForAgent {
    pub agent_id: Slug,
}

/// Narrows a list. With neither, it has all that the token can read.
#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Within {
    pub org_id: Option<Slug>,
    workspace_id: Option<Slug>,
}

impl Within {
    /// An agent is narrower than any scope, so it wins if it is given.
    pub fn or_agent(self, agent_id: Option<Slug>) -> ScopeRef {
        agent_id.map_or(self.into(), ScopeRef::Agent)
    }
}

impl From<AtScope> for ScopeRef {
    fn from(AtScope { scope, scope_id }: AtScope) -> Self {
        Self::Scope(scope, scope_id)
    }
}

impl From<Within> for ScopeRef {
    fn from(within: Within) -> Self {
        let workspace = within
            .workspace_id
            .map(|id| Self::Scope(Scope::Workspace, id));
        workspace
            .or(within.org_id.map(|id| Self::Scope(Scope::Org, id)))
            .unwrap_or(Self::Root)
    }
}
