//! The YAML file, read into checked types. Every error is reported at once, with its line and
//! column.

mod calls;
mod credentials;
mod egress;
mod identity;
mod item;
mod kinds;
mod limits;
mod outline;
mod providers;
mod report;
mod routing;
mod rules;
mod schema;
mod sources;
mod tree;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::pki_types::CertificateDer;

pub use self::credentials::Declared;
use self::item::Item;
pub use self::outline::outline;
pub use self::providers::DeclaredProvider;
use self::report::Findings;
pub use self::report::{Finding, Report, Severity};
pub use self::routing::{CheckedRouting, MAX_ROUTING_BYTES, read_routing, snapshot};
pub use self::schema::schema;
use self::sources::{Context, DeclaredVault};
pub use self::sources::{SecretSource, ValueSource};
use self::tree::{Node, Value};
use crate::crypto;
use crate::files::read_text;
use crate::policy::{Egress, Limits, Placement, Rule};
use crate::provider::Identity;
use crate::source::Command;

const KEYS: [&str; 10] = [
    "org",
    "workspace",
    "agent",
    "environment",
    "credentials",
    "providers",
    "vault",
    "identity",
    "egress",
    "limits",
];

#[derive(Debug, Clone, Default)]
pub struct Config {
    pub placement: Placement,
    /// Shared with each snapshot, since there may be very many.
    pub rules: Arc<[Arc<Rule>]>,
    pub credentials: Vec<Declared>,
    pub providers: Vec<DeclaredProvider>,
    pub vault: Option<DeclaredVault>,
    /// What the outside sources sign in with, as far as this machine has it.
    pub sign_in_secrets: Vec<SecretSource>,
    /// The variables that lead to those, or to a role. The agent does not get them at all.
    pub sign_in_pointers: Vec<String>,
    pub identity: Identity,
    pub egress: Egress,
    /// Whether `egress.proxy` is given, even as `none`.
    pub sets_proxy: bool,
    pub ca_files: Vec<CaFile>,
    pub extra_roots: Vec<CertificateDer<'static>>,
    pub limits: Limits,
    /// The digest of the exact text that was parsed. None if there is no file.
    pub digest: Option<String>,
}

#[derive(Debug, Clone)]
pub struct CaFile {
    pub path: PathBuf,
    pub digest: String,
}

impl Config {
    /// The file's settings and any warnings, or a report with at least one error. Reads no secret.
    pub fn load(file: &Path, is_named: bool) -> Result<(Self, Report), Report> {
        let findings = Findings::default();
        let config = match read_text(file) {
            Ok(text) => tree::parse(&text, tree::FILE_SIZE, &findings)
                .inspect(|root| check_not_empty(root, file, is_named, &findings))
                .map(|root| Self {
                    digest: Some(crypto::fingerprint(&text)),
                    ..Self::read(Item::root(&root, &findings), file.parent().unwrap_or(file))
                }),
            Err(reason) => {
                findings.add(Severity::Error, (1, 1), reason);
                None
            }
        };
        let config = config.filter(|_| !findings.has_errors());
        let report = Report {
            file: file.to_owned(),
            findings: findings.in_order(),
        };
        match config {
            Some(config) => Ok((config, report)),
            None => Err(report),
        }
    }

    fn read(root: Item<'_>, folder: &Path) -> Self {
        let top = root.fields(&KEYS);
        let slug = |key| top.get(key).and_then(Item::parse);
        let mut config = Self {
            placement: Placement {
                org: slug("org"),
                workspace: slug("workspace"),
                agent: slug("agent"),
            },
            ..Self::default()
        };
        let names = |key| {
            top.list(key)
                .filter_map(|item| item.peek("name"))
                .collect::<Vec<_>>()
        };
        if let Some(item) = top.get("identity") {
            config.identity = identity::read(item, folder);
        }
        config.vault = top
            .get("vault")
            .and_then(|item| sources::read_vault(item, folder));
        let context = Context {
            folder,
            has_vault: top.get("vault").is_some(),
        };
        let listed: Vec<_> = top.list("providers").collect();
        config.providers = providers::read_all(&listed, &config.identity, context);
        if let Some(environment) = top.get("environment") {
            let known = rules::Known::File {
                credentials: names("credentials").into(),
                providers: names("providers"),
                valid_providers: &config.providers,
            };
            let listed = environment.fields(&["credentialRouting"]);
            config.rules = listed
                .list("credentialRouting")
                .filter_map(|item| rules::read(item, &known).map(Arc::new))
                .collect();
        }
        config.credentials = credentials::read_all(top.list("credentials"), &config.rules, context);
        if let Some(item) = top.get("egress") {
            egress::read(item, folder, &mut config);
        }
        if let Some(item) = top.get("limits") {
            config.limits = limits::read(item);
        }
        config
    }

    /// Every secret on this machine, which must be kept from the agent.
    pub fn secret_sources(&self) -> impl Iterator<Item = &SecretSource> {
        let certificates = self
            .providers
            .iter()
            .flat_map(|declared| &declared.certificate);
        let values = self.value_sources().filter_map(ValueSource::local);
        let of_vault = self.vault.iter().flat_map(|declared| &declared.token);
        values
            .chain(certificates)
            .chain(of_vault)
            .chain(&self.sign_in_secrets)
    }

    /// The files that hold the agent's SVID and its user's token.
    pub fn identity_files(&self) -> impl Iterator<Item = &PathBuf> {
        let identity = &self.identity;
        identity
            .jwt_svid_file
            .iter()
            .chain(&identity.user_token_file)
    }

    /// Every file that holds a secret.
    pub fn secret_files(&self) -> impl Iterator<Item = &PathBuf> {
        let of_sources = self.secret_sources().filter_map(|source| match source {
            SecretSource::File(path) => Some(path),
            SecretSource::Env(_) => None,
        });
        of_sources.chain(self.identity_files())
    }

    pub fn value_sources(&self) -> impl Iterator<Item = &ValueSource> {
        let credentials = self.credentials.iter().map(|declared| &declared.source);
        credentials.chain(self.providers.iter().flat_map(|declared| &declared.source))
    }

    pub fn value_sources_mut(&mut self) -> impl Iterator<Item = &mut ValueSource> {
        let credentials = self
            .credentials
            .iter_mut()
            .map(|declared| &mut declared.source);
        credentials.chain(
            self.providers
                .iter_mut()
                .flat_map(|declared| &mut declared.source),
        )
    }

    pub fn commands(&self) -> impl Iterator<Item = &Command> {
        self.value_sources()
            .filter_map(|source| source.outside()?.command())
    }
}

/// A full disk or a failed command leaves an empty file.
fn check_not_empty(root: &Node, file: &Path, is_named: bool, findings: &Findings) {
    if matches!(root.value, Value::Null) {
        let is_mistake = is_named && file != "/dev/null";
        let severity = if is_mistake {
            Severity::Error
        } else {
            Severity::Warning
        };
        let message = "the file is empty, which lets every request pass with no credential; put its rules back, or write `{}` in it if that is meant";
        findings.add(severity, (1, 1), message);
    }
}
