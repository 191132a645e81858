//! What a request gets: destinations, rules, the cascade and the per-agent snapshot.
//!
//! Pure: no I/O and no async, so the proxy, the API and `explain` all ask the same code.

mod authorization;
mod calls;
mod cascade;
mod credential;
mod decision;
mod destination;
mod egress;
mod explanation;
mod feed;
mod host;
mod inject;
mod injection;
mod kinds;
mod limits;
mod no_proxy;
mod overrides;
mod path;
mod reference;
mod routing;
mod rule;
mod rule_index;
mod service;
mod snapshot;
mod tool;

#[cfg(test)]
pub mod tests;

pub use self::authorization::StreamAuthorization;
pub use self::calls::{
    Accepted, Call, CallDecision, CallLists, CallPolicy, CallTier, Entry, Protocol, RateLimit,
    ToolCalls, rule_on,
};
pub use self::cascade::{Acting, Candidate, Cascade, Lineage, Placement, Resolution, Tier};
pub use self::credential::{Credential, Scope, Sharing, StoredToken, Value};
pub use self::decision::{Action, ConnectAction, Decision};
pub use self::destination::{Destination, DestinationMap, DestinationSet, Overlaps};
pub use self::egress::{
    Egress, InheritedProxies, ParentProxy, Reach, Routes, SandboxEgress, Unmatched,
};
pub use self::explanation::{Explanation, Verdict};
pub use self::feed::{ApprovedHost, Feed};
pub use self::host::{Endpoint, Host, Origin, Scheme};
pub use self::inject::{BasicSpec, FormSpec, InjectAs, Location, PathTemplate, Replace, is_token};
pub use self::injection::{Injected, Injection};
pub use self::kinds::{
    Aws, AwsCall, GithubApp, Google, KeyKind, KindSettings, check_region, check_role_arn,
};
pub use self::limits::Limits;
pub use self::no_proxy::NoProxy;
pub use self::overrides::{RequestLine, overrides_method, overrides_path, parameters, same_name};
pub use self::path::{LoosePath, PathPattern, PlainPath, normalised};
pub use self::reference::Reference;
use self::routing::Gate;
pub use self::routing::{Author, KeyRules, Routing, RuleTier, StoredRouting, is_denied_by_scope};
pub use self::rule::{DEFAULT_TTL, InjectionMethod, MadeBy, Rule, Source, TokenRule, Vouching};
pub use self::service::Service;
pub use self::snapshot::{FilePolicy, Snapshot};
pub use self::tool::{Block, Enforcement, Install, InstalledClient};
