//! An agent's effective credentials, tools and rules, computed from the same snapshot that its
//! proxy would use.

use std::collections::BTreeSet;
use std::sync::Arc;

use http::Method;
use serde::Serialize;
use url::Url;
use utoipa::ToSchema;

use super::credentials::CredentialView;
use super::feed;
use crate::control::auth::principal::Principal;
use crate::control::records::{ScopeRecords, Tool, Wanted};
use crate::control::state::Control;
use crate::control::store::Owner;
use crate::policy::{
    Action, CallLists, Candidate, Credential, Destination, Enforcement, Injected, InjectionMethod,
    MadeBy, RateLimit, Reach, Reference, Rule, Scope, Snapshot, Source, Tier, ToolCalls,
};
use crate::refusal::{Code, Result};
use crate::text::{Slug, keywords};
use crate::{config, net};

keywords! {
    pub enum InstallOutcome {
        /// A stored credential is used.
        Inherited,
        /// The agent has an OAuth client of its own.
        Registered,
        /// Nothing was installed: someone has to connect a credential.
        ConnectRequired,
    }
}

#[derive(Serialize, ToSchema)]
pub struct InstallView {
    pub tool: Slug,
    #[schema(value_type = String)]
    pub url: Url,
    pub outcome: InstallOutcome,
    pub detail: String,
    pub required: bool,
    /// Whether the org vouches for its URL.
    pub vouched: bool,
    /// The one in use, or with `connect_required` the inherited one that is offered.
    pub credential: Option<CredentialView>,
    pub issuer: Option<String>,
    /// With `connect_required`: whether the server offers a sign-in in the browser.
    pub oauth: bool,
    /// Likewise, if an admin vouches for PKCE.
    #[serde(skip)]
    pub has_code_flow: bool,
}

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
    /// Each scope's, the org's first. The strictest answer holds.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub call_policies: Vec<ScopedCalls>,
}

#[derive(Serialize, ToSchema)]
pub struct ScopedCalls {
    pub scope: Scope,
    pub calls: Option<CallLists>,
    pub rate_limit: Option<RateLimit>,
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
    /// `file:<line>`, `org:<id>`, `workspace:<id>`, `credential:<name>` or `tool:<id>`.
    pub origin: String,
    pub tool: Option<Slug>,
    /// Present if a higher tier supplies the rules for its destination.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    #[schema(required = false)]
    pub shadowed: bool,
    /// Its call policy, in words.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub call_policy: Option<String>,
}

impl RuleView {
    /// What a search finds it by.
    pub fn words(&self) -> String {
        let names = [&self.credential_ref, &self.credential]
            .map(|name| name.as_deref().unwrap_or_default());
        format!(
            "{} {} {} {}",
            self.destination,
            self.paths.join(" "),
            names.join(" "),
            self.origin
        )
    }
}

/// What the rule says by itself, whichever agent it is for.
impl From<&Rule> for RuleView {
    fn from(rule: &Rule) -> Self {
        Self {
            destination: rule.destination.clone(),
            injection_method: rule.injection_method(),
            methods: rule.methods.iter().map(ToString::to_string).collect(),
            paths: rule
                .paths
                .iter()
                .map(|path| path.as_str().to_owned())
                .collect(),
            credential_ref: match &rule.source {
                Source::Credential(Reference::Name(name)) => Some(name.clone()),
                _ => None,
            },
            credential: None,
            ttl_seconds: rule.ttl.as_secs(),
            origin: rule.made_by.to_string(),
            tool: match &rule.made_by {
                MadeBy::Tool(tool) => Some(tool.clone()),
                _ => None,
            },
            shadowed: false,
            call_policy: rule.calls.as_ref().map(ToString::to_string),
        }
    }
}

pub async fn for_agent(
    control: &Arc<Control>,
    principal: &Principal,
    agent: &str,
) -> Result<AgentView> {
    let owner = control.store.read().await?.agent(principal, agent).await?;
    Ok(for_owner(control, &owner).await?)
}

