//! Call policy: what a credential may do at one URL, how often, and with whose approval.
//!
//! Each tier decides by itself, and the strictest answer holds. So no tier can loosen another.

mod entry;
mod lists;
mod placing;
#[cfg(test)]
mod tests;

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use url::Url;
use utoipa::ToSchema;

pub use self::entry::{Accepted, Entry};
pub use self::lists::{CallLists, Outlook};
use super::{Block, Scope};
use crate::clock::DAY;
use crate::refusal::{Code, Refusal};
use crate::text::json::Json;
use crate::text::{Invalid, Slug, keywords};

/// A sidecar keeps the time of each request that it counts.
const MAX_COUNTED_REQUESTS: u32 = 100_000;

keywords! {
    /// The weakest comes first.
    pub enum CallDecision { Allow, Ask, Deny }
}

/// An MCP tool or a GraphQL mutation, with its arguments.
#[derive(Debug, Clone, PartialEq)]
pub struct Call {
    pub name: String,
    pub arguments: Json,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Protocol {
    Mcp,
    Graphql,
}

/// One tier's policy.
#[derive(Debug, Clone)]
pub struct CallPolicy {
    pub tier: CallTier,
    pub lists: Option<(Protocol, CallLists)>,
    /// Whether every request is held.
    pub needs_approval: bool,
    pub rate_limit: Option<RateLimit>,
    /// What its requests are counted under. A reload does not change it.
    pub counter: String,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum CallTier {
    Scope(Scope),
    File { line: u64 },
}

/// A scope's call policy for one of a tool's URLs, as the feed has it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ToolCalls {
    pub tool: Slug,
    pub scope: Scope,
    pub url: Url,
    pub calls: Option<CallLists>,
    pub rate_limit: Option<RateLimit>,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(try_from = "WrittenRate", into = "WrittenRate")]
pub struct RateLimit {
    #[schema(minimum = 1, maximum = 100_000)]
    pub requests: u32,
    /// Such as `1m`, or a number of seconds.
    #[schema(value_type = String)]
    pub per: Duration,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct WrittenRate {
    requests: u32,
    per: Value,
}

/// The strictest answer for a request, and where it comes from.
pub struct Ruling<'a> {
    pub decision: CallDecision,
    pub policy: &'a CallPolicy,
    pub call: Option<&'a Call>,
}

/// Rules on a request that makes `calls`, which may be none. In a tie, the earlier policy rules.
pub fn rule_on<'a>(policies: &[&'a CallPolicy], calls: &'a [Call]) -> Option<Ruling<'a>> {
    let rulings = policies.iter().flat_map(|policy| {
        let each = calls.iter().map(Some).chain([None]);
        each.map(|call| Ruling {
            decision: policy.decide(call),
            policy,
            call,
        })
    });
    rulings.min_by_key(|ruling| std::cmp::Reverse(ruling.decision))
}

impl Call {
    /// For a call that an admin asks about.
    pub fn parse_arguments(text: &str) -> Result<Json, Invalid> {
        let arguments = serde_json::from_str(text).ok().filter(Value::is_object);
        arguments
            .map(Json::from)
            .ok_or(r#"write the arguments as a JSON object, such as {"space": "drafts"}"#.into())
    }
}

impl CallPolicy {
    pub fn decide(&self, call: Option<&Call>) -> CallDecision {
        let least = match self.needs_approval {
            true => CallDecision::Ask,
            false => CallDecision::Allow,
        };
        match (&self.lists, call) {
            (Some((_, lists)), Some(call)) => lists.decide(call).max(least),
            _ => least,
        }
    }

    pub fn protocol(&self) -> Option<Protocol> {
        self.lists.as_ref().map(|(protocol, _)| *protocol)
    }

    /// Whether no arguments would let this tool be called.
    pub fn hides(&self, name: &str) -> bool {
        self.outlook(name).best == CallDecision::Deny
    }

