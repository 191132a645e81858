//! Where a secret comes from: `valueFrom` and its like, and `vault`.

use std::collections::HashMap;
use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::item::{Fields, Item};
use super::providers::read_url;
use super::read_text;
use crate::policy::{check_region, check_role_arn};
use crate::secret::Secret;
use crate::source::{Command, LoginJwt, ManagedSecret, OutsideSource, Store, Vault, VaultAuth};

const COMMAND_TIMEOUT: Duration = Duration::from_secs(30);
const KUBERNETES_TOKEN: &str = "/var/run/secrets/kubernetes.io/serviceaccount/token";
const KINDS: [&str; 5] = ["env", "file", "command", "vault", "awsSecretsManager"];
const COMMAND_KEYS: [&str; 3] = ["key", "timeout", "signInVariables"];

/// A secret on this machine, which is read at the start and on a reload.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum SecretSource {
    Env(String),
    File(PathBuf),
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum ValueSource {
    Local(SecretSource),
    Outside(OutsideSource),
    /// The keys in AWS's usual variables.
    AwsVariables,
    /// A role has no value.
    Svid,
}

/// What reading a source depends on.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub folder: &'a Path,
    pub has_vault: bool,
}

#[derive(Debug, Clone)]
pub struct DeclaredVault {
    /// Its token is withheld until `token` supplies one.
    pub vault: Vault,
    pub token: Option<SecretSource>,
}

impl SecretSource {
    pub(super) fn from_item(item: Item<'_>, folder: &Path) -> Option<Self> {
        Self::from_fields(item, &item.fields(&["env", "file"]), folder)
    }

    fn from_fields(item: Item<'_>, fields: &Fields<'_>, folder: &Path) -> Option<Self> {
        match (fields.get("env"), fields.get("file")) {
            (Some(name), None) => read_variable(name).map(Self::Env),
            (None, Some(path)) => path.path(folder).map(Self::File),
            _ => item.fail("write either { env: VARIABLE } or { file: path }"),
        }
    }

    /// Reads the secret's raw text. `variables` is a copy of the environment, whose secrets are
    /// wiped at start-up.
    pub fn read(&self, variables: &HashMap<String, Secret>) -> Result<Secret, String> {
        match self {
            Self::Env(name) => variables
                .get(name)
                .cloned()
                .ok_or_else(|| format!("{self} is not set")),
            Self::File(path) => read_text(path)
                .map(Secret::new)
                .map_err(|reason| format!("{self}: {reason}")),
        }
    }
}

impl ValueSource {
    pub(super) fn from_item(item: Item<'_>, context: Context<'_>) -> Option<Self> {
        let fields = item.fields(&[&KINDS[..], &COMMAND_KEYS, &["ttl"]].concat());
        let mut given = KINDS
            .iter()
            .filter_map(|kind| Some((*kind, fields.get(kind)?)));
        let (Some((kind, value)), None) = (given.next(), given.next()) else {
            return item.fail(
                "write either { env: VARIABLE } or { file: path }, or one of `command`, `vault` and \
                 `awsSecretsManager`",
            );
        };
        if kind != "command" {
            fields.forbid(
                &COMMAND_KEYS,
                "only `command` takes this here; move or remove it",
            );
        }
        let (store, key) = match kind {
            "command" => (
                read_command(value, &fields, context.folder),
                fields.get("key"),
            ),
            "vault" => {
                let own = value.fields(&["path", "key"]);
                if !context.has_vault {
                    value.error(
                        "add `vault`, with its `address` and `auth`, at the top of the file",
                    );
                }
                let path = own.require("path").and_then(read_vault_path);
                (path.map(|path| Store::Vault { path }), own.get("key"))
            }
            "awsSecretsManager" => {
                let own = value.fields(&[
                    "secretId",
                    "key",
                    "versionStage",
                    "region",
                    "roleArn",
                    "endpoint",
                ]);
                (read_managed(&own), own.get("key"))
            }
            _ => {
                fields.forbid(&["ttl"], "a variable or a file is not cached; remove this");
                return SecretSource::from_fields(item, &fields, context.folder).map(Self::Local);
            }
        };
        let key = key.and_then(Item::string);
        let ttl = fields.get("ttl").and_then(Item::duration);
        Some(Self::Outside(OutsideSource {
            store: store?,
            key,
            ttl,
        }))
    }

    pub fn local(&self) -> Option<&SecretSource> {
        match self {
            Self::Local(source) => Some(source),
            _ => None,
        }
    }

    pub fn outside(&self) -> Option<&OutsideSource> {
        match self {
            Self::Outside(source) => Some(source),
            _ => None,
        }
    }
}

impl fmt::Display for SecretSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Env(name) => write!(f, "the variable {name}"),
            Self::File(path) => path.display().fmt(f),
        }
    }
}

