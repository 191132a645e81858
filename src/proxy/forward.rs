//! One request, from the decision to the head of the upstream's reply.

use std::sync::Arc;

use futures_util::future::{BoxFuture, FutureExt, OptionFuture};
use http::header::HOST;
use http::request::Parts;
use http::{Method, Request, Response, StatusCode, Uri, Version};
use http_body::Body as _;
use hyper::body::Incoming;
use hyper::upgrade::OnUpgrade;

use super::audit::AuditRecord;
use super::connection::{Downstream, Entry};
use super::overrides::{self, BodyScanner};
use super::replay::Replay;
use super::reply::{Exchange, Relayed};
use super::request::{Check, RequestBody};
use super::scrub::{Ranged, Scrubbed, Scrubber};
use super::{Proxy, headers, inject, target, websocket};
use crate::credentials::{self, CredentialRequest, Obtained};
use crate::net::{Body, ConnectionGuard, Generation, SendError, Target};
use crate::policy::{Action, Injection, InjectionMethod, Origin, RequestLine, Rule, Scheme, Snapshot};
use crate::refusal::{Code, Refusal};

type Answered = (Response<Incoming>, ConnectionGuard);

pub async fn exchange(
    downstream: &Downstream,
    mut request: Request<Incoming>,
    record: &mut AuditRecord,
) -> Result<Exchange, Refusal> {
    let proxy = downstream.proxy();
    let asked = admit(downstream, &request, record)?;
    let opening = websocket::take_upgrade(&mut request);
    let (mut head, body) = request.into_parts();
    let mut body = RequestBody::from(body);

    let mut generation = proxy.policy.current().await?;
    let scanner =
        generation.snapshot.limits_methods(&asked).then(|| BodyScanner::for_request(&head)).flatten();
    // Any other body of unknown length may be waiting for its reply.
    if scanner.as_ref().is_some_and(|scanner| scanner.is_form || body.has_known_length()) {
        Box::pin(body.buffer()).await?;
        // The agent chose how long that took.
        generation = proxy.policy.current().await?;
    }
    let snapshot = &generation.snapshot;
    let (method, uri) = (head.method.clone(), head.uri.clone());
    let decision = snapshot.decide(&method, asked, uri.path());
    record.decided(&decision);
    let action = decision.action?;
    let decided = RequestLine { method: &method, origin: &decision.origin, path: uri.path() };
    overrides::check_head(snapshot, decided, &head)?;
    if let Some(scanner) = scanner.filter(|_| decision.rule.is_some()) {
        body.check_with(method_check(scanner, &generation, decided))?;
    }

    let acts_for_user =
        decision.rule.is_some_and(|rule| rule.injection_method() == InjectionMethod::TokenExchange);
    let user_token =
        acts_for_user.then(|| credentials::take_user_token(&mut head.headers, &snapshot.identity)).flatten();
    record.user_token = user_token.clone();
    readdress(downstream, &mut head, &decision.origin);
    if opening.is_some() {
        websocket::mark_upgrade(&mut head.headers);
    }
    for form in &decision.reserved {
        inject::clear(&mut head, form)?;
    }
    let http2 = match decision.origin.scheme {
        Scheme::Https => opening.is_none(),
        Scheme::Http => head.version == Version::HTTP_2,
    };
    let target =
        Target { reach: snapshot.reach(&decision.origin.endpoint), origin: decision.origin.clone(), http2 };

    let mut scrubber = scrubber_for(proxy, snapshot, decision.rule, &target.origin);
    let mut authenticated = None;
    if let (Action::Inject { main, companions }, Some(rule)) = (&action, decision.rule) {
        proxy.policy.check_staleness(rule.ttl)?;
        let need = CredentialRequest {
            generation: &generation,
            rule,
            origin: &target.origin,
            path: uri.path(),
            user_token: user_token.as_ref(),
        };
        let obtained = authenticate(proxy, main, companions, &need, &mut head, &mut scrubber).await?;
        record.line.user = obtained.issued.user.clone();
        record.line.user_issuer = obtained.issued.user_issuer.clone();
        authenticated = Some((main, obtained, need));
    }
    let ranged = scrubber.as_ref().map_or(Ranged::No, |scrubber| scrubber.prepare(&mut head));

    let revoked = || -> BoxFuture<'static, Refusal> {
        let permissions =
            authenticated.as_ref().and_then(|(_, obtained, _)| obtained.issued.permissions.clone());
        let authorization = snapshot.authorization(decided, decision.rule, &action, permissions);
        let policy = proxy.policy.clone();
        Box::pin(async move { policy.until_refused(|snapshot| snapshot.reauthorize(&authorization)).await })
    };
    // An agent can hold an upload open, and finish it when it pleases.
    let mut during_upload = (!body.is_end_stream()).then(|| revoked().shared());
    if let Some(revoked) = &during_upload {
        body.end_with(revoked.clone().boxed());
    }
    let request = Request::from_parts(head, body);
    let sending = async {
        match &authenticated {
            Some((main, obtained, need)) => {
                send_authenticated(proxy, main, obtained, need, &target, request, &mut scrubber).await
            }
            None => Box::pin(send_as_it_is(&generation, &target, request)).await,
        }
    };
    let (response, connection) = tokio::select! {
        biased;
        Some(refusal) = OptionFuture::from(during_upload.as_mut()) => return Err(refusal),
        answered = sending => answered?,
    };

    let mut exchange = receive(response, connection, opening, scrubber, &ranged)?;
    exchange.revoked = during_upload.map(FutureExt::boxed).or_else(|| exchange.is_stream().then(revoked));
    Ok(exchange)
}

