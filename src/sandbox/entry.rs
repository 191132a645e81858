//! The helper that makes the namespaces, and later starts the command in them.

use std::ffi::OsString;
use std::fs::{self, File};
use std::os::fd::{AsFd, OwnedFd, RawFd};
use std::os::unix::fs::FileTypeExt;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use anyhow::Context;
use nix::sched::{CloneFlags, unshare};
use rustix::process::{getegid, geteuid};
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};
use serde::{Deserialize, Serialize};

use super::advice::Advise;
use super::channel::{Channel, Message};
use super::{firewall, init, privileges};
use crate::helper;

pub const NAME: &str = "credlane-entry";

#[derive(Serialize, Deserialize)]
pub struct Start {
    pub helper: String,
    pub arguments: Vec<OsString>,
    pub environment: Vec<(OsString, OsString)>,
    pub folder: OsString,
}

pub fn run() -> anyhow::Result<()> {
    close_inherited();
    let channel = Channel::of_stdin()?;
    // Once the sandbox has its own /proc, this process is not in it.
    let command = helper::command(NAME)?;
    let entered = enter();
    let mounts = File::open("/proc/self/ns/mnt")?;
    channel.reply(entered.and_then(|()| start_init()))?;

    let (start, stdin): Message<Option<Start>> = channel.receive()?;
    // `init` has put a new root over the one that we had.
    let confined = move_into_link_name_space(mounts.as_fd(), Some(LinkNameSpaceType::Mount))
        .or_advise("enter the sandbox's files")
        .and_then(|()| privileges::give_up());
    match start {
        Some(start) => channel.reply(confined.and_then(|_| spawn(command, start, stdin)))?,
        None => channel.reply(confined.map(|confines_signals| (confines_signals, None)))?,
    }
    Ok(())
}

/// An open folder or socket would lead out of the sandbox. A pipe stays, as for `<(command)`.
fn close_inherited() {
    let entries: Vec<_> = fs::read_dir("/proc/self/fd")
        .into_iter()
        .flatten()
        .flatten()
        .map(|entry| entry.path())
        .collect();
    for path in entries {
        let number = path
            .file_name()
            .and_then(|name| name.to_str()?.parse().ok());
        if let Some(descriptor @ 3..) = number
            && path
                .metadata()
                .is_ok_and(|file| !file.file_type().is_fifo())
        {
            let _ = nix::unistd::close::<RawFd>(descriptor);
        }
    }
}

fn enter() -> anyhow::Result<()> {
    let user = geteuid().as_raw();
    let group = getegid().as_raw();
    let namespaces = CloneFlags::CLONE_NEWUSER
        | CloneFlags::CLONE_NEWNS
        | CloneFlags::CLONE_NEWNET
        | CloneFlags::CLONE_NEWPID
        | CloneFlags::CLONE_NEWIPC;
    unshare(namespaces).or_advise("make its namespaces")?;
    fs::write("/proc/self/setgroups", "deny")
        .and_then(|()| fs::write("/proc/self/uid_map", format!("{user} {user} 1")))
        .and_then(|()| fs::write("/proc/self/gid_map", format!("{group} {group} 1")))
        .or_advise("map the user into its namespace")?;
    firewall::set_up()
}

/// Gives `init`'s pid, and `run`'s end of the channel to it.
fn start_init() -> anyhow::Result<Message<u32>> {
    privileges::pass_on_to_init().or_advise("keep its capabilities")?;
    let (for_run, for_init) = std::os::unix::net::UnixStream::pair()?;
    let init = helper::command(init::NAME)?
        .stdin(OwnedFd::from(for_init))
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()
        .context("cannot start its first process")?;
    Ok((init.id(), Some(for_run.into())))
}

fn spawn(
    mut command: Command,
    start: Start,
    stdin: Option<OwnedFd>,
) -> anyhow::Result<Message<u32>> {
    std::env::set_current_dir(&start.folder).context(
        "cannot enter the working folder; in the sandbox even root has only its own permissions",
    )?;
    let started = command
        .arg0(start.helper)
        .args(start.arguments)
        .envs(start.environment)
        .stdin(stdin.context("standard input did not arrive")?)
        .spawn()?;
    Ok((started.id(), None))
}
