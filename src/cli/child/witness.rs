//! A helper in our process group that nobody signals by its pid. So a signal that it has too was
//! sent to the group, which the system does not otherwise tell.
//!
//! It inherits our blocked signals, so each waits until `run` asks about it. It also wakes a stopped
//! `run` when the command alone is continued, as by a debugger.

use std::io::{self, Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::process::{ExitCode, Stdio};
use std::time::Duration;

use nix::sys::signal::Signal;
use rustix::process::{Pid, WaitOptions, getppid, kill_process, waitpid};

/// Without "credlane", so that `pkill credlane` does not look like a signal to the group.
pub const NAME: &str = "signal-witness";
const ANSWER_TIMEOUT: Duration = Duration::from_secs(2);
const WATCH_INTERVAL: Duration = Duration::from_millis(100);

pub struct Witness {
    /// None once it has been reaped.
    pid: Option<Pid>,
    /// Each message is a signal's number to ask about, or the negated pid of a command to watch.
    socket: UnixStream,
}

impl Witness {
    pub fn start() -> io::Result<Self> {
        let (socket, theirs) = UnixStream::pair()?;
        socket.set_read_timeout(Some(ANSWER_TIMEOUT))?;
        let child = crate::helper::command(NAME)?
            .arg("--for-run")
            .current_dir("/")
            .stdin(OwnedFd::from(theirs))
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()?;
        Ok(Self {
            pid: Some(Pid::from_child(&child)),
            socket,
        })
    }

    pub fn has_had(&mut self, signal: Signal) -> io::Result<bool> {
        self.socket.write_all(&(signal as i32).to_ne_bytes())?;
        let mut answer = [0];
        self.socket.read_exact(&mut answer)?;
        Ok(answer == [1])
    }

    /// Until the next question, continues this process whenever `command` is not stopped.
    pub fn watch(&mut self, command: Pid) {
        let _ = self
            .socket
            .write_all(&(-command.as_raw_pid()).to_ne_bytes());
    }

    pub fn note_reaped(&mut self, pid: Pid) {
        self.pid.take_if(|own| *own == pid);
    }
}

impl Drop for Witness {
    fn drop(&mut self) {
        if let Some(pid) = self.pid {
            let _ = kill_process(pid, rustix::process::Signal::KILL);
            let _ = waitpid(Some(pid), WaitOptions::empty());
        }
    }
}

/// Answers until `run` closes the socket.
pub fn run() -> ExitCode {
    let _ = std::fs::write("/proc/self/comm", NAME);
    let _ = answer();
    ExitCode::SUCCESS
}

fn answer() -> io::Result<()> {
    let mut socket = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    let supervisor = getppid().ok_or(io::ErrorKind::NotFound)?;
    let mut watched = None;
    loop {
        socket.set_read_timeout(watched.and(Some(WATCH_INTERVAL)))?;
        let mut message = [0; size_of::<i32>()];
        match socket
            .read_exact(&mut message)
            .map(|()| i32::from_ne_bytes(message))
        {
            Ok(negated @ ..0) => watched = Some(negated.unsigned_abs()),
            Ok(number) => {
                watched = None;
                socket.write_all(&[take_pending(number.try_into()?)?.into()])?;
            }
            Err(error) if error.kind() != io::ErrorKind::WouldBlock => return Err(error),
            Err(_) if watched.is_some_and(super::family::is_stopped) => {}
            Err(_) => kill_process(supervisor, rustix::process::Signal::CONT)?,
        }
    }
}

#[cfg(target_os = "linux")]
fn take_pending(signal: Signal) -> io::Result<bool> {
    use nix::sys::signalfd::{SfdFlags, SignalFd};

    let pending = SignalFd::with_flags(&signal.into(), SfdFlags::SFD_NONBLOCK)?;
    Ok(pending.read_signal()?.is_some())
}

#[cfg(not(target_os = "linux"))]
fn take_pending(_: Signal) -> io::Result<bool> {
    Err(io::ErrorKind::Unsupported.into())
}
