//! Routing that an org or a workspace stores, and how it combines with the sidecar's file.
//!
//! One tier supplies a host's rules. What restricts a request holds from every tier.

use std::cell::LazyCell;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{
    Cascade, Credential, DEFAULT_TTL, Destination, DestinationSet, Endpoint, Injected, MadeBy,
    Origin, Overlaps, PlainPath, Reference, Resolution, Rule, Scheme, Scope, Snapshot, Source,
    Unmatched, Vouching,
};
use crate::refusal::{Code, Refusal, Result};
use crate::text::Slug;

const APPLY: &str = "credlane apply";

/// One scope's routing, as the feed has it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct StoredRouting {
    pub scope: Scope,
    pub scope_id: Slug,
    pub yaml: String,
    pub author: Author,
}

/// Who stored it, the least trusted first.
#[derive(Debug, Clone, Copy, PartialEq, PartialOrd, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Author {
    WorkspaceAdmin,
    OrgAdmin,
    /// Trusted as the file is.
    Operator,
}

#[derive(Debug, Clone, Default)]
pub struct Routing {
    pub rules: Vec<Arc<Rule>>,
    pub unmatched: Unmatched,
    pub allow: DestinationSet,
}

/// Where a rule is written. The first tier that has rules for a host supplies them.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum RuleTier {
    File,
    Org,
    Workspace,
    Key,
}

/// A stored credential that is sent to its destinations with no written rule.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct KeyRules {
    pub credential: Slug,
    pub service: Slug,
    pub destinations: Vec<Destination>,
    /// Whether an org's admin chose those.
    pub vouched: bool,
}

impl KeyRules {
    /// Each sends the winner for the service, so that the cascade still decides.
    pub fn rules(&self) -> impl Iterator<Item = Rule> {
        self.destinations.iter().map(|destination| {
            let source = Source::Credential(Reference::Service(self.service.clone()));
            Rule {
                vouching: if self.vouched {
                    Vouching::Whole
                } else {
                    Vouching::None
                },
                ..Rule::new(
                    destination.clone(),
                    source,
                    MadeBy::Key(self.credential.clone()),
                )
            }
        })
    }
}

/// What a scope does with a request that has no rule.
#[derive(Debug)]
pub struct Gate {
    pub scope: Scope,
    pub unmatched: Unmatched,
    pub allow: DestinationSet,
}

/// Whether no edit of the sidecar's `egress.allow` would lift it.
pub fn is_denied_by_scope(refusal: &Refusal) -> bool {
    refusal.code == Code::DestinationDenied && refusal.detail.contains(APPLY)
}

impl Author {
    /// The least trusted author who may say how long `credential` outlasts the control plane.
    fn in_charge_of(credential: &Credential) -> Self {
        match credential.scope {
            _ if credential.is_declared() => Self::Operator,
            Scope::Org => Self::OrgAdmin,
            Scope::Workspace => Self::WorkspaceAdmin,
        }
    }
}

/// Cuts the `ttl` of each rule to the default, if it can send a key or a token that is not its
/// author's to keep alive. Otherwise a lower tier could outlast the revocation of a higher one's.
pub(super) fn limit_ttls(rules: &mut [Arc<Rule>], cascade: &Cascade) {
    for author in [Author::WorkspaceAdmin, Author::OrgAdmin] {
        let is_above = |found: &Resolution| Author::in_charge_of(&found.winner.credential) > author;
        let enforced = LazyCell::new(|| {
            let above = cascade.resolutions().filter(|found| is_above(found));
            let winners = above.map(|found| &found.winner);
            let enforced = winners.filter(|winner| winner.tier.is_enforced());
            Overlaps::from_iter(enforced.flat_map(|one| one.credential.destinations.destinations()))
        });
        let sends_anothers = |rule: &Rule| {
            // The org's issuers and grants stand behind a token.
            (matches!(rule.source, Source::Token(_)) && author < Author::OrgAdmin)
                || rule
                    .references()
                    .flat_map(|named| cascade.all_for(named))
                    .any(is_above)
                || enforced.with(&rule.destination)
        };
        for rule in rules.iter_mut() {
            if rule.author == author && rule.ttl > DEFAULT_TTL && sends_anothers(rule) {
                Arc::make_mut(rule).ttl = DEFAULT_TTL;
            }
        }
    }
}

