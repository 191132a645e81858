//! `credlane tool`.

mod calls;
mod connect;

use std::process::ExitCode;

use anyhow::Context;
use http::Method;
use serde_json::json;
use url::Url;

use self::calls::CallFlags;
use self::connect::Connect;
use super::scopes::or_default;
use super::{Api, Where, text};
use crate::cli::keyword;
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
    /// Make a tool available, required or blocked below a scope, or limit its calls
    Policy {
        /// Its id in the catalog
        tool: Slug,
        /// What holds for every agent below
        #[arg(value_parser = keyword::<Enforcement>(), required_unless_present_any = ["clear", "calls"])]
        enforcement: Option<Enforcement>,
        /// Remove the scope's policy for the tool
        #[arg(long, conflicts_with_all = ["enforcement", "calls"])]
        clear: bool,
        #[command(flatten)]
        calls: CallFlags,
        #[command(flatten)]
        at: Where,
    },
    /// Show the tool policy that holds for an agent
    Effective,
}

impl Tool {
    pub async fn call(self, api: &Api) -> anyhow::Result<ExitCode> {
        const CATALOG: [&str; 4] = ["id", "name", "service", "url"];
        const POLICY: [&str; 4] = ["tool", "enforcement", "scope", "scope_id"];
        const SET_POLICY: [&str; 6] = [
            "tool",
            "enforcement",
            "scope",
            "scope_id",
            "calls",
            "rate_limit",
        ];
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
            Self::Connect { how, at, sharing } => {
                let names_no_scope = at.given().is_none() && sharing.is_none();
                let place = if at.agent(api).is_some()
                    || (names_no_scope && how.is_agents_own(api).await?)
                {
                    json!({ "agent_id": api.agent()? })
                } else {
                    let (scope, id) = at.scope(api).await?;
                    json!({ "scope": scope, "scope_id": id, "sharing_mode": sharing })
                };
                how.connect(api, place).await
            }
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
                        &SET_POLICY,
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
                clear,
                calls,
                at,
            } => {
                let (scope, id) = at.scope(api).await?;
                let path = format!("/v1/scoped-tools?scope={scope}&scope_id={id}");
                let found = api.find(&path, |item| item["tool"] == *tool).await?;
                if !clear {
                    let mut body = json!({
                        "scope": scope,
                        "scope_id": id,
                        "tool": tool,
                        "enforcement": enforcement,
                    });
                    calls.apply(&mut body, &found.unwrap_or_default());
                    let policy = api
                        .send(Method::POST, "/v1/scoped-tools", Some(body))
                        .await?;
                    return api.show(&policy, &SET_POLICY);
                }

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
                    &[&POLICY[..], &["installed", "call_policies"]].concat(),
                )
                .await
            }
        }
    }
}