fn method_check(mut scanner: BodyScanner, generation: &Arc<Generation>, request: RequestLine<'_>) -> Check {
    let generation = generation.clone();
    let (method, origin, path) = (request.method.clone(), request.origin.clone(), request.path.to_owned());
    Box::new(move |chunk, is_last| {
        let request = RequestLine { method: &method, origin: &origin, path: &path };
        scanner.scan(chunk, is_last, |other| generation.snapshot.check_method(request, other))
    })
}

async fn send_as_it_is(
    generation: &Generation,
    target: &Target,
    request: Request<RequestBody>,
) -> Result<Answered, Refusal> {
    let (head, body) = request.into_parts();
    let (body, replay) = Replay::split(&head, body, false);
    send(generation, target, Request::from_parts(head, body), &replay).await
}

/// None where the reply is to be left alone.
fn scrubber_for(
    proxy: &Proxy,
    snapshot: &Snapshot,
    rule: Option<&Rule>,
    origin: &Origin,
) -> Option<Scrubber> {
    let scrubs = snapshot.scrubs(rule, &origin.endpoint);
    let mut scrubber = scrubs.then(|| Scrubber::for_host(&proxy.policy.known, &origin.endpoint.host));
    // A parent proxy sees a clear-text request whole, and its error pages may quote it.
    let parent = snapshot.egress.routes.proxy.as_ref().filter(|_| origin.scheme == Scheme::Http);
    if let Some(authorization) = parent.and_then(|parent| parent.authorization.as_ref()) {
        scrubber.get_or_insert_default().add(authorization);
    }
    scrubber
}

