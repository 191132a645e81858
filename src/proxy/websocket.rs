//! WebSocket, the one upgrade that is passed on. Any other would escape per-request policy.

use std::sync::Arc;

use http::header::{CONNECTION, UPGRADE};
use http::{HeaderMap, HeaderValue, Method, Request, Version};
use hyper::body::Incoming;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::io::{self, AsyncRead, AsyncWrite, AsyncWriteExt};

use super::audit::Record;
use super::scrub::{Scrubber, relay_frames};
use super::{Seat, headers};
use crate::policy::{Origin, Snapshot};

/// The agent's half of a WebSocket that the upstream has yet to accept.
pub struct Opening {
    agent: OnUpgrade,
    origin: Origin,
    path: String,
}

pub fn is_upgrade(headers: &HeaderMap) -> bool {
    headers::has_word(headers, &UPGRADE, "websocket") && headers::has_word(headers, &CONNECTION, "upgrade")
}

pub fn mark_upgrade(headers: &mut HeaderMap) {
    headers.insert(CONNECTION, HeaderValue::from_static("Upgrade"));
    headers.insert(UPGRADE, HeaderValue::from_static("websocket"));
}

impl Opening {
    pub fn take(request: &mut Request<Incoming>, origin: &Origin) -> Option<Self> {
        let asks = is_upgrade(request.headers())
            && request.method() == Method::GET
            && request.version() == Version::HTTP_11;
        asks.then(|| Self {
            origin: origin.clone(),
            path: request.uri().path().to_owned(),
            agent: hyper::upgrade::on(request),
        })
    }

    /// Copies both ways, until either side ends or policy would refuse to open the socket again.
    pub async fn relay(
        self,
        upstream: OnUpgrade,
        mut scrubber: Option<Scrubber>,
        seat: Arc<Seat>,
        mut record: Record,
    ) {
        let Ok((agent, upstream)) = tokio::try_join!(self.agent, upstream) else { return };
        let ((from_agent, to_agent), (from_upstream, to_upstream)) =
            (io::split(TokioIo::new(agent)), io::split(TokioIo::new(upstream)));
        let inward = async {
            match &mut scrubber {
                Some(scrubber) => relay_frames(from_upstream, to_agent, scrubber).await,
                None => copy(from_upstream, to_agent).await,
            }
        };
        let still_allowed = |snapshot: &Snapshot| {
            snapshot.decide(&Method::GET, self.origin.clone(), &self.path).action.map(drop)
        };
        tokio::select! {
            _ = async { tokio::try_join!(copy(from_agent, to_upstream), inward) } => {}
            refusal = seat.proxy.live.until_refused(still_allowed) => record.line.error = Some(refusal.code.into()),
        }
        record.line.scrubbed = scrubber.map_or(0, |scrubber| scrubber.hits);
    }
}

async fn copy(mut from: impl AsyncRead + Unpin, mut to: impl AsyncWrite + Unpin) -> io::Result<()> {
    io::copy(&mut from, &mut to).await?;
    to.shutdown().await
}
