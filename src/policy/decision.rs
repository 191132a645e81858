//! What a snapshot says about one CONNECT or one request, with its reasons.

use std::sync::Arc;

use http::Method;

use super::overrides::reflects_headers;
use super::{
    Candidate, Endpoint, InjectAs, Injected, Injection, LoosePath, MadeBy, Origin, PlainPath,
    Reach, Reference, RequestLine, Resolution, Rule, RuleTier, Scheme, Scope, Service, Snapshot,
    Source, Vouching,
};
use crate::refusal::{Code, Refusal};

#[derive(Debug, PartialEq, Eq)]
pub enum ConnectAction {
    Intercept,
    Tunnel,
}

#[derive(Debug)]
pub struct Decision<'a> {
    /// Where the request really goes: a plain request to a host with an https rule goes over TLS.
    pub origin: Origin,
    pub rule: Option<&'a Rule>,
    /// Headers and query parameters reserved for an enforced credential. The agent's own value is
    /// removed from them.
    pub reserved: Vec<&'a InjectAs>,
    pub action: Result<Action<'a>, Refusal>,
}

#[derive(Debug)]
pub enum Action<'a> {
    Pass,
    Inject {
        main: Injection<'a>,
        companions: Vec<Injection<'a>>,
    },
}

impl<'a> Action<'a> {
    pub fn injections(&self) -> impl Iterator<Item = &Injection<'a>> {
        let (main, companions) = match self {
            Self::Pass => (None, &[][..]),
            Self::Inject { main, companions } => (Some(main), &companions[..]),
        };
        main.into_iter().chain(companions)
    }
}

impl Snapshot {
    pub fn decide_connect(&self, endpoint: &Endpoint) -> Result<ConnectAction, Refusal> {
        self.refuse_outright(endpoint)?;
        let origin = Origin {
            scheme: Scheme::Https,
            endpoint: endpoint.clone(),
        };
        if self.concerns(endpoint) || self.rules.covers(&origin.secured()) {
            return Ok(ConnectAction::Intercept);
        }
        self.admit_tunnel(&origin)?;
        Ok(ConnectAction::Tunnel)
    }

