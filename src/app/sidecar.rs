//! A running proxy, and the control plane that feeds it.

use std::fs::OpenOptions;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Context;
use tokio::net::TcpListener;
use tokio::sync::Notify;

use super::proxy_info::ProxyInfo;
use super::reconcile::Reconciler;
use super::{Exports, Running, RunningEntry, Settings, Sources, State, Status, Usage};
use crate::config::Config;
use crate::control::{Control, InProcess, ensure_agent};
use crate::credentials::Credentials;
use crate::files;
use crate::identity::{SvidCredential, Svids};
use crate::policy::{Acting, Lineage};
use crate::protocol::{ControlClient, ControlPlane, Remote, SidecarCredential};
use crate::proxy::{self, Audit, CertificateAuthority, PolicyHandle, Proxy};
use crate::secret::Secret;

type Sink = Box<dyn Write + Send>;

pub struct ControlSource {
    pub control_plane: Arc<dyn ControlPlane>,
    pub embedded: Option<Arc<Control>>,
    /// The agent's lineage, as far as it is known before the first feed.
    pub lineage: Lineage,
}

impl ControlSource {
    pub async fn embedded(
        control: Arc<Control>,
        sources: &Sources,
        config: &Config,
    ) -> anyhow::Result<Self> {
        let lineage = ensure_agent(&control, &config.placement).await?;
        Ok(Self {
            control_plane: Arc::new(InProcess::new(control.clone(), &lineage, sources.acting)),
            embedded: Some(control),
            lineage,
        })
    }

    /// None unless `--control-url` is given.
    pub fn remote(
        settings: &Settings,
        sources: &Sources,
        config: &Config,
    ) -> anyhow::Result<Option<Self>> {
        let Some(url) = settings.control_url.clone() else {
            return Ok(None);
        };
        if sources.acting != Acting::Agent {
            return Err(Usage(
                "--as needs the control plane's own state; a remote one feeds only an agent".into(),
            )
            .into());
        }
        let client = ControlClient::new(url, &config.extra_roots, settings.allow_plain_http)
            .map_err(|error| Usage(format!("{error:#}")))?;
        let credential: Arc<dyn SidecarCredential> =
            match sources.environment.variables.get("CREDLANE_CONTROL_TOKEN") {
                Some(token) => {
                    Arc::new(Secret::credential(token.expose()).context("CREDLANE_CONTROL_TOKEN")?)
                }
                None if config.identity.workload_api.is_some()
                    || config.identity.jwt_svid_file.is_some() =>
                {
                    Arc::new(SvidCredential(Svids::default(), config.identity.clone()))
                }
                None => {
                    return Err(Usage(
                        "--control-url needs CREDLANE_CONTROL_TOKEN, or an `identity` in the file"
                            .into(),
                    )
                    .into());
                }
            };
        let control_plane = Arc::new(Remote {
            client,
            credential,
            agent: config.placement.agent.clone(),
        });
        Ok(Some(Self {
            control_plane,
            embedded: None,
            lineage: config.placement.or_defaults(),
        }))
    }
}

pub struct Launch {
    pub state: State,
    pub sources: Sources,
    pub config: Config,
    pub control_source: ControlSource,
    pub listener: TcpListener,
    pub password: Option<Secret>,
    pub trust_folder: PathBuf,
    pub audit_sink: Option<Sink>,
    /// The other listeners that `serve` advertises. None for `run`, whose proxy is private.
    pub shared: Option<Running>,
}

pub struct Sidecar {
    pub policy: Arc<PolicyHandle>,
    proxy_info: Arc<ProxyInfo>,
    config: Config,
    embedded: Option<Arc<Control>>,
    proxy: Arc<Proxy>,
    audit: Arc<Audit>,
    reload: Arc<Notify>,
    reconciler: tokio::task::JoinHandle<()>,
}

impl Launch {
    /// Opens the audit log that `choice` names. `dash` is the stream to use for `-`.
    pub fn audit_sink(choice: &Path, dash: Sink) -> anyhow::Result<Option<Sink>> {
        Ok(match choice.to_str() {
            Some("off") => None,
            Some("-") => Some(dash),
            _ => {
                let file = OpenOptions::new()
                    .create(true)
                    .append(true)
                    .mode(files::PRIVATE)
                    .open(choice);
                Some(Box::new(file.with_context(|| {
                    format!("cannot open the audit log {}", choice.display())
                })?))
            }
        })
    }

    /// With an embedded control plane, the sidecar is ready when this returns.
    pub async fn start(self) -> anyhow::Result<Sidecar> {
        let Self {
            state,
            sources,
            config,
            control_source,
            listener,
            password,
            trust_folder,
            audit_sink,
            shared,
        } = self;
        let authority = CertificateAuthority::open(&state.ca_key())?;
        let address = listener.local_addr()?;
        let is_shared = shared.is_some();
        let mut running = shared.unwrap_or_default();
        running.listeners.push(address);
        running.supervisor = (!is_shared).then(std::process::id);
        let proxy_info = Arc::new(ProxyInfo {
            running_entry: RunningEntry::new(&state, &running)?,
            ca: authority.certificate.clone(),
            password: password.clone(),
            trust_folder: std::path::absolute(trust_folder)?,
            state,
            address,
            running,
            is_shared,
        });
        let audit = Arc::new(Audit::new(audit_sink));
        let reload = Arc::new(Notify::new());
        let control_plane = control_source.control_plane.clone();
        let embedded = control_source.embedded.clone();
        let mut reconciler = Reconciler::new(
            proxy_info.clone(),
            sources,
            config.clone(),
            control_source,
            audit.clone(),
        )?;
        if let Some(control) = &embedded {
            reconciler.take_first_feed().await?;
            let audit = audit.clone();
            control.set_recent_requests(move || audit.recent());
        }
        let policy = reconciler.policy.clone();
        let credentials = Credentials::new(control_plane, policy.known.clone());
        let proxy = Proxy::new(
            policy.clone(),
            credentials,
            authority,
            audit.clone(),
            password,
        );
        tokio::spawn(proxy::serve(proxy.clone(), listener));
        Ok(Sidecar {
            reconciler: tokio::spawn(reconciler.run(reload.clone())),
            policy,
            proxy_info,
            config,
            embedded,
            proxy,
            audit,
            reload,
        })
    }
}

impl Sidecar {
    pub fn exports(&self) -> Exports {
        self.proxy_info
            .exports(&self.config, &self.policy.latest().snapshot)
    }

    pub fn status(&self) -> Status {
        let policy = self.policy.clone();
        let audit = self.audit.clone();
        Status {
            is_ready: Arc::new(move || {
                let policy = policy.clone();
                Box::pin(async move {
                    policy.catch_up().await;
                    policy.is_ready()
                })
            }),
            metrics: Arc::new(move || audit.metrics.render()),
        }
    }

    pub fn reload(&self) {
        self.reload.notify_one();
    }

    /// Lets open requests finish, unless `cut_short` comes first.
    pub async fn stop(self, cut_short: impl Future) {
        tokio::select! {
            () = self.proxy.drain() => {}
            _ = cut_short => {}
        }
        self.reconciler.abort();
        // Dropping the reconciler removes this process from the list of running ones.
        let _ = self.reconciler.await;
        if let Some(control) = &self.embedded {
            control.stop().await;
        }
        self.audit.flush();
    }
}
