//! Applies call policy to a request: allows it, refuses it, or holds it for an approval.

mod hold;
mod listing;
mod preview;
mod rate;
mod sessions;
mod shown;

use std::sync::Arc;

use http::header::CONNECTION;
use http::{HeaderMap, Method};
use serde_json::Value;

pub use self::hold::approve_host;
use self::hold::{Hold, Places};
pub use self::listing::{Filtered, Listing};
use self::rate::Counters;
use self::sessions::Sessions;
use super::allowed::Allowed;
use super::audit::AuditRecord;
use super::inject::{Extent, Syntax};
use super::request::{AgentRequest, Buffered};
use super::{Proxy, headers, heavy};
use crate::calls::{self, graphql, mcp};
use crate::net::Generation;
use crate::policy::{Call, CallDecision, CallPolicy, Protocol, overrides_path, rule_on};
use crate::protocol::Held;
use crate::refusal::{Code, Refusal, Result};

const CONNECTION_WORDS: [&str; 5] = ["close", "http2-settings", "keep-alive", "te", "upgrade"];

/// What call policy keeps between requests.
#[derive(Default)]
pub struct Inspector {
    counters: Counters,
    places: Places,
    sessions: Sessions,
}

pub struct Inspected {
    /// The policy that allowed the request, if it had to wait.
    pub later: Option<Arc<Generation>>,
    /// Set if the reply may list tools.
    pub listing: Option<Listing>,
}

/// A refusal, and the form in which the request's client shows it.
pub struct Refused {
    pub refusal: Refusal,
    pub form: Form,
}

pub enum Form {
    Problem,
    /// Also with `message` and `errors`, which GraphQL clients print.
    Graphql,
    /// A tool's result, which the model reads.
    Result(Value),
    /// The result went to the session's event stream.
    Accepted,
}

/// The calls in a request.
#[derive(Default)]
enum Reading {
    #[default]
    Unread,
    Mcp(mcp::Messages),
    Graphql(Vec<Call>),
}

pub async fn inspect(
    proxy: &Proxy,
    allowed: &Allowed<'_>,
    request: &mut AgentRequest,
    record: &mut AuditRecord,
) -> Result<Inspected, Box<Refused>> {
    let mut reading = Reading::default();
    let passed = until_allowed(proxy, allowed, request, &mut reading, record).await;
    passed.map_err(|refusal| {
        let form = reading.form_for(&refusal, proxy, request);
        Box::new(Refused { refusal, form })
    })
}

/// Each wait, for the body, for memory or for an approver, is followed by a new decision.
async fn until_allowed(
    proxy: &Proxy,
    first: &Allowed<'_>,
    request: &mut AgentRequest,
    reading: &mut Reading,
    record: &mut AuditRecord,
) -> Result<Inspected> {
    check_head(&request.head.headers)?;
    let mut hold = None;
    let mut shown: Option<(Arc<Generation>, Held)> = None;
    let mut is_counted = false;
    let mut later = None;
    loop {
        let again = later
            .as_ref()
            .map(|later| Allowed::decide(later, request, record))
            .transpose()?;
        let allowed = again.as_ref().unwrap_or(first);
        let generation = allowed.generation;
        let policies = proxy.inspector.policies_for(allowed)?;
        let protocol = protocol_of(&policies)?;
        let needs_approval = policies.iter().any(|policy| policy.needs_approval);
        if (protocol.is_some() || needs_approval) && !request.body.is_buffered_whole() {
            let most = protocol.map_or(Extent::Whole, |_| Extent::Start(calls::MAX_BODY_BYTES + 1));
            let buffered = request.body.buffer(most).await?;
            if !request.body.is_buffered_whole() {
                return Err(calls::too_large("is larger than 4 MiB"));
            }
            if buffered == Buffered::AfterWait {
                later = Some(proxy.policy.current().await?);
                continue;
            }
        }
        reading.read(protocol, needs_approval, request).await?;
        if protocol.is_some() || needs_approval {
            let current = proxy.policy.current().await?;
            if !Arc::ptr_eq(&current, generation) {
                later = Some(current);
                continue;
            }
        }

        let ruling = rule_on(&policies, reading.calls());
        record.ruled(
            reading.calls(),
            ruling.as_ref().map(|ruling| ruling.decision),
        );
        if let Some(ruling) = ruling
            .as_ref()
            .filter(|ruling| ruling.decision == CallDecision::Deny)
        {
            return Err(ruling.refusal());
        }
        if !std::mem::replace(&mut is_counted, true) {
            proxy
                .inspector
                .counters
                .count(&policies, reading.calls().len().max(1))?;
        }
        if let Some(ruling) = ruling.filter(|ruling| ruling.decision == CallDecision::Ask) {
            let hold = match &mut hold {
                Some(hold) => hold,
                none => {
                    let calls = reading.calls().iter();
                    let parsed: usize = calls.map(|call| call.arguments.weight()).sum();
                    let bytes = request.body.buffered().len() + parsed;
                    none.insert(Hold::begin(proxy, bytes, record)?)
                }
            };
            let held = match shown.take_if(|(under, _)| Arc::ptr_eq(under, generation)) {
                Some((_, held)) => held,
                None => {
                    let whole = (&request.head, &request.body.buffered()[..]);
                    preview::of(proxy, allowed, whole, reading, ruling.policy.tier, record).await?
                }
            };
            shown = Some((generation.clone(), held.clone()));
            if !hold.is_approved(held, generation, record).await? {
                later = Some(proxy.policy.current().await?);
                continue;
            }
        }

        let may_list = match reading {
            Reading::Mcp(messages) => messages.lists_tools || request.head.method == Method::GET,
            _ => false,
        };
        let listing = (may_list && protocol.is_some())
            .then(|| Listing::ask(record.connection(), allowed, &mut request.head));
        return Ok(Inspected { later, listing });
    }
}

