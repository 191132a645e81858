//! `credlane tool`.

use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use serde_json::{Value, json};
use url::Url;

use super::scopes::or_default;
use super::{Api, Where, optional_secret, text};
use crate::app::Usage;
use crate::cli::{keyword, output};
use crate::files;
use crate::policy::{Enforcement, Sharing};
use crate::text::Slug;

#[derive(clap::Subcommand)]
pub enum Tool {
    /// List the tools that can be installed
    Catalog,
    /// Add an org's own tool to the catalog
    Add {
        /// A name of your choice
        id: Slug,
        /// The MCP server's
        url: Url,
        /// [default: the id]
        #[arg(long)]
        name: Option<String>,
        /// The service whose credential it uses [default: the id]
        #[arg(long)]
        service: Option<Slug>,
        /// [default: the file's]
        #[arg(long, value_name = "ID")]
        org: Option<Slug>,
    },
    /// Install a tool for an agent, and connect it if it needs that
    Install {
        #[command(flatten)]
        how: Connect,
        /// Take the inherited credential without asking
        #[arg(long, conflicts_with = "api_key")]
        use_inherited: bool,
        /// Only report it if the tool has to be connected; --json does too
        #[arg(long)]
        no_connect: bool,
    },
    /// Connect a credential for a tool, by signing in or with --api-key
    Connect {
        #[command(flatten)]
        how: Connect,
        #[command(flatten)]
        at: Where,
        /// At an org or workspace [default: inherit]
        #[arg(
            long,
            visible_alias = "sharing-mode",
            value_name = "MODE",
            value_parser = keyword::<Sharing>()
        )]
        sharing: Option<Sharing>,
    },
    /// Remove an agent's tool, its rule and the agent's own connection
    Uninstall {
        /// As `list` shows it
        tool: Slug,
    },
    /// List an agent's tools, or with --org or --workspace that scope's policy
    List(Where),
    /// Make a tool available, required or blocked below a scope
    Policy {
        /// Its id in the catalog
        tool: Slug,
        /// What holds for every agent below
        #[arg(value_parser = keyword::<Enforcement>(), required_unless_present = "clear")]
        enforcement: Option<Enforcement>,
        /// Remove the scope's policy for the tool
        #[arg(long, conflicts_with = "enforcement")]
        clear: bool,
        #[command(flatten)]
        at: Where,
    },
    /// Show the tool policy that holds for an agent
    Effective,
}

#[derive(clap::Args)]
#[group(skip)]
pub struct Connect {
    /// Its id in the catalog, or its URL
    tool: String,
    /// With a URL: the id to install it under
    #[arg(long)]
    name: Option<Slug>,
    /// Read an API key from a prompt or standard input
    #[arg(long, conflicts_with = "client_id")]
    api_key: bool,
    /// An OAuth client that was registered by hand; `install` uses it for client_credentials
    #[arg(long, value_name = "ID")]
    client_id: Option<String>,
    /// Read that client's secret from a prompt or standard input
    #[arg(long, requires = "client_id")]
    client_secret: bool,
    /// That client's key, in PKCS#8 PEM
    #[arg(
        long,
        value_name = "FILE",
        requires = "client_id",
        conflicts_with = "client_secret"
    )]
    private_key_file: Option<PathBuf>,
    /// A client ID metadata document to use where the server takes one
    #[arg(long, value_name = "URL")]
    client_metadata_url: Option<Url>,
    /// In place of those that the server asks for
    #[arg(long, value_delimiter = ',')]
    scope: Vec<String>,
    /// Replace a key that is already connected
    #[arg(long)]
    replace: bool,
    /// Go on although the server now names another authorization server
    #[arg(long)]
    accept_new_issuer: bool,
    /// Register a new client, if the server has forgotten the stored one
    #[arg(long)]
    register_again: bool,
}

impl Tool {
    pub async fn call(self, api: &Api) -> anyhow::Result<ExitCode> {
        const CATALOG: [&str; 4] = ["id", "name", "service", "url"];
        const POLICY: [&str; 4] = ["tool", "enforcement", "scope", "scope_id"];
        match self {
            Self::Catalog => api.list("/v1/catalog", &CATALOG).await,
            Self::Add {
                id,
                url,
                name,
                service,
                org,
            } => {
                let name = name.unwrap_or(id.to_string());
                let service = service.unwrap_or(id.clone());
                let body = json!({
                    "org_id": or_default(api, "org", org).await?,
                    "id": id,
                    "name": name,
                    "service": service,
                    "url": url,
                });
                api.create("/v1/catalog", body, &CATALOG).await
            }
            Self::Install {
                how,
                use_inherited,
                no_connect,
            } => {
                how.install(api, use_inherited, no_connect || api.json)
                    .await
            }
            Self::Connect { how, at, sharing } => match at.agent(api) {
                Some(agent) => how.connect(api, json!({ "agent_id": agent })).await,
                None => {
                    let (scope, id) = at.scope(api).await?;
                    how.connect(
                        api,
                        json!({ "scope": scope, "scope_id": id, "sharing_mode": sharing }),
                    )
                    .await
                }
            },
            Self::Uninstall { tool } => {
                let agent = api.agent()?;
                api.delete(
                    &format!("/v1/agents/{agent}/tools/{tool}"),
                    format!("Removed {tool} from {agent}."),
                )
                .await
            }
            Self::List(at) => match at.given() {
                Some((scope, id)) => {
                    api.list(
                        &format!("/v1/scoped-tools?scope={scope}&scope_id={id}"),
                        &POLICY,
                    )
                    .await
                }
                None => {
                    api.list(
                        &format!("/v1/agents/{}/tools", api.agent()?),
                        &[
                            "tool",
                            "outcome",
                            "credential",
                            "required",
                            "url",
                            "vouched",
                        ],
                    )
                    .await
                }
            },
            Self::Policy {
                tool,
                enforcement,
                at,
                ..
            } => {
                let (scope, id) = at.scope(api).await?;
                if enforcement.is_some() {
                    let body = json!({
                        "scope": scope,
                        "scope_id": id,
                        "tool": tool,
                        "enforcement": enforcement,
                    });
                    return api.create("/v1/scoped-tools", body, &POLICY).await;
                }
                let found = api
                    .find(
                        &format!("/v1/scoped-tools?scope={scope}&scope_id={id}"),
                        |item| item["tool"] == *tool,
                    )
                    .await?;
                let found =
                    found.with_context(|| format!("the {scope} {id} has no policy for {tool}"))?;
                api.delete(
                    &format!("/v1/scoped-tools/{}", text(&found["id"])),
                    "Cleared.",
                )
                .await
            }
            Self::Effective => {
                api.list(
                    &format!("/v1/scoped-tools/effective?agent_id={}", api.agent()?),
                    &[&POLICY[..], &["installed"]].concat(),
                )
                .await
            }
        }
    }
}

