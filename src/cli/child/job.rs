//! Passes signals, stops and the terminal between `run` and its command.
//!
//! A command may make a process group of its own, as an interactive shell and `timeout` do. The
//! caller knows only our group, so what it does to that group is then done to the command's too.

use std::fs::File;
use std::io::{self, IsTerminal};

use nix::sys::signal::{SigSet, Signal, kill, killpg};
use rustix::process::{Pid, WaitOptions, getpid, wait};
use rustix::termios::{tcgetpgrp, tcsetpgrp};

use super::witness::Witness;
use super::{Exit, family, relayed_signals};

pub struct Job {
    command: Pid,
    witness: Option<Witness>,
    terminal: Option<File>,
    /// The command's own group, once that has had the terminal.
    terminal_group: Option<Pid>,
    /// Whether nothing else in our group can want the terminal, as a pager in a pipeline would.
    is_alone: bool,
}

impl Job {
    /// `has_terminal` says that the command takes the terminal for a group of its own.
    pub fn new(command: Pid, has_terminal: bool) -> Self {
        Self {
            command,
            witness: Witness::start().ok(),
            terminal: File::open("/dev/tty").ok(),
            terminal_group: has_terminal.then_some(command),
            is_alone: is_alone(),
        }
    }

    pub fn pass_on(&mut self, signal: Signal) {
        let was_to_group = self.was_sent_to_group(signal);
        let own_group = self.own_group();
        if let Some(group) = own_group.filter(|group| self.terminal_group == Some(*group)) {
            if signal == Signal::SIGCONT {
                self.move_terminal(our_group(), Some(group));
            } else if was_to_group
                && is_for_terminal(signal)
                && self.move_terminal(Some(group), our_group())
            {
                // Another part of our pipeline, such as a pager, wants the terminal back.
                self.terminal_group = None;
                self.is_alone = false;
                let _ = rustix::process::kill_current_process_group(rustix::process::Signal::CONT);
                return;
            }
        }
        let sent = match (was_to_group, own_group) {
            (true, None) => Ok(()),
            (true, Some(group)) => killpg(for_nix(group), signal),
            (false, _) => kill(for_nix(self.command), signal),
        };
        if let Err(error) = sent {
            tracing::debug!(%error, "could not pass a signal on");
        }
    }

    /// Collects what has ended, and stops if the command has. Gives the command's end, once it comes.
    pub fn reap(&mut self) -> Option<Exit> {
        let group = self.own_group();
        while let Ok(Some((pid, status))) = wait(WaitOptions::NOHANG | WaitOptions::UNTRACED) {
            if pid != self.command {
                if let Some(witness) = self.witness.as_mut().filter(|_| !status.stopped()) {
                    witness.note_reaped(pid);
                }
            } else if let Some(signal) = status.stopping_signal() {
                self.follow_stop(signal);
            } else {
                if let Some(group) = group {
                    self.move_terminal(Some(group), our_group());
                }
                // It must be gone before anyone looks for processes that the command left.
                self.witness = None;
                let code = status.exit_status().and_then(|code| code.try_into().ok());
                return Some(
                    status
                        .terminating_signal()
                        .map_or(Exit::Code(code.unwrap_or(1)), Exit::Signal),
                );
            }
        }
        None
    }

    /// Whether the command, had it been started in our place, would lead the terminal's job. It could
    /// then never lose the terminal by making a group of its own.
    pub fn leads_terminal_job(&self) -> bool {
        self.terminal.is_some() && our_group() == Some(getpid())
    }

    /// Call this now and then. `timeout` ignores the signal that stops its child at the terminal, so
    /// we are not told.
    pub fn check_descendants(&mut self) {
        let may_lend = self.own_group().is_some() && self.has_terminal(our_group());
        if may_lend
            && (self.is_alone
                || family::has_stopped_descendant(self.command.as_raw_pid().unsigned_abs()))
        {
            self.lend_terminal();
        }
    }

