//! A running proxy, kept in step with its sources.

use std::fs::OpenOptions;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use rustls::pki_types::CertificateDer;
use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::Notify;

use super::sources::Fingerprint;
use super::{Exports, Registration, Running, Sources, State, trust};
use crate::config::Config;
use crate::files;
use crate::net::{self, Dialler, Pool};
use crate::policy::{Feed, Routes, Secret, Snapshot};
use crate::proxy::{Audit, Authority, Generation, Live, Proxy};

/// A change is taken once the files have stood still for this long, so never half written.
const POLL: Duration = Duration::from_millis(200);

pub struct Launch {
    pub state: State,
    pub sources: Sources,
    pub config: Config,
    pub listener: TcpListener,
    pub password: Option<Secret>,
    pub trust_folder: PathBuf,
    pub audit_sink: Option<Box<dyn Write + Send>>,
    /// Whether `credlane env` may hand this proxy to a shell.
    pub shared: bool,
}

pub struct Sidecar {
    pub live: Arc<Live>,
    pub exports: Exports,
    proxy: Arc<Proxy>,
    audit: Arc<Audit>,
    reload: Arc<Notify>,
    keeper: tokio::task::JoinHandle<()>,
}

/// What it takes to make the next generation.
struct Keeper {
    state: State,
    sources: Sources,
    config: Config,
    address: SocketAddr,
    password: Option<Secret>,
    trust_folder: PathBuf,
    shared: bool,
    ca: CertificateDer<'static>,
    registration: Registration,
    way_out: Option<(WayOut, Arc<Pool>)>,
}

/// While this stays the same, pooled connections stay valid.
#[derive(PartialEq)]
struct WayOut {
    routes: Routes,
    extra_roots: Vec<CertificateDer<'static>>,
    own_listeners: Vec<SocketAddr>,
    patience: Duration,
}

pub fn bind(address: SocketAddr, flag: &str) -> anyhow::Result<TcpListener> {
    let listen = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.set_keepalive(true)?;
        socket.bind(address)?;
        socket.listen(4096)
    };
    listen()
        .with_context(|| format!("cannot listen on {address}; stop what is there, or pass another {flag}"))
}

impl Launch {
    /// `dash` is what `-` stands for.
    pub fn audit_sink(
        choice: &Path,
        dash: Box<dyn Write + Send>,
    ) -> anyhow::Result<Option<Box<dyn Write + Send>>> {
        Ok(match choice.to_str() {
            Some("off") => None,
            Some("-") => Some(dash),
            _ => {
                let file: io::Result<_> =
                    OpenOptions::new().create(true).append(true).mode(files::PRIVATE).open(choice);
                Some(Box::new(
                    file.with_context(|| format!("cannot open the audit log {}", choice.display()))?,
                ))
            }
        })
    }

    pub fn start(self) -> anyhow::Result<Sidecar> {
        let Self { state, sources, config, listener, password, trust_folder, audit_sink, shared } = self;
        let authority = Authority::open(&state.ca_key())?;
        let address = listener.local_addr()?;
        let mut keeper = Keeper {
            registration: Registration::new(
                &state,
                &Running { listeners: vec![address], ..Running::default() },
            )?,
            ca: authority.certificate.clone(),
            password: password.clone(),
            trust_folder: std::path::absolute(trust_folder)?,
            way_out: None,
            state,
            sources,
            config,
            address,
            shared,
        };
        let applied = keeper.sources.fingerprint(&keeper.config);
        let (generation, exports) = keeper.generate()?;
        let (live, audit) = (Arc::new(Live::new(generation)), Arc::new(Audit::new(audit_sink)));
        let proxy = Proxy::new(live.clone(), authority, audit.clone(), password);
        tokio::spawn(proxy.clone().serve(listener));
        let reload = Arc::new(Notify::new());
        let keeper = tokio::spawn(keeper.keep(live.clone(), reload.clone(), applied));
        Ok(Sidecar { live, exports, proxy, audit, reload, keeper })
    }
}

