//! What the agent and other credlane processes need to know about a running proxy.

use std::net::SocketAddr;
use std::path::PathBuf;

use rustls::pki_types::CertificateDer;

use super::{Exports, Running, RunningEntry, State};
use crate::config::Config;
use crate::policy::Snapshot;
use crate::secret::Secret;

pub struct ProxyInfo {
    pub state: State,
    pub address: SocketAddr,
    pub password: Option<Secret>,
    pub trust_folder: PathBuf,
    pub ca: CertificateDer<'static>,
    pub running_entry: RunningEntry,
    pub running: Running,
    pub is_shared: bool,
}

impl ProxyInfo {
    pub fn exports(&self, config: &Config, snapshot: &Snapshot) -> Exports {
        Exports::new(
            self.address,
            self.password.as_ref(),
            &self.trust_folder,
            config,
            snapshot,
        )
    }
}
