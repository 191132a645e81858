//! `credlane doctor`.

use std::fmt::Display;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Context;
use futures_util::StreamExt;
use serde::Serialize;
use serde_json::json;

use super::viewpoint::{Viewpoint, require_keys};
use super::{block_on, explain, output};
use crate::app::{
    Confined, ControlSource, Exports, FileInputs, InheritedNetwork, PolicyFiles, Settings, State,
    clear_keys,
};
use crate::aws::Keys;
use crate::config::{Config, Declared, SecretSource, ValueSource};
use crate::net;
use crate::oauth;
use crate::policy::{Feed, KindSettings, Reference, Snapshot};
use crate::protocol::Subscription;
use crate::proxy::CertificateAuthority;
use crate::source::Command;

const CONTROL_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub struct Doctor {
    #[command(flatten)]
    viewpoint: Viewpoint,
}

#[derive(Clone, Copy, PartialEq, Serialize, strum::IntoStaticStr)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
enum Status {
    Ok,
    Warning,
    Failed,
}

#[derive(Serialize)]
struct Finding {
    check: &'static str,
    status: Status,
    detail: String,
}

#[derive(Default)]
struct Findings(Vec<Finding>);

impl Doctor {
    pub fn run(self, settings: &Settings) -> anyhow::Result<ExitCode> {
        let state = State::locate(settings)?;
        let mut inputs = self.viewpoint.inputs(settings);
        inputs.inherited = InheritedNetwork::read(&inputs.environment, &state);

        let mut findings = Findings::default();
        findings.check_sandbox();
        findings.check_state(&state);
        findings.check_roots();
        if let Some(config) = findings.check_file(&inputs, &state) {
            let can_be_read = findings.check_secrets(&inputs, &config);
            findings.check_sources(&inputs, &config);
            if can_be_read {
                findings.check_keys(&inputs, &config);
            }
            findings.check_proxy(&config);
            if let Some(feed) = findings.check_control_plane(settings, &inputs, &config) {
                let snapshot = crate::config::snapshot(inputs.describe(&config), feed);
                findings.check_credentials(&inputs, &snapshot);
                if can_be_read {
                    findings.check_variables(&inputs, &config, &snapshot)?;
                }
            }
        }

        let findings = findings.0;
        let is_healthy = findings.iter().all(|found| found.status != Status::Failed);
        if settings.json {
            output::json(&json!({ "healthy": is_healthy, "checks": findings }))?;
        } else {
            let rows = findings.iter();
            output::table(rows.map(|found| [found.status.into(), found.check, &found.detail]))?;
        }
        Ok(ExitCode::from(u8::from(!is_healthy)))
    }
}

impl Findings {
    fn add(&mut self, check: &'static str, status: Status, detail: impl Display) {
        self.0.push(Finding {
            check,
            status,
            detail: format!("{detail:#}"),
        });
    }

    fn check_sandbox(&mut self) {
        match Confined::try_out() {
            Ok(None) => self.add("sandbox", Status::Ok, "`run --sandbox` works here"),
            Ok(Some(gap)) => self.add("sandbox", Status::Warning, gap),
            Err(error) => self.add("sandbox", Status::Failed, error),
        }
    }

    fn check_state(&mut self, state: &State) {
        let name = state.folder.display();
        let existing = state.folder.ancestors().find(|folder| folder.exists());
        let is_writable = existing.is_some_and(|folder| {
            folder.is_dir() && rustix::fs::access(folder, rustix::fs::Access::WRITE_OK).is_ok()
        });
        let mode = state
            .folder
            .metadata()
            .map(|folder| folder.permissions().mode());
        let (status, detail) = match mode {
            _ if !is_writable => (
                Status::Failed,
                "cannot be written; pass another --state-dir",
            ),
            Err(_) => (Status::Ok, "is made by the first run"),
            Ok(mode) if mode & 0o077 != 0 => {
                (Status::Warning, "is open to others; run `chmod 700` on it")
            }
            Ok(_) => (Status::Ok, "is private"),
        };
        self.add("state", status, format_args!("{name} {detail}"));
        if state.ca_key().exists()
            && let Err(error) = CertificateAuthority::open(&state.ca_key())
        {
            self.add("state", Status::Failed, error);
        }
    }