    /// Lets the command's own group go on in the foreground. False if that is not ours to give.
    fn lend_terminal(&mut self) -> bool {
        let Some(group) = self.own_group().filter(|_| self.leads_terminal_job()) else {
            return false;
        };
        self.terminal_group = Some(group);
        self.move_terminal(our_group(), Some(group))
            && killpg(for_nix(group), Signal::SIGCONT).is_ok()
    }

    fn follow_stop(&mut self, signal: i32) {
        if Signal::try_from(signal).is_ok_and(is_for_terminal) && self.lend_terminal() {
            return;
        }
        if let Some(group) = self
            .own_group()
            .filter(|group| self.has_terminal(Some(*group)))
        {
            self.terminal_group = Some(group);
            // A session leader's group has no shell above it, so the kernel would have ignored Ctrl-Z.
            if signal != Signal::SIGSTOP as i32 && leads_session() {
                let _ = killpg(for_nix(group), Signal::SIGCONT);
                return;
            }
        }
        self.witness
            .iter_mut()
            .for_each(|witness| witness.watch(self.command));
        act_by_default(signal);
    }

    fn was_sent_to_group(&mut self, signal: Signal) -> bool {
        if let Some(Ok(answer)) = self.witness.as_mut().map(|witness| witness.has_had(signal)) {
            return answer;
        }
        // With no witness, take it that the terminal sent what it could have.
        self.witness = None;
        matches!(
            signal,
            Signal::SIGINT | Signal::SIGQUIT | Signal::SIGTSTP | Signal::SIGWINCH
        ) && self.has_terminal(our_group())
    }

    /// The command's process group, if it has left ours.
    fn own_group(&self) -> Option<Pid> {
        group_of(Some(self.command)).filter(|group| Some(*group) != our_group())
    }

    fn has_terminal(&self, group: Option<Pid>) -> bool {
        let terminal = self.terminal.as_ref();
        terminal.is_some_and(|terminal| tcgetpgrp(terminal).ok() == group)
    }

    /// False if `from` does not have it.
    fn move_terminal(&self, from: Option<Pid>, to: Option<Pid>) -> bool {
        let terminal = self.terminal.as_ref().filter(|_| self.has_terminal(from));
        terminal
            .zip(to)
            .is_some_and(|(terminal, to)| tcsetpgrp(terminal, to).is_ok())
    }
}

/// Whether this process is the whole of the terminal's foreground job.
pub fn is_whole_foreground_job() -> bool {
    is_alone() && tcgetpgrp(io::stdin()) == Ok(getpid())
}

fn is_alone() -> bool {
    io::stdin().is_terminal() && io::stdout().is_terminal()
}

/// Whether it stops a process for using the terminal from the background.
fn is_for_terminal(signal: Signal) -> bool {
    matches!(signal, Signal::SIGTTIN | Signal::SIGTTOU)
}

/// Lets a signal do to this process what it would if we had never blocked it.
pub fn act_by_default(number: i32) {
    let _ = signal_hook::low_level::raise(number);
    if let Some(signal) = relayed_signals().find(|&signal| signal as i32 == number) {
        let only = SigSet::from(signal);
        let _ = only.thread_unblock().and_then(|()| only.thread_block());
    }
}

/// The process group of `process`, or ours. One that was made outside our pid namespace has no number.
fn group_of(process: Option<Pid>) -> Option<Pid> {
    Pid::from_raw(nix::unistd::getpgid(process.map(for_nix)).ok()?.as_raw())
}

fn our_group() -> Option<Pid> {
    group_of(None)
}

fn leads_session() -> bool {
    nix::unistd::getsid(None) == Ok(for_nix(getpid()))
}

fn for_nix(pid: Pid) -> nix::unistd::Pid {
    nix::unistd::Pid::from_raw(pid.as_raw_pid())
}
