//! The command under `run`. To its caller, `run` acts as the command itself would.
//!
//! - Signals are blocked and waited for, never handled, so the command inherits each disposition.
//! - A signal sent to `run` is passed on. One sent to the whole process group has reached the
//!   command already, which the [`witness`] can tell.
//! - When the command stops, `run` stops, and when it is killed, `run` dies by the same signal.

mod family;
mod job;
mod launcher;
mod witness;

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use nix::sys::signal::{SigSet, SigmaskHow, Signal};
use parking_lot::{Mutex, MutexGuard};
use rustix::process::{Pid, getpid};
use tokio::sync::mpsc;

pub use self::family::{ancestors, children};
use self::job::{Job, act_by_default};
use crate::app::Confined;
use crate::credentials::{COMMAND_HELPER, run_command_helper};
use crate::helper;

const DESCENDANT_CHECK_INTERVAL: Duration = Duration::from_millis(200);

/// Takes this process's signals, before, while and after the command runs.
pub struct Supervisor {
    state: Arc<Mutex<State>>,
    /// The signals that we blocked and our caller had not.
    newly_blocked: Vec<Signal>,
}

enum State {
    Starting,
    Running(Job, mpsc::UnboundedSender<Event>),
    /// What is left to do is brief, and a second Ctrl-C must not cut it short.
    Ended,
}

enum Event {
    HangUp,
    Exit(Exit),
}

/// While it lives, signals wait, and then go to the command.
pub struct Spawner<'a> {
    supervisor: &'a Supervisor,
    state: MutexGuard<'a, State>,
}

pub struct Child(mpsc::UnboundedReceiver<Event>);

#[derive(Clone, Copy)]
pub enum Exit {
    Code(u8),
    Signal(i32),
}

/// Runs the helper that this process was started as, if it was.
pub fn run_helper() -> Option<ExitCode> {
    let mut arguments = std::env::args_os();
    match arguments.next()?.to_str()? {
        launcher::NAME => launcher::run(arguments),
        witness::NAME => Some(witness::run()),
        COMMAND_HELPER => run_command_helper(arguments),
        other => Confined::run_helper(other),
    }
}

impl Supervisor {
    /// Call this before any other thread starts, so that every thread inherits the signal mask.
    pub fn start() -> io::Result<Self> {
        let relayed = SigSet::from_iter(relayed_signals());
        let inherited = relayed.thread_swap_mask(SigmaskHow::SIG_BLOCK)?;
        // Were SIGCHLD ignored, the kernel would discard the command's status.
        signal_hook::flag::register(Signal::SIGCHLD as i32, Arc::default())?;
        let state = Arc::new(Mutex::new(State::Starting));
        let for_thread = state.clone();
        std::thread::spawn(move || {
            while let Ok(signal) = relayed.wait() {
                for_thread.lock().take(signal);
            }
        });
        let newly_blocked = relayed_signals()
            .filter(|&signal| !inherited.contains(signal))
            .collect();
        Ok(Self {
            state,
            newly_blocked,
        })
    }

    pub fn spawner(&self) -> Spawner<'_> {
        Spawner {
            supervisor: self,
            state: self.state.lock(),
        }
    }
}

impl Spawner<'_> {
    /// Call this on the main thread: the command is killed when the calling thread ends.
    pub fn spawn(
        self,
        command: &[OsString],
        environment: BTreeMap<OsString, OsString>,
        confined: Option<&mut Confined>,
    ) -> anyhow::Result<Child> {
        // Adopt the command's orphans, so that we can tell whether any outlive it.
        #[cfg(target_os = "linux")]
        if let Err(error) = rustix::process::set_child_subreaper(Some(getpid())) {
            tracing::warn!(%error, "cannot see the processes that the command leaves behind");
        }
        let Self {
            supervisor,
            mut state,
        } = self;
        // Our group has no number in the sandbox, and a shell needs one to give the terminal back to.
        let leads_job = confined.is_some() && job::is_whole_foreground_job();
        let own = launcher::arguments(confined.is_some(), leads_job, &supervisor.newly_blocked);
        let arguments = [&own, command].concat();
        let launched = match confined {
            Some(confined) => confined.spawn(launcher::NAME, arguments, environment)?,
            None => {
                let mut launcher = helper::command(launcher::NAME)?;
                Pid::from_child(&launcher.args(arguments).envs(environment).spawn()?)
            }
        };
        let (events, receiver) = mpsc::unbounded_channel();
        let job = Job::new(launched, leads_job);
        if job.leads_terminal_job() {
            let state = supervisor.state.clone();
            std::thread::spawn(move || {
                loop {
                    std::thread::sleep(DESCENDANT_CHECK_INTERVAL);
                    let State::Running(job, _) = &mut *state.lock() else {
                        return;
                    };
                    job.check_descendants();
                }
            });
        }
        *state = State::Running(job, events);

        // A pipe's other end must see it close when the command closes it.
        if let Ok(null) = std::fs::File::options()
            .read(true)
            .write(true)
            .open("/dev/null")
        {
            let _ =
                rustix::stdio::dup2_stdin(&null).and_then(|()| rustix::stdio::dup2_stdout(&null));
        }
        Ok(Child(receiver))
    }
}

impl State {
    fn take(&mut self, signal: Signal) {
        match self {
            Self::Starting => act_by_default(signal as i32),
            Self::Running(job, events) if signal == Signal::SIGCHLD => {
                if let Some(exit) = job.reap() {
                    let _ = events.send(Event::Exit(exit));
                    *self = Self::Ended;
                }
            }
            Self::Running(job, events) => {
                if signal == Signal::SIGHUP {
                    let _ = events.send(Event::HangUp);
                }
                job.pass_on(signal);
            }
            Self::Ended => {}
        }
    }
}

impl Child {
    pub async fn wait(mut self, on_hang_up: impl Fn()) -> io::Result<Exit> {
        loop {
            match self.0.recv().await {
                Some(Event::HangUp) => on_hang_up(),
                Some(Event::Exit(exit)) => return Ok(exit),
                None => return Err(io::Error::other("signals no longer arrive")),
            }
        }
    }
}

impl Exit {
    /// Ends this process as the command ended. A shell stops its loop only for a command that Ctrl-C
    /// has killed.
    pub fn imitate(self) -> ExitCode {
        match self {
            Self::Code(code) => code.into(),
            Self::Signal(number) => {
                // A container's first process cannot kill itself.
                if !getpid().is_init() {
                    act_by_default(number);
                    // We are still here if the signal is ignored, or Rust's runtime handles it.
                    let _ = signal_hook::low_level::emulate_default_handler(number);
                }
                u8::try_from(128 + number).unwrap_or(1).into()
            }
        }
    }
}

fn relayed_signals() -> impl Iterator<Item = Signal> {
    // The first two cannot be caught, and the rest report this process's own faults.
    use Signal::{SIGBUS, SIGFPE, SIGILL, SIGKILL, SIGSEGV, SIGSTOP};
    Signal::iterator().filter(|signal| {
        !matches!(
            signal,
            SIGKILL | SIGSTOP | SIGBUS | SIGFPE | SIGILL | SIGSEGV
        )
    })
}
