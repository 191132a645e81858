//! The path of one request: admit, decide, inspect, authenticate, send, scrub.

use std::sync::Arc;

use http::header::HOST;
use http::{Method, Request, Response, Uri};
use http_body::Body as _;

use super::allowed::Allowed;
use super::audit::AuditRecord;
use super::auth::Authentication;
use super::downstream::RequestGuard;
use super::inject::Extent;
use super::outbound::{Received, prepare, send};
use super::overrides::{self, BodyScanner};
use super::reply::{self, Exchange, Relayed, Reply};
use super::request::{self, Address, AgentRequest, Buffered, RequestBody};
use super::revocation::Watch;
use super::scrub::{Scrubbed, Scrubber};
use super::{Proxy, google, headers, inspect, shed, target, websocket};
use crate::credentials;
use crate::net::{Generation, Target};
use crate::policy::{InjectionMethod, RequestLine, Snapshot};
use crate::refusal::{Code, Refusal, Result};

/// Answers a request. `address` is where its listener found it to go, or why it goes nowhere.
///
/// Every async function keeps its own copy of its arguments, so the large ones travel in boxes.
pub fn respond(
    request: Request<RequestBody>,
    address: Result<Address>,
    mut record: AuditRecord,
    guard: RequestGuard,
) -> impl Future<Output = Response<Reply>> {
    let request = match address {
        Ok(address) => Ok(Box::new(AgentRequest::new(request, address))),
        // Kept until hyper has read on. A small body is then here, and the connection stays open.
        Err(refusal) => Err((refusal, Box::new(request))),
    };
    async move {
        let exchange = match request {
            Ok(request) => forward(guard.proxy(), request, &mut record).await,
            Err((refusal, _request)) => Err(refusal.into()),
        };
        reply_with(exchange, record, guard)
    }
}

fn reply_with(
    exchange: Result<Exchange, NotSent>,
    record: AuditRecord,
    guard: RequestGuard,
) -> Response<Reply> {
    match exchange {
        Ok(exchange) => exchange.relay(record, guard),
        // Dropping the record logs the hang-up.
        Err(not_sent) if not_sent.is_hang_up() => reply::problem(&request::broke_off()),
        Err(NotSent::Refused(refusal)) => reply::refuse(refusal, record),
        Err(NotSent::Call(refused)) => reply::refuse_call(*refused, record),
        Err(NotSent::Answered(body)) => reply::answer(&body, record),
    }
}

async fn forward(
    proxy: &Proxy,
    mut request: Box<AgentRequest>,
    record: &mut AuditRecord,
) -> Result<Exchange, NotSent> {
    let (mut generation, scanner) = admit(proxy, &mut request).await?;
    if generation.snapshot.answers_for_google(request.line()) {
        let later = read_body(proxy, &mut request, google::EXTENT).await?;
        generation = later.unwrap_or(generation);
        if let Some(reply) = google::token_reply(&request)? {
            return Err(NotSent::Answered(reply));
        }
    }
    if generation.snapshot.asks_for_hosts() {
        generation = Box::pin(approve_host(proxy, generation, request.line(), record)).await?;
    }
    let mut allowed = Allowed::decide(&generation, &request, record)?;
    let mut after_body = None;
    if !request.body.is_end_stream()
        && let Some(extent) = allowed.body_needed(&request.head)
        && let Some(later) = read_body(proxy, &mut request, extent).await?
    {
        allowed = Allowed::decide(after_body.insert(later), &request, record)?;
    }
    let mut after_inspection = None;
    let mut listing = None;
    if allowed.has_call_policy() {
        let inspecting = inspect::inspect(proxy, &allowed, &mut request, record);
        let inspected = Box::pin(inspecting).await.map_err(NotSent::Call)?;
        listing = inspected.listing;
        if let Some(later) = inspected.later {
            allowed = Allowed::decide(after_inspection.insert(later), &request, record)?;
        }
    }
    check_overrides(&allowed, scanner, &mut request)?;
    let mut auth = authenticate(proxy, &allowed, &mut request, record).await?;
    let outbound = prepare(proxy, &allowed, &auth, *request);
    let received = send(&allowed, &mut auth, outbound, &mut record.has_left).await?;
    let mut exchange = scrub(received, auth.scrubber.take())?;
    if let Relayed::Scrubbed(body) = &mut exchange.body
        && body.is_compressed()
    {
        Box::pin(body.look_ahead(&mut exchange.head)).await?;
    }
    if let Some(listing) = listing {
        exchange.body = listing.filter(&mut exchange.head, exchange.body)?;
    }

    if exchange.revoked.is_none() && exchange.is_stream() {
        exchange.revoked = Some(Watch::new(proxy, &allowed, &auth).until_revoked());
    }
    Ok(exchange)
}

/// Why a request has no reply from its upstream.
enum NotSent {
    Refused(Refusal),
    /// By call policy.
    Call(Box<inspect::Refused>),
    /// credlane has this reply of its own.
    Answered(serde_json::Value),
}

impl NotSent {
    fn is_hang_up(&self) -> bool {
        let refusal = match self {
            Self::Refused(refusal) => refusal,
            Self::Call(refused) => &refused.refusal,
            Self::Answered(_) => return false,
        };
        *refusal == request::broke_off()
    }
}

