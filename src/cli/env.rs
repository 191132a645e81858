//! `credlane env`.

use std::process::ExitCode;

use anyhow::bail;

use super::output;
use crate::app::{Running, Settings, State, Usage};

pub fn run(settings: &Settings) -> anyhow::Result<ExitCode> {
    let state = State::locate(settings)?;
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
        return Err(
            Usage("several agents are being served from this state; pick one with --agent".into()).into()
        );
    }
    if settings.json {
        return output::json(&exports);
    }
    let lines =
        exports.0.iter().map(|(name, value)| Ok(format!("export {name}={}", shlex::try_quote(value)?)));
    output::print(lines.collect::<anyhow::Result<Vec<_>>>()?.join("\n"))
}