    pub fn decide(&self, method: &Method, mut origin: Origin, path: &str) -> Decision<'_> {
        if origin.scheme == Scheme::Http
            && self.rules_for(&origin).next().is_none()
            && self.rules.covers(&origin.secured())
        {
            origin = origin.secured();
        }
        let reserved = self.reserved_at(&origin);
        let (rule, action) = match self.first_match(method, &origin, path) {
            Ok(Some(rule)) => {
                let line = RequestLine {
                    method,
                    origin: &origin,
                    path,
                };
                (Some(rule), self.apply(rule, line))
            }
            Ok(None) => (None, self.unmatched(&origin, path)),
            Err(refusal) => (None, Err(refusal)),
        };
        Decision {
            origin,
            rule,
            reserved,
            action,
        }
    }

    /// The reach of the agent's requests. A workspace's admin cannot open a private host that the
    /// org has not named.
    pub fn reach<'a>(&'a self, endpoint: &Endpoint) -> Reach {
        let is_named_by_org = |rule| {
            let credential = self.credential_of(rule).map(|sent| &sent.credential);
            credential
                .is_some_and(|sent| sent.scope == Scope::Org && sent.destinations.names(endpoint))
        };
        let mut naming = self.rules.naming(endpoint).map(Arc::as_ref);
        let is_vouched = |rule: &'a Rule| {
            rule.tier() != Some(RuleTier::Workspace)
                && (rule.vouching != Vouching::None
                    || (rule.is_for_tool() && is_named_by_org(rule)))
        };
        let is_named = naming.any(is_vouched)
            || self
                .vouched_allow_lists()
                .any(|allow| allow.names(endpoint));
        // `NO_PROXY` does not vouch for a tool.
        let is_unvouched = || {
            !is_named
                && (self.rules.naming(endpoint).next().is_some()
                    || self.open_tools.touches(endpoint))
        };
        if self.egress.routes.inherited.direct.names(endpoint) && !is_unvouched() {
            // The sandbox's command gets to this machine's loopback only where the operator names it.
            return match self.egress.sandbox {
                Some(_) if is_named || endpoint.host.is_loopback() => Reach::from_naming(is_named),
                Some(_) => Reach::Network,
                None => Reach::Local,
            };
        }
        Reach::from_naming(is_named)
    }

    /// The reach of credlane's own calls. They serve every tenant, so only the operator's file can
    /// open a private host to them.
    pub fn own_reach(&self, endpoint: &Endpoint) -> Reach {
        Reach::from_naming(
            self.rules.naming(endpoint).any(|rule| rule.is_from_file())
                || self.egress.allow.names(endpoint),
        )
    }

    /// Whether to scrub the reply. A host can echo a secret even in reply to a request that no rule
    /// matched.
    pub fn scrubs(&self, rule: Option<&Rule>, endpoint: &Endpoint) -> bool {
        rule.map_or_else(
            || self.rule_groups.at(endpoint).any(|(_, group)| group.scrubs),
            |rule| rule.scrub,
        )
    }

    pub(super) fn first_match(
        &self,
        method: &Method,
        origin: &Origin,
        path: &str,
    ) -> Result<Option<&Rule>, Refusal> {
        self.refuse_outright(&origin.endpoint)?;
        for block in self.blocks.covering(origin) {
            if block.applies_to(path)? {
                return Err(Code::ToolBlocked.because(format!(
                    "The tool `{}` is blocked by this agent's {1}. Use another tool, or ask the \
                     {1}'s admin.",
                    block.tool, block.scope
                )));
            }
        }
        for (position, rule) in self.candidates_for(origin, path).enumerate() {
            let is_skipped = self.would_widen(rule, origin) || self.is_left_out(rule, origin);
            if is_skipped || !rule.fits(method, path)? {
                continue;
            }
            if position > 0 {
                let loose = PlainPath::new(path)
                    .ok()
                    .map(|plain| LoosePath::new(&plain));
                let mut earlier = self.candidates_for(origin, path).take(position);
                if earlier.any(|earlier| {
                    earlier.could_match_loosely(method, loose.as_ref(), rule)
                        && !self.would_widen(earlier, origin)
                }) {
                    return Err(Code::AmbiguousPath.because(
                        "Some servers would read this request as one for another rule. Write the \
                         method and the path as that rule does, in the same case and with no \
                         final slash.",
                    ));
                }
            }
            return Ok(Some(rule));
        }
        Ok(None)
    }

    fn refuse_outright(&self, endpoint: &Endpoint) -> Result<(), Refusal> {
        if let Some(scope) = self.unreadable {
            return Err(Code::NotReady.because(format!(
                "This sidecar cannot read the {scope}'s routing. An operator can upgrade it."
            )));
        }
        let sandbox = self.egress.sandbox.as_ref();
        if sandbox.is_some_and(|sandbox| sandbox.control_plane.as_ref() == Some(endpoint)) {
            return Err(Code::AddressDenied
                .because("The control plane cannot be reached from the sandbox."));
        }
        Ok(())
    }

    /// Whether `rule` is a service's, and the stored key is bound only to that service's other
    /// hosts. A key that was stored before the service gained a host is like that.
    fn is_left_out(&self, rule: &Rule, origin: &Origin) -> bool {
        let (MadeBy::Service(_), Source::Credential(reference)) = (&rule.made_by, &rule.source)
        else {
            return false;
        };
        self.cascade
            .find_at(reference, origin)
            .is_some_and(|found| {
                let credential = &found.winner.credential;
                let bound = &credential.destinations;
                let has_another =
                    |service: &Service| bound.destinations().any(|to| service.lists(to));
                !bound.covers(origin)
                    && credential.known_service().is_some_and(has_another)
                    && self.enforced_at(origin).next().is_none()
            })
    }

    /// Whether a workspace's tool rule would send an org's or the file's credential to a host where
    /// written rules limit that credential's use. Such a rule is skipped.
    fn would_widen(&self, rule: &Rule, origin: &Origin) -> bool {
        if rule.vouching == Vouching::Whole || !rule.is_for_tool() {
            return false;
        }
        let Ok((Injected::Credential(resolution), _)) = self.sent_by(rule, origin) else {
            return false;
        };
        let Candidate { credential, tier } = &resolution.winner;
        if rule.vouching == Vouching::Url && tier.is_enforced() {
            return false;
        }
        let sends_it = |file_rule: &Rule| {
            tier.is_enforced()
                || file_rule.references().any(|named| {
                    let siblings = self.cascade.all_for(named);
                    resolution.answers_to(named)
                        || siblings
                            .iter()
                            .any(|sibling| std::ptr::eq(sibling, resolution))
                })
        };
        (credential.is_declared() || credential.scope == Scope::Org)
            && self
                .rules_for(origin)
                .any(|other| !other.is_for_tool() && sends_it(other))
    }

    /// The credential that `rule` sends when it matches. None if it sends a token, or if no
    /// credential is available.
    pub fn credential_of(&self, rule: &Rule) -> Option<&Candidate> {
        let origin = rule.destination.sample();
        let main = self.sent_by(rule, &origin);
        let resolution = match (main.map(|(what, _)| what), &rule.source) {
            (Ok(Injected::Credential(resolution)), _) => {
                let service = resolution.winner.credential.service.clone();
                self.cascade.find_at(&Reference::Service(service), &origin)
            }
            // The credential may be bound to only some of a wildcard's hosts.
            (Err(_), Source::Credential(named)) if rule.destination.is_wildcard() => {
                self.cascade.find_at(named, &origin)
            }
            _ => None,
        };
        resolution.map(|resolution| &resolution.winner)
    }

    /// Where an enforced credential is injected: by its own settings, or by any rule for `origin`.
    fn reserved_at(&self, origin: &Origin) -> Vec<&InjectAs> {
        let mut reserved: Vec<_> = self
            .enforced_near(origin)
            .flat_map(|resolution| resolution.winner.credential.reserved_forms(origin))
            .collect();
        if !reserved.is_empty() {
            reserved.extend(self.rules.covering(origin).flat_map(|rule| &rule.inject));
        }
        reserved
    }

    pub(super) fn unmatched(&self, origin: &Origin, path: &str) -> Result<Action<'_>, Refusal> {
        self.admit_unmatched(origin, path).map(|()| Action::Pass)
    }

    fn apply<'a>(&'a self, rule: &'a Rule, line: RequestLine<'_>) -> Result<Action<'a>, Refusal> {
        let RequestLine { method, origin, .. } = line;
        if reflects_headers(method) {
            return Err(
                Code::BadRequest.because("TRACE would echo the credential. Use another method.")
            );
        }
        if rule.vouching == Vouching::None && self.has_tiers {
            self.admit_unvouched(origin)?;
        }
        let (what, is_override) = self.sent_by(rule, origin)?;
        self.check_stored(rule, what)?;
        let main = Injection::main(what, rule, is_override, line);
        let mut companions = Vec::new();
        for (reference, form) in &rule.companions {
            let is_there = |other: &InjectAs| other.location() == form.location();
            if !main.forms.iter().any(is_there) {
                let holder = self.enforced_at(origin).find(|resolution| {
                    let own = resolution.winner.credential.reserved_forms(origin);
                    own.into_iter().any(is_there)
                });
                let resolution = holder.map_or_else(|| self.bound(reference, origin), Ok)?;
                self.check_stored(rule, Injected::Credential(resolution))?;
                companions.push(Injection::companion(resolution, rule, form));
            }
        }
        Ok(Action::Inject { main, companions })
    }

    /// What `rule` sends to `origin`, and whether that is an enforced credential in place of the
    /// rule's own.
    fn sent_by<'a>(
        &'a self,
        rule: &'a Rule,
        origin: &Origin,
    ) -> Result<(Injected<'a>, bool), Refusal> {
        let named = match &rule.source {
            Source::Credential(reference) => self.cascade.find_at(reference, origin),
            Source::Token(_) => None,
        };
        let is_named =
            |resolution: &Resolution| named.is_some_and(|named| std::ptr::eq(named, resolution));
        let enforced = self
            .enforced_at(origin)
            .min_by_key(|resolution| (resolution.winner.rank(), !is_named(resolution)));
        if let Some(resolution) = enforced.filter(|resolution| !is_named(resolution)) {
            return Ok((Injected::Credential(resolution), true));
        }
        let what = match &rule.source {
            Source::Token(token) => Injected::Token(token),
            Source::Credential(reference) => Injected::Credential(self.bound(reference, origin)?),
        };
        Ok((what, false))
    }

    /// The resolution for `reference`, provided that its winner may be sent to `origin`.
    fn bound(&self, reference: &Reference, origin: &Origin) -> Result<&Resolution, Refusal> {
        let Some(resolution) = self.cascade.find_at(reference, origin) else {
            let wanted = match reference {
                Reference::Name(name) => format!("named `{name}`"),
                Reference::Service(service) => format!("for the service `{service}`"),
            };
            return Err(Code::CredentialUnavailable.because(format!(
                "No credential {wanted} reaches this agent. An operator can declare one under \
                 `credentials`, or store one with `credlane credential create`."
            )));
        };
        let credential = &resolution.winner.credential;
        if !credential.destinations.covers(origin) {
            return Err(Code::CredentialUnavailable.because(format!(
                "The credential `{}` ({}) wins for the service `{}`, but is not bound to \
                 {origin}. An operator can add that to its destinations, or put another in its \
                 place.",
                credential.name,
                resolution.winner.tier.describe(),
                credential.service
            )));
        }
        Ok(resolution)
    }
}
