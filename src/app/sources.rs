//! What the outside sources take from this machine, which the agent must neither see nor change.

mod code;
mod git;
mod lookups;
mod sign_ins;

use std::collections::{BTreeSet, HashMap};
use std::path::{Path, PathBuf};

use rustix::fs::{Access, access};
use rustix::process::geteuid;
use url::Url;

pub use self::code::{Code, named_files};
#[cfg(target_os = "linux")]
pub use self::code::{is_executable, is_script};
use self::sign_ins::SignIn;
use super::Environment;
use super::environment::OWN_SECRETS;
use crate::aws;
use crate::config::{Config, SecretSource, ValueSource};
use crate::secret::Secret;
use crate::source::{LoginJwt, Store, VaultAuth};
use crate::text::fits_wildcard;

/// The sandbox makes these read-only for root too.
const SYSTEM_FOLDERS: [&str; 7] = [
    "/usr",
    "/bin",
    "/sbin",
    "/opt",
    "/nix",
    "/snap",
    "/run/current-system",
];

/// Finds each command's program, and lists what the sources sign in with.
pub fn complete(config: &mut Config, environment: &Environment) {
    let mut patterns: Vec<String> = Vec::new();
    let mut files = BTreeSet::new();
    let mut used: Vec<&SignIn> = Vec::new();
    for source in config.value_sources_mut() {
        let store = match source {
            ValueSource::Outside(outside) => &mut outside.store,
            ValueSource::AwsVariables => {
                patterns.extend(aws::KEY_VARIABLES[1..].iter().map(|name| name.to_string()));
                continue;
            }
            _ => continue,
        };
        match store {
            Store::Command(command) => {
                command.program = command
                    .program
                    .take()
                    .or(environment.find_program(&command.name));
                let names = Code::of(command, environment).names;
                used.extend(
                    sign_ins::ALL
                        .iter()
                        .filter(|known| known.is_used_by(&names)),
                );
                let named = command.sign_in_variables.iter();
                patterns.extend(named.clone().cloned());
                let paths = named.filter_map(|name| environment.path(name));
                files.extend(paths.filter(|path| path.is_absolute() && path.is_file()));
            }
            Store::SecretsManager(secret) if secret.role_arn.is_none() => {
                used.push(&sign_ins::SECRETS_MANAGER);
            }
            _ => {}
        }
    }
    let mut pointers = BTreeSet::new();
    for sign_in in used {
        patterns.extend(sign_in.secrets.iter().map(|name| name.to_string()));
        files.extend(
            sign_in
                .files
                .iter()
                .filter_map(|name| environment.path(name)),
        );
        pointers.extend(sign_in.files.iter().chain(sign_in.pointers).copied());
    }
    pointers.retain(|name| environment.path(name).is_some());
    config.sign_in_pointers = pointers.into_iter().map(str::to_owned).collect();

    let auth = config.vault.as_ref().map(|declared| &declared.vault.auth);
    if let Some(VaultAuth::Login {
        jwt: LoginJwt::File(path),
        ..
    }) = auth
    {
        files.insert(path.clone());
    }

    let is_named = |name: &&String| patterns.iter().any(|pattern| fits_wildcard(pattern, name));
    let mut names = Vec::from_iter(environment.variables.keys().filter(is_named).cloned());
    names.sort();
    let variables = names.into_iter().map(SecretSource::Env);
    config.sign_in_secrets = variables
        .chain(files.into_iter().map(SecretSource::File))
        .collect();
}

/// The environment that the sources get.
pub fn variables(
    config: &Config,
    environment: &Environment,
    is_confined: bool,
) -> HashMap<String, Secret> {
    let mut variables = environment.variables.clone();
    variables.retain(|name, _| !OWN_SECRETS.contains(&&**name));
    // Outside the sandbox, the agent can read a command's environment.
    for source in config.secret_sources() {
        let signs_in = |name: &String| {
            let mut own = config.sign_in_secrets.iter();
            own.any(|own| matches!(own, SecretSource::Env(own) if own == name))
        };
        if let SecretSource::Env(name) = source
            && !signs_in(name)
        {
            variables.remove(name);
        }
    }
    if is_confined {
        // The sandbox's command could plant a program in any other folder.
        let protected = program_folders(config);
        let mut folders = environment.program_folders();
        folders.retain(|folder| protected.contains(folder) || is_system_folder(folder));
        // An empty `PATH` would mean the working folder.
        if folders.is_empty() {
            folders.push("/usr/bin".into());
        }
        let path = std::env::join_paths(folders).unwrap_or_default();
        variables.insert("PATH".to_owned(), Secret::new(path.to_string_lossy()));
    }
    variables
}

/// Whether the sandbox's command cannot write to `folder`, nor put another in its place.
pub fn is_system_folder(folder: &Path) -> bool {
    let is_ours = |path: &Path| !geteuid().is_root() && access(path, Access::WRITE_OK).is_ok();
    let real = folder.canonicalize().unwrap_or_else(|_| folder.to_owned());
    [folder, &real].iter().all(|path| {
        SYSTEM_FOLDERS.iter().any(|top| path.starts_with(top)) && !path.ancestors().any(is_ours)
    })
}

/// The folders of `PATH` in which a command's program was found. The sandbox makes them read-only.
pub fn program_folders(config: &Config) -> Vec<PathBuf> {
    let on_path = config
        .commands()
        .filter(|command| !command.name.contains('/'));
    on_path
        .filter_map(|command| Some(command.program.as_ref()?.parent()?.to_owned()))
        .collect()
}

/// What the file does on its own word, whatever the command asks for, if that needs trust.
pub fn need_for_trust(config: &Config) -> Option<&'static str> {
    if config.commands().next().is_some() {
        return Some("a `command` source runs from");
    }
    let vault = config.vault.as_ref().map(|declared| &declared.vault);
    let sends_a_secret = vault.is_some_and(|vault| match &vault.auth {
        // An SVID that is made out to that very server is of no use anywhere else.
        VaultAuth::Login {
            jwt: LoginJwt::Svid { audience },
            ..
        } => audience.parse::<Url>().ok().as_ref() != Some(&vault.address),
        _ => true,
    });
    if sends_a_secret {
        return Some("`vault` signs in with a secret of this machine's, and is taken from");
    }
    let mut stores = config.value_sources().filter_map(ValueSource::outside);
    stores
        .any(|source| matches!(&source.store, Store::SecretsManager(own) if own.endpoint.is_some()))
        .then_some("an `endpoint` gets requests that are signed with your keys, and is taken from")
}

/// Whether two files send the same secrets to the same stores in order to sign in.
pub fn sign_in_alike(one: &Config, other: &Config) -> bool {
    let sign_ins = |config: &Config| {
        let vault = config.vault.as_ref();
        let stores = config.value_sources().filter_map(ValueSource::outside);
        let endpoints = stores.filter_map(|source| match &source.store {
            Store::SecretsManager(secret) => secret.endpoint.clone(),
            _ => None,
        });
        // A secret cannot be compared, and a file that was only loaded has none yet.
        (format!("{vault:?}"), BTreeSet::from_iter(endpoints))
    };
    sign_ins(one) == sign_ins(other)
}
