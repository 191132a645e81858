//! The proxy and the CAs that `run`'s command would have used alone. `run` replaces the variables
//! that name them, so it has to use them itself.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

use super::exports::TRUST_VARIABLES;
use super::{Environment, Running, State, ca_bundle};
use crate::config::{CaFile, Config};
use crate::files::read_text;
use crate::policy::{Host, InheritedProxies, NoProxy, ParentProxy};
use crate::{crypto, net};

#[derive(Default)]
pub struct InheritedNetwork {
    proxies: InheritedProxies,
    ca_files: Vec<CaFile>,
    roots: Vec<CertificateDer<'static>>,
}

impl InheritedNetwork {
    pub fn read(environment: &Environment, state: &State) -> Self {
        let value = |name: &str| Some(environment.variables.get(name)?.expose());
        let mut inherited = Self::default();
        let paths: BTreeSet<_> = TRUST_VARIABLES
            .into_iter()
            .filter_map(value)
            .map(PathBuf::from)
            .collect();
        for path in &paths {
            inherited.add_ca_file(path, state);
        }

        // In a shell set up by `credlane env`, the proxy is ours even if it has since stopped.
        let has_our_variables = paths.contains(&state.trust().join(ca_bundle::BUNDLE));
        let listeners = Running::all_listeners(state);
        let is_ours = |ParentProxy { endpoint, .. }: &ParentProxy| {
            let is_local = endpoint.host.is_loopback();
            (is_local && has_our_variables)
                || listeners.iter().any(|own| {
                    own.port() == endpoint.port && (is_local || endpoint.host == Host::Ip(own.ip()))
                })
        };
        let proxy = |names: [&str; 2]| {
            let (name, url) = names
                .into_iter()
                .chain(["all_proxy", "ALL_PROXY"])
                .find_map(|name| Some((name, value(name)?)))?;
            // Clients take a bare host and port too.
            let scheme = if url.contains("://") { "" } else { "http://" };
            ParentProxy::parse(&format!("{scheme}{url}"))
                .inspect_err(|reason| {
                    tracing::warn!("{name} is not used, so requests go direct: {reason}")
                })
                .ok()
                .filter(|parent| !is_ours(parent))
        };
        inherited.proxies = InheritedProxies {
            https: proxy(["https_proxy", "HTTPS_PROXY"]),
            http: proxy(["http_proxy", "HTTP_PROXY"]),
            direct: NoProxy::parse(
                &["no_proxy", "NO_PROXY"]
                    .map(value)
                    .map(Option::unwrap_or_default)
                    .join(","),
            ),
        };
        inherited
    }

    pub fn add_to(&self, config: &mut Config) {
        if !config.sets_proxy {
            config.egress.routes.inherited = self.proxies.clone();
        }
        config.extra_roots.extend(self.roots.iter().cloned());
        config.ca_files.extend(self.ca_files.iter().cloned());
    }

    fn add_ca_file(&mut self, path: &Path, state: &State) {
        let text = match read_text(path) {
            Ok(text) => text,
            Err(reason) => {
                return tracing::warn!("the CAs in {} are not trusted: {reason}", path.display());
            }
        };

        for root in CertificateDer::pem_slice_iter(text.as_bytes()).map_while(Result::ok) {
            if !net::system_roots().contains(&root) && !self.roots.contains(&root) {
                self.roots.push(root);
            }
        }
        // These vouch for the hosts that get credentials, so they are watched as `caFiles` are.
        // Our own bundle changes with every run.
        if !path.starts_with(&state.folder) {
            self.ca_files.push(CaFile {
                path: path.to_owned(),
                digest: crypto::fingerprint(text),
            });
        }
    }
}
