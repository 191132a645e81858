//! `credlane apply` and `credlane routing`.

use std::io::{self, Read};
use std::path::PathBuf;
use std::process::ExitCode;

use http::Method;
use serde_json::{Value, json};

use super::{Api, Where, text};
use crate::app::Usage;
use crate::cli::output;
use crate::config::MAX_ROUTING_BYTES;
use crate::files::read_text;
use crate::protocol::Refused;

#[derive(clap::Args)]
pub struct Apply {
    /// The YAML to store, or `-` for standard input
    #[arg(short, long, value_name = "FILE")]
    file: PathBuf,
    #[command(flatten)]
    at: Where,
    /// Show what would change, and store nothing
    #[arg(long)]
    dry_run: bool,
}

impl Apply {
    pub async fn call(self, api: &Api) -> anyhow::Result<ExitCode> {
        let yaml = self.read()?;
        let (scope, id) = self.at.scope(api).await?;
        let path = format!("/v1/{scope}s/{id}/routing?dry_run={}", self.dry_run);
        let applied = match api
            .send(Method::PUT, &path, Some(json!({ "yaml": yaml })))
            .await
        {
            Ok(applied) => applied,
            Err(error) => return self.report(error),
        };
        if api.json {
            return output::json(&applied);
        }
        self.note(lines(&applied["warnings"]));
        for change in lines(&applied["changes"]) {
            output::print(output::printable(change))?;
        }
        output::print(match (applied["changed"] == true, self.dry_run) {
            (false, _) => format!("The {scope} `{id}` already has this routing."),
            (true, true) => {
                format!("This would be applied to the {scope} `{id}`; nothing was stored.")
            }
            (true, false) => format!("Applied to the {scope} `{id}`."),
        })
    }

    fn read(&self) -> Result<String, Usage> {
        let from_input = || {
            let mut yaml = String::new();
            let mut input = io::stdin().take(MAX_ROUTING_BYTES as u64 + 1);
            input
                .read_to_string(&mut yaml)
                .map(|_| yaml)
                .map_err(|error| error.to_string())
        };
        let read = if self.file == *"-" {
            from_input()
        } else {
            read_text(&self.file)
        };
        read.map_err(|reason| Usage(format!("{}: {reason}", self.file.display())))
    }

    /// Prints the file's mistakes as `check` does.
    fn report(&self, error: anyhow::Error) -> anyhow::Result<ExitCode> {
        match error.downcast_ref::<Refused>() {
            Some(Refused { code, detail }) if code == "bad_request" => {
                self.note(detail.lines());
                Ok(ExitCode::from(2))
            }
            _ => Err(error),
        }
    }

    fn note<'a>(&self, findings: impl Iterator<Item = &'a str>) {
        for finding in findings {
            output::note(format_args!(
                "{}:{}",
                self.file.display(),
                output::printable(finding)
            ));
        }
    }
}

pub async fn show(at: &Where, api: &Api) -> anyhow::Result<ExitCode> {
    let (scope, id) = at.scope(api).await?;
    let routing = api.get(&format!("/v1/{scope}s/{id}/routing")).await?;
    if api.json {
        return output::json(&routing);
    }
    if let Some(who) = routing["updated_by"].as_str() {
        let when = text(&routing["updated_at"]);
        output::note(format_args!(
            "Applied by {} at {when}.",
            output::printable(who)
        ));
    }
    let yaml = text(&routing["yaml"]);
    let printable = |line: &str| Vec::from_iter(line.split('\t').map(output::printable)).join("\t");
    output::print(Vec::from_iter(yaml.lines().map(printable)).join("\n"))
}

fn lines(list: &Value) -> impl Iterator<Item = &str> {
    list.as_array()
        .into_iter()
        .flatten()
        .filter_map(Value::as_str)
}