impl fmt::Display for ValueSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Local(source) => source.fmt(f),
            Self::Outside(source) => source.fmt(f),
            Self::AwsVariables => f.write_str("the keys in AWS's variables"),
            Self::Svid => f.write_str("the keys of an AWS role"),
        }
    }
}

pub fn read_vault(item: Item<'_>, folder: &Path) -> Option<DeclaredVault> {
    let fields = item.fields(&["address", "namespace", "auth"]);
    let written = fields.require("address");
    let address = written.and_then(read_url);
    let namespace = fields.get("namespace").and_then(read_path);
    let item = fields.require("auth")?;
    let methods = item.fields(&["jwt", "kubernetes", "tokenFrom"]);
    let login = |own: &Fields<'_>, usual_mount: &str, jwt| {
        let mount = own.get("mount").and_then(read_path);
        Some(VaultAuth::Login {
            mount: mount.unwrap_or(usual_mount.to_owned()),
            role: own.require("role")?.string()?,
            jwt,
        })
    };
    let (auth, token) = match ["jwt", "kubernetes", "tokenFrom"].map(|key| methods.get(key)) {
        [Some(jwt), None, None] => {
            let own = jwt.fields(&["role", "mount", "audience"]);
            let audience = own.get("audience").or(written)?.string()?;
            (login(&own, "jwt", LoginJwt::Svid { audience })?, None)
        }
        [None, Some(kubernetes), None] => {
            let own = kubernetes.fields(&["role", "mount", "tokenFile"]);
            let file = own.get("tokenFile").and_then(|item| item.path(folder));
            let jwt = LoginJwt::File(file.unwrap_or(KUBERNETES_TOKEN.into()));
            (login(&own, "kubernetes", jwt)?, None)
        }
        [None, None, Some(token)] => {
            let withheld = VaultAuth::Token(Err("it was not loaded".to_owned()));
            (withheld, Some(SecretSource::from_item(token, folder)?))
        }
        _ => return item.fail("give exactly one of `jwt`, `kubernetes` and `tokenFrom`"),
    };
    let vault = Vault {
        address: address?,
        namespace,
        auth,
    };
    Some(DeclaredVault { vault, token })
}

fn read_command(item: Item<'_>, fields: &Fields<'_>, folder: &Path) -> Option<Store> {
    let words: Vec<_> = item.filled_list().filter_map(Item::string).collect();
    let (name, arguments) = words.split_first()?;
    let folder = std::path::absolute(folder.join(".")).unwrap_or(folder.to_owned());
    let program = name.contains('/').then(|| folder.join(name));
    let is_line = name.contains(' ')
        && arguments.is_empty()
        && !program.as_ref().is_some_and(|path| path.exists());
    if is_line || name.is_empty() || words.iter().any(|word| word.contains('\0')) {
        return item.fail(
            "list the program and its arguments, as in [gh, auth, token]; no shell reads this",
        );
    }
    Some(Store::Command(Command {
        name: name.clone(),
        program,
        arguments: arguments.to_vec(),
        folder,
        timeout: fields
            .get("timeout")
            .and_then(Item::duration)
            .unwrap_or(COMMAND_TIMEOUT),
        sign_in_variables: fields
            .list("signInVariables")
            .filter_map(read_variable)
            .collect(),
    }))
}

fn read_managed(fields: &Fields<'_>) -> Option<Store> {
    let checked = |key, check: fn(&str) -> Result<(), _>| {
        let item = fields.get(key)?;
        item.check(check(item.text()?)).and_then(|()| item.string())
    };
    Some(Store::SecretsManager(ManagedSecret {
        version_stage: fields.get("versionStage").and_then(Item::string),
        region: checked("region", check_region),
        role_arn: checked("roleArn", check_role_arn),
        endpoint: fields.get("endpoint").and_then(read_url),
        id: fields.require("secretId")?.string()?,
    }))
}

fn read_variable(item: Item<'_>) -> Option<String> {
    let name = item.text()?;
    if name.is_empty()
        || !name
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
    {
        return item.fail("give the variable's name alone, as in EXAMPLE_KEY");
    }
    Some(name.to_owned())
}

fn read_vault_path(item: Item<'_>) -> Option<String> {
    let path = read_path(item)?;
    if !path.contains('/') {
        return item.fail("start with the mount, as in secret/agents/github");
    }
    Some(path)
}

fn read_path(item: Item<'_>) -> Option<String> {
    let path = item.text()?.trim_matches('/');
    if path.contains(char::is_control)
        || path
            .split('/')
            .any(|segment| matches!(segment, "" | "." | ".."))
    {
        return item.fail("write a path with no empty or dot segment");
    }
    Some(path.to_owned())
}
