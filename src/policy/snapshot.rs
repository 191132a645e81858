//! Everything that decides one agent's requests, frozen so that it can be swapped whole.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use http::Method;

use super::routing::limit_ttls;
use super::rule_index::{self, RuleGroup};
use super::{
    Acting, ApprovedHost, Block, CallPolicy, Cascade, Credential, DestinationMap, DestinationSet,
    Egress, Endpoint, Feed, Gate, Google, Host, KeyRules, KindSettings, Limits, Lineage, Origin,
    Reference, RequestLine, Resolution, Routing, Rule, Scheme, Scope, StoredRouting, Unmatched,
};
use crate::provider::{Identity, Provider};
use crate::source::SourceAccess;
use crate::text::{Slug, needs_compiling};

/// The part of a snapshot that comes from the file and the flags.
#[derive(Debug, Clone, Default)]
pub struct FilePolicy {
    pub acting: Acting,
    pub rules: Arc<[Arc<Rule>]>,
    pub credentials: Vec<Credential>,
    pub providers: Vec<Provider>,
    pub egress: Egress,
    pub limits: Limits,
    pub identity: Identity,
    pub sources: SourceAccess,
}

#[derive(Debug)]
pub struct Snapshot {
    pub lineage: Lineage,
    pub cascade: Cascade,
    pub egress: Egress,
    pub limits: Limits,
    pub identity: Identity,
    pub sources: SourceAccess,
    /// A service account that some rule uses.
    pub google: Option<Google>,
    pub providers: HashMap<Slug, Provider>,
    pub issuer: String,
    pub delegations: String,
    pub incarnation: String,
    pub(super) permissions: BTreeSet<String>,
    /// The destinations at which some rule lists methods.
    pub(super) method_limits: DestinationSet,
    pub(super) rules: DestinationMap<Arc<Rule>>,
    pub(super) rule_groups: DestinationMap<RuleGroup>,
    pub(super) blocks: DestinationMap<Block>,
    /// Each with the URL that it holds for.
    pub(super) tool_calls: DestinationMap<(Block, CallPolicy)>,
    pub(super) rules_with_calls: DestinationSet,
    pub(super) approved_hosts: Vec<ApprovedHost>,
    /// Whether any rules come from a tier other than the file.
    pub(super) has_tiers: bool,
    /// One for each scope that has routing.
    pub(super) gates: Vec<Gate>,
    /// A scope whose routing is in a form that this version does not know.
    pub(super) unreadable: Option<Scope>,
    /// Tools that need no credential, each with whether the org vouches for it. Empty if every
    /// `unmatched` is `allow`, since they then need no exception.
    pub(super) open_tools: DestinationMap<(url::Url, bool)>,
    enforced: DestinationMap<Reference>,
}

impl Snapshot {
    /// `read` parses a scope's routing.
    pub fn new(
        file_policy: FilePolicy,
        feed: Feed,
        read: impl Fn(&StoredRouting) -> Option<Routing>,
    ) -> Self {
        let mut written = file_policy.rules.to_vec();
        let mut gates = Vec::new();
        let mut unreadable = None;
        for stored in &feed.routing {
            let scope = stored.scope;
            let Some(Routing {
                rules,
                unmatched,
                allow,
            }) = read(stored)
            else {
                unreadable = Some(scope);
                continue;
            };
            written.extend(rules);
            gates.push(Gate {
                scope,
                unmatched,
                allow,
            });
        }
        let lineage = feed.lineage;
        // The file's credentials belong to whichever scopes the agent turns out to be in.
        let declared = file_policy
            .credentials
            .into_iter()
            .map(|credential| Credential {
                scope_id: lineage.id_of(credential.scope).clone(),
                ..credential
            });
        let cascade = Cascade::resolve(
            feed.credentials.into_iter().chain(declared),
            &lineage,
            file_policy.acting,
        );
        limit_ttls(&mut written, &cascade);
        let enforced = cascade
            .resolutions()
            .filter(|resolution| resolution.winner.tier.is_enforced())
            .flat_map(|resolution| {
                let Credential {
                    destinations,
                    service,
                    ..
                } = &resolution.winner.credential;
                destinations
                    .destinations()
                    .map(|to| (to.clone(), Reference::Service(service.clone())))
            })
            .collect();
        let blocks = feed
            .blocks
            .iter()
            .flat_map(|block| {
                block
                    .origins()
                    .into_iter()
                    .map(|origin| (origin.into(), block.clone()))
            })
            .collect();
        let (tool_rules, tool_providers): (Vec<_>, Vec<_>) = feed
            .installs
            .iter()
            .filter_map(|install| install.rule())
            .unzip();
        let denies_unmatched = file_policy.egress.unmatched != Unmatched::Allow
            || gates.iter().any(|gate| gate.unmatched != Unmatched::Allow);
        let open_tools = feed
            .open_tools
            .into_iter()
            .filter(|_| denies_unmatched)
            .filter_map(|url| {
                let is_vouched = feed.vouched_open_tools.contains(&url);
                Some((Origin::of(&url).ok()?.into(), (url, is_vouched)))
            });
        let limited = written.iter().filter(|rule| !rule.methods.is_empty());
        let method_limits: HashSet<_> = limited.map(|rule| rule.destination.clone()).collect();
        let tool_calls = feed.calls.into_iter().flat_map(|calls| {
            let place = calls.as_block();
            let policy = calls.into_policy();
            let origins = place.origins().into_iter();
            origins.map(move |origin| (origin.into(), (place.clone(), policy.clone())))
        });
        let with_calls = written.iter().filter(|rule| rule.calls.is_some());
        let rules_with_calls: HashSet<_> =
            with_calls.map(|rule| rule.destination.clone()).collect();
        let key_rules = feed.key_rules.iter().flat_map(KeyRules::rules);
        let rules = written
            .into_iter()
            .chain(tool_rules.into_iter().chain(key_rules).map(Arc::new))
            .map(|rule| (rule.destination.clone(), rule))
            .collect();
        let mut snapshot = Self {
            tool_calls: tool_calls.collect(),
            rules_with_calls: rules_with_calls.into_iter().collect(),
            approved_hosts: feed.approved_hosts,
            google: None,
            sources: file_policy.sources,
            method_limits: method_limits.into_iter().collect(),
            incarnation: feed.incarnation,
            open_tools: open_tools.collect(),
            identity: file_policy.identity,
            issuer: feed.issuer,
            delegations: feed.delegations,
            permissions: feed.permissions,
            has_tiers: !gates.is_empty() || !feed.key_rules.is_empty(),
            gates,
            unreadable,
            rule_groups: rule_index::group(&rules),
            rules,
            providers: file_policy
                .providers
                .into_iter()
                .chain(tool_providers.into_iter().flatten())
                .map(|provider| (provider.name.clone(), provider))
                .collect(),
            egress: file_policy.egress,
            limits: file_policy.limits,
            lineage,
            cascade,
            blocks,
            enforced,
        };
        snapshot.google = snapshot.service_account();
        snapshot
    }

