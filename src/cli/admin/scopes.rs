//! `credlane org`, `workspace`, `agent` and `token`.

use std::process::ExitCode;

use http::Method;
use serde_json::{Value, json};

use super::{Api, Where, text};
use crate::cli::output;
use crate::text::Slug;

#[derive(clap::Subcommand)]
pub enum Org {
    /// Create an org
    Create {
        /// A name of your choice
        id: Slug,
    },
    /// List orgs
    List,
    /// Delete an empty org
    Delete {
        /// As `list` shows it
        id: Slug,
    },
}

#[derive(clap::Subcommand)]
pub enum Workspace {
    /// Create a workspace
    Create {
        /// A name of your choice
        id: Slug,
        /// [default: the file's]
        #[arg(long, value_name = "ID")]
        org: Option<Slug>,
    },
    /// List workspaces
    List {
        /// Only this org's
        #[arg(long, value_name = "ID")]
        org: Option<Slug>,
    },
    /// Delete an empty workspace
    Delete {
        /// As `list` shows it
        id: Slug,
    },
}

#[derive(clap::Subcommand)]
pub enum Agent {
    /// Create an agent
    Create {
        /// A name of your choice
        id: Slug,
        /// [default: the file's]
        #[arg(long, value_name = "ID")]
        workspace: Option<Slug>,
        /// Its ID in SVIDs from --spiffe-bundle [default: spiffe://<trust domain>/agent/<id>]
        #[arg(long, value_name = "ID")]
        spiffe_id: Option<String>,
    },
    /// Set an agent's SPIFFE ID
    Update {
        /// As `list` shows it
        id: Slug,
        /// Its ID in SVIDs from --spiffe-bundle
        #[arg(long, value_name = "ID", required_unless_present = "no_spiffe_id")]
        spiffe_id: Option<String>,
        /// Give it the usual ID again
        #[arg(long, conflicts_with = "spiffe_id")]
        no_spiffe_id: bool,
    },
    /// List agents
    List(Where),
    /// Delete an agent, with its connections, tools, tokens and grants
    Delete {
        /// As `list` shows it
        id: Slug,
    },
    /// List an agent's routing rules
    Rules {
        /// [default: --agent, else the file's]
        id: Option<Slug>,
    },
    /// Print a new token for an agent's sidecar (CREDLANE_CONTROL_TOKEN)
    Token {
        /// [default: --agent, else the file's]
        id: Option<Slug>,
        /// What to call it in lists
        #[arg(long, default_value = "sidecar")]
        name: Slug,
        #[command(flatten)]
        expiry: Expiry,
    },
}

#[derive(clap::Subcommand)]
pub enum Token {
    /// Print a new token
    Create {
        /// What to call it in lists
        name: Slug,
        /// What it may do
        #[arg(long, value_parser = ["root", "org_admin", "workspace_admin", "read_only"])]
        role: String,
        #[command(flatten)]
        expiry: Expiry,
        #[command(flatten)]
        at: Where,
    },
    /// List tokens
    List,
    /// Revoke a token, and the tokens that it made
    Revoke {
        /// As `list` shows it
        id: Slug,
        /// Take over the tokens that it made, so that they go on working
        #[arg(long)]
        keep_minted: bool,
    },
}

#[derive(clap::Args)]
pub struct Expiry {
    /// How long it works, such as 12h or 90d [default: until it is revoked]
    #[arg(long, value_name = "TIME", value_parser = seconds)]
    expires_in: Option<u64>,
}

fn seconds(text: &str) -> Result<u64, &'static str> {
    // humantime reads `15M` as fifteen months.
    let with_unit = humantime::parse_duration(text)
        .ok()
        .filter(|_| !text.ends_with('M'));
    let seconds = text.parse().ok().or(with_unit.map(|time| time.as_secs()));
    seconds.ok_or("write a time such as 900, 30m, 12h or 90d")
}

/// The id in `given`, or else that of the agent's org or workspace.
pub async fn or_default(api: &Api, level: &str, given: Option<Slug>) -> anyhow::Result<String> {
    match given {
        Some(id) => Ok(id.to_string()),
        None => api.default_scope_id(level).await,
    }
}

