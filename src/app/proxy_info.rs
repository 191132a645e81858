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
        let mut exports = Exports::new(
            self.address,
            self.password.as_ref(),
            &self.trust_folder,
            config,
            snapshot,
        );
        // `run` removes these. In a shell they can only be emptied, which libraries take as unset.
        for name in config.sign_in_pointers.iter().filter(|_| self.is_shared) {
            exports.0.entry(name.clone()).or_default();
        }
        exports
    }
}
