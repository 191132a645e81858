//! WebSocket, the one upgrade that is passed on. Any other would escape per-request policy.

use std::sync::Arc;

use http::header::{CONNECTION, UPGRADE};
use http::{HeaderMap, HeaderValue, Method, Request, Version};
use hyper::body::Incoming;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;

use super::audit::Record;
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
    pub async fn relay(self, upstream: OnUpgrade, seat: Arc<Seat>, mut record: Record) {
        let Ok((agent, upstream)) = tokio::try_join!(self.agent, upstream) else { return };
        let (mut agent, mut upstream) = (TokioIo::new(agent), TokioIo::new(upstream));
        let still_allowed = |snapshot: &Snapshot| {
            snapshot.decide(&Method::GET, self.origin.clone(), &self.path).action.map(drop)
        };
        tokio::select! {
            _ = tokio::io::copy_bidirectional(&mut agent, &mut upstream) => {}
            refusal = seat.proxy.live.until_refused(still_allowed) => record.line.error = Some(refusal.code.into()),
        }
    }
}