    pub fn outlook(&self, name: &str) -> Outlook {
        let least = self.decide(None);
        let listed = self.lists.as_ref().map(|(_, lists)| lists.outlook(name));
        Outlook {
            best: listed.map_or(least, |listed| listed.best.max(least)),
            worst: listed.map_or(least, |listed| listed.worst.max(least)),
        }
    }
}

impl Ruling<'_> {
    /// For a call that is denied. A model reads this.
    pub fn refusal(&self) -> Refusal {
        let name = self.call.map_or("", |call| &call.name);
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"_-./:".contains(&byte);
        let what = match name.bytes().all(is_plain) {
            true => format!("`{name}`"),
            false => "this call".to_owned(),
        };
        let tier = self.policy.tier;
        Code::CallDenied.because(match self.policy.hides(name) {
            true => format!("The policy of {tier} denies {what}. Do not try it again; tell your user."),
            false => format!(
                "The policy of {tier} denies {what} with these arguments. Use others, or tell your user."
            ),
        })
    }
}

impl ToolCalls {
    /// A block on the same URL. It also says which requests the policy holds for.
    pub fn as_block(&self) -> Block {
        Block {
            tool: self.tool.clone(),
            scope: self.scope,
            url: self.url.clone(),
        }
    }

    pub(super) fn into_policy(self) -> CallPolicy {
        CallPolicy {
            tier: CallTier::Scope(self.scope),
            lists: self.calls.map(|lists| (Protocol::Mcp, lists)),
            needs_approval: false,
            rate_limit: self.rate_limit,
            counter: format!("{} {}", self.scope, self.tool),
        }
    }
}

impl RateLimit {
    pub fn new(requests: u32, per: Duration) -> Result<Self, Invalid> {
        if !(1..=MAX_COUNTED_REQUESTS).contains(&requests) {
            return Err("give `requests` from 1 to 100000".into());
        }
        if per.is_zero() || per > DAY.saturating_mul(31) {
            return Err("give `per` above zero and up to 31 days; minutes are `m`".into());
        }
        Ok(Self { requests, per })
    }

    /// `per` is a number of seconds, or has its unit.
    pub fn parse(requests: u32, per: &str) -> Result<Self, Invalid> {
        let seconds = per.parse().map(Duration::from_secs);
        // humantime reads `1M` as a month.
        let with_unit = || {
            humantime::parse_duration(per)
                .ok()
                .filter(|_| !per.ends_with('M'))
        };
        let per = seconds.ok().or_else(with_unit);
        Self::new(
            requests,
            per.ok_or("write `per` as a duration such as 60, 1m or 1h")?,
        )
    }
}

impl TryFrom<WrittenRate> for RateLimit {
    type Error = Invalid;

    fn try_from(WrittenRate { requests, per }: WrittenRate) -> Result<Self, Invalid> {
        Self::parse(requests, per.as_str().unwrap_or(&per.to_string()))
    }
}

impl From<RateLimit> for WrittenRate {
    fn from(RateLimit { requests, per }: RateLimit) -> Self {
        Self {
            requests,
            per: humantime::format_duration(per).to_string().into(),
        }
    }
}

impl fmt::Display for RateLimit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} requests in {}",
            self.requests,
            humantime::format_duration(self.per)
        )
    }
}

impl fmt::Display for CallTier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Scope(scope) => write!(f, "the {scope}"),
            Self::File { line } => write!(f, "the file (line {line})"),
        }
    }
}

/// What it sets, in a line.
impl fmt::Display for CallPolicy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts = [
            self.lists.as_ref().map(|(_, lists)| lists.to_string()),
            self.needs_approval
                .then(|| "every request needs approval".to_owned()),
            self.rate_limit.map(|limit| format!("at most {limit}")),
        ];
        f.write_str(&Vec::from_iter(parts.into_iter().flatten()).join("; "))
    }
}
