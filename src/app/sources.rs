//! What the outside sources take from this machine, which the agent must neither see nor change.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use rustix::fs::{Access, access};
use rustix::process::geteuid;

use super::Environment;
use super::environment::OWN_SECRETS;
use crate::aws;
use crate::config::{Config, SecretSource, ValueSource};
use crate::secret::Secret;
use crate::source::{Command, LoginJwt, Store, VaultAuth};
use crate::text::fits_wildcard;

/// What password managers and secret stores sign in with. A script may call any of them.
const STORE_VARIABLES: [&str; 13] = [
    "BAO_TOKEN",
    "BWS_ACCESS_TOKEN",
    "BW_CLIENTSECRET",
    "BW_PASSWORD",
    "BW_SESSION",
    "DOPPLER_TOKEN",
    "INFISICAL_TOKEN",
    "INFISICAL_UNIVERSAL_AUTH_CLIENT_SECRET",
    "OP_CONNECT_TOKEN",
    "OP_SERVICE_ACCOUNT_TOKEN",
    "OP_SESSION*",
    "SOPS_AGE_KEY",
    "VAULT_TOKEN",
];
/// The same for programs whose variables an agent may also have for its own use.
const PROGRAM_VARIABLES: [(&str, &[&str]); 3] = [
    ("aws", &["AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN"]),
    ("gcloud", &["CLOUDSDK_AUTH_ACCESS_TOKEN"]),
    (
        "gh",
        &[
            "GH_TOKEN",
            "GITHUB_TOKEN",
            "GH_ENTERPRISE_TOKEN",
            "GITHUB_ENTERPRISE_TOKEN",
        ],
    ),
];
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

/// Finds each command's program, and lists the secrets that the sources sign in with.
pub fn complete(config: &mut Config, environment: &Environment) {
    let mut patterns: Vec<String> = Vec::new();
    let mut files = Vec::new();
    let aws_secrets = || aws::KEY_VARIABLES[1..].iter().map(|name| name.to_string());
    for source in config.value_sources_mut() {
        let store = match source {
            ValueSource::Outside(outside) => &mut outside.store,
            ValueSource::AwsVariables => {
                patterns.extend(aws_secrets());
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
                patterns.extend(sign_in_variables(command).map(str::to_owned));
            }
            Store::SecretsManager(secret) if secret.role_arn.is_none() => {
                patterns.extend(aws_secrets());
                files.extend(environment.path("AWS_WEB_IDENTITY_TOKEN_FILE"));
            }
            _ => {}
        }
    }
    let auth = config.vault.as_ref().map(|declared| &declared.vault.auth);
    if let Some(VaultAuth::Login {
        jwt: LoginJwt::File(path),
        ..
    }) = auth
    {
        files.push(path.clone());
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

fn sign_in_variables(command: &Command) -> impl Iterator<Item = &str> {
    let name = command.name.rsplit('/').next();
    let of_program = PROGRAM_VARIABLES
        .iter()
        .filter(move |(program, _)| name == Some(program));
    let of_program = of_program.flat_map(|(_, variables)| variables.iter().copied());
    let named = command.sign_in_variables.iter().map(String::as_str);
    named.chain(STORE_VARIABLES).chain(of_program)
}
