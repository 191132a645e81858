//! Confines a command in Linux namespaces, with no privilege and no daemon.
//!
//! A process with threads cannot make a user namespace, so `run` drives two helpers:
//!
//! 1. `entry` makes the namespaces and the network, and starts `init`.
//! 2. `init` is the sandbox's first process. It hands `run` sockets of that network, and mounts
//!    what `plan` has worked out. It exits when `run` does, which kills all that is inside.
//! 3. `entry` gives up its privileges, starts the command and exits. `run` adopts the command, and
//!    so waits for it and signals it as it would any other.

mod advice;
mod channel;
mod entry;
mod firewall;
mod init;
mod layout;
mod mount_table;
mod network;
mod placeholders;
mod plan;
mod privileges;
mod resolve;
mod sockets;

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::os::fd::AsFd;
use std::process::{Child, ExitCode};
use std::sync::{Arc, OnceLock};

use anyhow::Context;
use rustix::process::{Pid, WaitOptions, getpid, set_child_subreaper, waitpid};

use self::channel::Channel;
use self::entry::Start;
pub use self::firewall::{CAPTURE_PORT, PROXY_PORT};
use self::init::Request;
pub use self::layout::{Layout, OWN_FOLDER, Reserved};
pub use self::network::Network;
use self::placeholders::Placeholders;
use self::plan::Coverage;
use crate::helper;

const FAILED: &str = "cannot set up the sandbox";

pub struct Sandbox {
    entry: Child,
    to_entry: Channel,
    /// Set once `entry` has reported.
    init: OnceLock<Init>,
    placeholders: Option<Placeholders>,
}

struct Init {
    pid: Pid,
    channel: Arc<Channel>,
}

pub fn run_helper(name: &str) -> Option<ExitCode> {
    let helper = match name {
        entry::NAME => entry::run,
        init::NAME => init::run,
        _ => return None,
    };
    let _ = std::fs::write("/proc/self/comm", name);
    // A helper reports a failure to `run`, if that is still there.
    Some(helper().map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS))
}

impl Sandbox {
    /// Returns at once. A failure shows at the first use.
    pub fn start() -> anyhow::Result<Self> {
        set_child_subreaper(Some(getpid())).context(FAILED)?;
        let (to_entry, theirs) = Channel::pair()?;
        let entry = helper::command(entry::NAME)?.stdin(theirs).spawn();
        Ok(Self {
            entry: entry.context(FAILED)?,
            to_entry,
            init: OnceLock::new(),
            placeholders: None,
        })
    }

    /// Goes through every step but the command's start. Gives a warning if this kernel leaves a gap.
    pub fn try_out() -> anyhow::Result<Option<&'static str>> {
        let mut sandbox = Self::start()?;
        sandbox.lay_out(&Layout::default())?;
        let confines_signals: bool = sandbox.to_entry.call(&None::<Start>, None)?.0;
        Ok((!confines_signals).then_some(
            "without Landlock of Linux 6.12, a command can signal the rest of its own job",
        ))
    }

    pub fn network(&self) -> anyhow::Result<Network> {
        Ok(Network(self.init()?.channel.clone()))
    }

    pub fn lay_out(&mut self, layout: &Layout) -> anyhow::Result<Coverage> {
        let init = self.init()?.channel.clone();
        self.placeholders = Some(Placeholders::make(layout).context(FAILED)?);
        // Opened first, so that `init` finds any socket that the plan misses.
        let (listing, listed) = sockets::Listing::open().context(FAILED)?;
        let plan = plan::make(layout, &listed).context(FAILED)?;
        let coverage = plan.coverage();
        let request = Request::LayOut(plan);
        let mounted = init.call::<()>(&request, Some(listing.as_fd()));
        mounted.map(|_| coverage).context(FAILED)
    }

    /// Starts the helper `name` inside, with our standard streams. It becomes our child.
    pub fn spawn(
        &mut self,
        name: &str,
        arguments: Vec<OsString>,
        environment: BTreeMap<OsString, OsString>,
    ) -> anyhow::Result<Pid> {
        let start = Start {
            helper: name.to_owned(),
            arguments,
            environment: environment.into_iter().collect(),
            folder: std::env::current_dir()?.into(),
        };
        let stdin = std::io::stdin();
        let (pid, _) = self.to_entry.call(&Some(start), Some(stdin.as_fd()))?;
        self.entry.wait()?;
        Pid::from_raw(pid).context("the command has no pid")
    }

    fn init(&self) -> anyhow::Result<&Init> {
        if let Some(init) = self.init.get() {
            return Ok(init);
        }
        let (pid, socket) = self.to_entry.receive_reply().context(FAILED)?;
        let init = Init {
            pid: Pid::from_raw(pid).context(FAILED)?,
            channel: Arc::new(Channel::new(socket.context(FAILED)?)),
        };
        Ok(self.init.get_or_init(|| init))
    }
}

/// Waits until every process inside has ended.
impl Drop for Sandbox {
    fn drop(&mut self) {
        // `entry` may have started `init` before anything asked for it.
        self.to_entry.close();
        let _ = self.entry.wait();
        if let Ok(init) = self.init() {
            let replaced = init.channel.call::<Vec<String>>(&Request::Finish, None);
            for path in replaced.map(|(paths, _)| paths).unwrap_or_default() {
                tracing::warn!(
                    "{path:?} was replaced while the command ran, and so was in its reach for a \
                     moment. A secret file is safe from that in a folder of its own."
                );
            }
            init.channel.close();
            let _ = waitpid(Some(init.pid), WaitOptions::empty());
        }
    }
}
