//! `credlane env`.

use std::io::{self, Write};
use std::net::{SocketAddr, TcpStream};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::bail;

use super::output;
use crate::app::{Running, Settings, State, Usage};

const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(2);

pub fn run(settings: &Settings) -> anyhow::Result<ExitCode> {
    let state = State::locate(settings)?;
    for status in Running::all(&state)
        .iter()
        .filter_map(|running| running.status)
    {
        // If this fails, slightly stale variables are better than none.
        let _ = wait_for_catch_up(status);
    }
    let mut serving = Running::all(&state)
        .into_iter()
        .filter(|running| settings.agent.is_none() || running.agent == settings.agent)
        .filter_map(|running| Some((running.agent, running.exports?)));
    let Some((agent, exports)) = serving.next() else {
        bail!(
            "no `credlane serve` is running on {}; start one, or check --state-dir and --agent",
            state.folder.display()
        );
    };
    if serving.any(|(other, _)| other != agent) {
        return Err(Usage(
            "several agents are being served from this state; pick one with --agent".into(),
        )
        .into());
    }
    if settings.json {
        return output::json(&exports);
    }
    let lines = exports
        .0
        .iter()
        .map(|(name, value)| Ok(format!("export {name}={}", shlex::try_quote(value)?)));
    output::verbatim(lines.collect::<anyhow::Result<Vec<_>>>()?.join("\n"))
}

/// `/readyz` answers only once every acknowledged write is applied, so the variables are then up to
/// date.
fn wait_for_catch_up(status: SocketAddr) -> io::Result<()> {
    let mut stream = TcpStream::connect_timeout(&status, CATCH_UP_TIMEOUT)?;
    stream.set_read_timeout(Some(CATCH_UP_TIMEOUT))?;
    stream.write_all(b"GET /readyz HTTP/1.0\r\n\r\n")?;
    io::copy(&mut stream, &mut io::sink()).map(drop)
}