    fn service_account(&self) -> Option<Google> {
        let of = |credential: &Credential| match credential.settings.as_deref()? {
            KindSettings::Google(google) => Some(google.clone()),
            _ => None,
        };
        // Few policies have one, and the rules may be many.
        self.cascade
            .resolutions()
            .find_map(|found| of(&found.winner.credential))?;
        self.rules()
            .find_map(|rule| of(&self.credential_of(rule)?.credential))
    }

    /// Whether this is where Google's libraries ask for a token, and credlane answers them.
    pub fn answers_for_google(&self, line: RequestLine<'_>) -> bool {
        self.google_token_path(&line.origin.endpoint) == Some(line.path)
            && line.method == Method::POST
    }

    fn google_token_path(&self, endpoint: &Endpoint) -> Option<&'static str> {
        self.google.as_ref().filter(|_| endpoint.port == 443)?;
        match &endpoint.host {
            Host::Name(name) if &**name == "oauth2.googleapis.com" => Some("/token"),
            Host::Name(name) if &**name == "www.googleapis.com" => Some("/oauth2/v4/token"),
            _ => None,
        }
    }

    pub fn rules(&self) -> impl Iterator<Item = &Rule> {
        self.rules.values().map(Arc::as_ref)
    }

    /// Those that a rule or a tool's call policy names exactly.
    pub fn named_endpoints(&self) -> impl Iterator<Item = Endpoint> {
        let all = self
            .rules
            .destinations()
            .chain(self.tool_calls.destinations());
        all.filter_map(|destination| Some(destination.origin()?.endpoint))
    }

    /// Each rule that can match, with the winner for each credential that it names.
    pub fn credentials_in_use(&self) -> impl Iterator<Item = (&Rule, &Credential)> {
        self.rules()
            .filter(|rule| !self.is_shadowed(rule))
            .flat_map(|rule| {
                let found = rule
                    .references()
                    .filter_map(|named| self.cascade.find(named));
                found.map(move |resolution| (rule, &resolution.winner.credential))
            })
    }

    pub fn identity_provider_of(&self, provider: &Provider) -> Option<&Provider> {
        self.providers
            .get(provider.options.identity_provider.as_ref()?)
    }

    /// About how much memory it takes. A few patterns need a regular expression.
    pub fn estimated_bytes(&self) -> usize {
        let patterns = self.rules().flat_map(|rule| &rule.paths);
        let compiled = patterns
            .filter(|pattern| needs_compiling(pattern.as_str()))
            .count();
        let rules = 3 * self.rules().count() + 24 * compiled;
        (rules + 2 * self.cascade.resolutions().count()) * 1024
    }

    /// Whether a rule, a block, call policy, an enforced credential or an open tool applies to `endpoint`.
    pub(super) fn concerns(&self, endpoint: &Endpoint) -> bool {
        let is_enforced = |scheme| {
            self.enforced_near(&Origin {
                scheme,
                endpoint: endpoint.clone(),
            })
            .next()
            .is_some()
        };
        self.rules.touches(endpoint)
            || self.blocks.touches(endpoint)
            || self.tool_calls.touches(endpoint)
            || [Scheme::Http, Scheme::Https].into_iter().any(is_enforced)
            || self.open_tools.touches(endpoint)
            || self.google_token_path(endpoint).is_some()
    }

    /// The credentials enforced at `origin` or under its other scheme, where the agent's own key
    /// would work as well.
    pub(super) fn enforced_near(
        &self,
        origin: &Origin,
    ) -> impl Iterator<Item = &Resolution> + use<'_> {
        let mut resolutions = Vec::new();
        if self.enforced.iter().next().is_some() {
            resolutions.extend(
                self.enforced_at(origin)
                    .chain(self.enforced_at(&origin.with_other_scheme())),
            );
        }
        resolutions.into_iter()
    }

    pub(super) fn enforced_at<'a>(
        &'a self,
        origin: &Origin,
    ) -> impl Iterator<Item = &'a Resolution> {
        self.enforced
            .covering(origin)
            .filter_map(move |service| self.cascade.find_at(service, origin))
    }
}