impl Rule {
    /// None for a tool's.
    pub fn tier(&self) -> Option<RuleTier> {
        match &self.made_by {
            MadeBy::File { .. } | MadeBy::Service(_) => Some(RuleTier::File),
            MadeBy::Stored(Scope::Org, _) => Some(RuleTier::Org),
            MadeBy::Stored(Scope::Workspace, _) => Some(RuleTier::Workspace),
            MadeBy::Key(_) => Some(RuleTier::Key),
            MadeBy::Tool(_) => None,
        }
    }

    /// Whether it chooses where a secret goes, or lets an echo of it through.
    fn can_expose(&self) -> bool {
        !self.inject.is_empty() || !self.companions.is_empty() || !self.scrub
    }
}

impl Snapshot {
    /// The rules that a request to `origin` is matched against, in order.
    pub(super) fn rules_for<'a>(&'a self, origin: &Origin) -> impl Iterator<Item = &'a Rule> {
        self.rules
            .covering(origin)
            .map(Arc::as_ref)
            .filter(self.is_supplied(origin))
    }

    /// The same, without most of those that cannot match `path`.
    pub(super) fn candidates_for<'a>(
        &'a self,
        origin: &Origin,
        path: &str,
    ) -> impl Iterator<Item = &'a Rule> {
        let rules = self.rule_groups.covering(origin).flat_map(move |group| {
            let positions = group.candidates(path);
            (0..positions.len()).map(move |index| &**self.rules.nth(positions[index]))
        });
        rules.filter(self.is_supplied(origin))
    }

    fn is_supplied(&self, origin: &Origin) -> impl Fn(&&Rule) -> bool + use<> {
        let supplier = self.supplier_of(origin);
        move |rule| supplier.is_none() || rule.tier().is_none_or(|tier| Some(tier) == supplier)
    }

    /// None if there is nothing to choose between.
    fn supplier_of(&self, origin: &Origin) -> Option<RuleTier> {
        if !self.has_tiers {
            return None;
        }
        // A lower tier cannot take a host over by its plain scheme.
        let secured = (origin.scheme == Scheme::Http).then(|| origin.secured());
        let over_tls = secured.iter().flat_map(|to| self.rule_groups.covering(to));
        let here = self
            .rule_groups
            .at(&origin.endpoint)
            .map(|(_, group)| group);
        here.chain(over_tls)
            .filter_map(|group| group.first_tier)
            .min()
    }

    /// Whether a higher tier supplies the rules for all that `rule` covers.
    pub fn is_shadowed(&self, rule: &Rule) -> bool {
        let supplier = self.supplier_of(&rule.destination.sample());
        supplier
            .zip(rule.tier())
            .is_some_and(|(supplier, own)| supplier < own)
    }

    /// Whether some tier holds a host with no rule for approval.
    pub fn asks_for_hosts(&self) -> bool {
        self.egress.unmatched == Unmatched::Ask
            || self
                .gates
                .iter()
                .any(|gate| gate.unmatched == Unmatched::Ask)
    }

    /// The destinations that the file or the org lists under `egress.allow`.
    pub fn vouched_allow_lists(&self) -> impl Iterator<Item = &DestinationSet> {
        let of_org = self.org_gate().map(|gate| &gate.allow);
        [&self.egress.allow].into_iter().chain(of_org)
    }

    /// Whether the file or the org's routing names exactly this endpoint.
    pub fn is_named_above_workspace(&self, endpoint: &Endpoint) -> bool {
        let mut tiers = self.rules.naming(endpoint).filter_map(|rule| rule.tier());
        tiers.any(|tier| tier < RuleTier::Workspace)
            || self
                .vouched_allow_lists()
                .any(|allow| allow.names(endpoint))
    }

    fn org_gate(&self) -> Option<&Gate> {
        self.gates.iter().find(|gate| gate.scope == Scope::Org)
    }

    /// For a CONNECT to a host that nothing else concerns.
    pub(super) fn admit_tunnel(&self, origin: &Origin) -> Result<()> {
        self.admit(origin, |_, allow| allow.touches(&origin.endpoint))
    }

    /// For a request that no rule fits.
    pub(super) fn admit_unmatched(&self, origin: &Origin, path: &str) -> Result<()> {
        let is_open_tool = |scope| {
            let mut tools = self.open_tools.covering(origin);
            tools.any(|(url, is_vouched)| {
                (*is_vouched || scope != Some(Scope::Org))
                    && PlainPath::new(path).is_ok_and(|path| path.is_within(url.path()))
            })
        };
        self.admit(origin, |scope, allow| {
            allow.covers(origin) || is_open_tool(scope)
        })
    }

    /// For a rule that the org does not vouch for, which opens no host that the org has closed.
    pub(super) fn admit_unvouched(&self, origin: &Origin) -> Result<()> {
        self.admit(origin, |scope, allow| {
            scope != Some(Scope::Org) || allow.covers(origin)
        })
    }

    /// `lets_through` is given each tier's scope, None for the file, and its `egress.allow`.
    fn admit(
        &self,
        origin: &Origin,
        lets_through: impl Fn(Option<Scope>, &DestinationSet) -> bool,
    ) -> Result<()> {
        let file = (None, self.egress.unmatched, &self.egress.allow);
        let stored = self
            .gates
            .iter()
            .map(|gate| (Some(gate.scope), gate.unmatched, &gate.allow));
        let closed = stored.chain([file]).filter(|&(scope, unmatched, allow)| {
            unmatched != Unmatched::Allow && !lets_through(scope, allow)
        });
        let Some((scope, unmatched, _)) =
            closed.min_by_key(|(_, unmatched, _)| *unmatched != Unmatched::Deny)
        else {
            return Ok(());
        };
        let to = Destination::from(origin.clone());
        let is_approved = || {
            let mut approved = self.approved_hosts.iter();
            approved.any(|host| host.endpoint == origin.endpoint && !host.until.has_passed())
        };
        Err(match (unmatched, scope) {
            (Unmatched::Deny, None) => Code::DestinationDenied.because(format!(
                "No rule fits this request to {to}, and `egress.unmatched` is `deny`. An operator \
                 can add a rule, or list the destination under `egress.allow`."
            )),
            (Unmatched::Deny, Some(scope)) => Code::DestinationDenied.because(format!(
                "No rule of the {scope} fits this request to {to}, and its `egress.unmatched` is \
                 `deny`. The {scope}'s admin can add a rule, or list the destination under \
                 `egress.allow`, with `{APPLY} --{scope}`."
            )),
            _ if is_approved() => return Ok(()),
            _ => Code::ApprovalRequired.because(format!(
                "No rule fits this request to {}, and `egress.unmatched` is `ask`. An admin has \
                 to approve the host.",
                origin.endpoint
            )),
        })
    }

    /// Keeps what the sidecar's file holds from a stored rule that the operator did not apply.
    pub(super) fn check_stored(&self, rule: &Rule, sent: Injected<'_>) -> Result<()> {
        let MadeBy::Stored(scope, _) = &rule.made_by else {
            return Ok(());
        };
        let is_operators = rule.author == Author::Operator;
        let (what, name) = match sent {
            Injected::Token(token) => {
                let name = token.provider_name();
                match (self.providers.contains_key(name), &token.provider) {
                    (true, _) if !is_operators => ("use the provider", name),
                    (false, Some(_)) => {
                        return Err(Code::CredentialUnavailable.because(format!(
                            "The {scope}'s rule names the provider `{name}`. An operator can \
                             declare it in this sidecar's file."
                        )));
                    }
                    _ => return Ok(()),
                }
            }
            Injected::Credential(resolution) => {
                let credential = &resolution.winner.credential;
                if is_operators || !credential.is_declared() || !rule.can_expose() {
                    return Ok(());
                }
                ("set `inject` or `scrub` for", &*credential.name)
            }
        };
        Err(Code::CredentialUnavailable.because(format!(
            "The {scope}'s rule would {what} `{name}`, which is in this sidecar's file. An \
             operator can allow that by applying the routing with a root token."
        )))
    }
}
