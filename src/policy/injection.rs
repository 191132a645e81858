//! One secret that a request is to get, and the forms in which it goes.

use std::slice;
use std::sync::LazyLock;

use super::{
    Author, Credential, InjectAs, Origin, Replace, RequestLine, Resolution, Rule, TokenRule,
};
use crate::secret::PLACEHOLDER;

#[derive(Debug)]
pub struct Injection<'a> {
    pub what: Injected<'a>,
    /// Empty where a service's key would do harm, and for an AWS key.
    pub forms: &'a [InjectAs],
    /// Whether the forms are a service's alternatives. The secret then goes only where the client
    /// put a value, or else in the first form.
    pub is_choice: bool,
    pub replace: Replace,
    /// Whether it has no forms because the request could bring the agent a key of its own.
    pub is_withheld: bool,
}

#[derive(Debug, Clone, Copy)]
pub enum Injected<'a> {
    Credential(&'a Resolution),
    Token(&'a TokenRule),
}

impl<'a> Injected<'a> {
    pub fn credential(self) -> Option<&'a Credential> {
        match self {
            Self::Credential(resolution) => Some(&resolution.winner.credential),
            Self::Token(_) => None,
        }
    }
}

impl<'a> Injection<'a> {
    /// The forms are the rule's, else the credential's, else its service's, else Bearer. A
    /// credential that overrides the rule's own takes the rule's forms last.
    pub(super) fn main(
        what: Injected<'a>,
        rule: &'a Rule,
        is_override: bool,
        line: RequestLine<'_>,
    ) -> Self {
        let with = |forms| Self::new(what, forms, rule.replace.unwrap_or_default());
        let credential = what.credential();
        if credential.is_some_and(|credential| credential.aws().is_some()) {
            return with(&[]);
        }
        if let Some(credential) = credential.filter(|_| is_override || rule.inject.is_empty()) {
            if credential.is_withheld_from(line, rule) {
                return Self {
                    is_withheld: true,
                    ..with(&[])
                };
            }
            if !credential.inject.is_empty() {
                return with(&credential.inject);
            }
            if let Some(route) = credential
                .known_service()
                .and_then(|known| known.route(line))
            {
                return Self {
                    is_choice: route.inject.len() > 1,
                    ..Self::new(what, &route.inject, route.replace_for(rule))
                };
            }
        }
        with(if rule.inject.is_empty() {
            InjectAs::bearer()
        } else {
            &rule.inject
        })
    }

    pub(super) fn companion(resolution: &'a Resolution, rule: &Rule, form: &'a InjectAs) -> Self {
        let what = Injected::Credential(resolution);
        Self::new(
            what,
            slice::from_ref(form),
            rule.replace.unwrap_or_default(),
        )
    }

    fn new(what: Injected<'a>, forms: &'a [InjectAs], replace: Replace) -> Self {
        let is_enforced =
            matches!(what, Injected::Credential(found) if found.winner.tier.is_enforced());
        Self {
            what,
            forms,
            is_choice: false,
            is_withheld: false,
            replace: if is_enforced {
                Replace::Always
            } else {
                replace
            },
        }
    }

    pub fn placeholder(&self) -> &'a str {
        self.what
            .credential()
            .map_or(PLACEHOLDER, Credential::placeholder)
    }
}

impl Credential {
    /// Whether its service hands out a new key there. A rule's `paths` can allow that, if its author
    /// could have read this key anyway.
    fn is_withheld_from(&self, line: RequestLine<'_>, rule: &Rule) -> bool {
        let needed = match self.is_declared() {
            true => Author::Operator,
            false => Author::OrgAdmin,
        };
        let may_allow = rule.is_written() && rule.author >= needed;
        let allowed = if may_allow { &rule.paths[..] } else { &[] };
        self.known_service()
            .is_some_and(|service| service.withholds(line, allowed))
    }

    /// Every form that it may take at `origin`, or under the other scheme if it is not bound to
    /// `origin`.
    pub(super) fn reserved_forms(&self, origin: &Origin) -> Vec<&InjectAs> {
        static PRESIGNED: LazyLock<[InjectAs; 2]> = LazyLock::new(|| {
            ["X-Amz-Signature", "Signature"].map(|name| InjectAs::Query {
                name: name.to_owned(),
            })
        });
        if self.aws().is_some() {
            return InjectAs::bearer().iter().chain(&*PRESIGNED).collect();
        }
        if !self.inject.is_empty() {
            return self.inject.iter().collect();
        }
        let other = (!self.destinations.covers(origin)).then(|| origin.with_other_scheme());
        let routes = self
            .known_service()
            .map(|known| known.routes_at(other.as_ref().unwrap_or(origin)));
        let mut forms: Vec<&InjectAs> = Vec::new();
        for form in routes.into_iter().flatten().flat_map(|route| &route.inject) {
            if forms
                .iter()
                .all(|known| known.location() != form.location())
            {
                forms.push(form);
            }
        }
        if forms.is_empty() {
            forms.extend(InjectAs::bearer());
        }
        forms
    }
}
