//! The inputs of the file policy: the file, `--service`, and the secrets that they name.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use super::ledger::FileVersion;
use super::provenance::{Lead, OwnState, Provenance, SourceGuard, WriteAccess};
use super::{Environment, InheritedNetwork, Settings, State, Usage, sources, system_cas};
use crate::aws;
use crate::config::{Config, Declared, DeclaredProvider, Report, SecretSource, ValueSource};
use crate::oauth::ServiceAccount;
use crate::policy::{
    Acting, Credential, FilePolicy, KeyKind, KindSettings, Origin, Replace, Rule, SandboxEgress,
    Service, Value,
};
use crate::provider::{ClientAuth, Provider};
use crate::secret::Secret;
use crate::source::{AWS_SECRET_STORES, Command, SourceAccess, VaultAuth};
use crate::text::Slug;

pub const DEFAULT_FILE: &str = "credlane.yaml";

pub struct FileInputs {
    pub file: PathBuf,
    /// Whether the operator named the file, as opposed to credlane finding it in the working
    /// folder.
    pub is_named: bool,
    /// Whether a reload reads only the secret files, and not the rules.
    pub has_fixed_rules: bool,
    /// Whether a reload is refused if it changes a `command` source.
    pub has_fixed_commands: bool,
    /// The default file may be absent at first, and is picked up when it appears.
    file_is_optional: bool,
    agent: Option<Slug>,
    pub services: Vec<&'static Service>,
    pub acting: Acting,
    pub environment: Environment,
    /// Empty, except for `run` and `trust`.
    pub inherited: InheritedNetwork,
    pub sandbox: Option<SandboxEgress>,
    /// Where that sandbox's command can write, once it is set up.
    pub(super) write_access: Arc<OnceLock<WriteAccess>>,
    provenance: Provenance,
    own_state: OwnState,
    /// The files that stand in for the system's CAs.
    system_cas: Vec<PathBuf>,
    /// What changes when the operator trusts a file.
    trust_records: Option<PathBuf>,
}

/// Changes whenever one of the files does, also by a rename or a symlink swap.
#[derive(Clone, PartialEq, Eq)]
pub struct Fingerprint(Vec<Option<[i128; 5]>>);

impl FileInputs {
    pub fn new(settings: &Settings) -> Self {
        let file = settings.config.clone().unwrap_or(DEFAULT_FILE.into());
        let state = State::locate(settings).ok();
        let environment = Environment::capture();
        let mut system_cas = system_cas::files(&environment);
        // Our own bundle changes with every run.
        system_cas.retain(|path| !state.iter().any(|state| path.starts_with(&state.folder)));
        Self {
            system_cas,
            write_access: Arc::default(),
            trust_records: state.as_ref().map(State::trusted_settings),
            provenance: Provenance::new(state, &file, settings.config.is_some()),
            own_state: OwnState::new(settings),
            file,
            is_named: settings.config.is_some(),
            has_fixed_rules: false,
            has_fixed_commands: false,
            file_is_optional: settings.config.is_none() && !Path::new(DEFAULT_FILE).exists(),
            agent: settings.agent.clone(),
            services: Vec::new(),
            acting: Acting::Agent,
            environment,
            inherited: InheritedNetwork::default(),
            sandbox: None,
        }
    }

    /// The settings and the file's warnings, unless a sandboxed command could have written them.
    /// Reads no secret.
    pub fn load(&self) -> anyhow::Result<(Config, Report)> {
        let (config, warnings) = self.load_to_inspect()?;
        self.check_provenance(&config)?;
        Ok((config, warnings))
    }

    /// The same, whoever wrote them. Act on them only after `check_provenance`.
    pub fn load_to_inspect(&self) -> Result<(Config, Report), Report> {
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
        if !config.identity.has_local_svid() {
            let socket = self.environment.variables.get("SPIFFE_ENDPOINT_SOCKET");
            config.identity.workload_api = socket.map(|address| address.expose().to_owned());
        }
        for service in &self.services {
            self.add_service(service, &mut config);
        }
        sources::complete(&mut config, &self.environment);
        self.own_state
            .check_config(&config, &self.file, &self.environment)?;
        Ok((config, warnings))
    }

    pub fn check_provenance(&self, config: &Config) -> Result<(), Usage> {
        let provenance = &self.provenance;
        provenance
            .check_versions(&self.versions(config))
            .map_err(Usage)?;
        self.check_system_cas()?;
        let secrets = Vec::from_iter(config.secret_files().cloned());
        provenance.check(&secrets, Lead::Secret).map_err(Usage)
    }