impl From<Refusal> for NotSent {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

/// Refuses what cannot be forwarded, and waits for the current policy.
///
/// Where a rule limits methods, this reads the start of a body that could override the method.
async fn admit(
    proxy: &Proxy,
    request: &mut AgentRequest,
) -> Result<(Arc<Generation>, Option<BodyScanner>)> {
    if request.head.method == Method::CONNECT {
        return Err(Code::BadRequest
            .because("CONNECT is not accepted inside a tunnel. Send it to the proxy."));
    }
    if headers::has_unsupported_coding(&request.head.headers) {
        return Err(Code::BadRequest.because(
            "The only transfer coding accepted is chunked. Use Content-Encoding to compress.",
        ));
    }
    shed::admit(proxy).await?;
    let mut generation = proxy.policy.current().await?;
    if !generation.snapshot.limits_methods(&request.origin) {
        return Ok((generation, None));
    }
    let scanner = BodyScanner::for_request(&request.head);
    // Buffer only a form or a body of known length. Any other may be a stream that waits for the
    // reply.
    if scanner
        .as_ref()
        .is_some_and(|scanner| scanner.is_form || request.body.has_known_length())
    {
        let later = read_body(proxy, request, Extent::Start(overrides::BUFFERED_BYTES)).await?;
        generation = later.unwrap_or(generation);
    }
    Ok((generation, scanner))
}

/// If that took a wait, this returns the policy as it is afterwards.
async fn read_body(
    proxy: &Proxy,
    request: &mut AgentRequest,
    extent: Extent,
) -> Result<Option<Arc<Generation>>> {
    match Box::pin(request.body.buffer(extent)).await? {
        Buffered::AtOnce => Ok(None),
        Buffered::AfterWait => proxy.policy.current().await.map(Some),
    }
}

async fn approve_host(
    proxy: &Proxy,
    generation: Arc<Generation>,
    line: RequestLine<'_>,
    record: &mut AuditRecord,
) -> Result<Arc<Generation>> {
    let lacks_approval = |snapshot: &Snapshot| {
        let decision = snapshot.decide(line.method, line.origin.clone(), line.path);
        let is_asked = decision
            .action
            .is_err_and(|refusal| refusal.code == Code::ApprovalRequired);
        is_asked.then_some(decision.origin.endpoint)
    };
    inspect::approve_host(proxy, generation, lacks_approval, record).await
}

/// Refuses a request whose method or path is overridden with one that policy would decide
/// differently.
fn check_overrides(
    allowed: &Allowed<'_>,
    scanner: Option<BodyScanner>,
    request: &mut AgentRequest,
) -> Result<()> {
    let snapshot = &allowed.generation.snapshot;
    overrides::check_head(snapshot, allowed.line(), &request.head)?;
    let is_governed = allowed.rule.is_some() || allowed.has_call_policy();
    let Some(mut scanner) = scanner.filter(|_| is_governed) else {
        return Ok(());
    };

    // The body is checked as it streams, so the check owns what it needs.
    let generation = allowed.generation.clone();
    let method = allowed.method.clone();
    let origin = allowed.target.origin.clone();
    let uri = allowed.uri.clone();
    request.body.check_with(Box::new(move |chunk, is_last| {
        let line = RequestLine {
            method: &method,
            origin: &origin,
            path: uri.path(),
        };
        scanner.scan(chunk, is_last, |other| {
            generation.snapshot.check_method(line, other)
        })
    }))
}

/// Removes what must not reach the upstream, and injects each secret.
async fn authenticate<'a>(
    proxy: &'a Proxy,
    allowed: &'a Allowed<'a>,
    request: &mut AgentRequest,
    record: &mut AuditRecord,
) -> Result<Authentication<'a>> {
    let mut user_token = None;
    if allowed
        .rule
        .is_some_and(|rule| rule.injection_method() == InjectionMethod::TokenExchange)
    {
        user_token = credentials::take_user_token(
            &mut request.head.headers,
            &allowed.generation.snapshot.identity,
        );
    }
    record.user_token = user_token.clone();
    readdress(request, &allowed.target);

    let mut auth = Authentication::new(proxy, allowed, user_token);
    auth.inject(request).await?;
    if let Some(sent) = &auth.sent {
        record.line.user = sent.issued.user.clone();
        record.line.user_issuer = sent.issued.user_issuer.clone();
    } else if !auth.has_other_secret {
        record.sent_no_credential();
    }
    Ok(auth)
}

/// Masks the secrets in the reply's head now, and in its body as that streams.
fn scrub(received: Received, scrubber: Option<Scrubber>) -> Result<Exchange> {
    let Received {
        response,
        connection,
        switch,
        ranged,
        revoked,
    } = received;
    let (mut head, body) = response.into_parts();
    let body = match scrubber {
        None => Relayed::Untouched(body),
        Some(mut scrubber) => {
            scrubber.mask_head(&mut head);
            Relayed::Scrubbed(Scrubbed::new(scrubber, &ranged, &mut head, body)?.into())
        }
    };
    Ok(Exchange {
        head,
        body,
        connection,
        switch,
        revoked,
    })
}

/// Turns a request to the proxy into one to `target`. The path's bytes stay as they are.
fn readdress(request: &mut AgentRequest, target: &Target) {
    let head = &mut request.head;
    headers::strip_request(&mut head.headers);
    let host = if target.origin == request.origin {
        request.host.clone()
    } else {
        target::host_header(&target.origin)
    };
    head.headers.insert(HOST, host);
    if head.uri.authority().is_some() {
        head.uri = head
            .uri
            .path_and_query()
            .cloned()
            .map(Uri::from)
            .unwrap_or_default();
    }
    if request.websocket.is_some() {
        websocket::mark_upgrade(&mut head.headers);
    }
}
