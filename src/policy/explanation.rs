//! A decision in words, for `explain` and the pages.

use http::Method;
use serde::Serialize;

use super::{
    Action, Call, CallDecision, CallPolicy, Candidate, ConnectAction, Destination, Injected,
    Injection, InjectionMethod, Origin, Replace, RequestLine, Scheme, Scope, Sharing, Snapshot,
    Tier, rule_on,
};
use crate::refusal::{Code, Refusal};
use crate::text::{Invalid, Slug, keywords};

keywords! {
    /// What became of a request, or would.
    pub enum Verdict { Injected, Passed, Tunnelled, Refused, Incomplete, Answered }
}

#[derive(Debug, Serialize)]
pub struct Explanation {
    pub decision: Verdict,
    /// Where the request would be sent.
    pub upstream: String,
    pub rule: Option<Destination>,
    pub rule_origin: Option<String>,
    pub injection_method: Option<InjectionMethod>,
    pub provider: Option<Slug>,
    /// With an ID-JAG: the provider that the user's token goes to.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub identity_provider: Option<Slug>,
    pub credential: Option<ExplainedCredential>,
    pub overridden: Vec<ExplainedCredential>,
    /// How each secret is injected.
    pub inject: Vec<String>,
    /// The headers and query parameters from which the agent's own value is removed.
    pub reserved: Vec<String>,
    /// What a key that signs is used for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sends: Option<String>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub keeps_own_value: bool,
    /// The strictest answer of `call_policies`, if the request's call is known or does not matter.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub call_decision: Option<CallDecision>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub call_policies: Vec<ExplainedPolicy>,
    pub refusal: Option<Refusal>,
}

/// One tier's call policy, and its own answer.
#[derive(Debug, Serialize)]
pub struct ExplainedPolicy {
    pub tier: String,
    pub policy: String,
    pub decision: Option<CallDecision>,
}

/// A credential and its place in the cascade.
#[derive(Debug, Serialize)]
pub struct ExplainedCredential {
    pub name: Slug,
    pub service: Slug,
    pub scope: Scope,
    pub scope_id: Slug,
    pub sharing_mode: Sharing,
    pub reason: Tier,
    pub declared_in_file: bool,
}

impl From<&Candidate> for ExplainedCredential {
    fn from(Candidate { credential, tier }: &Candidate) -> Self {
        Self {
            name: credential.name.clone(),
            service: credential.service.clone(),
            scope: credential.scope,
            scope_id: credential.scope_id.clone(),
            sharing_mode: credential.sharing,
            reason: *tier,
            declared_in_file: credential.is_declared(),
        }
    }
}

