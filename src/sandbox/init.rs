//! The sandbox's first process. It keeps the capabilities that the command lacks, so the command can
//! neither trace nor signal it.

mod mounter;
mod mounts;
mod upkeep;

use std::fs::File;
use std::os::fd::{AsFd, OwnedFd};

use anyhow::Context;
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::net::{AddressFamily, SocketFlags, SocketType, socket_with};
use rustix::process::{DumpableBehavior, WaitOptions, set_dumpable_behavior, setsid, wait};
use serde::{Deserialize, Serialize};

use self::mounter::Mounter;
use self::upkeep::Keeper;
use super::channel::{Channel, Message};
use super::mount_table;
use super::plan::Plan;

pub const NAME: &str = "credlane-init";

const UPKEEP_INTERVAL: Timespec = Timespec {
    tv_sec: 0,
    tv_nsec: 200_000_000,
};

#[derive(Serialize, Deserialize)]
pub enum Request {
    Socket {
        is_ipv6: bool,
        is_tcp: bool,
    },
    /// It comes with the list of the sockets outside.
    LayOut(Plan),
    /// Asks which secrets were replaced.
    Finish,
}

/// Serves `run` until that closes the channel.
pub fn run() -> anyhow::Result<()> {
    set_dumpable_behavior(DumpableBehavior::NotDumpable)?;
    // What is done to the job, such as a stop, is not meant for us.
    setsid()?;
    let channel = Channel::of_stdin()?;
    let child_ended = SigSet::from(Signal::SIGCHLD);
    child_ended.thread_block()?;
    let endings = SignalFd::with_flags(&child_ended, SfdFlags::SFD_NONBLOCK)?;
    let mounts = File::open(mount_table::PATH)?;
    let mut keeper: Option<Keeper> = None;
    loop {
        let mut events = [
            PollFd::new(&channel, PollFlags::IN),
            PollFd::from_borrowed_fd(endings.as_fd(), PollFlags::IN),
            PollFd::new(&mounts, PollFlags::PRI),
        ];
        let _ = poll(&mut events, Some(&UPKEEP_INTERVAL));
        let [has_request, has_ending, _] = events.map(|event| !event.revents().is_empty());
        if has_ending {
            endings.read_signal()?;
            while let Ok(Some(_)) = wait(WaitOptions::NOHANG) {}
        }
        // If a path cannot be covered again, the sandbox ends.
        if let Some(keeper) = &mut keeper {
            keeper.check(has_request || has_ending)?;
        }
        if has_request {
            serve(&channel, &mut keeper)?;
        }
    }
}

fn serve(channel: &Channel, keeper: &mut Option<Keeper>) -> anyhow::Result<()> {
    let (request, descriptor) = channel.receive()?;
    match request {
        Request::Socket { is_ipv6, is_tcp } => channel.reply(new_socket(is_ipv6, is_tcp))?,
        Request::LayOut(plan) => {
            let laid_out = lay_out(plan, descriptor).map(|made| *keeper = Some(made));
            channel.reply(laid_out.map(|()| ((), None)))?;
        }
        Request::Finish => {
            let replaced = keeper.as_ref().map(Keeper::replaced).unwrap_or_default();
            channel.reply(Ok((replaced, None)))?;
        }
    }
    Ok(())
}

fn new_socket(is_ipv6: bool, is_tcp: bool) -> anyhow::Result<Message<()>> {
    let family = if is_ipv6 {
        AddressFamily::INET6
    } else {
        AddressFamily::INET
    };
    let kind = if is_tcp {
        SocketType::STREAM
    } else {
        SocketType::DGRAM
    };
    Ok((
        (),
        Some(socket_with(family, kind, SocketFlags::NONBLOCK, None)?),
    ))
}

fn lay_out(plan: Plan, listing: Option<OwnedFd>) -> anyhow::Result<Keeper> {
    let listing = listing.context("the list of sockets did not arrive")?;
    let mounter = Mounter::lay_out(&plan)?;
    Ok(Keeper::new(mounter, plan, listing.into()))
}
