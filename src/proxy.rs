//! The data path.
//!
//! `listener` takes the agent's connections, `accept` tunnels or intercepts each stream, and
//! `forward` takes each request to its upstream. Each request gets one audit line, and so does each
//! CONNECT that is tunnelled or refused.

mod accept;
mod activity;
mod allowed;
mod audit;
mod auth;
mod aws;
mod blocks;
mod ca;
mod connection;
mod downstream;
mod ending;
mod forward;
mod google;
mod headers;
mod heavy;
mod inject;
mod inspect;
mod listener;
mod metrics;
mod outbound;
mod overrides;
mod policy_handle;
mod replay;
mod reply;
mod request;
mod revocation;
mod scrub;
mod shed;
mod target;
mod tunnel;
mod upstream;
mod websocket;

use std::sync::Arc;
use std::time::Duration;

use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

pub use self::audit::{Audit, OnRefusal};
pub use self::ca::CertificateAuthority;
use self::connection::Connections;
use self::ending::Ending;
use self::inspect::Inspector;
#[cfg(target_os = "linux")]
pub use self::listener::captured::{Intended, serve_captured};
use self::listener::names::Names;
#[cfg(target_os = "linux")]
pub use self::listener::names::serve_dns;
pub use self::listener::serve;
pub use self::policy_handle::{PolicyHandle, SyncWaiters};
#[cfg(fuzzing)]
pub use self::scrub::{Coding, Scan, Scrubber, relay_frames};
#[cfg(fuzzing)]
pub use self::{
    downstream::{find_raw_path, with_string},
    listener::socks_handshake,
};
#[cfg(fuzzing)]
pub use self::{inject::Syntax, websocket::messages::relay as relay_messages};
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
    connections: Connections,
    inspector: Inspector,
    /// Empty outside the sandbox.
    names: Names,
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
            connections: Connections::default(),
            inspector: Inspector::default(),
            names: Names::default(),
        })
    }

    /// Stops accepting, closes idle connections, and waits for the rest to finish.
    pub async fn drain(&self) {
        self.draining.cancel();
        self.clients.close();
        self.clients.wait().await;
    }

    /// Ends what a drain left open, and waits for its audit lines.
    pub async fn cut_all(&self) {
        for connection in self.connections.all() {
            connection.cut(Ending::ShutDown);
        }
        let _ = tokio::time::timeout(Duration::from_secs(1), self.drain()).await;
    }
}