impl Snapshot {
    /// Explains a request. `url` is split by hand, because a URL parser would normalise the
    /// ambiguous paths that the proxy refuses.
    pub fn explain(
        &self,
        method: &Method,
        url: &str,
        call: Option<&Call>,
    ) -> Result<(Explanation, Origin), Invalid> {
        let (scheme, rest) = url
            .trim()
            .split_once("://")
            .unwrap_or(("https", url.trim()));
        let (authority, tail) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
        let path = tail
            .split(['?', '#'])
            .next()
            .filter(|path| !path.is_empty())
            .unwrap_or("/");
        let origin = Origin::parse(Scheme::parse(scheme)?, authority)?;
        let decision = self.decide(method, origin, path);

        let is_tunnel = decision.origin.scheme == Scheme::Https
            && self.decide_connect(&decision.origin.endpoint) == Ok(ConnectAction::Tunnel);
        let mut explanation = Explanation {
            decision: if is_tunnel {
                Verdict::Tunnelled
            } else {
                Verdict::Passed
            },
            upstream: format!("{}{path}", decision.origin),
            rule: decision.rule.map(|rule| rule.destination.clone()),
            rule_origin: decision.rule.map(|rule| rule.made_by.to_string()),
            injection_method: decision.rule.map(|rule| rule.injection_method()),
            provider: None,
            identity_provider: None,
            credential: None,
            overridden: Vec::new(),
            inject: Vec::new(),
            reserved: decision.reserved.iter().map(ToString::to_string).collect(),
            sends: None,
            keeps_own_value: false,
            call_decision: None,
            call_policies: Vec::new(),
            refusal: None,
        };
        match decision.action {
            Ok(Action::Pass) => {}
            Ok(Action::Inject { main, companions }) => {
                explanation.inject(&main, &companions, self.uses_dpop(main.what));
                if let Injected::Token(token) = main.what
                    && let Some(provider) = self.providers.get(token.provider_name())
                    && token.for_user
                {
                    explanation.identity_provider = provider.options.identity_provider.clone();
                }
            }
            Err(refusal) => explanation.refuse(refusal),
        }
        let query = tail
            .split('#')
            .next()
            .and_then(|target| target.split_once('?'))
            .unwrap_or_default()
            .1;
        let request = RequestLine {
            method,
            origin: &decision.origin,
            path,
        };
        match self.call_policies(request, decision.rule) {
            Ok(policies) => explanation.judge(&policies, call),
            Err(refusal) => explanation.refuse(refusal),
        }
        if self.answers_for_google(request) {
            explanation.decision = Verdict::Answered;
            explanation.refusal = None;
        } else if let Err(refusal) = self.check_query(request, query) {
            explanation.refuse(refusal);
        }
        Ok((explanation, decision.origin))
    }

    /// Whether it is known beforehand that the token is bound to a DPoP key.
    fn uses_dpop(&self, what: Injected<'_>) -> bool {
        match what {
            Injected::Credential(resolution) => resolution.winner.credential.dpop,
            Injected::Token(token) => {
                let provider = self.providers.get(token.provider_name());
                provider.is_some_and(|provider| provider.dpop)
            }
        }
    }
}

impl Explanation {
    pub fn refuse(&mut self, refusal: Refusal) {
        self.decision = Verdict::Refused;
        // No approval would lift this one.
        self.refusal
            .take_if(|earlier| earlier.code == Code::ApprovalRequired);
        self.refusal.get_or_insert(refusal);
    }

    fn judge(&mut self, policies: &[&CallPolicy], call: Option<&Call>) {
        let is_settled = |policy: &CallPolicy| call.is_some() || policy.lists.is_none();
        let explained = policies.iter().map(|policy| ExplainedPolicy {
            tier: policy.tier.to_string(),
            policy: policy.to_string(),
            decision: is_settled(policy).then(|| policy.decide(call)),
        });
        self.call_policies = explained.collect();
        let ruling = rule_on(policies, call.map(std::slice::from_ref).unwrap_or_default());
        if let Some(ruling) = ruling.filter(|_| policies.iter().all(|policy| is_settled(policy))) {
            self.call_decision = Some(ruling.decision);
            if ruling.decision == CallDecision::Deny {
                self.refuse(ruling.refusal());
            }
        }
    }