    /// These vouch for every server, whatever the file says.
    pub fn check_system_cas(&self) -> Result<(), Usage> {
        if self.system_cas.iter().any(|path| path.is_file()) {
            // They are read once. Do it first, so that nothing can be written after the check.
            crate::net::system_roots();
        }
        let versions = self.system_ca_versions();
        self.provenance.check_versions(&versions).map_err(Usage)
    }

    /// The links, programs and CAs that the file leads to, and that a sandboxed command could have
    /// written.
    pub fn files_in_doubt(&self, config: &Config) -> Result<Vec<PathBuf>, Usage> {
        let provenance = &self.provenance;
        let versions = self.system_ca_versions();
        let mut files = provenance.versions_in_doubt(&versions).map_err(Usage)?;
        let secrets = Vec::from_iter(config.secret_files().cloned());
        for (paths, lead) in [(secrets, Lead::Secret), (self.code(config), Lead::Code)] {
            let doubts = provenance.doubts(&paths, lead).map_err(Usage)?;
            files.extend(doubts.into_iter().flatten());
        }
        files.sort();
        files.dedup();
        Ok(files)
    }

    /// Accepts all that `check_provenance` and `files_in_doubt` object to.
    pub fn trust(&self, config: &Config) -> anyhow::Result<()> {
        let mut leads = self.code(config);
        leads.extend(config.secret_files().cloned());
        let versions = [self.system_ca_versions(), self.versions(config)].concat();
        self.provenance.trust(&versions, &leads)
    }

    /// Whether `serve` and plain `run` would run the command.
    pub fn check_code(&self, command: &Command) -> Result<(), String> {
        self.provenance.check(&self.code_of(command), Lead::Code)
    }

    /// All that the `command` sources may run.
    fn code(&self, config: &Config) -> Vec<PathBuf> {
        let commands = config.commands();
        commands.flat_map(|command| self.code_of(command)).collect()
    }

    fn code_of(&self, command: &Command) -> Vec<PathBuf> {
        let code = sources::Code::of(command, &self.environment);
        [code.loadable(command, &self.environment), code.programs].concat()
    }

