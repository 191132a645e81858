//! `credlane services`.

use std::process::ExitCode;

use serde_json::json;

use super::output;
use crate::app::Settings;
use crate::policy::Service;

const HOSTS_SHOWN: usize = 2;

pub fn run(settings: &Settings) -> anyhow::Result<ExitCode> {
    if settings.json {
        let items = Service::all().map(|service| {
            json!({
                "name": service.name,
                "title": service.title,
                "variables": service.variables,
                "destinations": service.destinations(),
            })
        });
        return output::json(&json!({ "items": Vec::from_iter(items) }));
    }
    let rows = Service::all().map(|service| {
        [
            service.name.to_string(),
            service.title.clone(),
            service.variables.join(", "),
            hosts(service),
        ]
    });
    let heading = ["NAME", "FOR", "KEY FROM", "SENT TO"].map(str::to_owned);
    output::table([heading].into_iter().chain(rows))
}

fn hosts(service: &Service) -> String {
    let all = service.destinations();
    let shown = all.iter().take(HOSTS_SHOWN).map(ToString::to_string);
    let shown = Vec::from_iter(shown).join(", ");
    match all.len().saturating_sub(HOSTS_SHOWN) {
        0 => shown,
        more => format!("{shown} and {more} more"),
    }
}