impl Org {
    pub async fn call(self, api: &Api) -> anyhow::Result<ExitCode> {
        const COLUMNS: [&str; 2] = ["id", "created_at"];
        match self {
            Self::Create { id } => api.create("/v1/orgs", json!({ "id": id }), &COLUMNS).await,
            Self::List => api.list("/v1/orgs", &COLUMNS).await,
            Self::Delete { id } => {
                api.delete(&format!("/v1/orgs/{id}"), format!("Deleted the org {id}."))
                    .await
            }
        }
    }
}

impl Workspace {
    pub async fn call(self, api: &Api) -> anyhow::Result<ExitCode> {
        const COLUMNS: [&str; 3] = ["id", "org_id", "created_at"];
        match self {
            Self::Create { id, org } => {
                let org_id = or_default(api, "org", org).await?;
                let body = json!({ "id": id, "org_id": org_id });
                api.create("/v1/workspaces", body, &COLUMNS).await
            }
            Self::List { org } => {
                let query = org.map(|id| format!("?org_id={id}")).unwrap_or_default();
                api.list(&format!("/v1/workspaces{query}"), &COLUMNS).await
            }
            Self::Delete { id } => {
                api.delete(
                    &format!("/v1/workspaces/{id}"),
                    format!("Deleted the workspace {id}."),
                )
                .await
            }
        }
    }
}

impl Agent {
    pub async fn call(self, api: &Api) -> anyhow::Result<ExitCode> {
        const COLUMNS: [&str; 5] = ["id", "workspace_id", "org_id", "created_at", "spiffe_id"];
        let path = |id: Option<Slug>, rest| {
            id.map_or_else(|| api.agent(), Ok)
                .map(|id| format!("/v1/agents/{id}{rest}"))
        };
        match self {
            Self::Create {
                id,
                workspace,
                spiffe_id,
            } => {
                let workspace_id = or_default(api, "workspace", workspace).await?;
                let body =
                    json!({ "id": id, "workspace_id": workspace_id, "spiffe_id": spiffe_id });
                api.create("/v1/agents", body, &COLUMNS).await
            }
            Self::Update { id, spiffe_id, .. } => {
                let body = json!({ "spiffe_id": spiffe_id });
                let agent = api
                    .send(Method::PATCH, &format!("/v1/agents/{id}"), Some(body))
                    .await?;
                api.show(&agent, &COLUMNS)
            }
            Self::List(at) => {
                let query = at
                    .given()
                    .map(|(scope, id)| format!("?{scope}_id={id}"))
                    .unwrap_or_default();
                api.list(&format!("/v1/agents{query}"), &COLUMNS).await
            }
            Self::Delete { id } => {
                api.delete(
                    &format!("/v1/agents/{id}"),
                    format!("Deleted the agent {id}."),
                )
                .await
            }
            Self::Rules { id } => {
                api.list(
                    &path(id, "/routing-rules")?,
                    &[
                        "destination",
                        "methods",
                        "paths",
                        "injection_method",
                        "credential_ref",
                        "origin",
                        "credential",
                        "shadowed",
                    ],
                )
                .await
            }
            Self::Token { id, name, expiry } => {
                let path = path(id, "/tokens")?;
                let made = api
                    .post(
                        &path,
                        json!({ "name": name, "expires_in": expiry.expires_in }),
                    )
                    .await?;
                show_once(api, &made)
            }
        }
    }
}

impl Token {
    pub async fn call(self, api: &Api) -> anyhow::Result<ExitCode> {
        match self {
            Self::Create {
                name,
                role,
                expiry,
                at,
            } => {
                let (scope, scope_id) = at.given().unzip();
                let body = json!({
                    "name": name,
                    "role": role,
                    "expires_in": expiry.expires_in,
                    "scope": scope,
                    "scope_id": scope_id,
                });
                show_once(api, &api.post("/v1/tokens", body).await?)
            }
            Self::List => {
                api.list(
                    "/v1/tokens",
                    &[
                        "id",
                        "name",
                        "role",
                        "org_id",
                        "workspace_id",
                        "agent_id",
                        "revoked_at",
                        "expires_at",
                        "person",
                    ],
                )
                .await
            }
            Self::Revoke { id, keep_minted } => {
                api.delete(
                    &format!("/v1/tokens/{id}?keep_minted={keep_minted}"),
                    "Revoked.",
                )
                .await
            }
        }
    }
}

/// Standard output gets the token alone, to be piped into a secret store.
fn show_once(api: &Api, made: &Value) -> anyhow::Result<ExitCode> {
    output::note("This token is shown only once.");
    api.say(made, text(&made["token"]))
}
