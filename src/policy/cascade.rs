//! Which credential applies for each service: org, then workspace, then agent.

use std::collections::BTreeMap;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::{Credential, Origin, Reference, Scope, Sharing};
use crate::text::{Slug, keywords};

#[derive(Debug, Default)]
pub struct Cascade {
    /// Strongest first. A service has several only where a sign-in wins at one of its hosts.
    by_service: BTreeMap<Slug, Vec<Resolution>>,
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
            let resolutions = cascade.by_service.entry(service.clone()).or_default();
            let stronger = resolutions.iter_mut().find(|resolution| {
                !resolution
                    .winner
                    .credential
                    .leaves_room_for(&candidate.credential)
            });
            match stronger {
                Some(resolution) => resolution.overridden.push(candidate),
                None => resolutions.push(Resolution {
                    winner: candidate,
                    overridden: Vec::new(),
                }),
            }
        }
        cascade
    }

    /// The resolutions of the service that `reference` names, strongest first.
    pub fn all_for(&self, reference: &Reference) -> &[Resolution] {
        let service = match reference {
            Reference::Name(name) => self.service_of.get(name),
            Reference::Service(service) => Some(service),
        };
        let found = service.and_then(|service| self.by_service.get(service));
        found.map_or(&[], Vec::as_slice)
    }

    pub fn find(&self, reference: &Reference) -> Option<&Resolution> {
        self.all_for(reference).first()
    }

    /// The resolution that holds at `origin`. Its winner need not be bound to that.
    pub fn find_at(&self, reference: &Reference, origin: &Origin) -> Option<&Resolution> {
        let (last, sign_ins) = self.all_for(reference).split_last()?;
        let is_bound = |found: &&Resolution| found.winner.credential.destinations.covers(origin);
        Some(sign_ins.iter().find(is_bound).unwrap_or(last))
    }

    /// Whether the stored credential `id` wins for its service.
    pub fn is_winner(&self, id: &str) -> bool {
        self.resolutions()
            .any(|resolution| resolution.winner.credential.id.as_deref() == Some(id))
    }

    /// Ordered by the service's name.
    pub fn resolutions(&self) -> impl Iterator<Item = &Resolution> {
        self.by_service.values().flatten()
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
    pub fn rank(&self) -> impl Ord + use<> {
        let declared = self.credential.is_declared();
        let can_yield = declared || !self.tier.is_enforced();
        (can_yield, self.tier, declared, !self.credential.is_sign_in)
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
