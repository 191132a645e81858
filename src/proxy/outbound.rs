//! An authenticated request, from its first attempt to the head of its reply.

use futures_util::future::OptionFuture;
use http::Response;
use http_body::Body as _;
use hyper::body::Incoming;
use hyper::upgrade::OnUpgrade;

use super::allowed::Allowed;
use super::auth::Authentication;
use super::replay::Replay;
use super::request::AgentRequest;
use super::revocation::{Revoked, Watch};
use super::scrub::Ranged;
use super::upstream::{self, Answered};
use super::{Proxy, headers, websocket};
use crate::net::ConnectionGuard;
use crate::refusal::{Code, Result};

/// A request that is ready to be sent.
pub struct Outbound {
    replay: Replay,
    websocket: Option<OnUpgrade>,
    ranged: Ranged,
    revoked: Revoked,
}

/// The upstream's reply, with its body still unread.
pub struct Received {
    pub response: Response<Incoming>,
    pub connection: ConnectionGuard,
    pub switch: Option<websocket::Switch>,
    pub ranged: Ranged,
    pub revoked: Revoked,
}

/// Asks for a reply that can be scrubbed, and has an upload end if it is revoked.
pub fn prepare(
    proxy: &Proxy,
    allowed: &Allowed<'_>,
    auth: &Authentication<'_>,
    request: AgentRequest,
) -> Box<Outbound> {
    let AgentRequest {
        mut head,
        mut body,
        websocket,
        ..
    } = request;
    let ranged = auth
        .scrubber
        .as_ref()
        .map_or(Ranged::No, |scrubber| scrubber.prepare(&mut head));

    // An agent can hold an upload open indefinitely, so watch for revocation while it is sent.
    let mut revoked = None;
    if !body.is_end_stream() {
        let watch = Watch::new(proxy, allowed, auth);
        body.abort_on(watch.clone().until_revoked());
        revoked = Some(watch.until_revoked());
    }
    Box::new(Outbound {
        replay: Replay::new(head, body),
        websocket,
        ranged,
        revoked,
    })
}

/// Sends the request, and waits for the head of a reply that can be passed on.
pub async fn send(
    allowed: &Allowed<'_>,
    auth: &mut Authentication<'_>,
    mut outbound: Box<Outbound>,
    has_left: &mut bool,
) -> Result<Received> {
    let (mut response, connection) = tokio::select! {
        biased;
        Some(refusal) = OptionFuture::from(outbound.revoked.as_mut()) => return Err(refusal),
        answered = exchange(allowed, auth, &outbound.ranged, &mut outbound.replay, has_left) => answered?,
    };

    if headers::has_unsupported_coding(response.headers()) {
        return Err(Code::UpstreamUnreachable
            .because("The upstream used a transfer coding other than chunked."));
    }
    let switch = websocket::accept_switch(outbound.websocket, &mut response, || {
        auth.message_injector()
    })?;
    auth.restore_subprotocol(response.headers_mut());
    Ok(Received {
        response,
        connection,
        switch,
        ranged: outbound.ranged,
        revoked: outbound.revoked,
    })
}

/// Sends the request, and again if the reply calls for that.
async fn exchange(
    allowed: &Allowed<'_>,
    auth: &mut Authentication<'_>,
    ranged: &Ranged,
    replay: &mut Replay,
    has_left: &mut bool,
) -> Result<Answered> {
    let Allowed {
        generation, target, ..
    } = allowed;
    let request = replay
        .attempt()
        .expect("nothing is forgotten before the first attempt");
    let mut answered = upstream::send(generation, target, request, replay, auth, has_left).await?;

    let mut has_restarted = false;
    loop {
        if !auth.answer(&answered.0, replay).await? {
            if has_restarted || !ranged.restart_if_compressed(replay.head_mut(), &answered.0) {
                return Ok(answered);
            }
            has_restarted = true;
            auth.prove(replay.head_mut())?;
        }
        let Some(again) = replay.attempt() else {
            return Ok(answered);
        };
        drop(answered);
        answered = Box::pin(upstream::send(
            generation, target, again, replay, auth, has_left,
        ))
        .await?;
    }
}
