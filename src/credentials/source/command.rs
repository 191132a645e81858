//! A secret that a command prints.
//!
//! A helper process runs the command. Under `run`, this process blocks signals and reaps any child,
//! so it could neither start one as a shell would nor learn how it ended.

use std::collections::VecDeque;
use std::ffi::OsString;
use std::io::{self, Read, Write};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{self, ExitCode, Stdio};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use nix::sys::signal::SigSet;
use parking_lot::Mutex;
use rustix::process::{Pid, Signal, getsid, kill_process_group, setsid};

use crate::helper;
use crate::oauth::Failure;
use crate::secret::Secret;
use crate::source::{Command, Confinement, SourceAccess};

pub const COMMAND_HELPER: &str = "credlane-source";
const MAX_OUTPUT_BYTES: usize = 64 * 1024;
/// The helper's output starts with one of these.
const SUCCEEDED: &str = "+";
const FAILED: &str = "-";
const NO_LANDLOCK: &str = "was not run: that takes Landlock, of Linux 5.13 or later, so give the \
                           secret in a variable or a file";
/// No help for a confined command, which may fail only because it is confined.
const TRY_BY_HAND: &str = "; run it by hand to see why";
const POLL: Duration = Duration::from_millis(5);
/// A daemon that the command started may keep its output open.
const LAST_OUTPUT_WAIT: Duration = Duration::from_millis(200);

/// The latest helpers' pids. Each leads a session, which holds whatever its command starts.
static SESSIONS: Mutex<VecDeque<u32>> = Mutex::new(VecDeque::new());
const MAX_SESSIONS: usize = 1024;

/// Whether a source started the process, and so the agent did not.
pub fn is_of_a_source(pid: u32) -> bool {
    let process = pid.try_into().ok().and_then(Pid::from_raw);
    let session = process.and_then(|process| getsid(Some(process)).ok());
    let leader = session.map(|session| session.as_raw_nonzero().get().unsigned_abs());
    SESSIONS
        .lock()
        .iter()
        .any(|helper| *helper == pid || Some(*helper) == leader)
}

pub async fn run(command: &Command, access: &SourceAccess) -> Result<Secret, Failure> {
    let failed = |how: &str| Failure::new(format!("`{}` {how}", command.name));
    let program = command
        .program
        .as_ref()
        .ok_or_else(|| failed("is not on PATH"))?;
    let cannot_start = |error: io::Error| failed(&format!("cannot be started: {error}"));
    let (guard, asked) = (access.guard.clone(), command.clone());
    let admitted = tokio::task::spawn_blocking(move || match guard {
        Some(guard) => guard.admit(&asked),
        None => Err("this process runs no command".to_owned()),
    });
    let confinement = admitted
        .await
        .map_err(|error| cannot_start(io::Error::other(error)))?
        .map_err(|reason| failed(&format!("was not run: {reason}")))?;
    let readable = confinement.as_ref().map_or(&[][..], |own| &own.readable);
    let mut helper = helper::command(COMMAND_HELPER).map_err(cannot_start)?;
    helper
        .arg(command.timeout.as_millis().to_string())
        .arg(readable.len().to_string())
        .args(readable)
        .arg(program)
        .args(&command.arguments)
        .current_dir(&command.folder)
        .envs(
            access
                .variables
                .iter()
                .map(|(name, value)| (name, value.expose())),
        )
        // A cache that it wrote while a sandbox ran could not be told from the agent's work.
        .env("PYTHONDONTWRITEBYTECODE", "1")
        .envs(confinement.iter().map(|own| ("TMPDIR", &own.temporary)))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::null());
    let report = tokio::task::spawn_blocking(move || {
        let mut sessions = SESSIONS.lock();
        let mut child = helper.spawn()?;
        sessions.truncate(MAX_SESSIONS - 1);
        sessions.push_front(child.id());
        drop(sessions);
        let report = child.stdout.take().map(io::read_to_string).transpose();
        // Someone else may have reaped it.
        let _ = child.wait();
        report
    });
    let report = report
        .await
        .map_err(io::Error::other)
        .flatten()
        .map_err(cannot_start)?;
    match report
        .as_deref()
        .and_then(|report| report.split_at_checked(1))
    {
        Some((SUCCEEDED, output)) => Ok(Secret::new(output)),
        Some((_, how)) => Err(match confinement {
            Some(Confinement { advice, .. }) => {
                failed(&format!("{}; {advice}", how.trim_end_matches(TRY_BY_HAND)))
            }
            None => failed(how),
        }),
        None => Err(failed("was killed")),
    }
}

