//! A running proxy, and the control plane that feeds it.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio::net::TcpListener;
use tokio::sync::Notify;

use super::proxy_info::ProxyInfo;
use super::reconcile::Reconciler;
use super::{AuditLog, ControlSource, Exports, FileInputs, Running, RunningEntry, State, Status};
use crate::config::Config;
use crate::control::Control;
use crate::credentials::Credentials;
use crate::proxy::{self, Audit, CertificateAuthority, OnRefusal, PolicyHandle, Proxy};
use crate::secret::Secret;

pub struct Launch {
    pub state: State,
    pub inputs: FileInputs,
    pub config: Config,
    pub control_source: ControlSource,
    pub listener: TcpListener,
    pub password: Option<Secret>,
    pub trust_folder: PathBuf,
    pub audit_log: AuditLog,
    pub on_refusal: Option<OnRefusal>,
    /// The other listeners that `serve` advertises. None for `run`, whose proxy is private.
    pub shared: Option<Running>,
}

pub struct Sidecar {
    pub policy: Arc<PolicyHandle>,
    pub(super) proxy_info: Arc<ProxyInfo>,
    /// As it was at the start, without its rules, which a reload must be able to free.
    pub(super) config: Config,
    embedded: Option<Arc<Control>>,
    pub(super) proxy: Arc<Proxy>,
    audit: Arc<Audit>,
    reopen_audit_log: Arc<AtomicBool>,
    reload: Arc<Notify>,
    reconciler: tokio::task::JoinHandle<()>,
}

impl Launch {
    /// With an embedded control plane, the sidecar is ready when this returns.
    pub async fn start(self) -> anyhow::Result<Sidecar> {
        let Self {
            state,
            inputs,
            config,
            control_source,
            listener,
            password,
            trust_folder,
            audit_log,
            on_refusal,
            shared,
        } = self;
        let authority = CertificateAuthority::open(&state.ca_key())?;
        let address = listener.local_addr()?;
        let is_shared = shared.is_some();
        let mut running = shared.unwrap_or_default();
        running.listeners.push(address);
        running.supervisor = (!is_shared).then(std::process::id);
        let full_name = |path: &PathBuf| {
            let full = std::path::absolute(path).ok()?;
            Some(full.to_str().filter(|_| full.is_file())?.to_owned())
        };
        running.policy_file = full_name(&inputs.file).filter(|_| !inputs.has_fixed_rules);
        running.secret_files = config.secret_files().filter_map(full_name).collect();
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
        let audit = Arc::new(Audit::new(audit_log.sink, on_refusal));
        let reload = Arc::new(Notify::new());
        let control_plane = control_source.control_plane.clone();
        let embedded = control_source.embedded.clone();
        let mut reconciler = Reconciler::new(
            proxy_info.clone(),
            inputs,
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
        let credentials = Credentials::new(control_plane.clone(), policy.known.clone());
        let proxy = Proxy::new(
            policy.clone(),
            credentials,
            authority,
            audit.clone(),
            password,
        );
        tokio::spawn(proxy::serve(proxy.clone(), listener));
        tokio::spawn(keep_vault_token(policy.clone()));
        tokio::spawn(audit.activity.clone().keep_reporting(control_plane));
        Ok(Sidecar {
            reconciler: tokio::spawn(reconciler.run(reload.clone())),
            policy,
            proxy_info,
            config: Config {
                rules: Arc::default(),
                ..config
            },
            embedded,
            proxy,
            audit,
            reopen_audit_log: audit_log.reopen,
            reload,
        })
    }
}

async fn keep_vault_token(policy: Arc<PolicyHandle>) {
    loop {
        let generation = Arc::clone(&policy.latest());
        let wait = Credentials::renew_vault_token(&generation).await;
        drop(generation);
        tokio::time::sleep(wait).await;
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
        self.reopen_audit_log.store(true, Ordering::Relaxed);
        self.reload.notify_one();
    }

    /// Lets open requests finish, unless `cut_short` comes first.
    pub async fn stop(self, cut_short: impl Future) {
        tokio::select! {
            () = self.proxy.drain() => {}
            _ = cut_short => self.proxy.cut_all().await,
        }
        self.audit
            .activity
            .report_the_rest(&*self.policy.control_plane)
            .await;
        self.reconciler.abort();
        // Dropping the reconciler removes this process from the list of running ones.
        let _ = self.reconciler.await;
        if let Some(control) = &self.embedded {
            control.stop().await;
        }
        self.audit.flush();
    }
}