impl Connect {
    /// Adds the tool and the client to `body`.
    fn with_tool_and_client(&self, mut body: Value) -> anyhow::Result<Value> {
        (body["tool"], body["url"]) = match self.tool.contains("://") {
            true => (json!(self.name), json!(self.tool)),
            false => (json!(self.tool), Value::Null),
        };
        if let Some(id) = &self.client_id {
            let read = |path: &PathBuf| {
                files::read_text(path).map_err(|reason| anyhow!("{}: {reason}", path.display()))
            };
            let key = self.private_key_file.as_ref().map(read).transpose()?;
            let secret = optional_secret(self.client_secret, "Client secret")?;
            body["client"] =
                json!({ "client_id": id, "client_secret": secret, "private_key": key });
        }
        Ok(body)
    }

    async fn install(
        mut self,
        api: &Api,
        use_inherited: bool,
        only_report: bool,
    ) -> anyhow::Result<ExitCode> {
        let agent = api.agent()?;
        let path = format!("/v1/agents/{agent}/tools");
        let own = json!({ "agent_id": agent });
        if self.api_key {
            return self.connect(api, own).await;
        }
        let mut install = api
            .post(
                &path,
                self.with_tool_and_client(json!({ "use_inherited": use_inherited }))?,
            )
            .await?;
        if install["outcome"] == "connect_required" && !only_report {
            output::note(output::printable(&text(&install["detail"])));
            if install["credential"].is_object()
                && confirm(&format!(
                    "Use the inherited credential {}?",
                    text(&install["credential"])
                ))?
            {
                install = api
                    .post(
                        &path,
                        self.with_tool_and_client(json!({ "use_inherited": true }))?,
                    )
                    .await?;
            } else if install["oauth"] == true || io::stdin().is_terminal() {
                self.api_key = install["oauth"] != true;
                return self.connect(api, own).await;
            } else {
                return Err(Usage(
                    "nothing was installed; pipe an API key in, and pass --api-key".into(),
                )
                .into());
            }
        }
        api.say(
            &install,
            format!(
                "{}: {}. {}",
                text(&install["tool"]),
                text(&install["outcome"]),
                text(&install["detail"])
            ),
        )
    }

    async fn connect(self, api: &Api, at: Value) -> anyhow::Result<ExitCode> {
        let mut body = self.with_tool_and_client(at)?;
        body["api_key"] = optional_secret(self.api_key, "API key")?;
        body["scopes"] = json!(Some(self.scope).filter(|all| !all.is_empty()));
        body["client_metadata_url"] = json!(self.client_metadata_url);
        for (name, is_set) in [
            ("replace", self.replace),
            ("accept_new_issuer", self.accept_new_issuer),
            ("register_again", self.register_again),
        ] {
            body[name] = is_set.into();
        }
        let mut connection = api.post("/v1/connections", body).await?;
        if let Some(link) = connection["authorization_url"].as_str() {
            output::note(format_args!(
                "Open this link to sign in; waiting for up to ten minutes:\n{link}"
            ));
        }
        while connection["status"] == "pending" {
            tokio::time::sleep(Duration::from_millis(250)).await;
            connection = api
                .get(&format!("/v1/connections/{}", text(&connection["id"])))
                .await?;
        }
        if connection["status"] != "connected" {
            bail!(
                "the sign-in failed: {}",
                output::printable(&text(&connection["error"]))
            );
        }
        api.say(
            &connection,
            format!("Connected {}.", text(&connection["credential"])),
        )
    }
}

/// Asks a yes/no question. The default is yes, which also applies when there is no terminal.
fn confirm(question: &str) -> io::Result<bool> {
    let mut answer = String::new();
    if io::stdin().is_terminal() {
        output::note(format_args!("{question} [Y/n]"));
        io::stdin().read_line(&mut answer)?;
    }
    Ok(!answer.trim().to_lowercase().starts_with('n'))
}
