//! A sandbox joined to a sidecar: its ports, its files and its trust stores.

mod files;
mod system_files;
mod trust_stores;

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::ffi::OsString;
use std::net::Ipv4Addr;
use std::path::Path;
use std::process::ExitCode;
use std::sync::{Arc, OnceLock};

use anyhow::Context;
use rustix::process::Pid;
use tokio::net::TcpListener;

use super::egress::EgressSettings;
use super::google_account;
use super::provenance::{SandboxRecord, WriteAccess};
use super::sidecar::Sidecar;
use super::{Environment, Exports, FileInputs, Running, SandboxSettings, Settings, State, Usage};
use crate::policy::{Endpoint, Host, Reach, Snapshot};
use crate::proxy::{self, Intended};
use crate::sandbox::{self, CAPTURE_PORT, Layout, OWN_FOLDER, PROXY_PORT, Sandbox};

pub struct Confined {
    sandbox: Sandbox,
    /// After `sandbox`, so that it is dropped once that has ended.
    record: Option<SandboxRecord>,
    write_access: Arc<OnceLock<WriteAccess>>,
    flags: SandboxSettings,
    environment: Environment,
    /// What the settings ask of the layout. The file adds to it.
    layout: Layout,
    control_plane: Option<Endpoint>,
}

impl Confined {
    /// Runs the sandbox's helper of this name, if there is one.
    pub fn run_helper(name: &str) -> Option<ExitCode> {
        sandbox::run_helper(name)
    }

    /// Starts the namespaces, which are made while the sidecar starts.
    pub fn start(
        flags: &SandboxSettings,
        settings: &Settings,
        state: &State,
        inputs: &FileInputs,
    ) -> anyhow::Result<Self> {
        check_ports(flags)?;
        if !inputs.has_fixed_rules {
            tracing::warn!(
                "with --watch, a secret file that an edit adds is not hidden, and an edit that \
                 replaces the file is loaded only after `credlane trust`"
            );
        }
        Ok(Self {
            layout: files::layout(flags, settings, state, inputs)?,
            sandbox: Sandbox::start()?,
            record: None,
            write_access: inputs.write_access.clone(),
            flags: flags.clone(),
            environment: inputs.environment.clone(),
            control_plane: inputs.sandbox.clone().unwrap_or_default().control_plane,
        })
    }

