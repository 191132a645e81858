//! The data path: accept, decide, inject, forward, and one audit line.

mod audit;
mod ca;
mod connect;
mod connection;
mod forward;
mod headers;
mod inject;
mod metrics;
mod overrides;
mod policy_handle;
mod replay;
mod reply;
mod request;
mod scrub;
mod target;
mod tunnel;
mod websocket;

use std::sync::Arc;

use base64::prelude::*;
use http::HeaderMap;
use http::header::PROXY_AUTHORIZATION;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tokio_util::task::task_tracker::TaskTrackerToken;

pub use self::audit::Audit;
pub use self::ca::CertificateAuthority;
use self::connection::{Downstream, Entry};
use self::metrics::Metrics;
pub use self::policy_handle::{PolicyHandle, SyncWaiters};
#[cfg(fuzzing)]
pub use self::scrub::{Recoder, Scrubber, relay_frames};
use crate::credentials::Credentials;
use crate::net;
use crate::refusal::{Code, Refusal};
use crate::secret::Secret;

/// How many connections beyond the limit are told so; any more are just closed.
const MAX_OVERFLOW: usize = 64;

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

    /// Accepts connections until [`Self::drain`] is called.
    pub async fn serve(self: Arc<Self>, listener: TcpListener) {
        while let Some(stream) = self.draining.run_until_cancelled(net::accept(&listener)).await {
            let already_open = self.audit.metrics.connections.inc().unsigned_abs() as usize;
            let permit = Arc::new(ConnectionPermit { proxy: self.clone(), _drain: self.clients.token() });
            let entry = match already_open.checked_sub(self.policy.limits().connections) {
                None => Entry::Proxy,
                Some(..MAX_OVERFLOW) => Entry::Overflow,
                Some(_) => continue,
            };
            tokio::spawn(Downstream::new(permit, entry).serve_http1(stream));
        }
    }

    /// Stops accepting, closes idle connections, and waits for the rest to finish.
    pub async fn drain(&self) {
        self.draining.cancel();
        self.clients.close();
        self.clients.wait().await;
    }

    /// Any user name will do; only the password is a secret.
    fn admit(&self, headers: &HeaderMap) -> Result<(), Refusal> {
        let Some(password) = &self.password else { return Ok(()) };
        let offered = headers.get(PROXY_AUTHORIZATION).and_then(|value| {
            let (_, encoded) = value
                .to_str()
                .ok()?
                .split_once(' ')
                .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("basic"))?;
            let pair = String::from_utf8(BASE64_STANDARD.decode(encoded.trim()).ok()?).ok()?;
            Some(Secret::new(pair.split_once(':')?.1))
        });
        if offered.as_ref() != Some(password) {
            return Err(Code::ProxyAuthRequired.because(
                "This proxy needs its password. Use the whole URL in HTTPS_PROXY, as `credlane run` and \
                 `credlane env` set it.",
            ));
        }
        Ok(())
    }
}

impl Drop for ConnectionPermit {
    fn drop(&mut self) {
        self.proxy.audit.metrics.connections.dec();
    }
}
