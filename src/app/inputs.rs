//! The inputs of the file policy: the file, `--service`, and the secrets that they name.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::{Environment, InheritedNetwork, Settings};
use crate::config::{Config, Declared, Report, SecretSource};
use crate::policy::{Acting, Credential, FilePolicy, SandboxEgress, Service, Value};
use crate::provider::ClientAuth;
use crate::secret::Secret;
use crate::text::Slug;

pub const DEFAULT_FILE: &str = "credlane.yaml";

pub struct FileInputs {
    pub file: PathBuf,
    /// Whether the operator named the file, as opposed to credlane finding it in the working
    /// folder.
    pub is_named: bool,
    /// Whether a reload reads only the secret files, and not the rules.
    pub has_fixed_rules: bool,
    /// The default file may be absent at first, and is picked up when it appears.
    file_is_optional: bool,
    agent: Option<Slug>,
    pub services: Vec<&'static Service>,
    pub acting: Acting,
    pub environment: Environment,
    /// Empty, except for `run` and `trust`.
    pub inherited: InheritedNetwork,
    pub sandbox: Option<SandboxEgress>,
}

/// Changes whenever one of the files does, also by a rename or a symlink swap.
#[derive(Clone, PartialEq, Eq)]
pub struct Fingerprint(Vec<Option<[i128; 5]>>);

impl FileInputs {
    pub fn new(settings: &Settings) -> Self {
        Self {
            file: settings.config.clone().unwrap_or(DEFAULT_FILE.into()),
            is_named: settings.config.is_some(),
            has_fixed_rules: false,
            file_is_optional: settings.config.is_none() && !Path::new(DEFAULT_FILE).exists(),
            agent: settings.agent.clone(),
            services: Vec::new(),
            acting: Acting::Agent,
            environment: Environment::capture(),
            inherited: InheritedNetwork::default(),
            sandbox: None,
        }
    }

    /// The settings and the file's warnings. Reads no secret.
    pub fn load(&self) -> Result<(Config, Report), Report> {
        let (mut config, warnings) = if self.file_is_optional && !self.file.exists() {
            let no_warnings = Report {
                file: self.file.clone(),
                findings: Vec::new(),
            };
            (Config::default(), no_warnings)
        } else {
            Config::load(&self.file, self.is_named)?
        };
        self.inherited.add_to(&mut config);
        config.egress.sandbox.clone_from(&self.sandbox);
        if let Some(agent) = &self.agent {
            config.placement.agent = Some(agent.clone());
        }
        if config.identity.workload_api.is_none() && config.identity.jwt_svid_file.is_none() {
            let socket = self.environment.variables.get("SPIFFE_ENDPOINT_SOCKET");
            config.identity.workload_api = socket.map(|address| address.expose().to_owned());
        }
        let from_variable =
            |service| Declared::from_default_variable(service, &self.environment.variables);
        for &service in &self.services {
            let companion = service
                .companion
                .as_deref()
                .and_then(Service::named)
                .filter(|other| from_variable(other).is_some());
            config.rules.extend(service.rules(companion));
            config.credentials.extend(
                [service]
                    .into_iter()
                    .chain(companion)
                    .filter_map(from_variable),
            );
        }
        Ok((config, warnings))
    }

    /// The file policy without any secret value.
    pub fn describe(&self, config: &Config) -> FilePolicy {
        FilePolicy {
            acting: self.acting,
            rules: config.rules.clone(),
            credentials: config
                .credentials
                .iter()
                .map(|declared| declared.credential.clone())
                .collect(),
            providers: config
                .providers
                .iter()
                .map(|declared| declared.provider.clone())
                .collect(),
            egress: config.egress.clone(),
            limits: config.limits,
            identity: config.identity.clone(),
        }
    }

    /// The file policy with its secret values. A secret that cannot be read fails only the requests
    /// that need it.
    pub fn resolve(&self, config: &Config) -> FilePolicy {
        let read = |name: &Slug, source: &SecretSource, is_one_line: bool| {
            let value =
                source
                    .read(&self.environment.variables)
                    .and_then(|value| match is_one_line {
                        true => Secret::credential(value.expose())
                            .map_err(|reason| format!("{source}: {reason}")),
                        false => Ok(value),
                    });
            value.inspect_err(|reason| {
                tracing::warn!("`{name}` has no value, so its requests are refused: {reason}")
            })
        };
        let credentials = config
            .credentials
            .iter()
            .map(|Declared { credential, source }| Credential {
                value: read(&credential.name, source, true)
                    .map_or_else(Value::Missing, Value::Fixed),
                ..credential.clone()
            });
        let providers = config.providers.iter().map(|declared| {
            let mut provider = declared.provider.clone();
            let is_one_line = provider.client_auth != ClientAuth::PrivateKeyJwt;
            let name = &declared.provider.name;
            let value = |source: &Option<_>| Some(read(name, source.as_ref()?, is_one_line).ok());
            provider.secret = value(&declared.source).flatten();
            match value(&declared.certificate) {
                // Without its certificate, the key is of no use.
                Some(None) => provider.secret = None,
                certificate => provider.options.certificate = certificate.flatten(),
            }
            provider
        });
        FilePolicy {
            credentials: credentials.collect(),
            providers: providers.collect(),
            ..self.describe(config)
        }
    }

    pub fn fingerprint(&self, config: &Config) -> Fingerprint {
        let secrets = config.secret_sources().filter_map(|source| match source {
            SecretSource::File(path) => Some(path),
            SecretSource::Env(_) => None,
        });
        let policy = config
            .ca_files
            .iter()
            .map(|ca_file| &ca_file.path)
            .chain([&self.file]);
        let paths = secrets.chain(policy.filter(|_| !self.has_fixed_rules));
        let stamp = |stat: fs::Metadata| {
            [
                stat.dev().into(),
                stat.ino().into(),
                stat.len().into(),
                stat.ctime().into(),
                stat.ctime_nsec().into(),
            ]
        };
        let stamps = paths.map(|path| fs::metadata(path).ok().map(stamp));
        Fingerprint(stamps.collect())
    }
}
