//! The environment that credlane was given, and what of it a child may inherit.

use std::collections::{BTreeMap, HashMap};
use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;

use aho_corasick::{AhoCorasick, MatchKind};
use rustix::fs::{Access, access};

use crate::config::{Config, SecretSource};
use crate::secret::{PLACEHOLDER, Secret};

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
        let searched: Vec<_> = values
            .chain(own)
            .map(|value| value.expose().trim().to_owned())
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
            .filter(|(name, _)| config.sign_in_pointers.iter().all(|own| name != &**own))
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
