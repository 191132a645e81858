//! The command under `run`: its signals, its status, and whatever it leaves behind.

use std::process::Command;
use std::{fs, io};

use rustix::process::{Pid, Signal, WaitOptions, kill_process, wait};
use signal_hook::consts::{SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2};
use signal_hook::iterator::SignalsInfo;
use signal_hook::iterator::exfiltrator::WithOrigin;
use tokio::sync::mpsc;

pub struct Child {
    pid: Pid,
    signals: mpsc::UnboundedReceiver<i32>,
}

impl Child {
    pub fn spawn(command: &mut Command) -> io::Result<Self> {
        let signals = listen_for_signals()?;
        // Adopt the command's orphans, so that we can tell whether any outlive it.
        #[cfg(target_os = "linux")]
        if let Err(error) = rustix::process::set_child_subreaper(Some(rustix::process::getpid())) {
            tracing::warn!(%error, "cannot see the processes that the command leaves behind");
        }
        Ok(Self {
            pid: Pid::from_child(&command.spawn()?),
            signals,
        })
    }

    /// Forwards signals until the child exits. Returns its status as a shell would: the exit code,
    /// or 128 plus the signal that killed it.
    pub async fn wait(mut self, on_hang_up: impl Fn()) -> io::Result<u8> {
        loop {
            while let Some((pid, status)) = wait(WaitOptions::NOHANG)? {
                if pid == self.pid {
                    let code = status
                        .exit_status()
                        .or(status.terminating_signal().map(|signal| 128 + signal));
                    return Ok(code.and_then(|code| code.try_into().ok()).unwrap_or(1));
                }
            }
            let number = self
                .signals
                .recv()
                .await
                .ok_or_else(|| io::Error::other("signals no longer arrive"))?;
            if number == SIGHUP {
                on_hang_up();
            }
            let signal = Signal::from_named_raw(number).filter(|_| number != SIGCHLD);
            if let Some(Err(error)) = signal.map(|signal| kill_process(self.pid, signal)) {
                tracing::warn!(%error, "could not pass a signal on");
            }
        }
    }
}

/// The pids of this process's live children. If there are some but `/proc` does not list them,
/// returns the single pid 0.
pub fn children() -> Vec<u32> {
    loop {
        match wait(WaitOptions::NOHANG) {
            Ok(Some(_)) => {}
            Ok(None) => break,
            Err(_) => return Vec::new(),
        }
    }
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    let all = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    let children: Vec<_> = all
        .filter(|&pid| parent_of(pid) == Some(std::process::id()))
        .collect();
    if children.is_empty() {
        vec![0]
    } else {
        children
    }
}

/// The pids of this process's ancestors, as far as the system reports them.
pub fn ancestors() -> impl Iterator<Item = u32> {
    std::iter::successors(Some(std::os::unix::process::parent_id()), |&pid| {
        parent_of(pid)
    })
}

fn parent_of(pid: u32) -> Option<u32> {
    let status = fs::read(format!("/proc/{pid}/status")).ok()?;
    String::from_utf8_lossy(&status)
        .lines()
        .find_map(|line| line.strip_prefix("PPid:")?.trim().parse().ok())
}

fn listen_for_signals() -> io::Result<mpsc::UnboundedReceiver<i32>> {
    let mut signals = SignalsInfo::<WithOrigin>::new([
        SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2,
    ])?;
    let (sender, receiver) = mpsc::unbounded_channel();
    std::thread::spawn(move || {
        // The terminal already sends Ctrl-C to the child, and a second one would mean "stop at
        // once".
        let from_terminal =
            |signal, sent_by_process: bool| matches!(signal, SIGINT | SIGQUIT) && !sent_by_process;
        let wanted = signals
            .forever()
            .filter(|origin| !from_terminal(origin.signal, origin.process.is_some()));
        wanted
            .map(|origin| origin.signal)
            .try_for_each(|signal| sender.send(signal))
    });
    Ok(receiver)
}
