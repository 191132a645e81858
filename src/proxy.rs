//! The data path.
//!
//! `listener` takes the agent's connections, `accept` tunnels or intercepts each stream, and
//! `forward` takes each request to its upstream. Each request gets one audit line, and so does each
//! CONNECT that is tunnelled or refused.

mod accept;
mod audit;
mod ca;
mod downstream;
mod forward;
mod headers;
mod inject;
mod listener;
mod metrics;
mod overrides;
mod policy_handle;
mod replay;
mod reply;
mod request;
mod scrub;
mod target;
mod tunnel;
mod upstream;
mod websocket;

use std::sync::Arc;

use http::Method;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tokio_util::task::task_tracker::TaskTrackerToken;

pub use self::audit::Audit;
use self::audit::AuditRecord;
pub use self::ca::CertificateAuthority;
pub use self::listener::serve;
pub use self::policy_handle::{PolicyHandle, SyncWaiters};
#[cfg(fuzzing)]
pub use self::scrub::{Recoder, Scrubber, relay_frames};
use crate::credentials::Credentials;

use crate::secret::Secret;

pub struct Proxy {
    policy: Arc<PolicyHandle>,
    authority: CertificateAuthority,
    audit: Arc<Audit>,
    password: Option<Secret>,
    credentials: Arc<Credentials>,
    draining: CancellationToken,
    clients: TaskTracker,
}

/// One connection from the agent, counted against the limit and the drain until it is dropped.
struct ConnectionPermit {
    proxy: Arc<Proxy>,
    /// How many other connections were open when this one arrived.
    already_open: usize,
    _drain: TaskTrackerToken,
}

impl Proxy {
    pub fn new(
        policy: Arc<PolicyHandle>,
        credentials: Arc<Credentials>,
        authority: CertificateAuthority,
        audit: Arc<Audit>,
        password: Option<Secret>,
    ) -> Arc<Self> {
        Arc::new(Self {
            policy,
            authority,
            audit,
            password,
            credentials,
            draining: CancellationToken::new(),
            clients: TaskTracker::new(),
        })
    }

    /// Stops accepting, closes idle connections, and waits for the rest to finish.
    pub async fn drain(&self) {
        self.draining.cancel();
        self.clients.close();
        self.clients.wait().await;
    }

    fn begin_record(&self, method: &Method) -> AuditRecord {
        AuditRecord::begin(&self.audit, &self.policy, method)
    }
}

impl ConnectionPermit {
    fn new(proxy: &Arc<Proxy>) -> Arc<Self> {
        Arc::new(Self {
            proxy: proxy.clone(),
            already_open: proxy.audit.metrics.connections.inc().unsigned_abs() as usize,
            _drain: proxy.clients.token(),
        })
    }
}

impl Drop for ConnectionPermit {
    fn drop(&mut self) {
        self.proxy.audit.metrics.connections.dec();
    }
}
