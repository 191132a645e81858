//! Upstream connections, kept for reuse.
//!
//! hyper-util's pool does not fit. It holds one HTTP/2 connection per origin, so long streams would
//! starve later requests, and it does not say whether a failed request can have been processed.

mod connection;
mod request;
mod transport;

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use bytes::Bytes;
use foldhash::HashMap;
use http::{Request, Response};
use hyper::body::Incoming;
use parking_lot::Mutex;

pub use self::connection::Fate;
use self::connection::{Connection, Exclusive, Multiplexed};
use self::transport::OverTcp;
use super::{Access, Body, Dialler, Socket, describe};
use crate::policy::{Origin, Scheme};
use crate::refusal::{Code, Refusal};

/// Node and Apache close idle connections after five seconds. Staying under that, reuse seldom
/// races a close.
const HTTP1_IDLE: Duration = Duration::from_secs(4);
const HTTP2_IDLE: Duration = Duration::from_secs(90);
/// Over all targets, since under a wildcard rule the agent picks them. Those in use are bounded by
/// `limits.requests`.
const MAX_IDLE: usize = 256;

/// Requests with equal targets may share a connection.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Target {
    pub origin: Origin,
    pub access: Access,
    /// Over TLS, false forces HTTP/1.1, which an upgrade needs. In clear text, true means HTTP/2
    /// with prior knowledge.
    pub http2: bool,
}

pub struct Pool {
    pub dialler: Dialler,
    idle_by_target: Mutex<HashMap<Target, Arc<Mutex<IdleConnections>>>>,
}

/// Each with the time of its last use.
#[derive(Default)]
struct IdleConnections {
    http1: Vec<(Exclusive, Instant)>,
    http2: Vec<(Arc<Multiplexed>, Instant)>,
}

/// Hold this until the reply's body has been read. Dropping it returns the connection to the pool.
pub struct ConnectionGuard {
    connection: Option<Connection>,
    idle: Arc<Mutex<IdleConnections>>,
}

pub struct SendError {
    pub refusal: Refusal,
    pub fate: Fate,
}

impl Pool {
    pub fn new(dialler: Dialler) -> Arc<Self> {
        let pool = Arc::new(Self {
            dialler,
            idle_by_target: Mutex::default(),
        });
        tokio::spawn(sweep_regularly(Arc::downgrade(&pool)));
        pool
    }

    /// Sends `request`, whose URI is a path and whose `Host` is set. `reuse: false` dials anew.
    ///
    /// `has_left` is set once a connection is given the request. It is how a caller that drops this
    /// future can tell.
    pub async fn send(
        &self,
        target: &Target,
        mut request: Request<Body>,
        reuse: bool,
        has_left: &mut bool,
    ) -> Result<(Response<Incoming>, ConnectionGuard), SendError> {
        let idle = self.idle_for(target);
        loop {
            let reused = if reuse { idle.lock().take() } else { None };
            let is_reused = reused.is_some();
            let mut connection = match reused {
                Some(connection) => connection,
                // Boxed, so that the common path's future stays small.
                None => Box::pin(self.open(target, &idle)).await?,
            };
            let is_http2 = matches!(connection, Connection::Http2(_));
            let Origin { scheme, endpoint } = &target.origin;
            let parent = self.dialler.parent_for(*scheme, endpoint);
            request::encode_for(&mut request, *scheme, is_http2, parent)
                .map_err(|error| SendError::new(target, &error, Fate::NotSent))?;
            *has_left = true;
            let mut error = match connection.send(request, is_reused).await {
                Ok(response) => {
                    let connection = Some(connection);
                    return Ok((response, ConnectionGuard { connection, idle }));
                }
                Err(error) => error,
            };
            let fate = match error.take_message() {
                Some(unsent) if is_reused => {
                    request = unsent;
                    continue;
                }
                Some(_) => Fate::NotProcessed,
                None => connection.fate(error.error(), is_reused),
            };
            return Err(SendError::new(target, error.error(), fate));
        }
    }

    fn idle_for(&self, target: &Target) -> Arc<Mutex<IdleConnections>> {
        let mut idle_by_target = self.idle_by_target.lock();
        match idle_by_target.get(target) {
            Some(idle) => idle.clone(),
            None => idle_by_target.entry(target.clone()).or_default().clone(),
        }
    }

