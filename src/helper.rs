//! This program, started again under another name to do what a process with threads cannot.

use std::io;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

/// This program, to be started as the helper `name`, with no environment.
pub fn command(name: &str) -> io::Result<Command> {
    let running = std::env::current_exe();
    let is_loader = |path: &PathBuf| {
        path.file_name()
            .is_some_and(|name| name.as_encoded_bytes().starts_with(b"ld-"))
    };
    let link = Path::new("/proc/self/exe");
    let program = match std::env::args_os().next() {
        // We were started as an argument of the dynamic loader.
        Some(first) if running.as_ref().is_ok_and(is_loader) => std::path::absolute(first)?,
        // The link works even after an upgrade has replaced the file.
        _ if link.exists() => link.to_owned(),
        _ => running?,
    };
    let mut command = Command::new(program);
    command.arg0(name).env_clear();
    // Naming a group makes std fork. Its other way, posix_spawn, leaves two signals ignored. A user
    // namespace shows a group that it does not map as this one, which cannot be named.
    const UNMAPPED: u32 = 65534;
    let group = rustix::process::getegid().as_raw();
    if group != UNMAPPED {
        command.gid(group);
    }
    Ok(command)
}