impl Inspector {
    /// With those of an event stream that named this URL for its messages.
    fn policies_for<'a>(&self, allowed: &Allowed<'a>) -> Result<Vec<&'a CallPolicy>> {
        let snapshot = &allowed.generation.snapshot;
        let line = allowed.line();
        let mut policies = snapshot.call_policies(line, allowed.rule)?;
        for stream in self.sessions.streams_behind(line.origin, line.path)? {
            for policy in snapshot.call_policies_at(&Method::GET, line.origin, &stream)? {
                if policy.lists.is_some()
                    && policies.iter().all(|known| known.counter != policy.counter)
                {
                    policies.push(policy);
                }
            }
        }
        Ok(policies)
    }
}

/// Refuses headers that would make the upstream get another request than policy saw.
fn check_head(headers: &HeaderMap) -> Result<()> {
    if headers.keys().any(|name| overrides_path(name.as_str())) {
        return Err(calls::unreadable("a header overrides its path"));
    }
    // What `Connection` names is removed on the way.
    let is_usual = |word: &[u8]| {
        CONNECTION_WORDS
            .iter()
            .any(|usual| word.eq_ignore_ascii_case(usual.as_bytes()))
    };
    if !headers::words(headers, &CONNECTION).all(is_usual) {
        return Err(calls::unreadable("`Connection` names another header"));
    }
    Ok(())
}

fn protocol_of(policies: &[&CallPolicy]) -> Result<Option<Protocol>> {
    let mut all = policies.iter().filter_map(|policy| policy.protocol());
    let first = all.next();
    if all.any(|other| Some(other) != first) {
        return Err(Code::CallDenied.because(
            "One policy takes this URL for MCP, and another for GraphQL. An operator can narrow a \
             rule's `paths`.",
        ));
    }
    Ok(first)
}

impl Reading {
    async fn read(
        &mut self,
        protocol: Option<Protocol>,
        needs_approval: bool,
        request: &mut AgentRequest,
    ) -> Result<()> {
        if protocol.is_some() && request.websocket.is_some() {
            return Err(Code::CallDenied.because(
                "Call policy holds here, and it cannot read a WebSocket. Use HTTP requests.",
            ));
        }
        let whole = calls::Request {
            method: &request.head.method,
            headers: &request.head.headers,
            query: request.head.uri.query().unwrap_or_default(),
            body: request.body.buffered(),
        };
        let peak = calls::peak_bytes(whole.query.len() + whole.body.len());
        *self = match (protocol, &*self) {
            (Some(Protocol::Mcp), Self::Mcp(_)) | (Some(Protocol::Graphql), Self::Graphql(_)) => {
                return Ok(());
            }
            (Some(Protocol::Mcp), _) => Self::Mcp(heavy::run(peak, || mcp::read(whole)).await??),
            (Some(Protocol::Graphql), _) => {
                // Set first, so that a refusal takes GraphQL's form.
                *self = Self::Graphql(Vec::new());
                Self::Graphql(heavy::run(peak, || graphql::read(whole)).await??)
            }
            // If it is a tool call, its approval should survive a new id all the same.
            (None, _)
                if needs_approval && matches!(Syntax::of(whole.headers), Some(Syntax::Json)) =>
            {
                let messages = heavy::run(peak, || mcp::read(whole))
                    .await?
                    .ok()
                    .filter(mcp::Messages::is_one_bare_call);
                messages.map_or(Self::Unread, Self::Mcp)
            }
            (None, _) => Self::Unread,
        };
        Ok(())
    }

    fn calls(&self) -> &[Call] {
        match self {
            Self::Unread => &[],
            Self::Mcp(messages) => &messages.calls,
            Self::Graphql(calls) => calls,
        }
    }

    fn form_for(&self, refusal: &Refusal, proxy: &Proxy, request: &AgentRequest) -> Form {
        match self {
            Self::Unread => Form::Problem,
            Self::Graphql(_) => Form::Graphql,
            Self::Mcp(messages) => messages.refused(refusal).map_or(Form::Problem, |result| {
                proxy
                    .inspector
                    .sessions
                    .deliver(&request.origin, &request.head.uri, result)
            }),
        }
    }
}
