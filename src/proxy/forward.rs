//! One request, from the decision to the head of the upstream's reply.

use http::header::HOST;
use http::request::Parts;
use http::{Method, Request, Response, StatusCode, Uri, Version};
use hyper::body::Incoming;

use super::audit::Record;
use super::connection::{Client, Entry};
use super::replay::Replay;
use super::reply::Exchange;
use super::websocket::{self, Opening};
use super::{Generation, headers, inject, target};
use crate::credentials;
use crate::net::{Body, Failure, Lease, Target};
use crate::policy::{Action, Code, Origin, Refusal, Scheme};

pub async fn exchange(
    client: &Client,
    mut request: Request<Incoming>,
    record: &mut Record,
) -> Result<Exchange, Refusal> {
    let asked = admit(client, &request, record)?;
    let generation = client.proxy().live.latest();
    let decision = generation.snapshot.decide(request.method(), asked, request.uri().path());
    record.decided(&decision);
    let action = decision.action?;

    let opening = Opening::take(&mut request, &decision.origin);
    let (mut head, body) = request.into_parts();
    if let Some(rule) = decision.rule.filter(|rule| !rule.methods.is_empty()) {
        headers::refuse_method_override(&head.headers, &rule.methods)?;
    }
    readdress(client, &mut head, &decision.origin);
    if opening.is_some() {
        websocket::mark_upgrade(&mut head.headers);
    }
    for form in decision.reserved {
        inject::clear(&mut head, form)?;
    }
    if let Action::Inject { main, companions } = &action {
        inject::drop_placeholder(&mut head);
        for injection in std::iter::once(main).chain(companions) {
            let secret = credentials::obtain(injection.what)?;
            injection.forms.iter().try_for_each(|form| inject::put(&mut head, form, &secret))?;
        }
    }

    let target = Target {
        reach: generation.snapshot.reach(&decision.origin.endpoint),
        http2: match decision.origin.scheme {
            Scheme::Https => opening.is_none(),
            Scheme::Http => head.version == Version::HTTP_2,
        },
        origin: decision.origin,
    };
    let (body, replay) = Replay::split(body, head.method.is_idempotent());
    let (response, lease) = send(&generation, &target, head, body, &replay).await?;
    let opening = opening.filter(|_| websocket::is_upgrade(response.headers()));
    if response.status() == StatusCode::SWITCHING_PROTOCOLS && opening.is_none() {
        return Err(
            Code::UpstreamUnreachable.because("The upstream switched to a protocol that was not asked for.")
        );
    }
    if headers::has_foreign_coding(response.headers()) {
        return Err(
            Code::UpstreamUnreachable.because("The upstream used a transfer coding other than chunked.")
        );
    }
    Ok(Exchange { response, lease, opening })
}

/// The origin that the request names, if it is fit to be decided.
fn admit(client: &Client, request: &Request<Incoming>, record: &mut Record) -> Result<Origin, Refusal> {
    record.line.path = Some(request.uri().path().to_owned());
    let (origin, admitted) = match &client.entry {
        Entry::Intercepted(inside) => (inside.origin().clone(), inside.check(request)),
        _ => (target::of_absolute_form(request)?, client.proxy().admit(request.headers())),
    };
    record.aim(&origin.endpoint);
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
fn readdress(client: &Client, head: &mut Parts, origin: &Origin) {
    headers::strip_request(&mut head.headers);
    let host = match &client.entry {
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
    head: Parts,
    body: Body,
    replay: &Replay,
) -> Result<(Response<Incoming>, Lease), Refusal> {
    let attempts = async {
        let spare = head.method.is_idempotent().then(|| head.clone());
        let Failure { refusal, on_reused } =
            match generation.pool.send(target, Request::from_parts(head, body), true).await {
                Ok(answered) => return Ok(answered),
                Err(failure) => failure,
            };
        let (head, body) =
            spare.filter(|_| on_reused).and_then(|head| Some((head, replay.again()?))).ok_or(refusal)?;
        let second = Box::pin(generation.pool.send(target, Request::from_parts(head, body), false));
        second.await.map_err(|failure| failure.refusal)
    };
    let Some(patience) = generation.snapshot.limits.reply_timeout else { return attempts.await };
    Box::pin(tokio::time::timeout(patience, attempts)).await.unwrap_or_else(|_| {
        Err(Code::UpstreamTimeout.because(
            "The upstream did not answer within `limits.replyTimeout`. It may have acted on the request.",
        ))
    })
}