    fn check_roots(&mut self) {
        match net::system_roots().len() {
            0 => self.add(
                "roots",
                Status::Failed,
                "the system trusts no CA; install ca-certificates, or check SSL_CERT_FILE",
            ),
            count => self.add("roots", Status::Ok, format_args!("trusted CAs: {count}")),
        }
    }

    fn check_file(&mut self, inputs: &FileInputs, state: &State) -> Option<Config> {
        let (config, report, status) = match inputs.load_to_inspect() {
            Ok((config, warnings)) => (Some(config), warnings, Status::Warning),
            Err(errors) => (None, errors, Status::Failed),
        };
        for line in report.to_string().lines() {
            self.add("file", status, line);
        }
        let config = config?;
        // The later checks would contact the control plane as the file says.
        if let Err(doubt) = inputs.check_provenance(&config) {
            self.add("file", Status::Failed, doubt);
            return None;
        }
        let files = PolicyFiles::of(inputs, &config);
        let name = inputs.file.display();
        if let Some(suspicion) = files.suspicion(state) {
            let status = if inputs.is_named {
                Status::Warning
            } else {
                Status::Failed
            };
            self.add("file", status, suspicion);
        } else if let Err(error) = files.check_sources(state) {
            self.add("file", Status::Failed, error);
        } else if let Err(error) = files.require_trusted(state) {
            self.add("file", Status::Warning, error);
        } else if config.digest.is_some() {
            self.add("file", Status::Ok, format_args!("{name} is valid"));
        } else {
            self.add("file", Status::Ok, format_args!("there is no {name} here"));
        }
        Some(config)
    }

    /// False if one is a pipe, since reading that would wait for its writer.
    fn check_secrets(&mut self, inputs: &FileInputs, config: &Config) -> bool {
        let (pipes, others): (Vec<_>, Vec<_>) = config.secret_sources().partition(|source| {
            matches!(source, SecretSource::File(path)
                if path.metadata().is_ok_and(|file| file.file_type().is_fifo()))
        });
        for pipe in &pipes {
            let detail =
                format_args!("{pipe} is a pipe, but has to be read many times; use a file");
            self.add("secrets", Status::Failed, detail);
        }
        for source in others {
            let mut certificates = config
                .providers
                .iter()
                .flat_map(|declared| &declared.certificate);
            let is_certificate = certificates.any(|certificate| std::ptr::eq(certificate, source));
            let is_open = matches!(source, SecretSource::File(path)
                if path.metadata().is_ok_and(|file| file.permissions().mode() & 0o004 != 0));
            match source.read(&inputs.environment.variables) {
                Err(reason) => self.add("secrets", Status::Failed, reason),
                Ok(value) if value.expose().trim().is_empty() => {
                    self.add("secrets", Status::Failed, format_args!("{source} is empty"));
                }
                Ok(value) if is_certificate && oauth::thumbprint(&value).is_err() => {
                    let detail = format_args!("{source} holds no certificate in PEM");
                    self.add("secrets", Status::Failed, detail);
                }
                Ok(_) if is_open && !is_certificate => {
                    let detail = format_args!("any user can read {source}; run `chmod 600` on it");
                    self.add("secrets", Status::Warning, detail);
                }
                Ok(_) => self.add("secrets", Status::Ok, format_args!("{source} has a value")),
            }
        }
        pipes.is_empty()
    }

