//! `credlane explain`.

use std::process::ExitCode;

use http::Method;

use super::output;
use super::run::Viewpoint;
use crate::app::{Settings, Usage};
use crate::net;
use crate::policy::{Feed, Snapshot};

#[derive(clap::Args)]
pub struct Explain {
    #[command(flatten)]
    viewpoint: Viewpoint,
    /// Such as GET
    #[arg(value_parser = |text: &str| text.to_ascii_uppercase().parse::<Method>())]
    method: Method,
    /// Such as https://api.example.com/me
    url: String,
}

impl Explain {
    pub fn run(self, settings: &Settings) -> anyhow::Result<ExitCode> {
        let sources = self.viewpoint.sources(settings);
        let (config, _) = sources.load()?;
        let feed = Feed { lineage: config.lineage.clone(), ..Feed::default() };
        let snapshot = Snapshot::new(sources.describe(&config), feed);
        let explanation = net::explain(&snapshot, &self.method, &self.url)
            .map_err(|reason| Usage(format!("the URL is not valid: {reason}")))?;
        if settings.json {
            return output::json(&explanation);
        }
        output::table(explanation.rows().into_iter().map(|(label, text)| [label.to_owned(), text]))
    }
}
