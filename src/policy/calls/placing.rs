//! Which call policies hold for a request.
//!
//! A policy belongs to a URL, and not to the rule that carries the credential. Otherwise another
//! spelling of the path, or another method, could reach the same server under a rule that has none.

use std::cell::LazyCell;
use std::sync::Arc;

use http::Method;

use super::CallPolicy;
use crate::policy::{LoosePath, Origin, PlainPath, RequestLine, Rule, RuleTier, Snapshot};
use crate::refusal::Result;

impl Snapshot {
    pub fn has_call_policy_at(&self, origin: &Origin) -> bool {
        self.tool_calls.covers(origin) || self.rules_with_calls.covers(origin)
    }

    /// The org's come first, then the workspace's, then the file's. `matched` is the request's rule.
    pub fn call_policies(
        &self,
        line: RequestLine<'_>,
        matched: Option<&Rule>,
    ) -> Result<Vec<&CallPolicy>> {
        let mut policies = Vec::new();
        for (place, policy) in self.tool_calls.covering(line.origin) {
            let is_new = policies
                .iter()
                .all(|known: &&CallPolicy| known.counter != policy.counter);
            if is_new && place.applies_to(line.path)? {
                policies.push(policy);
            }
        }
        if !self.rules_with_calls.covers(line.origin) {
            return Ok(policies);
        }
        for tier in [RuleTier::Org, RuleTier::Workspace, RuleTier::File] {
            self.add_policies_of(tier, line, matched, &mut policies)?;
        }
        Ok(policies)
    }

    /// A tier's policy holds even where another tier supplies the rules.
    fn add_policies_of<'a>(
        &'a self,
        tier: RuleTier,
        line: RequestLine<'_>,
        matched: Option<&Rule>,
        policies: &mut Vec<&'a CallPolicy>,
    ) -> Result<()> {
        let is_of_tier = |rule: &&Rule| rule.tier() == Some(tier);
        let is_supplier =
            LazyCell::new(|| self.rules_for(line.origin).any(|rule| is_of_tier(&rule)));
        let mut earlier_match = None;
        for rule in self
            .rules
            .covering(line.origin)
            .map(Arc::as_ref)
            .filter(is_of_tier)
        {
            let is_matched = match *is_supplier {
                true => matched.is_some_and(|matched| std::ptr::eq(matched, rule)),
                false => earlier_match.is_none() && rule.fits(line.method, line.path)?,
            };
            if let Some(policy) = &rule.calls
                && (is_matched || rule.also_governs(policy, line, earlier_match)?)
            {
                policies.push(policy);
            }
            if is_matched {
                earlier_match = Some(rule);
            }
        }
        Ok(())
    }

    /// Whether a policy that does not hold for `request` would hold for `other`, an overridden
    /// form of it.
    pub(in crate::policy) fn escapes_policy(
        &self,
        request: RequestLine<'_>,
        other: RequestLine<'_>,
    ) -> Result<bool> {
        let [own, others] =
            [request, other].map(|line| self.call_policies_at(line.method, line.origin, line.path));
        let own = own?;
        let is_own = |policy: &&CallPolicy| own.iter().any(|own| std::ptr::eq(*own, *policy));
        Ok(!others?.iter().all(is_own))
    }

    pub fn call_policies_at(
        &self,
        method: &Method,
        origin: &Origin,
        path: &str,
    ) -> Result<Vec<&CallPolicy>> {
        let line = RequestLine {
            method,
            origin,
            path,
        };
        self.call_policies(line, self.first_match(method, origin, path)?)
    }

    /// Whether the request's calls are read.
    pub fn has_call_lists(&self, line: RequestLine<'_>, rule: Option<&Rule>) -> bool {
        let policies = self.call_policies(line, rule).ok();
        policies.is_none_or(|all| all.iter().any(|policy| policy.lists.is_some()))
    }

    /// Who gave an approval of a host.
    pub fn approver_of(&self, approval: Option<&str>) -> Option<Arc<str>> {
        let mut hosts = self.approved_hosts.iter();
        hosts
            .find(|host| Some(&*host.approval) == approval)
            .map(|host| host.approver.as_str().into())
    }

    /// Each tier's policy, with where it holds.
    pub fn all_call_policies(&self) -> Vec<(String, &CallPolicy)> {
        let of_tools = self.tool_calls.iter();
        let of_tools =
            of_tools.filter(|(to, (place, _))| to.origin() == Origin::of(&place.url).ok());
        let of_tools = of_tools.map(|(_, (place, policy))| (place.url.to_string(), policy));
        let of_rules = self
            .rules()
            .filter_map(|rule| Some((rule.describe_place(), &**rule.calls.as_ref()?)));
        of_tools.chain(of_rules).collect()
    }
}

impl Rule {
    /// Its destination, methods and paths.
    pub fn describe_place(&self) -> String {
        let methods = self.methods.iter().map(|method| method.as_str());
        let paths = self.paths.iter().map(|pattern| pattern.as_str());
        let destination = self.destination.to_string();
        Vec::from_iter(methods.chain([&*destination]).chain(paths)).join(" ")
    }

    /// Whether this rule's `policy` holds for a request that it did not match.
    fn also_governs(
        &self,
        policy: &CallPolicy,
        line: RequestLine<'_>,
        earlier_match: Option<&Self>,
    ) -> Result<bool> {
        let has_lists = policy.lists.is_some();
        let is_method =
            |listed: &Method| listed.as_str().eq_ignore_ascii_case(line.method.as_str());
        // A call can be made with any method.
        let fits_method =
            has_lists || self.methods.is_empty() || self.methods.iter().any(is_method);
        if !fits_method
            || earlier_match.is_some_and(|earlier| earlier.is_exception_to(self, has_lists))
        {
            return Ok(false);
        }
        if self.paths.is_empty() {
            return Ok(true);
        }
        let path = LoosePath::new(&PlainPath::new(line.path)?);
        // A server often takes calls below its path too.
        let mut readings = path.readings(has_lists);
        Ok(readings.any(|reading| {
            self.paths
                .iter()
                .any(|pattern| pattern.matches_loosely(&reading))
        }))
    }

    /// Whether it is narrower than a later rule, and so was put first to be treated differently.
    fn is_exception_to(&self, later: &Self, has_lists: bool) -> bool {
        let names_paths = !self.paths.is_empty() && (later.paths.is_empty() || !has_lists);
        let names_methods = !self.methods.is_empty() && !has_lists;
        let names_host = later.destination.is_wildcard() && self.destination != later.destination;
        self.is_written() && (names_paths || names_methods || names_host)
    }
}