/// Its cost is the tenant's to choose, so it takes turns with the tenant's other reads and views.
pub async fn for_owner(control: &Arc<Control>, owner: &Owner) -> anyhow::Result<AgentView> {
    let wanted = Wanted {
        owner: owner.clone(),
        token_id: None,
        named: None,
    };
    let (read, shared) = (control.read_shared(wanted).await?, control.clone());
    let job = move || from_records(&shared, read.records()?);
    control.admin_jobs.run(owner, job).await?
}

/// Builds the view. For an org or a workspace, it is that of an agent with no records of its own.
pub fn from_records(control: &Control, records: ScopeRecords) -> anyhow::Result<AgentView> {
    let embedded = control.embedded.load();
    let file_policy = embedded
        .as_deref()
        .filter(|(ours, _)| *ours == records.owner)
        .map(|(_, file_policy)| file_policy.clone());
    let is_embedded = file_policy.is_some();
    let feed = feed::build(control, &records, Default::default(), None)?;
    let snapshot = config::snapshot(file_policy.unwrap_or_default(), feed);
    Ok(AgentView {
        records,
        snapshot,
        is_embedded,
    })
}

impl AgentView {
    pub fn credential_view(&self, credential: &Credential) -> CredentialView {
        self.records
            .credential(credential.id.as_deref())
            .map_or_else(|| credential.into(), |row| row.view())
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
        let by_hand: Vec<_> = self
            .records
            .installed
            .iter()
            .map(|row| &row.body.tool.id)
            .collect();
        let ids: BTreeSet<_> = policies.keys().chain(&by_hand).copied().collect();
        let describe = |tool: &Slug| {
            let policy = policies.get(tool);
            let enforcement =
                policy.map_or(Enforcement::Available, |policy| policy.body.enforcement);
            let (scope, scope_id) = policy.map(|policy| policy.owner.scope()).unzip();
            let installed = enforcement == Enforcement::Required
                || (enforcement == Enforcement::Available && by_hand.contains(&tool));
            EffectiveTool {
                tool: tool.clone(),
                enforcement,
                scope,
                scope_id,
                installed,
                call_policies: self.scoped_calls(tool),
            }
        };
        ids.into_iter().map(describe).collect()
    }

    /// With those that hold for its URL under another id.
    fn scoped_calls(&self, id: &Slug) -> Vec<ScopedCalls> {
        let url = self.records.tool(id).ok().map(|tool| &tool.url);
        let mut all = self.records.tool_calls();
        all.retain(|calls| {
            calls.tool == *id || url.is_some_and(|url| calls.as_block().covers(url))
        });
        all.dedup_by(|one, other| (&one.tool, one.scope) == (&other.tool, other.scope));
        let scoped = |ToolCalls {
                          scope,
                          calls,
                          rate_limit,
                          ..
                      }| ScopedCalls {
            scope,
            calls,
            rate_limit,
        };
        all.into_iter().map(scoped).collect()
    }

    pub fn rules(&self) -> Vec<RuleView> {
        let tools = self.install_views();
        self.snapshot
            .rules()
            .map(|rule| self.rule(rule, &tools))
            .collect()
    }

    fn rule(&self, rule: &Rule, tools: &[InstallView]) -> RuleView {
        let credential = match &rule.made_by {
            // A rule in the file may match the tool's requests first, so use the tool's status.
            MadeBy::Tool(id) => {
                let tool = tools.iter().find(|tool| tool.tool == *id);
                tool.and_then(|tool| Some(tool.credential.as_ref()?.name.clone()))
            }
            _ => self
                .snapshot
                .credential_of(rule)
                .map(|sent| sent.credential.name.clone()),
        };
        let own = RuleView::from(rule);
        RuleView {
            credential_ref: match &rule.source {
                Source::Credential(Reference::Service(_)) => credential.clone(),
                _ => own.credential_ref,
            },
            credential,
            shadowed: self.snapshot.is_shadowed(rule),
            ..own
        }
    }

    pub fn install_views(&self) -> Vec<InstallView> {
        self.records
            .tools_in_use()
            .into_iter()
            .map(|(tool, _)| self.status_of(tool))
            .collect()
    }