impl Sidecar {
    pub fn reload(&self) {
        self.reload.notify_one();
    }

    /// Lets open requests finish, unless `cut_short` comes first.
    pub async fn stop(self, cut_short: impl Future) {
        tokio::select! {
            () = self.proxy.drain() => {}
            _ = cut_short => {}
        }
        self.keeper.abort();
        self.audit.flush();
    }
}

impl Keeper {
    fn generate(&mut self) -> anyhow::Result<(Generation, Exports)> {
        let feed = Feed { lineage: self.config.lineage.clone(), ..Feed::default() };
        let snapshot = Snapshot::new(self.sources.supply(&self.config), feed);
        let exports =
            Exports::new(self.address, self.password.as_ref(), &self.trust_folder, &self.config, &snapshot);
        self.registration.update(&Running {
            agent: Some(snapshot.lineage.agent.clone()),
            listeners: vec![self.address],
            exports: self.shared.then(|| exports.clone()),
        })?;
        Ok((Generation { snapshot, pool: self.pool()? }, exports))
    }

    fn pool(&mut self) -> anyhow::Result<Arc<Pool>> {
        let way_out = WayOut {
            routes: self.config.egress.routes.clone(),
            extra_roots: self.config.extra_roots.clone(),
            own_listeners: Running::all(&self.state)
                .into_iter()
                .flat_map(|running| running.listeners)
                .collect(),
            patience: self.config.limits.handshake_timeout,
        };
        if let Some((_, pool)) = self.way_out.as_ref().filter(|(present, _)| *present == way_out) {
            return Ok(pool.clone());
        }
        // In a shell set up by `credlane env`, the system's roots include our own CA.
        let roots: Vec<_> = net::system_roots()
            .iter()
            .chain(&way_out.extra_roots)
            .filter(|root| **root != self.ca)
            .cloned()
            .collect();
        trust::publish(&self.trust_folder, &self.ca, &roots)?;
        let pool = Pool::new(Dialler::new(
            way_out.routes.clone(),
            &roots,
            way_out.own_listeners.clone(),
            way_out.patience,
        )?);
        self.way_out = Some((way_out, pool.clone()));
        Ok(pool)
    }

    async fn keep(mut self, live: Arc<Live>, reload: Arc<Notify>, mut applied: Fingerprint) {
        let mut last_seen = applied.clone();
        loop {
            let asked = tokio::time::timeout(POLL, reload.notified()).await.is_ok();
            let seen = self.sources.fingerprint(&self.config);
            if asked || (seen != applied && seen == last_seen) {
                applied = seen.clone();
                tokio::task::block_in_place(|| self.reload(&live));
            }
            last_seen = seen;
        }
    }

    /// Secret files are read again even when the edit is bad, so a rotation never waits for a fix.
    fn reload(&mut self, live: &Live) {
        let edit = self.take_edit();
        match (self.generate().map(|(generation, _)| live.replace(generation)), edit) {
            (Ok(()), Ok(())) => tracing::info!(rules = self.config.rules.len(), "reloaded"),
            (Err(error), _) | (_, Err(error)) => tracing::error!("keeping the last good rules: {error:#}"),
        }
    }

    fn take_edit(&mut self) -> anyhow::Result<()> {
        let (config, warnings) = self.sources.load()?;
        let is_blank = std::fs::metadata(&self.sources.file).map_or(true, |file| file.len() == 0);
        if is_blank && (config.egress != self.config.egress || config.rules.len() != self.config.rules.len())
        {
            bail!("{} is empty or gone; to drop every rule, write `{{}}` in it", self.sources.file.display());
        }
        if config.lineage != self.config.lineage {
            bail!("`org`, `workspace` and `agent` cannot change while credlane runs; restart it");
        }
        warnings.log();
        self.config = config;
        Ok(())
    }
}
