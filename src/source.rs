//! A secret that is fetched when it is needed, and what it takes to sign in to its source.

use std::collections::HashMap;
use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use url::Url;

use crate::secret::Secret;

/// Their signing names. Parameter Store can also read from Secrets Manager.
pub const AWS_SECRET_STORES: [&str; 2] = ["secretsmanager", "ssm"];

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct OutsideSource {
    pub store: Store,
    /// The field to take, where the source holds several.
    pub key: Option<String>,
    /// How long a value is used. By default, the rule's `ttl`.
    pub ttl: Option<Duration>,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Store {
    Command(Command),
    Vault { path: String },
    SecretsManager(ManagedSecret),
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Command {
    pub name: String,
    /// Found once, so that an agent cannot put another program earlier on `PATH`.
    pub program: Option<PathBuf>,
    pub arguments: Vec<String>,
    pub folder: PathBuf,
    pub timeout: Duration,
    /// The variables that it signs in with, beside the well-known ones.
    pub sign_in_variables: Vec<String>,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct ManagedSecret {
    pub id: String,
    pub version_stage: Option<String>,
    pub region: Option<String>,
    /// A role to assume with the agent's SVID, in place of the keys in the environment.
    pub role_arn: Option<String>,
    pub endpoint: Option<Url>,
}

#[derive(Debug, Clone, Hash)]
pub struct Vault {
    pub address: Url,
    pub namespace: Option<String>,
    pub auth: VaultAuth,
}

#[derive(Debug, Clone, Hash)]
pub enum VaultAuth {
    /// The token, or why there is none.
    Token(Result<Secret, String>),
    Login {
        mount: String,
        role: String,
        jwt: LoginJwt,
    },
}

#[derive(Debug, Clone, Hash)]
pub enum LoginJwt {
    Svid { audience: String },
    File(PathBuf),
}

#[derive(Debug, Clone, Default)]
pub struct SourceAccess {
    pub vault: Option<Vault>,
    /// credlane's environment as it was at the start, if a source needs that.
    pub variables: Arc<HashMap<String, Secret>>,
    /// Without one, no command runs.
    pub guard: Option<Arc<dyn CommandGuard>>,
}

/// Is asked before each run of a command. It may block.
pub trait CommandGuard: Send + Sync {
    /// Gives the limits to run it with, if any, or why it must not run.
    fn admit(&self, command: &Command) -> Result<Option<Confinement>, String>;
}

pub struct Confinement {
    /// All that the command may read or run. It may still write anywhere.
    pub readable: Vec<PathBuf>,
    /// A folder among those, for its temporary files.
    pub temporary: PathBuf,
    /// What to tell the operator if it fails.
    pub advice: String,
}

impl fmt::Debug for dyn CommandGuard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("CommandGuard")
    }
}

impl Command {
    /// Its arguments, and the words within them, since a script may be one argument.
    pub fn words(&self) -> impl Iterator<Item = &str> {
        let is_break = |letter: char| letter.is_whitespace() || "=;<>|&()`\"'".contains(letter);
        let arguments = self.arguments.iter();
        arguments.flat_map(move |argument| argument.split(is_break).chain([&**argument]))
    }
}

impl OutsideSource {
    pub fn reads_aws_secrets(&self) -> bool {
        match &self.store {
            Store::Command(command) => command
                .words()
                .any(|word| AWS_SECRET_STORES.contains(&word)),
            Store::SecretsManager(_) => true,
            Store::Vault { .. } => false,
        }
    }

    pub fn command(&self) -> Option<&Command> {
        match &self.store {
            Store::Command(command) => Some(command),
            _ => None,
        }
    }
}

/// For the operator. A command's arguments are not for an agent to see.
impl fmt::Display for OutsideSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.store {
            Store::Command(command) => {
                let words = [&command.name].into_iter().chain(&command.arguments);
                let line = shlex::try_join(words.map(String::as_str)).unwrap_or_default();
                write!(f, "the output of `{line}`")
            }
            Store::Vault { path } => write!(f, "{path} in Vault"),
            Store::SecretsManager(secret) => write!(f, "{} in AWS Secrets Manager", secret.id),
        }
    }
}