    async fn open(
        &self,
        target: &Target,
        idle: &Mutex<IdleConnections>,
    ) -> Result<Connection, SendError> {
        self.sweep();
        let (io, is_http2) = self.dial(target).await.map_err(|refusal| SendError {
            refusal,
            fate: Fate::NotSent,
        })?;
        let opened = if is_http2 {
            Connection::http2(io).await
        } else {
            Connection::http1(io).await
        };
        let connection =
            opened.map_err(|error| SendError::new(target, &error, Fate::NotProcessed))?;
        if let Connection::Http2(shared) = &connection {
            idle.lock().http2.push((shared.clone(), Instant::now()));
        }
        Ok(connection)
    }

    /// A stream to the target, and whether to speak HTTP/2 on it.
    async fn dial(&self, target: &Target) -> Result<(Box<dyn OverTcp>, bool), Refusal> {
        let Origin { scheme, endpoint } = &target.origin;
        let stream = match (scheme, target.http2) {
            (Scheme::Https, offer_http2) => {
                let stream = self
                    .dialler
                    .connect_tls(endpoint, target.access, offer_http2)
                    .await?;
                let agreed_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
                return Ok((Box::new(stream), agreed_http2));
            }
            (Scheme::Http, true) => {
                self.dialler
                    .connect(*scheme, endpoint, target.access)
                    .await?
            }
            (Scheme::Http, false) => self.dialler.first_hop(endpoint, target.access).await?,
        };
        Ok((Box::new(Socket::new(stream, Bytes::new())), target.http2))
    }

    /// Closes connections that have been idle too long, and the oldest beyond [`MAX_IDLE`].
    fn sweep(&self) {
        let now = Instant::now();
        let mut idle_by_target = self.idle_by_target.lock();
        let mut last_uses = Vec::new();
        idle_by_target.retain(|_, shared| {
            let mut idle = shared.lock();
            idle.close_unless(|since, lifetime| {
                let is_kept = now.saturating_duration_since(since) < lifetime;
                last_uses.extend(is_kept.then_some(since));
                is_kept
            });
            Arc::strong_count(shared) > 1 || !idle.http1.is_empty() || !idle.http2.is_empty()
        });
        if let Some(newest_closed) = last_uses.len().checked_sub(MAX_IDLE + 1) {
            let cutoff = *last_uses.select_nth_unstable(newest_closed).1;
            for idle in idle_by_target.values() {
                idle.lock().close_unless(|since, _| since > cutoff);
            }
        }
    }
}

impl IdleConnections {
    fn take(&mut self) -> Option<Connection> {
        if let Some((shared, last_used)) =
            self.http2.iter_mut().find(|(shared, _)| shared.has_room())
        {
            *last_used = Instant::now();
            return Some(Connection::Http2(shared.clone()));
        }
        let ready = self
            .http1
            .iter()
            .rposition(|(exclusive, _)| exclusive.sender.is_ready())?;
        Some(Connection::Http1(self.http1.remove(ready).0))
    }

    /// `keep` is given each unused connection's last use, and how long its kind may idle.
    fn close_unless(&mut self, mut keep: impl FnMut(Instant, Duration) -> bool) {
        self.http1
            .retain(|(exclusive, since)| !exclusive.sender.is_closed() && keep(*since, HTTP1_IDLE));
        self.http2.retain(|(shared, since)| {
            !shared.sender.is_closed()
                && (Arc::strong_count(shared) > 1 || keep(*since, HTTP2_IDLE))
        });
    }
}

impl Drop for ConnectionGuard {
    fn drop(&mut self) {
        if let Some(Connection::Http1(exclusive)) = self.connection.take()
            && !exclusive.sender.is_closed()
        {
            let mut idle = self.idle.lock();
            if idle.http1.len() < MAX_IDLE {
                idle.http1.push((exclusive, Instant::now()));
            }
        }
    }
}

impl SendError {
    fn new(target: &Target, error: &(dyn std::error::Error + 'static), fate: Fate) -> Self {
        let advice = match fate {
            Fate::NotSent | Fate::NotProcessed => "It did not act on the request; try again",
            _ => "It may have acted on the request; try again if that is safe",
        };
        let refusal = Code::UpstreamUnreachable.because(format!(
            "{} gave no usable reply: {}. {advice}.",
            target.origin.endpoint,
            describe(error)
        ));
        Self { refusal, fate }
    }
}

async fn sweep_regularly(pool: Weak<Pool>) {
    loop {
        tokio::time::sleep(Duration::from_millis(500)).await;
        let Some(pool) = pool.upgrade() else { return };
        pool.sweep();
    }
}