    fn check_sources(&mut self, inputs: &FileInputs, config: &Config) {
        for source in config.value_sources().filter_map(ValueSource::outside) {
            if let Some(Err(doubt)) = source.command().map(|command| inputs.check_code(command)) {
                self.add("secrets", Status::Failed, doubt);
                continue;
            }
            let is_absent =
                |command: &&Command| !command.program.as_ref().is_some_and(|path| path.is_file());
            match source.command().filter(is_absent) {
                Some(command) => {
                    let detail = format_args!(
                        "there is no program `{}`; install it, or check PATH",
                        command.name
                    );
                    self.add("secrets", Status::Failed, detail);
                }
                None => self.add(
                    "secrets",
                    Status::Ok,
                    format_args!("{source} is fetched when needed, and was not tried"),
                ),
            }
        }
    }

    /// Checks that each key that signs is of its kind.
    fn check_keys(&mut self, inputs: &FileInputs, config: &Config) {
        for Declared { credential, source } in &config.credentials {
            let value = source
                .local()
                .and_then(|source| source.read(&inputs.environment.variables).ok());
            let fault = match (credential.settings.as_deref(), value) {
                (Some(KindSettings::Aws(aws)), Some(value)) => {
                    Keys::read(&value, aws.access_key_id.as_deref()).err()
                }
                (Some(settings), Some(value)) => oauth::Mint::new(settings, &value).err(),
                _ => None,
            };
            if let Some(fault) = fault {
                self.add("secrets", Status::Failed, format_args!("{source}: {fault}"));
            }
        }
    }

    fn check_proxy(&mut self, config: &Config) {
        let routes = &config.egress.routes;
        if let Some(parent) = routes.proxy.as_ref().or(routes.inherited.https.as_ref()) {
            let detail = format_args!("`run` goes through the proxy at {}", parent.endpoint);
            self.add("network", Status::Ok, detail);
        }
    }

    fn check_control_plane(
        &mut self,
        settings: &Settings,
        inputs: &FileInputs,
        config: &Config,
    ) -> Option<Feed> {
        let feed = block_on(async {
            let Some(remote) = ControlSource::remote(settings, inputs, config)? else {
                return explain::feed(settings, inputs, config).await;
            };
            let first_feed = async {
                let subscription = Subscription::by(&inputs.describe(config));
                let mut updates = remote.control_plane.follow(subscription).await?;
                updates.next().await.transpose()
            };
            let answer = tokio::time::timeout(CONTROL_TIMEOUT, first_feed).await;
            let feed = answer.ok().transpose()?.flatten().flatten();
            feed.context("it sent no policy; check --control-url")
        });
        match &feed {
            Ok(feed) => {
                let detail = format_args!("it has a policy for the agent `{}`", feed.lineage.agent);
                self.add("control", Status::Ok, detail);
            }
            Err(error) => {
                self.add("control", Status::Failed, error);
                if let Some(next_step) = crate::control::next_step(error) {
                    self.add("control", Status::Failed, next_step);
                }
            }
        }
        feed.ok()
    }

    fn check_credentials(&mut self, inputs: &FileInputs, snapshot: &Snapshot) {
        if let Err(error) = require_keys(&inputs.services, snapshot) {
            return self.add("rules", Status::Failed, error);
        }
        let named = snapshot.rules().flat_map(|rule| rule.references());
        for reference in std::collections::BTreeSet::from_iter(named) {
            if snapshot.cascade.find(reference).is_none() {
                let (Reference::Name(name) | Reference::Service(name)) = reference;
                let detail = format_args!(
                    "no credential `{name}` reaches this agent; declare one under `credentials`, \
                     or store one with `credlane credential create`"
                );
                self.add("rules", Status::Failed, detail);
            }
        }
    }

    fn check_variables(
        &mut self,
        inputs: &FileInputs,
        config: &Config,
        snapshot: &Snapshot,
    ) -> anyhow::Result<()> {
        let inherited = inputs.environment.without_secrets(config)?;
        let replaced = Exports::placeholders(config, snapshot);
        for warning in clear_keys::warnings(&inherited, &replaced) {
            self.add("variables", Status::Warning, warning);
        }
        Ok(())
    }
}
