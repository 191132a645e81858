//! `credlane explain`.

use std::process::ExitCode;

use http::Method;

use super::admin::Api;
use super::viewpoint::Viewpoint;
use super::{block_on, output};
use crate::app::{ControlBuilder, FileInputs, Settings, State, Usage};
use crate::config::Config;
use crate::control::{describe_policy, locate_agent};
use crate::net;
use crate::policy::{Call, Feed};

#[derive(clap::Args)]
pub struct Explain {
    #[command(flatten)]
    viewpoint: Viewpoint,
    /// Such as GET
    #[arg(value_parser = |text: &str| text.to_ascii_uppercase().parse::<Method>())]
    method: Method,
    /// Such as https://api.example.com/me
    url: String,
    /// An MCP tool or a GraphQL mutation that the request calls
    #[arg(long, value_name = "NAME")]
    call: Option<String>,
    /// That call's arguments, as a JSON object
    #[arg(long, value_name = "JSON", requires = "call", value_parser = Call::parse_arguments)]
    arguments: Option<crate::text::json::Json>,
}

impl Explain {
    pub fn run(self, settings: &Settings) -> anyhow::Result<ExitCode> {
        let inputs = self.viewpoint.inputs(settings);
        let (config, _) = inputs.load()?;
        let feed = block_on(feed(settings, &inputs, &config))?;
        // `serve` would create such an agent, but its name is more likely a slip.
        if let Some(agent) = &settings.agent
            && settings.control_url.is_none()
            && feed.incarnation.is_empty()
        {
            output::note(format_args!(
                "credlane: no agent `{agent}` is stored, so this is what a new one would get. \
                 See `credlane agent list`."
            ));
        }
        let snapshot = crate::config::snapshot(inputs.describe(&config), feed);
        let call = self.call.map(|name| Call {
            name,
            arguments: self.arguments.unwrap_or_default(),
        });
        let explanation = net::explain(&snapshot, &self.method, &self.url, call.as_ref())
            .map_err(|reason| Usage(format!("the URL is not valid: {reason}")))?;
        if settings.json {
            return output::json(&explanation);
        }
        output::table(
            explanation
                .rows()
                .into_iter()
                .map(|(label, text)| [label.to_owned(), text]),
        )
    }
}

/// The control plane's feed, without secret values. If there is no database yet, this does not
/// create one.
pub async fn feed(
    settings: &Settings,
    inputs: &FileInputs,
    config: &Config,
) -> anyhow::Result<Feed> {
    let lineage = config.placement.or_defaults();
    if settings.control_url.is_some() {
        let api = Api::open(settings).await?;
        let path = format!("/v1/agents/{}/policy", lineage.agent);
        return Ok(serde_json::from_value(api.get(&path).await?)?);
    }
    let builder = ControlBuilder {
        settings,
        state: &State::locate(settings)?,
        environment: &inputs.environment,
    };
    if !builder.exists() {
        return Ok(Feed {
            lineage,
            ..Feed::default()
        });
    }
    let control = builder.open().await?;
    let agent = locate_agent(&control, &config.placement).await?;
    let feed = describe_policy(&control, &agent, inputs.acting).await;
    control.stop().await;
    feed
}
