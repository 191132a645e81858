//! The settings that a connection pool is built from. The pool is reused until they change.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use rustls::pki_types::CertificateDer;

use super::{Running, State};
use crate::config::Config;
use crate::net::{self, Dialler, Pool, Roots};
use crate::policy::Routes;

#[derive(PartialEq)]
pub struct EgressSettings {
    routes: Routes,
    extra_roots: Vec<CertificateDer<'static>>,
    /// The listeners of every credlane process that uses this state folder.
    own_listeners: Vec<SocketAddr>,
    timeout: Duration,
}

impl EgressSettings {
    pub fn new(config: &Config, state: &State) -> Self {
        Self {
            routes: config.egress.routes.clone(),
            extra_roots: config.extra_roots.clone(),
            own_listeners: Running::all_listeners(state),
            timeout: config.limits.handshake_timeout,
        }
    }

    pub fn roots(&self) -> Roots {
        Roots {
            system: net::system_roots().to_vec(),
            listed: self.extra_roots.clone(),
        }
    }

    pub fn pool(&self, roots: &Roots) -> anyhow::Result<Arc<Pool>> {
        let dialler = Dialler::new(
            self.routes.clone(),
            roots,
            self.own_listeners.clone(),
            self.timeout,
        )?;
        Ok(Pool::new(dialler))
    }
}
