//! What a tool's requests get, asked of the very snapshot that the proxy would use.

use http::Method;

use super::{InstallOutcome, InstallView};
use crate::control::catalog::Tool;
use crate::control::effective::AgentView;
use crate::net;
use crate::policy::{Action, Candidate, Injected, MadeBy, Origin, Reach, Reference, Rule, Source};
use crate::refusal::{Code, Refusal, Result};

impl AgentView {
    pub fn install_views(&self) -> Vec<InstallView> {
        self.records.tools_in_use().into_iter().map(|(tool, _)| self.status_of(tool)).collect()
    }

    /// The credential that requests to `tool` would carry if it had no client of its own.
    pub fn credential_for(&self, tool: &Tool) -> Result<Option<&Candidate>> {
        let origin = Origin::of(&tool.url).map_err(|reason| Refusal::invalid("url", reason))?;
        let service = Reference::Service(tool.service.clone());
        let rule = Rule::new(origin.into(), Source::Stored(service.clone()), MadeBy::Tool(tool.id.clone()));
        if let Some(sent) = self.snapshot.credential_of(&rule) {
            return Ok(Some(sent));
        }
        match self.snapshot.cascade.find(&service).map(|resolution| &resolution.winner) {
            Some(winner) if winner.tier.is_enforced() => Err(Code::CredentialEnforced.because(format!(
                "`{}` is enforced for {}, and is not bound to this tool's host. Its admin can add that.",
                winner.credential.name, tool.service
            ))),
            _ => Ok(None),
        }
    }

    /// How a tool that is in use stands now, which a later enforce or revocation may have changed.
    pub fn status_of(&self, tool: &Tool) -> InstallView {
        let (outcome, detail, sent) = self.outcome_of(tool);
        InstallView {
            tool: tool.id.clone(),
            url: tool.url.clone(),
            outcome,
            detail,
            required: self.records.required_tool(&tool.id).is_some(),
            vouched: self.records.is_vouched_for(tool, self.records.install_of(tool)),
            credential: sent.map(|sent| self.credential_view(&sent.credential)),
            issuer: self.records.install_of(tool).and_then(|row| row.body.issuer.clone()),
            oauth: false,
        }
    }

    fn outcome_of(&self, tool: &Tool) -> (InstallOutcome, String, Option<&Candidate>) {
        use InstallOutcome::{ConnectRequired, Inherited, Registered};
        let lacking = format!("No credential for {} reaches this agent.", tool.service);
        let Ok(origin) = Origin::of(&tool.url) else { return (ConnectRequired, lacking, None) };
        let is_unnamed = !tool.open && self.snapshot.reach(&origin.endpoint) == Reach::Public;
        if is_unnamed && net::permit_literal(&self.snapshot, &origin.endpoint).is_err() {
            let detail = "Its address is private. An org's admin can vouch for it by installing its URL.";
            return (ConnectRequired, detail.to_owned(), None);
        }
        // MCP calls are POSTs.
        let decision = self.snapshot.decide(&Method::POST, origin, tool.url.path());
        let is_from_file = decision.rule.is_some_and(|rule| rule.is_local());
        let has_winner = self.snapshot.cascade.find(&Reference::Service(tool.service.clone())).is_some();
        let (outcome, detail) = match decision.action {
            Ok(Action::Inject { main, .. }) => match main.what {
                Injected::Stored(resolution) => {
                    let winner = &resolution.winner;
                    let detail = format!("It uses `{}`: {}.", winner.credential.name, winner.tier.describe());
                    return (Inherited, detail, Some(winner));
                }
                Injected::Token(_) if is_from_file => {
                    (Inherited, "A rule in the sidecar's file gets it a token.".into())
                }
                Injected::Token(_) => (Registered, "It uses an OAuth client of the agent's own.".into()),
            },
            Ok(Action::Pass) if tool.open => (Inherited, "It needs no credential.".into()),
            Err(refusal) if decision.rule.is_some() && (has_winner || is_from_file) => {
                (ConnectRequired, refusal.detail)
            }
            Err(refusal) if refusal.code == Code::AmbiguousPath => (ConnectRequired, refusal.detail),
            _ if decision.rule.is_none() => {
                let detail = "The sidecar's file limits what the org's credential may do on this host. Connect \
                              another, or have an org's admin install this tool.";
                (ConnectRequired, detail.into())
            }
            _ => (ConnectRequired, lacking),
        };
        (outcome, detail, None)
    }
}
