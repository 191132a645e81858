//! The YAML file, read into checked types. Every mistake is reported at once, with its place.

mod credentials;
mod egress;
mod item;
mod limits;
mod providers;
mod rules;
mod tree;

use std::fmt;
use std::path::{Path, PathBuf};

use rustls::pki_types::CertificateDer;

pub use self::credentials::{Declared, SecretSource};
use self::item::{Findings, Item};
pub use self::providers::DeclaredProvider;
use crate::crypto;
use crate::files::read_text;
use crate::policy::{Egress, Limits, Placement, Rule};
use crate::provider::Identity;
use crate::text::keywords;

#[derive(Debug, Clone, Default)]
pub struct Config {
    pub placement: Placement,
    pub rules: Vec<Rule>,
    pub credentials: Vec<Declared>,
    pub providers: Vec<DeclaredProvider>,
    pub identity: Identity,
    pub egress: Egress,
    pub ca_files: Vec<CaFile>,
    pub extra_roots: Vec<CertificateDer<'static>>,
    pub limits: Limits,
    /// Of the very text that was read. None where there is no file.
    pub digest: Option<String>,
}

#[derive(Debug, Clone)]
pub struct CaFile {
    pub path: PathBuf,
    pub digest: String,
}

keywords! {
    pub enum Severity { Error, Warning }
}

#[derive(Debug, Clone, serde::Serialize)]
pub struct Finding {
    pub line: u64,
    pub column: u64,
    pub severity: Severity,
    /// The cause and the fix. It quotes keys but not values, which may be misplaced secrets.
    pub message: String,
}

#[derive(Debug, serde::Serialize, thiserror::Error)]
pub struct Report {
    pub file: PathBuf,
    pub findings: Vec<Finding>,
}

impl Config {
    /// The file's settings and any warnings, or a report with at least one error. Reads no secret.
    pub fn load(file: &Path) -> Result<(Self, Report), Report> {
        let findings = Findings::default();
        let config = match read_text(file) {
            Ok(text) => tree::parse(&text, &findings).map(|root| Self {
                digest: Some(crypto::fingerprint(&text)),
                ..Self::read(Item::root(&root, &findings), file.parent().unwrap_or(file))
            }),
            Err(reason) => {
                findings.add(Severity::Error, (1, 1), reason);
                None
            }
        };
        let report = Report { file: file.to_owned(), findings: findings.in_order() };
        match config {
            Some(config) if report.findings.iter().all(|finding| finding.severity == Severity::Warning) => {
                Ok((config, report))
            }
            _ => Err(report),
        }
    }

    fn read(root: Item<'_>, folder: &Path) -> Self {
        let top = root.fields(&[
            "org",
            "workspace",
            "agent",
            "environment",
            "credentials",
            "providers",
            "identity",
            "egress",
            "limits",
        ]);
        let slug = |key| top.get(key).and_then(Item::parse);
        let mut config = Self {
            placement: Placement { org: slug("org"), workspace: slug("workspace"), agent: slug("agent") },
            ..Self::default()
        };
        let names = |key| top.list(key).filter_map(|item| item.peek("name")).collect::<Vec<_>>();
        if let Some(environment) = top.get("environment") {
            let known = rules::Known { credentials: names("credentials"), providers: names("providers") };
            let listed = environment.fields(&["credentialRouting"]);
            config.rules =
                listed.list("credentialRouting").filter_map(|item| rules::read(item, &known)).collect();
        }
        config.credentials = credentials::read_all(top.list("credentials"), &config.rules, folder);
        config.providers = providers::read_all(top.list("providers"), folder);
        if let Some(item) = top.get("identity") {
            config.identity = providers::read_identity(item, folder);
        }
        if let Some(item) = top.get("egress") {
            egress::read(item, folder, &mut config);
        }
        if let Some(item) = top.get("limits") {
            config.limits = limits::read(item);
        }
        config
    }

    pub fn secret_sources(&self) -> impl Iterator<Item = &SecretSource> {
        let credentials = self.credentials.iter().map(|declared| &declared.source);
        credentials.chain(self.providers.iter().filter_map(|declared| declared.source.as_ref()))
    }
}

impl Report {
    pub fn log(&self) {
        self.to_string().lines().for_each(|line| tracing::warn!("{line}"));
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, Finding { line, column, severity, message }) in self.findings.iter().enumerate() {
            let separator = if index == 0 { "" } else { "\n" };
            write!(f, "{separator}{}:{line}:{column}: {severity}: {message}", self.file.display())?;
        }
        Ok(())
    }
}
