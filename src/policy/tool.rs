//! Tool policy, and the rules and blocks that installed and blocked tools become.

use serde::{Deserialize, Serialize};
use url::Url;

use super::{
    LoosePath, MadeBy, Origin, PathPattern, PlainPath, Reference, Rule, Scope, Source, TokenRule,
    Vouching,
};
use crate::provider::{Parameters, Provider, ProviderOptions};
use crate::refusal::Refusal;
use crate::text::{Slug, keywords};

keywords! {
    /// Weakest first: of the org's and the workspace's, the stronger holds.
    pub enum Enforcement { Available, Required, Blocked }
}

impl Enforcement {
    /// A workspace can tighten its org's policy, and never loosen it.
    pub fn contradicts(self, orgs: Self) -> bool {
        self < orgs
    }
}

/// An installed tool.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Install {
    pub tool: Slug,
    pub url: Url,
    pub service: Slug,
    /// The agent's own OAuth client. With none, the service's credential is sent.
    pub client: Option<InstalledClient>,
    /// Whether an org's admin vouches for the URL. An older control plane omits this.
    #[serde(default = "assume_vouched")]
    pub vouched: bool,
    /// Whether the tool was installed with the agent's own credential, and not an inherited one.
    #[serde(default)]
    pub for_own_key: bool,
}

fn assume_vouched() -> bool {
    true
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct InstalledClient {
    pub provider: Provider,
    pub scopes: Vec<String>,
    pub resource: String,
    #[serde(default, skip_serializing_if = "Parameters::is_empty")]
    pub token_parameters: Parameters,
}

impl Install {
    /// A rule for the tool's URL and what lies below it, and the provider that the rule names.
    pub fn rule(&self) -> Option<(Rule, Option<Provider>)> {
        let name = self.tool.under("tool");
        let source = match &self.client {
            None => Source::Credential(Reference::Service(self.service.clone())),
            Some(client) => Source::Token(TokenRule {
                provider: Some(name.clone()),
                scopes: client.scopes.clone(),
                resource: Some(client.resource.clone()),
                ..TokenRule::default()
            }),
        };
        let rule = Rule::new(
            Origin::of(&self.url).ok()?.into(),
            source,
            MadeBy::Tool(self.tool.clone()),
        );
        let provider = self.client.as_ref().map(|client| Provider {
            name,
            options: ProviderOptions {
                parameters: client.token_parameters.clone(),
                ..ProviderOptions::default()
            },
            ..client.provider.clone()
        });
        let paths = PathPattern::subtree(self.url.path()).ok()?;
        let vouching = match (self.vouched, self.for_own_key) {
            (false, _) => Vouching::None,
            (true, true) => Vouching::Url,
            (true, false) => Vouching::Whole,
        };
        let rule = Rule {
            paths,
            vouching,
            ..rule
        };
        Some((rule, provider))
    }
}

/// A blocked tool's URL.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Block {
    pub tool: Slug,
    pub scope: Scope,
    pub url: Url,
}

impl Block {
    pub fn covers(&self, url: &Url) -> bool {
        Origin::of(url).is_ok_and(|origin| self.origins().contains(&origin))
            && self.applies_to(url.path()).unwrap_or(true)
    }

    /// The tool's origin under both schemes. A default port becomes each scheme's default.
    pub(super) fn origins(&self) -> Vec<Origin> {
        ["https", "http"]
            .into_iter()
            .filter_map(|scheme| {
                let mut url = self.url.clone();
                url.set_scheme(scheme).ok()?;
                Origin::of(&url).ok()
            })
            .collect()
    }

    pub(super) fn applies_to(&self, path: &str) -> Result<bool, Refusal> {
        Ok(self.url.path() == "/"
            || LoosePath::new(&PlainPath::new(path)?).is_within(self.url.path()))
    }
}
