//! `credlane trust`.

mod routes;

use std::io::{self, IsTerminal};
use std::process::ExitCode;

use anyhow::bail;
use serde_json::json;

use self::routes::{Route, routes};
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
        let (config, _) = inputs.load()?;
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

        let file = inputs.file.display();
        if !settings.json {
            output::table(routes.iter().map(|route| [&*route.what, "->", &route.to]))?;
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
        if settings.json {
            return output::json(&json!({ "file": file.to_string(), "routes": routes }));
        }
        let absence = if config.digest.is_none() {
            "that there is no "
        } else {
            ""
        };
        output::print(format_args!("Trusted {absence}{file}."))
    }
}
