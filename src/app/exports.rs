//! The variables that an agent is given: the proxy, the trust files and the placeholders.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Deserialize, Serialize};

use super::environment::secret_variables;
use super::{ca_bundle, google_account};
use crate::config::{Config, Declared, SecretSource};
use crate::policy::{Host, Reach, Service, Snapshot};
use crate::secret::{PLACEHOLDER, Secret};

pub const PROXY_VARIABLES: [&str; 4] = ["HTTP_PROXY", "HTTPS_PROXY", "http_proxy", "https_proxy"];
pub const TRUST_VARIABLES: [&str; 14] = [
    "AWS_CA_BUNDLE",
    "CARGO_HTTP_CAINFO",
    "CLOUDSDK_CORE_CUSTOM_CA_CERTS_FILE",
    "CURL_CA_BUNDLE",
    "DENO_CERT",
    "GIT_SSL_CAINFO",
    "GRPC_DEFAULT_SSL_ROOTS_FILE_PATH",
    "HTTPLIB2_CA_CERTS",
    "NODE_EXTRA_CA_CERTS",
    "PERL_LWP_SSL_CA_FILE",
    "PIP_CERT",
    "REQUESTS_CA_BUNDLE",
    "SSL_CERT_FILE",
    "npm_config_cafile",
];

/// The variables that point a client at one proxy.
#[derive(Clone, Serialize, Deserialize)]
pub struct Exports(pub BTreeMap<String, String>);

impl Exports {
    pub fn new(
        proxy: SocketAddr,
        password: Option<&Secret>,
        trust_folder: &Path,
        config: &Config,
        snapshot: &Snapshot,
    ) -> Self {
        let user = password.map(|password| {
            format!(
                "credlane:{}@",
                utf8_percent_encode(password.expose(), NON_ALPHANUMERIC)
            )
        });
        let url = format!("http://{}{}", user.unwrap_or_default(), reachable(proxy));
        let bundle: PathBuf = trust_folder.join(ca_bundle::BUNDLE);

        let proxied_loopback: Vec<Host> = snapshot
            .named_endpoints()
            .filter(|endpoint| {
                endpoint.host.is_loopback() && snapshot.reach(endpoint) != Reach::Public
            })
            .map(|endpoint| endpoint.host)
            .collect();
        let direct = ["localhost", "127.0.0.1", "[::1]"]
            .into_iter()
            .filter(|name| {
                proxied_loopback
                    .iter()
                    .all(|host| host.to_string() != *name)
            });
        let no_proxy = direct
            .map(|name| name.trim_matches(['[', ']']))
            .collect::<Vec<_>>()
            .join(",");

        let Self(mut variables) = Self::placeholders(config, snapshot);
        let mut set =
            |name: &str, value: &str| drop(variables.insert(name.to_owned(), value.to_owned()));
        PROXY_VARIABLES.into_iter().for_each(|name| set(name, &url));
        TRUST_VARIABLES
            .into_iter()
            .for_each(|name| set(name, &bundle.to_string_lossy()));
        set(
            "SYSTEM_WGETRC",
            &trust_folder.join(ca_bundle::WGETRC).to_string_lossy(),
        );
        for name in google_account::VARIABLES
            .iter()
            .filter(|_| snapshot.google.is_some())
        {
            set(
                name,
                &trust_folder.join(google_account::FILE).to_string_lossy(),
            );
        }
        set("NO_PROXY", &no_proxy);
        set("no_proxy", &no_proxy);
        set("NODE_USE_ENV_PROXY", "1");
        set("GIT_HTTP_PROXY_AUTHMETHOD", "basic");
        Self(variables)
    }

    /// Sends no loopback address to the proxy, even one that a rule names.
    pub fn leave_loopback_direct(&mut self) {
        for name in ["NO_PROXY", "no_proxy"] {
            self.0
                .insert(name.to_owned(), "localhost,127.0.0.1,::1".to_owned());
        }
    }

    /// Only the variables that stand for a key.
    pub fn placeholders(config: &Config, snapshot: &Snapshot) -> Self {
        let mut variables = BTreeMap::new();
        let mut set = |name: &str, value: &str| variables.insert(name.to_owned(), value.to_owned());
        for name in secret_variables(config) {
            set(name, PLACEHOLDER);
        }
        for Declared { credential, source } in &config.credentials {
            if let Some(SecretSource::Env(name)) = source.local() {
                set(name, credential.placeholder());
            }
        }
        for (rule, credential) in snapshot.credentials_in_use() {
            // A tool's key says nothing about the one for its vendor's API.
            let is_served =
                |known: &&Service| !rule.is_for_tool() || known.lists(&rule.destination);
            let service = credential.known_service().filter(is_served);
            for name in service.iter().flat_map(|service| &service.variables) {
                set(name, credential.placeholder());
            }
        }
        Self(variables)
    }

    pub fn into_variables(self) -> impl Iterator<Item = (OsString, OsString)> {
        self.0
            .into_iter()
            .map(|(name, value)| (name.into(), value.into()))
    }
}

/// The address at which this machine can connect to `listener`.
pub fn reachable(listener: SocketAddr) -> SocketAddr {
    let ip = if listener.ip().is_unspecified() {
        IpAddr::V4(Ipv4Addr::LOCALHOST)
    } else {
        listener.ip()
    };
    SocketAddr::new(ip, listener.port())
}