/// Puts each secret in its place, and returns the main one.
async fn authenticate(
    proxy: &Proxy,
    main: &Injection<'_>,
    companions: &[Injection<'_>],
    need: &CredentialRequest<'_>,
    head: &mut Parts,
    scrubber: &mut Option<Scrubber>,
) -> Result<Obtained, Refusal> {
    inject::drop_placeholder(head);
    for companion in companions {
        let obtained = Box::pin(proxy.credentials.obtain(companion.what, need)).await?;
        put(head, companion, &obtained, need.rule, scrubber)?;
    }
    let obtained = proxy.credentials.obtain(main.what, need).await?;
    put(head, main, &obtained, need.rule, scrubber)?;
    Ok(obtained)
}

/// After a 401, sends once more with a fresh token, if there is one to be had.
async fn send_authenticated(
    proxy: &Proxy,
    main: &Injection<'_>,
    obtained: &Obtained,
    need: &CredentialRequest<'_>,
    target: &Target,
    request: Request<RequestBody>,
    scrubber: &mut Option<Scrubber>,
) -> Result<Answered, Refusal> {
    let (head, body) = request.into_parts();
    let (body, replay) = Replay::split(&head, body, obtained.is_renewable());
    let mut answered = send(need.generation, target, Request::from_parts(head, body), &replay).await?;
    if answered.0.status() == StatusCode::UNAUTHORIZED
        && obtained.reject(answered.0.headers())
        && replay.is_possible()
    {
        let fresh = Box::pin(proxy.credentials.obtain(main.what, need)).await?;
        if let Some(again) = (fresh.issued.secret != obtained.issued.secret).then(|| replay.again()).flatten()
        {
            let (mut head, body) = again.into_parts();
            put(&mut head, main, &fresh, need.rule, scrubber)?;
            drop(answered);
            let request = Request::from_parts(head, body);
            answered = Box::pin(send(need.generation, target, request, &Replay::never())).await?;
        }
    }
    if answered.0.status() == StatusCode::FORBIDDEN {
        Box::pin(proxy.credentials.note_forbidden(main.what, obtained, answered.0.headers())).await;
    }
    Ok(answered)
}

fn put(
    head: &mut Parts,
    injection: &Injection<'_>,
    obtained: &Obtained,
    rule: &Rule,
    scrubber: &mut Option<Scrubber>,
) -> Result<(), Refusal> {
    let secret = &obtained.issued.secret;
    if let Some(scrubber) = scrubber.as_mut().filter(|_| rule.scrub) {
        scrubber.add(secret);
    }
    injection.forms.iter().try_for_each(|form| inject::put(head, form, secret))
}

/// Checks that the reply is one that can be passed on.
fn receive(
    mut response: Response<Incoming>,
    connection: ConnectionGuard,
    opening: Option<OnUpgrade>,
    scrubber: Option<Scrubber>,
    ranged: &Ranged,
) -> Result<Exchange, Refusal> {
    if headers::has_foreign_coding(response.headers()) {
        return Err(
            Code::UpstreamUnreachable.because("The upstream used a transfer coding other than chunked.")
        );
    }
    let switch = match (response.status(), opening) {
        (StatusCode::SWITCHING_PROTOCOLS, Some(opening)) if websocket::is_upgrade(response.headers()) => {
            Some((opening, hyper::upgrade::on(&mut response)))
        }
        (StatusCode::SWITCHING_PROTOCOLS, _) => {
            return Err(Code::UpstreamUnreachable
                .because("The upstream switched to a protocol that was not asked for."));
        }
        _ => None,
    };
    let (mut head, body) = response.into_parts();
    let body = match scrubber {
        None => Relayed::Untouched(body),
        Some(mut scrubber) => {
            scrubber.mask_head(&mut head);
            Relayed::Scrubbed(Scrubbed::new(scrubber, ranged, &mut head, body)?)
        }
    };
    Ok(Exchange { head, body, connection, switch, revoked: None })
}

/// The origin that the request names, if it is fit to be decided.
fn admit(
    downstream: &Downstream,
    request: &Request<Incoming>,
    record: &mut AuditRecord,
) -> Result<Origin, Refusal> {
    record.line.path = Some(request.uri().path().to_owned());
    let (origin, admitted) = match &downstream.entry {
        Entry::Intercepted(inside) => (inside.origin().clone(), inside.check(request)),
        _ => (target::of_absolute_form(request)?, downstream.proxy().admit(request.headers())),
    };
    record.set_endpoint(&origin.endpoint);
    admitted?;
    if request.method() == Method::CONNECT {
        return Err(
            Code::BadRequest.because("CONNECT is not accepted inside a tunnel. Send it to the proxy.")
        );
    }
    if headers::has_foreign_coding(request.headers()) {
        return Err(Code::BadRequest
            .because("The only transfer coding accepted is chunked. Use Content-Encoding to compress."));
    }
    Ok(origin)
}

/// Turns a request to the proxy into one to `origin`. The path's bytes stay as they are.
fn readdress(downstream: &Downstream, head: &mut Parts, origin: &Origin) {
    headers::strip_request(&mut head.headers);
    let host = match &downstream.entry {
        Entry::Intercepted(inside) => inside.host_header(origin),
        _ => target::host_header(origin),
    };
    head.headers.insert(HOST, host);
    if head.uri.authority().is_some() {
        head.uri = head.uri.path_and_query().cloned().map(Uri::from).unwrap_or_default();
    }
}

/// Tries once more if a kept connection failed and sending twice is harmless.
async fn send(
    generation: &Generation,
    target: &Target,
    request: Request<Body>,
    replay: &Replay,
) -> Result<Answered, Refusal> {
    let attempts = async {
        let is_idempotent = request.method().is_idempotent();
        let SendError { refusal, on_reused } = match generation.pool.send(target, request, true).await {
            Ok(answered) => return Ok(answered),
            Err(failure) => failure,
        };
        let again = (is_idempotent && on_reused).then(|| replay.again()).flatten().ok_or(refusal)?;
        Box::pin(generation.pool.send(target, again, false)).await.map_err(|failure| failure.refusal)
    };
    let Some(limit) = generation.snapshot.limits.reply_timeout else { return attempts.await };
    Box::pin(tokio::time::timeout(limit, attempts)).await.unwrap_or_else(|_| {
        Err(Code::UpstreamTimeout.because(
            "The upstream did not answer within `limits.replyTimeout`. It may have acted on the request.",
        ))
    })
}
