//! The API from a terminal.

mod activity;
mod api;
mod approval;
mod credential;
mod delegation;
mod routing;
mod scopes;
mod sign_in;
mod sso;
mod tool;

use std::io::{self, IsTerminal, Read};
use std::process::ExitCode;

use anyhow::Context;
use serde_json::{Value, json};

pub use self::api::Api;
use super::{block_on, output};
use crate::app::{Settings, Usage};
use crate::secret::Secret;
use crate::text::Slug;

#[derive(clap::Subcommand)]
pub enum Admin {
    /// Create, list and delete orgs
    #[command(subcommand)]
    Org(scopes::Org),
    /// Create, list and delete workspaces
    #[command(subcommand)]
    Workspace(scopes::Workspace),
    /// Create, list and delete agents, and make their sidecars' tokens
    #[command(subcommand)]
    Agent(scopes::Agent),
    /// Store a file's routing for every agent in an org or a workspace
    Apply(routing::Apply),
    /// Print the routing that an org or a workspace has stored
    Routing(Where),
    /// Store, rotate and revoke credentials, and see which ones win
    #[command(subcommand)]
    Credential(credential::Credential),
    /// Install and connect MCP tools, and set tool policy
    #[command(subcommand)]
    Tool(tool::Tool),
    /// List, approve and deny held requests
    #[command(subcommand)]
    Approval(approval::Approval),
    /// Tell a chat or a pager of held requests
    #[command(subcommand)]
    Webhook(approval::Webhook),
    /// Let agents act for users
    #[command(subcommand)]
    Delegation(delegation::Delegation),
    /// Make, list and revoke control-plane tokens
    #[command(subcommand)]
    Token(scopes::Token),
    /// Let admins sign in to the pages through OpenID Connect
    #[command(subcommand)]
    Sso(sso::Sso),
    /// Show who used which credential, what was refused, and which sidecars are connected
    Activity(activity::Activity),
    /// List who changed what, the newest first
    Changes {
        /// How many
        #[arg(long, default_value = "50")]
        limit: u16,
    },
    /// Replace the keys that sign SVIDs and tokens
    RotateSigningKeys {
        /// Withdraw the old keys at once, instead of after an hour
        #[arg(long)]
        revoke: bool,
    },
    /// Print a one-time link to the Integrations pages
    Ui,
}

/// An org or a workspace. With neither, it is --agent if given, else the file's workspace.
#[derive(clap::Args)]
pub struct Where {
    /// At this org
    #[arg(long, value_name = "ID", conflicts_with = "workspace")]
    org: Option<Slug>,
    /// At this workspace [default: --agent if given, else the file's workspace]
    #[arg(long, value_name = "ID")]
    workspace: Option<Slug>,
}

impl Where {
    fn given(&self) -> Option<(&'static str, &Slug)> {
        self.org
            .as_ref()
            .map(|id| ("org", id))
            .or(self.workspace.as_ref().map(|id| ("workspace", id)))
    }

    /// The agent that `--agent` names, unless `--org` or `--workspace` is given.
    fn agent<'a>(&self, api: &'a Api) -> Option<&'a Slug> {
        api.named_agent.as_ref().filter(|_| self.given().is_none())
    }

    async fn scope(&self, api: &Api) -> anyhow::Result<(&'static str, String)> {
        match self.given() {
            Some((scope, id)) => Ok((scope, id.to_string())),
            None => Ok(("workspace", api.default_scope_id("workspace").await?)),
        }
    }
}

impl Admin {
    pub fn run(self, settings: &Settings) -> anyhow::Result<ExitCode> {
        block_on(async {
            let api = Api::open(settings).await?;
            let outcome = self.call(&api).await;
            api.close().await;
            outcome
        })
    }

    async fn call(self, api: &Api) -> anyhow::Result<ExitCode> {
        match self {
            Self::Org(command) => command.call(api).await,
            Self::Workspace(command) => command.call(api).await,
            Self::Agent(command) => command.call(api).await,
            Self::Apply(command) => command.call(api).await,
            Self::Routing(at) => routing::show(&at, api).await,
            Self::Credential(command) => command.call(api).await,
            Self::Tool(command) => command.call(api).await,
            Self::Approval(command) => command.call(api).await,
            Self::Webhook(command) => command.call(api).await,
            Self::Delegation(command) => command.call(api).await,
            Self::Token(command) => command.call(api).await,
            Self::Sso(command) => command.call(api).await,
            Self::Activity(command) => command.call(api).await,
            Self::Changes { limit } => {
                let page = api.get(&format!("/v1/changes?limit={limit}")).await?;
                api.show(
                    &page,
                    &[
                        "time",
                        "actor",
                        "action",
                        "object",
                        "org_id",
                        "workspace_id",
                        "agent_id",
                    ],
                )
            }
            Self::RotateSigningKeys { revoke } => {
                api.post("/v1/signing-keys/rotate", json!({ "revoke": revoke }))
                    .await?;
                api.say(&json!({}), "Rotated the signing keys.")
            }
            Self::Ui if api.is_temporary() => Err(anyhow::anyhow!(
                "no `credlane serve` is running on this state; start one first"
            )),
            Self::Ui => {
                let link = api.post("/v1/sign-in-links", json!({})).await?;
                output::note("Open this within five minutes; it works once:");
                api.say(&link, text(&link["url"]))
            }
        }
    }
}

/// Reads a secret from the terminal without echo, or else from standard input.
fn read_secret(what: &str) -> anyhow::Result<Secret> {
    if io::stdin().is_terminal() {
        return Ok(Secret::new(rpassword::prompt_password(format!(
            "{what}: "
        ))?));
    }
    let mut text = String::new();
    io::stdin()
        .take(1024 * 1024)
        .read_to_string(&mut text)
        .context("standard input is not UTF-8 text")?;
    match text.trim_start_matches('\u{feff}').trim() {
        "" => Err(Usage(format!(
            "{what}: standard input is empty; pipe it in, or run this in a terminal"
        ))
        .into()),
        value => Ok(Secret::new(value)),
    }
}

fn optional_secret(is_wanted: bool, what: &str) -> anyhow::Result<Value> {
    let secret = is_wanted.then(|| read_secret(what)).transpose()?;
    Ok(secret.as_ref().map(Secret::expose).into())
}

/// Adds those of `fields` that are not null.
fn with_given(mut body: Value, fields: Value) -> Value {
    for (name, value) in fields.as_object().into_iter().flatten() {
        if !value.is_null() {
            body[name] = value.clone();
        }
    }
    body
}

fn text(value: &Value) -> String {
    match value {
        Value::Null => "-".to_owned(),
        Value::String(text) => text.clone(),
        Value::Array(items) if items.is_empty() => "-".to_owned(),
        Value::Array(items) => items.iter().map(text).collect::<Vec<_>>().join(", "),
        // An overridden credential often has the winner's name.
        Value::Object(fields) if fields.contains_key("reason") => {
            format!("{} ({})", text(&fields["name"]), text(&fields["reason"]))
        }
        Value::Object(fields) if fields.contains_key("name") => text(&fields["name"]),
        other => other.to_string(),
    }
}