/// The arguments are the time limit in milliseconds, the number of paths that it may read or 0 for
/// all, those paths, and the command.
pub fn run_command_helper(mut arguments: impl Iterator<Item = OsString>) -> Option<ExitCode> {
    let limit = Duration::from_millis(arguments.next()?.to_str()?.parse().ok()?);
    let count = arguments.next()?.to_str()?.parse().ok()?;
    let readable = Vec::from_iter(arguments.by_ref().take(count));
    let mut command = process::Command::new(arguments.next()?);
    // With no terminal, it can neither prompt over the agent's screen nor get its Ctrl-C.
    let _ = setsid();
    let _ = SigSet::all().thread_unblock();
    let confined = if readable.is_empty() || read_only_from(&readable) {
        Ok(())
    } else {
        Err(NO_LANDLOCK.to_owned())
    };
    let report = match confined.and_then(|()| output_of(command.args(arguments), limit)) {
        Ok(output) => [SUCCEEDED, &output].concat(),
        Err(how) => [FAILED, &how].concat(),
    };
    Some(u8::from(io::stdout().write_all(report.as_bytes()).is_err()).into())
}

/// Keeps this process, and all that it starts, from reading or running any other file. Returns
/// whether the kernel does so.
#[cfg(target_os = "linux")]
fn read_only_from(paths: &[OsString]) -> bool {
    use landlock::{
        ABI, AccessFs, Ruleset, RulesetAttr, RulesetCreatedAttr, RulesetError, RulesetStatus,
        path_beneath_rules,
    };

    let reading = AccessFs::from_read(ABI::V1);
    let restrict = || -> Result<_, RulesetError> {
        Ruleset::default()
            // Unless it is granted, Landlock refuses every move between folders.
            .handle_access(reading | AccessFs::Refer)?
            .create()?
            .add_rules(path_beneath_rules(paths, reading))?
            .add_rules(path_beneath_rules(["/"], AccessFs::Refer))?
            .restrict_self()
    };
    restrict().is_ok_and(|status| status.ruleset != RulesetStatus::NotEnforced)
}

#[cfg(not(target_os = "linux"))]
fn read_only_from(_: &[OsString]) -> bool {
    false
}

/// Its standard error is dropped, since that may hold a secret.
fn output_of(command: &mut process::Command, limit: Duration) -> Result<String, String> {
    let started = Instant::now();
    let command = command.process_group(0).stdin(Stdio::null());
    let child = command.stdout(Stdio::piped()).spawn();
    let mut child = child.map_err(|error| format!("cannot be started: {error}"))?;
    let (sender, chunks) = mpsc::sync_channel(16);
    if let Some(mut pipe) = child.stdout.take() {
        std::thread::spawn(move || {
            let mut chunk = [0; 4096];
            while let Ok(length @ 1..) = pipe.read(&mut chunk) {
                let _ = sender.send(chunk[..length].to_vec());
            }
        });
    }

    // Standard input is a pipe that closes when credlane ends.
    let watching = std::thread::spawn(|| io::copy(&mut io::stdin(), &mut io::sink()));
    let mut output = Vec::new();
    let status = loop {
        output.extend(chunks.try_iter().take(16).flatten());
        let fault = match child.try_wait() {
            Ok(Some(status)) => break status,
            Err(error) => format!("cannot be waited for: {error}"),
            _ if output.len() > MAX_OUTPUT_BYTES => "printed more than 64 KiB".to_owned(),
            _ if watching.is_finished() => "was no longer wanted".to_owned(),
            _ if started.elapsed() > limit => {
                format!("did not end within {}", humantime::format_duration(limit))
            }
            Ok(None) => {
                std::thread::sleep(POLL);
                continue;
            }
        };
        let _ = kill_process_group(Pid::from_child(&child), Signal::KILL);
        return Err(fault);
    };
    let deadline = Instant::now() + LAST_OUTPUT_WAIT;
    while output.len() <= MAX_OUTPUT_BYTES
        && let Ok(chunk) = chunks.recv_timeout(deadline.saturating_duration_since(Instant::now()))
    {
        output.extend(chunk);
    }
    match (status.code(), status.signal()) {
        _ if output.len() > MAX_OUTPUT_BYTES => Err("printed more than 64 KiB".to_owned()),
        (Some(0), _) => String::from_utf8(output).or(Err("printed what is not UTF-8".to_owned())),
        (Some(code), _) => Err(format!("exited with status {code}{TRY_BY_HAND}")),
        (None, signal) => Err(format!(
            "was killed by signal {}",
            signal.unwrap_or_default()
        )),
    }
}
