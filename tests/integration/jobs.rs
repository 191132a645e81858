//! Under `run`, a command gets the signals and stops that it would get alone.

use std::os::unix::process::ExitStatusExt;

use rustix::process::{Pid, Signal, kill_process, kill_process_group};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader, Lines};
use tokio::process::{Child, ChildStdout};

use crate::support::*;

const CREDLANE: &str = env!("CARGO_BIN_EXE_credlane");

struct Job {
    child: Child,
    lines: Lines<BufReader<ChildStdout>>,
    run: Pid,
    command: Pid,
}

impl Job {
    /// Runs `setup` in a shell that then waits, with `run` at the head of a process group.
    async fn start(home: &Home, setup: &str) -> Self {
        let script = format!("{setup}; echo $$; while :; do read line; done");
        let mut child = home
            .command(&["run", "--", "sh", "-c", &script])
            .process_group(0)
            .spawn()
            .unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
        let command = in_time(lines.next_line())
            .await
            .unwrap()
            .unwrap()
            .parse()
            .unwrap();
        let run = Pid::from_raw(child.id().unwrap() as i32).unwrap();
        Self {
            child,
            lines,
            run,
            command: Pid::from_raw(command).unwrap(),
        }
    }

    async fn says(&mut self, line: &str) {
        assert_eq!(
            in_time(self.lines.next_line()).await.unwrap().unwrap(),
            line
        );
    }
}

/// The letter that `ps` shows, with `X` for a process that is gone.
fn state(pid: Pid) -> char {
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat")).unwrap_or_default();
    stat.rsplit_once(") ")
        .and_then(|(_, rest)| rest.chars().next())
        .unwrap_or('X')
}

#[tokio::test]
async fn ignored_signals_stay_ignored_and_nothing_more_is_ignored_or_blocked() {
    let home = Home::empty();
    for ignored in ["0", "HUP", "INT QUIT TERM USR1 TSTP"] {
        let masks = async |prefix: &str| {
            let script = format!(
                "trap '' {ignored}; exec {prefix} grep -E 'Sig(Blk|Ign)' /proc/self/status"
            );
            let output = home
                .program("sh", &["-c", &script, CREDLANE])
                .output()
                .await
                .unwrap();
            String::from_utf8(output.stdout).unwrap()
        };
        let alone = masks("").await;
        assert!(alone.contains("SigIgn"));
        assert_eq!(masks("\"$0\" run --").await, alone);
    }
}

#[tokio::test]
async fn a_signal_arrives_once_whether_it_is_sent_to_run_or_to_its_group() {
    let home = Home::empty();
    let mut job = Job::start(
        &home,
        "for name in INT TERM HUP WINCH; do trap \"echo $name\" $name; done",
    )
    .await;
    for (signal, name) in [
        (Signal::INT, "INT"),
        (Signal::TERM, "TERM"),
        (Signal::HUP, "HUP"),
    ] {
        for to_group in [true, false] {
            // While `run` is held, the command has dealt with the group's signal before a second
            // could come.
            kill_process(job.run, Signal::STOP).unwrap();
            if to_group {
                kill_process_group(job.run, signal).unwrap();
                job.says(name).await;
            } else {
                kill_process(job.run, signal).unwrap();
            }
            kill_process(job.run, Signal::CONT).unwrap();
            if !to_group {
                job.says(name).await;
            }
            kill_process(job.run, Signal::WINCH).unwrap();
            job.says("WINCH").await;
        }
    }
}

#[tokio::test]
async fn run_stops_and_goes_on_with_its_command() {
    let home = Home::empty();
    let job = Job::start(&home, "true").await;
    for (stopped, signal, continued) in [
        (job.run, Signal::TSTP, job.run),
        (job.command, Signal::STOP, job.run),
        (job.command, Signal::STOP, job.command),
    ] {
        kill_process(stopped, signal).unwrap();
        eventually(async || [state(job.run), state(job.command)] == ['T'; 2]).await;
        kill_process(continued, Signal::CONT).unwrap();
        eventually(async || [state(job.run), state(job.command)] == ['S'; 2]).await;
    }
}

#[tokio::test]
async fn a_command_that_handles_ctrl_z_keeps_its_proxy() {
    let home = Home::empty();
    let mut job = Job::start(&home, "trap 'echo TSTP' TSTP; trap 'echo WINCH' WINCH").await;
    kill_process_group(job.run, Signal::TSTP).unwrap();
    job.says("TSTP").await;
    kill_process(job.run, Signal::WINCH).unwrap();
    job.says("WINCH").await;
}

#[tokio::test]
async fn each_dies_when_the_other_is_killed() {
    for signal in [Signal::KILL, Signal::SEGV, Signal::PIPE] {
        let home = Home::empty();
        let mut job = Job::start(&home, "ulimit -c 0").await;
        kill_process(job.command, signal).unwrap();
        assert_eq!(
            in_time(job.child.wait()).await.unwrap().signal(),
            Some(signal.as_raw())
        );
    }
    let home = Home::empty();
    let job = Job::start(&home, "true").await;
    kill_process(job.run, Signal::KILL).unwrap();
    eventually(async || matches!(state(job.command), 'X' | 'Z')).await;
}

#[tokio::test]
async fn a_reader_sees_the_end_when_the_command_closes_its_output() {
    let home = Home::empty();
    let line = ["run", "--", "sh", "-c", "echo last; exec >&-; read line"];
    let mut child = home.command(&line).spawn().unwrap();
    let mut output = String::new();
    in_time(child.stdout.take().unwrap().read_to_string(&mut output))
        .await
        .unwrap();
    assert_eq!((&*output, child.try_wait().unwrap()), ("last\n", None));
}
