//! What the cascade comes to for one agent, read from the very snapshot that its proxy would use.

use serde::Serialize;
use utoipa::ToSchema;

use super::credentials::CredentialView;
use super::install::InstallView;
use super::scope_records::ScopeRecords;
use super::{Control, Principal};
use crate::policy::{
    Candidate, Credential, Destination, Enforcement, InjectionMethod, MadeBy, Reference, Rule, Scope,
    Snapshot, Source, Tier,
};
use crate::refusal::Result;
use crate::text::Slug;

pub struct AgentView {
    pub records: ScopeRecords,
    pub snapshot: Snapshot,
    /// Whether the agent's sidecar is in this process, so that its file is known.
    pub is_embedded: bool,
}

#[derive(Serialize, ToSchema)]
pub struct EffectiveCredential {
    #[serde(flatten)]
    pub winner: RankedCredential,
    pub overridden: Vec<RankedCredential>,
}

#[derive(Serialize, ToSchema)]
pub struct RankedCredential {
    #[serde(flatten)]
    pub credential: CredentialView,
    pub reason: Tier,
}

#[derive(Serialize, ToSchema)]
pub struct EffectiveTool {
    pub tool: Slug,
    pub enforcement: Enforcement,
    /// Where the policy was set; null for a tool that has none.
    pub scope: Option<Scope>,
    pub scope_id: Option<Slug>,
    pub installed: bool,
}

#[derive(Serialize, ToSchema)]
pub struct RuleView {
    pub destination: Destination,
    pub injection_method: InjectionMethod,
    pub methods: Vec<String>,
    pub paths: Vec<String>,
    /// The name in the rule, or for a tool that of the credential that wins.
    pub credential_ref: Option<Slug>,
    /// The name of the credential that is sent, which the cascade may have put in place of that.
    pub credential: Option<Slug>,
    pub ttl_seconds: u64,
    /// `file:<line>` or `tool:<id>`.
    pub origin: String,
    pub tool: Option<Slug>,
}

impl Control {
    pub async fn view(&self, principal: &Principal, agent: &str) -> Result<AgentView> {
        let mut db = self.store.read().await?;
        let owner = db.agent(principal, agent).await?;
        Ok(self.view_from(ScopeRecords::load(&mut db, &owner).await?)?)
    }

    /// For an org or a workspace, the view is that of an agent with nothing of its own.
    pub(super) fn view_from(&self, records: ScopeRecords) -> anyhow::Result<AgentView> {
        let embedded = self.embedded.load();
        let local =
            embedded.as_deref().filter(|(ours, _)| *ours == records.owner).map(|(_, local)| local.clone());
        let is_embedded = local.is_some();
        let snapshot =
            Snapshot::new(local.unwrap_or_default(), self.feed_from(&records, Default::default(), None)?);
        Ok(AgentView { records, snapshot, is_embedded })
    }
}

impl AgentView {
    pub(super) fn credential_view(&self, credential: &Credential) -> CredentialView {
        self.records.credential(credential.id.as_deref()).map_or_else(|| credential.into(), |row| row.view())
    }

    pub fn credentials(&self) -> Vec<EffectiveCredential> {
        let ranked = |Candidate { credential, tier }: &Candidate| RankedCredential {
            credential: self.credential_view(credential),
            reason: *tier,
        };
        let resolutions = self.snapshot.cascade.resolutions();
        resolutions
            .map(|resolution| EffectiveCredential {
                winner: ranked(&resolution.winner),
                overridden: resolution.overridden.iter().map(ranked).collect(),
            })
            .collect()
    }

    /// Each tool that has a policy or is installed.
    pub fn tools(&self) -> Vec<EffectiveTool> {
        let policies = self.records.tool_policy();
        let by_hand: Vec<_> = self.records.installed.iter().map(|row| &row.body.tool.id).collect();
        let ids: std::collections::BTreeSet<_> = policies.keys().chain(&by_hand).copied().collect();
        let describe = |tool: &Slug| {
            let policy = policies.get(tool);
            let enforcement = policy.map_or(Enforcement::Available, |policy| policy.body.enforcement);
            let (scope, scope_id) = policy.map(|policy| policy.owner.scope()).unzip();
            let installed = enforcement == Enforcement::Required
                || (enforcement == Enforcement::Available && by_hand.contains(&tool));
            EffectiveTool { tool: tool.clone(), enforcement, scope, scope_id, installed }
        };
        ids.into_iter().map(describe).collect()
    }

    pub fn rules(&self) -> Vec<RuleView> {
        let tools = self.install_views();
        self.snapshot.rules().map(|rule| self.rule(rule, &tools)).collect()
    }

    fn rule(&self, rule: &Rule, tools: &[InstallView]) -> RuleView {
        let credential = match &rule.made_by {
            // A rule in the file may take the tool's requests.
            MadeBy::Tool(id) => {
                let tool = tools.iter().find(|tool| tool.tool == *id);
                tool.and_then(|tool| Some(tool.credential.as_ref()?.name.clone()))
            }
            _ => self.snapshot.credential_of(rule).map(|sent| sent.credential.name.clone()),
        };
        RuleView {
            destination: rule.destination.clone(),
            injection_method: rule.injection_method(),
            methods: rule.methods.iter().map(ToString::to_string).collect(),
            paths: rule.paths.iter().map(|path| path.as_str().to_owned()).collect(),
            credential_ref: match &rule.source {
                Source::Stored(Reference::Name(name)) => Some(name.clone()),
                Source::Stored(Reference::Service(_)) => credential.clone(),
                Source::Token(_) => None,
            },
            credential,
            ttl_seconds: rule.ttl.as_secs(),
            origin: rule.made_by.to_string(),
            tool: match &rule.made_by {
                MadeBy::Tool(tool) => Some(tool.clone()),
                _ => None,
            },
        }
    }
}