    /// The file and its CA files, each with the digest of what was read.
    fn versions<'a>(&'a self, config: &'a Config) -> Vec<(&'a Path, Option<String>)> {
        let ca_files = config.ca_files.iter();
        let ca_files = ca_files.map(|ca_file| (&*ca_file.path, Some(ca_file.digest.clone())));
        let file = (&*self.file, config.digest.clone());
        [file].into_iter().chain(ca_files).collect()
    }

    fn system_ca_versions(&self) -> Vec<(&Path, Option<String>)> {
        let files = self.system_cas.iter();
        files
            .map(|path| (path.as_path(), FileVersion::on_disk(path).digest))
            .collect()
    }

    fn add_service(&self, service: &Service, config: &mut Config) {
        let variables = &self.environment.variables;
        let from_variable = |service| Declared::from_default_variable(service, variables);
        let companion = service
            .companion
            .as_deref()
            .and_then(Service::named)
            .filter(|other| from_variable(other).is_some());
        let mut rules = service.rules(companion);
        let mut declared = Vec::from_iter(
            [service]
                .into_iter()
                .chain(companion)
                .filter_map(from_variable),
        );
        if service.kind == Some(KeyKind::Aws) {
            self.adapt_to_aws(service, config, &mut rules, declared.first_mut());
        }
        let rules = rules.into_iter().map(Arc::new);
        config.rules = config.rules.iter().cloned().chain(rules).collect();
        config.credentials.append(&mut declared);
    }

    fn adapt_to_aws(
        &self,
        service: &Service,
        config: &Config,
        rules: &mut Vec<Rule>,
        declared: Option<&mut Declared>,
    ) {
        let variables = self.environment.variables.iter();
        let named = variables.filter(|(name, _)| name.starts_with("AWS_ENDPOINT_URL"));
        let origins = named.filter_map(|(_, url)| Origin::of(&url.expose().parse().ok()?).ok());
        rules.extend(origins.map(|origin| service.rule_for(origin.into())));
        // Other services hand out presigned URLs of their own on AWS's hosts.
        rules
            .iter_mut()
            .for_each(|rule| rule.replace = Some(Replace::Placeholder));
        let Some(Declared { credential, .. }) = declared else {
            return;
        };
        credential.destinations = rules.iter().map(|rule| rule.destination.clone()).collect();
        // With the same keys, the agent could read what that source keeps from it.
        let mut stores = config.value_sources().filter_map(ValueSource::outside);
        if stores.any(|source| source.reads_aws_secrets())
            && let Some(KindSettings::Aws(aws)) = credential.settings.as_mut().map(Arc::make_mut)
        {
            aws.withheld_services = &AWS_SECRET_STORES;
        }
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
            sources: SourceAccess::default(),
        }
    }

    /// The file policy with its secret values. A secret that cannot be read fails only the requests
    /// that need it.
    pub fn resolve(&self, config: &Config) -> FilePolicy {
        let credentials = config
            .credentials
            .iter()
            .map(|declared| self.resolve_credential(declared));
        let providers = config
            .providers
            .iter()
            .map(|declared| self.resolve_provider(declared));
        let vault = config.vault.as_ref().map(|declared| {
            let mut vault = declared.vault.clone();
            if let Some(source) = &declared.token {
                vault.auth = VaultAuth::Token(self.read("vault", source, true));
            }
            vault
        });
        let variables = sources::variables(config, &self.environment, self.sandbox.is_some());
        FilePolicy {
            credentials: credentials.collect(),
            providers: providers.collect(),
            sources: SourceAccess {
                vault,
                variables: variables.into(),
                guard: Some(Arc::new(SourceGuard {
                    provenance: self.provenance.clone(),
                    environment: self.environment.clone(),
                    sandbox: self.sandbox.as_ref().map(|_| self.write_access.clone()),
                })),
            },
            ..self.describe(config)
        }
    }

    fn resolve_credential(&self, Declared { credential, source }: &Declared) -> Credential {
        let value = match source {
            ValueSource::Local(source) => self
                .read(&credential.name, source, credential.settings.is_none())
                .map_or_else(Value::Missing, Value::Fixed),
            ValueSource::Outside(source) => Value::Outside(source.clone().into()),
            ValueSource::AwsVariables => {
                let keys = aws::Keys::from_variables(|name| self.environment.variables.get(name));
                let missing =
                    || Value::Missing("AWS_ACCESS_KEY_ID or its secret is not set".to_owned());
                keys.map_or_else(missing, |keys| Value::Fixed(keys.to_secret()))
            }
            ValueSource::Svid => Value::withheld(),
        };
        let mut credential = credential.clone();
        if let (Some(settings), Value::Fixed(key)) = (&mut credential.settings, &value) {
            ServiceAccount::complete(Arc::make_mut(settings), key);
        }
        Credential {
            value,
            ..credential
        }
    }

    fn resolve_provider(&self, declared: &DeclaredProvider) -> Provider {
        let mut provider = declared.provider.clone();
        let is_one_line = provider.client_auth != ClientAuth::PrivateKeyJwt;
        let read = |source| self.read(&declared.provider.name, source, is_one_line).ok();
        let source = declared.source.as_ref();
        provider.secret = source.and_then(ValueSource::local).and_then(read);
        provider.options.secret_source =
            source.and_then(ValueSource::outside).cloned().map(Arc::new);
        match declared.certificate.as_ref().map(read) {
            // Without its certificate, the key is of no use.
            Some(None) => {
                provider.secret = None;
                provider.options.secret_source = None;
            }
            certificate => provider.options.certificate = certificate.flatten(),
        }
        provider
    }

    fn read(&self, name: &str, source: &SecretSource, is_one_line: bool) -> Result<Secret, String> {
        // A secret file is read again even when the rules are not, and may have become a link.
        let value = self
            .own_state
            .check(source)
            .and_then(|()| match source {
                SecretSource::File(path) => self.provenance.check_links(path),
                SecretSource::Env(_) => Ok(()),
            })
            .and_then(|()| source.read(&self.environment.variables))
            .and_then(|value| match is_one_line {
                true => Secret::credential(value.expose())
                    .map_err(|reason| format!("{source}: {reason}")),
                false => Ok(value),
            });
        value.inspect_err(|reason| {
            tracing::warn!("`{name}` has no value, so its requests are refused: {reason}")
        })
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
        let paths = secrets
            .chain(policy.filter(|_| !self.has_fixed_rules))
            .chain(&self.trust_records);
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
