//! Which credential applies for each service: org, then workspace, then agent.

use std::collections::BTreeMap;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::{Credential, Reference, Scope, Sharing};
use crate::text::{Slug, keywords};

#[derive(Debug, Default)]
pub struct Cascade {
    by_service: BTreeMap<Slug, Resolution>,
    service_of: HashMap<Slug, Slug>,
}

impl Cascade {
    pub fn resolve(
        credentials: impl IntoIterator<Item = Credential>,
        lineage: &Lineage,
        acting: Acting,
    ) -> Self {
        let mut visible: Vec<_> = credentials
            .into_iter()
            .filter_map(|credential| {
                Some(Candidate {
                    tier: Tier::of(&credential, lineage, acting)?,
                    credential,
                })
            })
            .collect();
        visible.sort_by_key(Candidate::rank);

        let mut cascade = Self::default();
        for candidate in visible {
            let Credential { name, service, .. } = &candidate.credential;
            cascade
                .service_of
                .entry(name.clone())
                .or_insert_with(|| service.clone());
            match cascade.by_service.get_mut(service) {
                Some(resolution) => resolution.overridden.push(candidate),
                None => {
                    let service = service.clone();
                    cascade.by_service.insert(
                        service,
                        Resolution {
                            winner: candidate,
                            overridden: Vec::new(),
                        },
                    );
                }
            }
        }
        cascade
    }

    pub fn find(&self, reference: &Reference) -> Option<&Resolution> {
        self.by_service.get(match reference {
            Reference::Name(name) => self.service_of.get(name)?,
            Reference::Service(service) => service,
        })
    }

    /// Whether the stored credential `id` wins for its service.
    pub fn is_winner(&self, id: &str) -> bool {
        self.resolutions()
            .any(|resolution| resolution.winner.credential.id.as_deref() == Some(id))
    }

    /// One resolution for each service, ordered by the service's name.
    pub fn resolutions(&self) -> impl Iterator<Item = &Resolution> {
        self.by_service.values()
    }
}

/// An agent's place in the hierarchy.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lineage {
    pub org: Slug,
    pub workspace: Slug,
    pub agent: Slug,
}

/// The parts of the lineage that the file and the flags give. The control plane knows the rest.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Placement {
    pub org: Option<Slug>,
    pub workspace: Option<Slug>,
    pub agent: Option<Slug>,
}

impl Placement {
    pub fn or_defaults(&self) -> Lineage {
        let [org, workspace, agent] =
            [&self.org, &self.workspace, &self.agent].map(|id| id.clone().unwrap_or_default());
        Lineage {
            org,
            workspace,
            agent,
        }
    }
}

impl Lineage {
    pub fn id_of(&self, scope: Scope) -> &Slug {
        match scope {
            Scope::Org => &self.org,
            Scope::Workspace => &self.workspace,
        }
    }
}

keywords! {
    /// Whose view of the cascade is taken: the agent's, or that of a job run for one of its scopes.
    #[derive(Default)]
    pub enum Acting { #[default] Agent, Workspace, Org }
}

keywords! {
    /// Why a credential stands where it does, strongest first.
    pub enum Tier { OrgEnforce, WorkspaceEnforce, OwnConnection, WorkspaceInherit, OrgInherit }
}

impl Tier {
    pub fn is_enforced(self) -> bool {
        self < Self::OwnConnection
    }

    pub fn describe(self) -> &'static str {
        match self {
            Self::OrgEnforce => "enforced by the org",
            Self::WorkspaceEnforce => "enforced by the workspace",
            Self::OwnConnection => "its own connection",
            Self::WorkspaceInherit => "inherited from the workspace",
            Self::OrgInherit => "inherited from the org",
        }
    }

    /// The credential's tier, or None if it is not visible to `acting`.
    fn of(credential: &Credential, lineage: &Lineage, acting: Acting) -> Option<Self> {
        let scope = credential.scope;
        if credential.scope_id != *lineage.id_of(scope)
            || (acting, scope) == (Acting::Org, Scope::Workspace)
        {
            return None;
        }
        let is_own = match (acting, &credential.agent_id) {
            (Acting::Agent, Some(agent)) => *agent == lineage.agent,
            (Acting::Workspace, None) => scope == Scope::Workspace,
            (Acting::Org, None) => true,
            _ => false,
        };
        match (credential.sharing, scope) {
            (Sharing::Enforce, Scope::Org) => Some(Self::OrgEnforce),
            (Sharing::Enforce, Scope::Workspace) => Some(Self::WorkspaceEnforce),
            (Sharing::Isolated, _) => is_own.then_some(Self::OwnConnection),
            (Sharing::Inherit, Scope::Workspace) => Some(Self::WorkspaceInherit),
            (Sharing::Inherit, Scope::Org) => Some(Self::OrgInherit),
        }
    }
}

#[derive(Debug, Clone)]
pub struct Candidate {
    pub credential: Credential,
    pub tier: Tier,
}

impl Candidate {
    /// A sort key: lower is stronger. A credential from the file never outranks one that the
    /// control plane enforces, and never wins a tie.
    pub fn rank(&self) -> (bool, Tier, bool) {
        let declared = self.credential.is_declared();
        (declared || !self.tier.is_enforced(), self.tier, declared)
    }
}

/// The winning credential for one service, and those that it overrides.
#[derive(Debug, Clone)]
pub struct Resolution {
    pub winner: Candidate,
    pub overridden: Vec<Candidate>,
}

impl Resolution {
    pub fn candidates(&self) -> impl Iterator<Item = &Candidate> {
        std::iter::once(&self.winner).chain(&self.overridden)
    }

    /// Whether `reference` names any of its candidates, even one whose name a nearer scope has
    /// taken.
    pub(super) fn answers_to(&self, reference: &Reference) -> bool {
        self.candidates()
            .any(|Candidate { credential, .. }| match reference {
                Reference::Name(name) => credential.name == *name,
                Reference::Service(service) => credential.service == *service,
            })
    }
}
