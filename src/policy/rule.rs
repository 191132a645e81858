//! A credential routing rule: which requests it matches, and what it injects into them.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use http::Method;

use super::{
    Author, CallPolicy, Destination, InjectAs, LoosePath, PathPattern, PlainPath, Reference,
    Replace, Scope,
};
use crate::refusal::{Code, Refusal};
use crate::text::{Slug, keywords};

pub const DEFAULT_TTL: Duration = Duration::from_secs(5 * 60);

keywords! {
    pub enum InjectionMethod { Sidecar, ClientCredentials, TokenExchange }
}

#[derive(Debug, Clone)]
pub struct Rule {
    pub destination: Destination,
    /// Empty means every method.
    pub methods: Vec<Method>,
    /// Empty means every path.
    pub paths: Vec<PathPattern>,
    pub source: Source,
    /// Empty means that the credential decides how it is injected.
    pub inject: Vec<InjectAs>,
    /// None leaves it to the credential's service.
    pub replace: Option<Replace>,
    /// Further credentials, for APIs that want two secrets on one request.
    pub companions: Vec<(Reference, InjectAs)>,
    pub ttl: Duration,
    pub scrub: bool,
    pub calls: Option<Arc<CallPolicy>>,
    pub made_by: MadeBy,
    pub author: Author,
    pub vouching: Vouching,
}

/// How much of a rule the operator or an org's admin vouches for.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Vouching {
    None,
    /// The rule's URL, but not sending an inherited credential there.
    Url,
    Whole,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Source {
    Credential(Reference),
    Token(TokenRule),
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct TokenRule {
    /// Whether the token acts for a user (`token_exchange`) or for the agent itself.
    pub for_user: bool,
    pub provider: Option<Slug>,
    pub scopes: Vec<String>,
    pub audience: Option<String>,
    pub resource: Option<String>,
}

impl TokenRule {
    pub fn provider_name(&self) -> &str {
        self.provider.as_deref().unwrap_or("default")
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum MadeBy {
    File {
        line: u64,
    },
    /// `run --service`.
    Service(Slug),
    /// The routing of an org or a workspace.
    Stored(Scope, Slug),
    /// A stored credential that has rules of its own.
    Key(Slug),
    Tool(Slug),
}

impl Rule {
    pub fn new(destination: Destination, source: Source, made_by: MadeBy) -> Self {
        Self {
            destination,
            methods: Vec::new(),
            paths: Vec::new(),
            source,
            inject: Vec::new(),
            replace: None,
            companions: Vec::new(),
            ttl: DEFAULT_TTL,
            scrub: true,
            calls: None,
            made_by,
            author: Author::Operator,
            vouching: Vouching::Whole,
        }
    }

    /// Whether it comes from the file or a flag, and not from the control plane.
    pub fn is_from_file(&self) -> bool {
        matches!(self.made_by, MadeBy::File { .. } | MadeBy::Service(_))
    }

    pub fn is_for_tool(&self) -> bool {
        matches!(self.made_by, MadeBy::Tool(_))
    }

    /// Whether someone wrote it in YAML, and so chose its place among the others.
    pub(super) fn is_written(&self) -> bool {
        matches!(self.made_by, MadeBy::File { .. } | MadeBy::Stored(..))
    }

    pub fn injection_method(&self) -> InjectionMethod {
        match &self.source {
            Source::Credential(_) => InjectionMethod::Sidecar,
            Source::Token(token) if token.for_user => InjectionMethod::TokenExchange,
            Source::Token(_) => InjectionMethod::ClientCredentials,
        }
    }

    pub fn references(&self) -> impl Iterator<Item = &Reference> {
        let main = match &self.source {
            Source::Credential(reference) => Some(reference),
            Source::Token(_) => None,
        };
        main.into_iter()
            .chain(self.companions.iter().map(|(reference, _)| reference))
    }

    pub(super) fn fits(&self, method: &Method, path: &str) -> Result<bool, Refusal> {
        if !self.methods.is_empty() && !self.methods.contains(method) {
            return Ok(false);
        }
        if self.paths.is_empty() {
            return Ok(true);
        }
        let path = PlainPath::new(path)?;
        let fits = |path: &PlainPath<'_>| self.paths.iter().any(|pattern| pattern.matches(path));
        if !fits(&path) {
            return Ok(false);
        }
        if path
            .before_delimiter()
            .is_some_and(|shorter| !fits(&shorter))
        {
            return Err(Code::AmbiguousPath.because(
                "Some servers end this path at its encoded `?` or `#`, and the rule does not \
                 cover that.",
            ));
        }
        Ok(true)
    }

    /// Whether a lenient server could read a request that matches `later` as one that matches this
    /// rule.
    pub(super) fn could_match_loosely(
        &self,
        method: &Method,
        path: Option<&LoosePath>,
        later: &Self,
    ) -> bool {
        let is_listed = |listed: &Method| listed.as_str().eq_ignore_ascii_case(method.as_str());
        // If two rules' paths differ only in spelling, the server must be one that tells them
        // apart.
        let is_told_apart = |pattern: &PathPattern| {
            later
                .paths
                .iter()
                .any(|other| other.loose_text() == pattern.loose_text())
        };
        let claims = |pattern| path.is_some_and(|path| PathPattern::matches_loosely(pattern, path));
        self.source != later.source
            && (self.methods.is_empty() || self.methods.iter().any(is_listed))
            && (self.paths.is_empty()
                || self
                    .paths
                    .iter()
                    .any(|pattern| claims(pattern) && !is_told_apart(pattern)))
    }
}

impl fmt::Display for MadeBy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File { line } => write!(f, "file:{line}"),
            Self::Service(service) => write!(f, "service:{service}"),
            Self::Stored(scope, id) => write!(f, "{scope}:{id}"),
            Self::Key(name) => write!(f, "credential:{name}"),
            Self::Tool(tool) => write!(f, "tool:{tool}"),
        }
    }
}
