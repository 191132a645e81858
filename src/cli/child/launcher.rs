//! The helper that becomes the command. It does what has to come between `fork` and `exec`, where
//! only `unsafe` code can run.

use std::ffi::OsString;
use std::io;
use std::os::unix::process::{CommandExt, parent_id};
use std::process::{Command, ExitCode};

use nix::sys::signal::{SigSet, Signal};

use crate::cli::output;

pub const NAME: &str = "credlane-launcher";

/// What comes before the command's own words.
pub fn arguments(to_unblock: &[Signal]) -> [String; 2] {
    let names: Vec<_> = to_unblock.iter().map(|signal| signal.as_str()).collect();
    [std::process::id().to_string(), names.join(",")]
}

/// Returns only if the command cannot be run, with a shell's status for that.
pub fn run(mut arguments: impl Iterator<Item = OsString>) -> Option<ExitCode> {
    let supervisor: u32 = arguments.next()?.to_str()?.parse().ok()?;
    let names = arguments.next()?.into_string().ok()?;
    let to_unblock: SigSet = names
        .split(',')
        .filter_map(|name| name.parse().ok())
        .collect();
    let program = arguments.next()?;

    // `run` cannot pass SIGKILL on.
    #[cfg(target_os = "linux")]
    let _ = rustix::process::set_parent_process_death_signal(Some(rustix::process::Signal::KILL));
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
