//! The helper that becomes the command. It does what has to come between `fork` and `exec`, where
//! only `unsafe` code can run.

use std::ffi::OsString;
use std::io;
use std::os::unix::process::{CommandExt, parent_id};
use std::process::{Command, ExitCode};

use nix::sys::signal::{SigSet, Signal};
use rustix::process::{getpid, setpgid};
use rustix::termios::tcsetpgrp;

use crate::cli::output;

pub const NAME: &str = "credlane-launcher";

/// The parent of a process in the sandbox, as that process sees it.
const OUTSIDE: u32 = 0;

/// What comes before the command's own words.
pub fn arguments(is_confined: bool, leads_job: bool, to_unblock: &[Signal]) -> [OsString; 3] {
    let parent = if is_confined {
        OUTSIDE
    } else {
        std::process::id()
    };
    let names: Vec<_> = to_unblock.iter().map(|signal| signal.as_str()).collect();
    [parent.to_string(), leads_job.to_string(), names.join(",")].map(OsString::from)
}

/// Returns only if the command cannot be run, with a shell's status for that.
pub fn run(mut arguments: impl Iterator<Item = OsString>) -> Option<ExitCode> {
    let supervisor: u32 = arguments.next()?.to_str()?.parse().ok()?;
    let leads_job: bool = arguments.next()?.to_str()?.parse().ok()?;
    let names = arguments.next()?.into_string().ok()?;
    let to_unblock: SigSet = names
        .split(',')
        .filter_map(|name| name.parse().ok())
        .collect();
    let program = arguments.next()?;

    // `run` cannot pass SIGKILL on. A sandbox ends with `run` by itself.
    #[cfg(target_os = "linux")]
    if supervisor != OUTSIDE {
        let kill = rustix::process::Signal::KILL;
        let _ = rustix::process::set_parent_process_death_signal(Some(kill));
    }
    if leads_job && setpgid(None, None).is_ok() {
        let _ = tcsetpgrp(io::stdin(), getpid());
    }
    if parent_id() != supervisor {
        return Some(ExitCode::FAILURE);
    }
    let error = match to_unblock.thread_unblock() {
        Ok(()) => Command::new(&program).args(arguments).exec(),
        Err(error) => error.into(),
    };
    output::note(format_args!(
        "credlane: cannot run {}: {error}",
        program.display()
    ));
    Some(ExitCode::from(if error.kind() == io::ErrorKind::NotFound {
        127
    } else {
        126
    }))
}