    /// Sets up an empty sandbox and ends it. Gives a warning if this kernel leaves a gap.
    pub fn try_out() -> anyhow::Result<Option<&'static str>> {
        Sandbox::try_out()
    }

    pub fn proxy_listener(&self) -> anyhow::Result<TcpListener> {
        self.sandbox
            .network()?
            .listen((Ipv4Addr::LOCALHOST, PROXY_PORT).into())
    }

    /// Opens the ports and lays the files out. Gives the variables that the command needs.
    pub fn furnish(&mut self, sidecar: &Sidecar) -> anyhow::Result<Exports> {
        let Sidecar {
            proxy_info, config, ..
        } = sidecar;
        let snapshot = &sidecar.policy.latest().snapshot;
        self.open_ports(sidecar)?;

        let folder = Path::new(OWN_FOLDER);
        let mut exports = Exports::new(proxy_info.address, None, folder, config, snapshot);
        if self.capture_loopback(sidecar, snapshot)? {
            exports.leave_loopback_direct();
        }
        let mut roots = EgressSettings::new(config, &proxy_info.state).roots();
        roots.remove(&proxy_info.ca);

        let mut layout = std::mem::take(&mut self.layout);
        files::add_config(&mut layout, config, &self.environment)?;
        if let Some(text) = google_account::text(snapshot)? {
            layout.put(folder.join(google_account::FILE), text);
        }
        system_files::add(&mut layout);
        trust_stores::add(&mut layout, &proxy_info.ca, &roots, &self.environment);
        trust_stores::add_node(&mut layout, &mut exports, &self.environment);
        let coverage = self.sandbox.lay_out(&layout)?;
        let access = self
            .write_access
            .get_or_init(|| WriteAccess::new(&coverage.closed, &coverage.open));
        self.record = Some(SandboxRecord::begin(&proxy_info.state, access.clone())?);
        Ok(exports)
    }

    pub fn spawn(
        &mut self,
        helper: &str,
        arguments: Vec<OsString>,
        environment: BTreeMap<OsString, OsString>,
    ) -> anyhow::Result<Pid> {
        self.sandbox.spawn(helper, arguments, environment)
    }

    fn open_ports(&self, sidecar: &Sidecar) -> anyhow::Result<()> {
        let network = self.sandbox.network()?;
        let capture = (Ipv4Addr::LOCALHOST, CAPTURE_PORT).into();
        tokio::spawn(proxy::serve_dns(
            sidecar.proxy.clone(),
            network.bind_udp(capture)?,
        ));
        tokio::spawn(proxy::serve_captured(
            sidecar.proxy.clone(),
            network.listen(capture)?,
            Intended::Redirected,
        ));

        let state = sidecar.proxy_info.state.clone();
        let control_plane = self.control_plane.clone();
        let is_ours = move |port| {
            let listeners = Running::all_listeners(&state);
            listeners.iter().any(|own| own.port() == port)
                || control_plane.as_ref().is_some_and(|own| own.port == port)
        };
        for port in BTreeSet::from_iter(self.flags.forward.iter().copied()) {
            if is_ours(port) {
                let fault =
                    format!("--forward {port} would open credlane's own port; leave it out");
                return Err(Usage(fault).into());
            }
            let is_ours = is_ours.clone();
            network
                .forward(port, move || !is_ours(port))
                .with_context(|| format!("cannot forward port {port}"))?;
        }
        for port in BTreeSet::from_iter(self.flags.publish.iter().copied()) {
            network.publish(port)?;
        }

        Ok(())
    }

    /// The sandbox's own loopback is not redirected, so what policy opens on this machine's needs a
    /// listener there. Returns whether each got one.
    fn capture_loopback(&self, sidecar: &Sidecar, snapshot: &Snapshot) -> anyhow::Result<bool> {
        let network = self.sandbox.network()?;
        let mut has_all = true;
        for endpoint in named_on_loopback(snapshot) {
            let address = match endpoint.host {
                Host::Ip(address) => address,
                Host::Name(_) => Ipv4Addr::LOCALHOST.into(),
            };
            let is_free = !self.flags.publish.contains(&endpoint.port);
            let listener = is_free.then(|| network.listen((address, endpoint.port).into()));
            let Some(Ok(listener)) = listener else {
                tracing::warn!(
                    "only clients that use the proxy get the rules for {endpoint}, since --forward, \
                     --publish or another name for loopback has that port"
                );
                has_all = false;
                continue;
            };
            let intended = Intended::Always(endpoint);
            tokio::spawn(proxy::serve_captured(
                sidecar.proxy.clone(),
                listener,
                intended,
            ));
        }
        Ok(has_all)
    }
}

fn check_ports(flags: &SandboxSettings) -> Result<(), Usage> {
    let mut ports = flags.forward.iter().chain(&flags.publish);
    if let Some(port) = ports.find(|port| [PROXY_PORT, CAPTURE_PORT].contains(port)) {
        return Err(Usage(format!(
            "credlane uses port {port} in the sandbox; pick another"
        )));
    }
    let mut forwarded = flags.forward.iter();
    if let Some(port) = forwarded.find(|port| flags.publish.contains(port)) {
        return Err(Usage(format!(
            "port {port} cannot be both forwarded and published; pick one"
        )));
    }
    Ok(())
}

fn named_on_loopback(snapshot: &Snapshot) -> impl Iterator<Item = Endpoint> {
    let mut seen = HashSet::new();
    let allowed = snapshot
        .vouched_allow_lists()
        .flat_map(|allow| allow.destinations());
    let allowed = allowed.filter_map(|destination| Some(destination.origin()?.endpoint));
    snapshot
        .named_endpoints()
        .chain(allowed)
        .filter(|endpoint| endpoint.host.is_loopback() && snapshot.reach(endpoint) != Reach::Public)
        .filter(move |endpoint| seen.insert(endpoint.clone()))
}
