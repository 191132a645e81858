//! Environment variables: those that credlane was given, and those that an agent gets.

use std::collections::{BTreeMap, HashMap};
use std::ffi::OsString;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use aho_corasick::{AhoCorasick, MatchKind};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use rustix::fs::{Access, access};
use serde::{Deserialize, Serialize};

use super::{ca_bundle, google_account};
use crate::config::{Config, Declared, SecretSource};
use crate::policy::{Host, Reach, Service, Snapshot};
use crate::secret::{PLACEHOLDER, Secret};

const PROXY_VARIABLES: [&str; 4] = ["HTTP_PROXY", "HTTPS_PROXY", "http_proxy", "https_proxy"];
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
pub const OWN_SECRETS: [&str; 5] = [
    "CREDLANE_ADMIN_TOKEN",
    "CREDLANE_CONTROL_TOKEN",
    "CREDLANE_DATABASE_URL",
    "CREDLANE_MASTER_KEY",
    "CREDLANE_PROXY_PASSWORD",
];
/// These would let a child bypass the proxy, or fetch the agent's SVID.
const NOT_INHERITED: [&str; 5] = [
    "ALL_PROXY",
    "all_proxy",
    "grpc_proxy",
    "no_grpc_proxy",
    "SPIFFE_ENDPOINT_SOCKET",
];
/// A shorter secret turns up inside unrelated values by chance.
const MIN_SEARCHED_BYTES: usize = 8;

/// The environment as it was at start-up.
#[derive(Clone)]
pub struct Environment {
    all: Vec<(OsString, OsString)>,
    pub variables: HashMap<String, Secret>,
}

impl Environment {
    pub fn capture() -> Self {
        let all: Vec<_> = std::env::vars_os().collect();
        let variables = all
            .iter()
            .filter_map(|(name, value)| {
                Some((name.to_str()?.to_owned(), Secret::new(value.to_str()?)))
            })
            .filter(|(_, value)| !value.expose().is_empty())
            .collect();
        Self { all, variables }
    }

    /// Replaces each of `config`'s secrets, and credlane's own, by the placeholder.
    pub fn masker(&self, config: &Config) -> anyhow::Result<impl Fn(&[u8]) -> Vec<u8> + use<>> {
        let own = OWN_SECRETS
            .iter()
            .filter_map(|name| self.variables.get(*name).cloned());
        let values = config
            .secret_sources()
            .filter_map(|source| source.read(&self.variables).ok());
        let values: Vec<_> = values
            .chain(own)
            .map(|value| value.expose().trim().to_owned())
            .collect();
        let searched: Vec<_> = values
            .iter()
            .filter(|value| value.len() >= MIN_SEARCHED_BYTES)
            .collect();
        let finder = AhoCorasick::builder()
            .match_kind(MatchKind::LeftmostLongest)
            .build(&searched)?;
        let placeholders = vec![PLACEHOLDER; searched.len()];
        Ok(move |text: &[u8]| finder.replace_all_bytes(text, &placeholders))
    }

    /// The environment that a child inherits. Each of `config`'s secrets is replaced by the
    /// placeholder, whichever variable holds it.
    pub fn without_secrets(&self, config: &Config) -> anyhow::Result<BTreeMap<OsString, OsString>> {
        let mask = self.masker(config)?;

        let mut inherited: BTreeMap<_, _> = (self.all.iter())
            .filter(|(name, _)| {
                OWN_SECRETS
                    .iter()
                    .chain(&NOT_INHERITED)
                    .all(|hidden| name != hidden)
            })
            .map(|(name, value)| (name.clone(), OsString::from_vec(mask(value.as_bytes()))))
            .collect();
        inherited.extend(secret_variables(config).map(|name| (name.into(), PLACEHOLDER.into())));
        Ok(inherited)
    }

    pub fn values(&self) -> impl Iterator<Item = &OsString> {
        self.all.iter().map(|(_, value)| value)
    }

    pub fn path(&self, name: &str) -> Option<PathBuf> {
        let (_, value) = self.all.iter().find(|(known, _)| known == name)?;
        (!value.is_empty()).then(|| value.into())
    }

    /// The folders of `PATH`.
    pub fn program_folders(&self) -> Vec<PathBuf> {
        std::env::split_paths(&self.path("PATH").unwrap_or_default())
            .filter(|folder| folder.is_absolute())
            .collect()
    }

    /// Where a shell would find `program`.
    pub fn find_program(&self, program: &str) -> Option<PathBuf> {
        let folders = self.program_folders().into_iter();
        folders
            .map(|folder| folder.join(program))
            .find(|path| path.is_file() && access(path, Access::EXEC_OK).is_ok())
    }

    /// Keeps other processes of this user from reading our environment or memory.
    #[cfg(target_os = "linux")]
    pub fn conceal(&self, config: &Config) -> anyhow::Result<()> {
        use rustix::process::{DumpableBehavior, set_dumpable_behavior};

        if let Err(error) = overwrite_secrets(&self.without_secrets(config)?) {
            tracing::debug!(%error, "could not blank the secrets in this process's environment");
        }
        Ok(set_dumpable_behavior(DumpableBehavior::NotDumpable)?)
    }

    #[cfg(not(target_os = "linux"))]
    pub fn conceal(&self, _: &Config) -> anyhow::Result<()> {
        Ok(())
    }
}

/// Root can read `/proc/<pid>/environ` of any process, so the secrets there are overwritten.
#[cfg(target_os = "linux")]
fn overwrite_secrets(sanitized: &BTreeMap<OsString, OsString>) -> anyhow::Result<()> {
    use std::ffi::OsStr;
    use std::fs;
    use std::os::unix::fs::FileExt;

    use anyhow::Context;

    // `env_start` is field 50 in proc_pid_stat(5), and the command's name ends field 2.
    let stat = fs::read_to_string("/proc/self/stat")?;
    let field = stat
        .rsplit_once(')')
        .and_then(|(_, rest)| rest.split_whitespace().nth(47));
    let mut address: u64 = field.context("no env_start")?.parse()?;
    let memory = fs::OpenOptions::new().write(true).open("/proc/self/mem")?;
    for entry in fs::read("/proc/self/environ")?.split(|&byte| byte == 0) {
        if let Some(equals) = entry.iter().position(|&byte| byte == b'=') {
            let name = OsStr::from_bytes(&entry[..equals]);
            let value = &entry[equals + 1..];
            if sanitized
                .get(name)
                .is_none_or(|kept| kept.as_bytes() != value)
            {
                memory.write_all_at(&vec![b'*'; value.len()], address + equals as u64 + 1)?;
            }
        }
        address += entry.len() as u64 + 1;
    }
    Ok(())
}

pub fn secret_variables(config: &Config) -> impl Iterator<Item = &str> {
    config.secret_sources().filter_map(|source| match source {
        SecretSource::Env(name) => Some(name.as_str()),
        SecretSource::File(_) => None,
    })
}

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