    fn inject(&mut self, main: &Injection<'_>, companions: &[Injection<'_>], dpop: bool) {
        let settings = main
            .what
            .credential()
            .and_then(|sent| sent.settings.as_ref());
        let is_signed = main
            .what
            .credential()
            .is_some_and(|sent| sent.aws().is_some());
        if main.forms.is_empty() && !is_signed {
            return;
        }
        self.decision = Verdict::Injected;
        self.sends = settings.map(ToString::to_string);
        self.keeps_own_value = main.replace == Replace::Placeholder;
        let forms = main.forms.iter().map(|form| form.for_token(dpop));
        let others = companions.iter().flat_map(|injection| injection.forms);
        self.inject = forms.chain(others).map(ToString::to_string).collect();
        if dpop {
            self.inject
                .push("dpop: <a proof for this request>".to_owned());
        }
        let is_replaced = |reserved: &String| {
            self.inject.contains(reserved)
                || main.forms.iter().any(|form| form.to_string() == *reserved)
        };
        self.reserved.retain(|form| !is_replaced(form));
        match main.what {
            Injected::Token(token) => self.provider = token.provider.clone(),
            Injected::Credential(resolution) => {
                self.injection_method = Some(InjectionMethod::Sidecar);
                self.credential = Some((&resolution.winner).into());
                self.overridden = resolution
                    .overridden
                    .iter()
                    .map(ExplainedCredential::from)
                    .collect();
            }
        }
    }

    /// The explanation as rows of a label and its text.
    pub fn rows(&self) -> Vec<(&'static str, String)> {
        let outcome = match (&self.refusal, self.decision) {
            (
                Some(Refusal {
                    code: Code::ApprovalRequired,
                    detail,
                    ..
                }),
                _,
            ) => format!("held for approval: {detail}"),
            // Its status depends on the protocol.
            (
                Some(Refusal {
                    code: code @ Code::CallDenied,
                    detail,
                    ..
                }),
                _,
            ) => format!("refused with {code}: {detail}"),
            (Some(Refusal { code, detail, .. }), _) => {
                format!("refused with {} {code}: {detail}", code.status().as_u16())
            }
            (None, Verdict::Injected) => "sent with a credential".to_owned(),
            (None, Verdict::Tunnelled) => {
                "tunnelled untouched, since no rule or policy concerns this host".to_owned()
            }
            (None, Verdict::Answered) => {
                "answered with a placeholder, if a service account asks for a token".to_owned()
            }
            (None, _) if self.rule.is_some() => {
                "sent with no credential, since its service needs none there".to_owned()
            }
            (None, _) => "sent with no credential, since no rule fits".to_owned(),
        };
        let outcome = match (self.call_decision, &self.refusal) {
            (Some(CallDecision::Ask), None) => format!("held for approval, then {outcome}"),
            _ => outcome,
        };
        let mut rows = vec![("Outcome", outcome), ("Upstream", self.upstream.clone())];
        if let (Some(rule), Some(origin), Some(method)) =
            (&self.rule, &self.rule_origin, self.injection_method)
        {
            rows.push(("Rule", format!("{rule} ({origin}), by {method}")));
        }
        rows.extend(
            self.provider
                .iter()
                .map(|provider| ("Provider", provider.to_string())),
        );
        if let Some(name) = &self.identity_provider {
            rows.push(("Identity provider", name.to_string()));
        }
        rows.extend(
            self.credential
                .iter()
                .map(|explained| ("Credential", explained.describe())),
        );
        rows.extend(
            self.overridden
                .iter()
                .map(|explained| ("Overrides", explained.describe())),
        );
        for ExplainedPolicy {
            tier,
            policy,
            decision,
        } in &self.call_policies
        {
            let answer = decision.map_or("depends on the call".to_owned(), |decision| {
                decision.to_string()
            });
            rows.push(("Call policy", format!("{answer}, by {tier}: {policy}")));
        }
        rows.extend(self.sends.iter().map(|what| ("Sends", what.clone())));
        rows.extend(self.inject.iter().map(|form| ("Injects", form.clone())));
        if self.keeps_own_value {
            rows.push(("Keeps", "a value that is not the placeholder".to_owned()));
        }
        rows.extend(
            self.reserved
                .iter()
                .map(|form| ("Removes", form.replace("<secret>", "<the agent's own>"))),
        );
        rows
    }
}

impl ExplainedCredential {
    fn describe(&self) -> String {
        let Self {
            name,
            service,
            scope,
            scope_id,
            ..
        } = self;
        let source = if self.declared_in_file {
            "declared in the file"
        } else {
            "stored"
        };
        format!(
            "{name} for {service}, {} ({scope} {scope_id}, {source})",
            self.reason.describe()
        )
    }
}
