//! `credlane trust`.

mod routes;
mod settings;

use std::io::{self, IsTerminal};
use std::process::ExitCode;

use anyhow::bail;
use serde_json::json;

use self::routes::{Route, routes};
use self::settings::FileSettings;
use super::{child, output};
use crate::app::{FileInputs, InheritedNetwork, PolicyFiles, Running, Settings, State};
use crate::policy::Feed;

#[derive(clap::Args)]
pub struct Trust {
    /// On a terminal, do not ask
    #[arg(short, long)]
    yes: bool,
}

impl Trust {
    pub fn run(self, settings: &Settings) -> anyhow::Result<ExitCode> {
        let state = State::create(settings)?;
        let supervisors = Running::supervisors(&state);
        if child::ancestors().any(|pid| supervisors.contains(&pid)) {
            bail!(
                "a command under `credlane run` cannot trust a file; run this in a shell of your \
                 own"
            );
        }
        let mut inputs = FileInputs::new(settings);
        inputs.inherited = InheritedNetwork::read(&inputs.environment, &state);
        let (config, _) = inputs.load_to_inspect()?;
        let files = PolicyFiles::of(&inputs, &config);
        let mut routes = routes(
            &config,
            &crate::config::snapshot(inputs.describe(&config), Feed::default()),
        );
        for name in files.exposed_variables(&state)? {
            let to = "the command itself, in clear: the file no longer names it".to_owned();
            routes.push(Route {
                what: format!("the variable {name}"),
                to,
            });
        }
        let file_settings = FileSettings::of(&inputs.file, &config, &state)?;
        let changes = file_settings.changes();
        let in_doubt = inputs.files_in_doubt(&config)?;
        let in_doubt = Vec::from_iter(in_doubt.iter().map(|path| path.display().to_string()));

        let file = inputs.file.display();
        if !settings.json {
            section("Settings:", &file_settings.lines)?;
            output::table(routes.iter().map(|route| [&*route.what, "->", &route.to]))?;
            output::print("")?;
            match changes.as_deref() {
                Some([]) => drop(output::print("No setting changed since the last trust.")?),
                Some(changes) => section("Changed since the last trust:", changes)?,
                None => {}
            }
            section(
                "A sandboxed command could have written these, which are trusted too:",
                &in_doubt,
            )?;
        }
        if io::stdin().is_terminal() && !self.yes {
            output::note(format_args!("Trust {file}? [y/N]"));
            let mut answer = String::new();
            io::stdin().read_line(&mut answer)?;
            if !answer.trim().to_lowercase().starts_with('y') {
                bail!("{file} was not trusted");
            }
        }
        files.trust(&state)?;
        inputs.trust(&config)?;
        file_settings.save()?;
        if settings.json {
            return output::json(&json!({
                "file": file.to_string(), "routes": routes, "settings": file_settings.lines,
                "changes": changes, "in_doubt": in_doubt
            }));
        }
        let absence = if config.digest.is_none() {
            "that there is no "
        } else {
            ""
        };
        output::print(format_args!("Trusted {absence}{file}."))
    }
}

fn section(heading: &str, lines: &[String]) -> anyhow::Result<()> {
    if !lines.is_empty() {
        let lines = Vec::from_iter(lines.iter().map(|line| output::printable(line)));
        output::print(format_args!("{heading}\n  {}\n", lines.join("\n  ")))?;
    }
    Ok(())
}