    /// The credential that requests to `tool` would carry if it had no client of its own.
    pub fn credential_for(&self, tool: &Tool) -> Result<Option<&Candidate>> {
        let origin = tool.origin()?;
        let service = Reference::Service(tool.service.clone());
        let rule = Rule::new(
            origin.into(),
            Source::Credential(service.clone()),
            MadeBy::Tool(tool.id.clone()),
        );
        if let Some(sent) = self.snapshot.credential_of(&rule) {
            return Ok(Some(sent));
        }
        let resolutions = self.snapshot.cascade.all_for(&service);
        let mut winners = resolutions.iter().map(|resolution| &resolution.winner);
        let Some(enforced) = winners.find(|winner| winner.tier.is_enforced()) else {
            return Ok(None);
        };
        Err(Code::CredentialEnforced.because(format!(
            "`{}` is enforced for {}, and is not bound to this tool's host. Its admin can add \
             that.",
            enforced.credential.name, tool.service
        )))
    }

    /// The current status of a tool in use. An enforced or revoked credential may have changed it
    /// since the install.
    pub fn status_of(&self, tool: &Tool) -> InstallView {
        let (outcome, detail, sent) = self.outcome_of(tool);
        let install = self.records.install_of(tool);
        InstallView {
            tool: tool.id.clone(),
            url: tool.url.clone(),
            outcome,
            detail,
            required: self.records.required_tool(&tool.id).is_some(),
            vouched: self.records.is_vouched_for(tool, install),
            credential: sent.map(|sent| self.credential_view(&sent.credential)),
            issuer: install.and_then(|row| row.body.issuer.clone()),
            oauth: false,
            has_code_flow: false,
        }
    }

    fn outcome_of(&self, tool: &Tool) -> (InstallOutcome, String, Option<&Candidate>) {
        use InstallOutcome::{ConnectRequired, Inherited, Registered};
        let lacking = format!("No credential for {} reaches this agent.", tool.service);
        let Ok(origin) = tool.origin() else {
            return (ConnectRequired, lacking, None);
        };
        let is_unnamed = !tool.open && self.snapshot.reach(&origin.endpoint) == Reach::Public;
        if is_unnamed && net::permit_literal(&self.snapshot, &origin.endpoint).is_err() {
            let detail =
                "Its address is private. An org's admin can vouch for it by installing its URL.";
            return (ConnectRequired, detail.to_owned(), None);
        }
        // MCP calls are POSTs.
        let decision = self.snapshot.decide(&Method::POST, origin, tool.url.path());
        let is_written = decision.rule.is_some_and(|rule| !rule.is_for_tool());
        let has_winner = self
            .snapshot
            .cascade
            .find(&Reference::Service(tool.service.clone()))
            .is_some();
        let (outcome, detail) = match decision.action {
            Ok(Action::Inject { main, .. }) => match main.what {
                Injected::Credential(resolution) => {
                    let winner = &resolution.winner;
                    let detail = format!(
                        "It uses `{}`: {}.",
                        winner.credential.name,
                        winner.tier.describe()
                    );
                    return (Inherited, detail, Some(winner));
                }
                Injected::Token(_) if is_written => {
                    (Inherited, "A routing rule gets it a token.".into())
                }
                Injected::Token(_) => (
                    Registered,
                    "It uses an OAuth client of the agent's own.".into(),
                ),
            },
            Ok(Action::Pass) if tool.open => (Inherited, "It needs no credential.".into()),
            Err(refusal) if decision.rule.is_some() && (has_winner || is_written) => {
                (ConnectRequired, refusal.detail)
            }
            Err(refusal)
                if refusal.code == Code::AmbiguousPath
                    || (tool.open && refusal.code == Code::DestinationDenied) =>
            {
                (ConnectRequired, refusal.detail)
            }
            _ if decision.rule.is_none() => {
                let detail = "A routing rule limits what the org's credential may do on this \
                              host. Connect another, or have an org's admin install this tool.";
                (ConnectRequired, detail.into())
            }
            _ => (ConnectRequired, lacking),
        };
        (outcome, detail, None)
    }
}
