//! WebSocket, the one upgrade that is passed on. Any other would escape per-request policy.

pub mod messages;

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::OptionFuture;
use http::header::{CONNECTION, UPGRADE};
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode, Version};
use hyper::body::Incoming;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::io::{self, AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::sync::Notify;
use tokio::time::timeout;

pub use self::messages::MessageInjector;
use super::audit::AuditRecord;
use super::connection::Connection;
use super::ending::Ending;
use super::headers;
use super::revocation::Revoked;
use super::scrub::{Scrubber, relay_frames};
use crate::refusal::{Code, Refusal, Result};

/// How long an upstream may stay open after the agent has closed.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(30);

/// A WebSocket that the upstream accepted.
pub struct Switch {
    agent: OnUpgrade,
    upstream: OnUpgrade,
    injector: Option<Box<MessageInjector>>,
}

pub fn mark_upgrade(headers: &mut HeaderMap) {
    headers.insert(CONNECTION, HeaderValue::from_static("Upgrade"));
    headers.insert(UPGRADE, HeaderValue::from_static("websocket"));
}

/// The agent's half of a WebSocket, if the request asks for one.
pub fn take_upgrade<B>(request: &mut Request<B>) -> Option<OnUpgrade> {
    let asks = is_upgrade(request.headers())
        && request.method() == Method::GET
        && request.version() == Version::HTTP_11;
    asks.then(|| hyper::upgrade::on(request))
}

/// The WebSocket, if the upstream switched to one. `agent` is from [`take_upgrade`].
pub fn accept_switch(
    agent: Option<OnUpgrade>,
    response: &mut Response<Incoming>,
    injector: impl FnOnce() -> Option<MessageInjector>,
) -> Result<Option<Switch>> {
    if response.status() != StatusCode::SWITCHING_PROTOCOLS {
        return Ok(None);
    }
    match agent {
        Some(agent) if is_upgrade(response.headers()) => Ok(Some(Switch {
            agent,
            upstream: hyper::upgrade::on(response),
            injector: injector().map(Box::new),
        })),
        _ => Err(Code::UpstreamUnreachable
            .because("The upstream switched to a protocol that was not asked for.")),
    }
}

/// Copies both ways, until both sides have closed, either fails, or the stream is revoked.
pub async fn relay(
    switch: Switch,
    mut scrubber: Option<Scrubber>,
    revoked: Revoked,

    connection: Arc<Connection>,
    mut record: AuditRecord,
) {
    let Ok((agent, upstream)) = tokio::try_join!(switch.agent, switch.upstream) else {
        return;
    };
    let (from_agent, to_agent) = io::split(TokioIo::new(agent));
    let (from_upstream, to_upstream) = io::split(TokioIo::new(upstream));
    let to_agent = connection.watch_writes(to_agent);
    let to_upstream = connection.watch_writes(to_upstream);
    let inbound_ended = Notify::new();
    let inbound = async {
        match &mut scrubber {
            Some(scrubber) => relay_frames(from_upstream, to_agent, scrubber).await,
            None => copy(from_upstream, to_agent).await,
        }
        .map_err(|error| ending_for(&error, Ending::ReplyCutOff, Ending::AgentHungUp))?;
        inbound_ended.notify_one();
        Ok(())
    };
    let outbound = async {
        match &switch.injector {
            Some(injector) => {
                let inject = |text| injector.inject(&connection.proxy, text);
                Box::pin(messages::relay(from_agent, to_upstream, inject)).await
            }
            None => copy(from_agent, to_upstream).await,
        }
        .map_err(|error| ending_for(&error, Ending::AgentHungUp, Ending::ReplyCutOff))?;
        timeout(CLOSE_TIMEOUT, inbound_ended.notified())
            .await
            .or(Err(Some(Ending::AgentHungUp)))
    };
    record.end(tokio::select! {
        ended = async { tokio::try_join!(outbound, inbound) } => ended.err().flatten(),
        Some(refusal) = OptionFuture::from(revoked) => Some(Ending::Refused(refusal.code)),
    });
    record.line.scrubbed = scrubber.map_or(0, |scrubber| scrubber.hits);
}

fn ending_for(error: &io::Error, if_unreadable: Ending, if_unwritable: Ending) -> Option<Ending> {
    if let Some(refusal) = error
        .get_ref()
        .and_then(|cause| cause.downcast_ref::<Refusal>())
    {
        return Some(Ending::Refused(refusal.clone().for_agent().code));
    }
    match error.kind() {
        io::ErrorKind::Other => Some(Ending::ReplyUnreadable),
        // Many peers close without TLS's close_notify, and WebSocket has its own closing frame.
        io::ErrorKind::UnexpectedEof | io::ErrorKind::NotConnected => None,
        io::ErrorKind::BrokenPipe => Some(if_unwritable),
        _ => Some(if_unreadable),
    }
}

pub fn is_upgrade(headers: &HeaderMap) -> bool {
    headers::has_word(headers, &UPGRADE, "websocket")
        && headers::has_word(headers, &CONNECTION, "upgrade")
}

async fn copy(mut from: impl AsyncRead + Unpin, mut to: impl AsyncWrite + Unpin) -> io::Result<()> {
    io::copy(&mut from, &mut to).await?;
    to.shutdown().await
}
