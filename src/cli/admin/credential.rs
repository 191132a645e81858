//! `credlane credential`.

mod kinds;

use std::io::{self, IsTerminal};
use std::process::ExitCode;

use anyhow::Context;
use http::Method;
use serde_json::{Value, json};

use self::kinds::KindFlags;
use super::{Api, Where, read_secret, text, with_given};
use crate::app::Usage;
use crate::cli::keyword;
use crate::policy::{BasicSpec, Destination, FormSpec, Sharing};
use crate::text::Slug;

const PATH: &str = "/v1/scoped-credentials";
const COLUMNS: [&str; 8] = [
    "name",
    "service",
    "scope",
    "scope_id",
    "sharing_mode",
    "agent_id",
    "auth_status",
    "destinations",
];

#[derive(clap::Subcommand)]
pub enum Credential {
    /// Store a credential; its value comes from a prompt or standard input
    Create(Box<New>),
    /// List a scope's credentials
    List(Where),
    /// Replace a credential's value, from a prompt or standard input
    Rotate {
        #[command(flatten)]
        named: Named,
        /// For an AWS key: the new one's id
        #[arg(long, value_name = "ID")]
        access_key_id: Option<String>,
    },
    /// Delete a credential
    Revoke(Named),
    /// Show which credential wins for an agent, and what it overrode
    Effective,
}

#[derive(clap::Args)]
pub struct New {
    /// What a rule's `credentialRef` calls it
    name: Slug,
    #[command(flatten)]
    at: Where,
    /// [default: the name]
    #[arg(long)]
    service: Option<Slug>,
    /// [default: inherit; isolated with --agent]
    #[arg(
        long,
        visible_alias = "sharing-mode",
        value_name = "MODE",
        value_parser = keyword::<Sharing>()
    )]
    sharing: Option<Sharing>,
    /// A host that may receive it [default: the catalog's for the service]
    #[arg(long, value_name = "HOST", value_delimiter = ',')]
    destination: Vec<Destination>,
    /// Send it to those hosts with no written rule
    #[arg(long)]
    with_rule: bool,
    /// Send it in this header [default: the service's form, else Authorization: Bearer]
    #[arg(long, value_name = "NAME", group = "place")]
    header: Option<String>,
    /// Before the value in that header
    #[arg(long, requires = "header")]
    prefix: Option<String>,
    /// Send it as this user's Basic password
    #[arg(long, value_name = "USER", group = "place")]
    basic: Option<String>,
    /// Send it in this query parameter
    #[arg(long, value_name = "NAME", group = "place")]
    query: Option<String>,
    /// Send it at this place in the path, as in '/bot{secret}/'
    #[arg(long, value_name = "TEMPLATE", group = "place")]
    path: Option<String>,
    /// Send it in this cookie
    #[arg(long, value_name = "NAME", group = "place")]
    cookie: Option<String>,
    /// Send it in the WebSocket subprotocol with this prefix
    #[arg(long, value_name = "PREFIX", group = "place")]
    subprotocol: Option<String>,
    /// Send it in this field of a form
    #[arg(long, visible_alias = "form", value_name = "NAME", group = "place")]
    form_field: Option<String>,
    /// Send it in this field of a JSON body, as in /auth/key
    #[arg(long, value_name = "POINTER", group = "place")]
    json_field: Option<String>,
    /// Send it in this field of a WebSocket's JSON messages
    #[arg(long, value_name = "POINTER", group = "place")]
    websocket_json: Option<String>,
    /// What the agent holds in its place, for a client that checks a key's shape
    #[arg(long, value_name = "TEXT")]
    placeholder: Option<String>,
    /// An OAuth token: the input is JSON with `value` and perhaps `expires_in` and `refresh`, as in
    /// the API
    #[arg(long, conflicts_with = "kind")]
    oauth: bool,
    #[command(flatten)]
    kind: KindFlags,
}

#[derive(clap::Args)]
pub struct Named {
    /// Its name or id
    name: Slug,
    #[command(flatten)]
    at: Where,
}

impl Credential {
    pub async fn call(self, api: &Api) -> anyhow::Result<ExitCode> {
        match self {
            Self::Create(new) => api.create(PATH, new.body(api).await?, &COLUMNS).await,
            Self::List(at) => {
                api.list(
                    &list_path(api, &at).await?,
                    &[&["id"], &COLUMNS[..], &["last_used_at"]].concat(),
                )
                .await
            }
            Self::Rotate {
                named,
                access_key_id,
            } => {
                let path = named.path(api).await?;
                let mut aws = api.get(&path).await?["aws"].take();
                let value = read_secret("New value")?;
                let mut body = json!({ "value": value.expose() });
                if aws.is_object() || access_key_id.is_some() {
                    aws["access_key_id"] = json!(access_key_id);
                    body["aws"] = aws;
                }
                let rotated = api.call(Method::PATCH, &path, Some(body)).await?;
                api.show(&rotated, &COLUMNS)
            }
            Self::Revoke(named) => {
                api.delete(&named.path(api).await?, format!("Revoked {}.", named.name))
                    .await
            }
            Self::Effective => {
                let path = format!("{PATH}/effective?agent_id={}", api.agent()?);
                api.list(
                    &path,
                    &[
                        "service",
                        "name",
                        "scope",
                        "scope_id",
                        "reason",
                        "auth_status",
                        "overridden",
                    ],
                )
                .await
            }
        }
    }
}

impl New {
    async fn body(self, api: &Api) -> anyhow::Result<Value> {
        let (scope, scope_id) = self.at.scope(api).await?;
        let agent = self.at.agent(api);

        let basic = self.basic.map(|user| BasicSpec {
            username: Some(user).filter(|user| !user.is_empty()),
        });
        let form = json!(FormSpec {
            header: self.header,
            prefix: self.prefix,
            basic,
            query: self.query,
            path: self.path,
            cookie: self.cookie,
            subprotocol: self.subprotocol,
            form: self.form_field,
            json: self.json_field,
            websocket_json: self.websocket_json,
        });
        let default_sharing = if agent.is_some() {
            Sharing::Isolated
        } else {
            Sharing::Inherit
        };
        let mut body = json!({
            "scope": scope,
            "scope_id": scope_id,
            "agent_id": agent,
            "service": self.service.as_ref().unwrap_or(&self.name),
            "name": self.name,
            "sharing_mode": self.sharing.unwrap_or(default_sharing),
            "destinations": Some(self.destination).filter(|all| !all.is_empty()),
            "inject": Some(form).filter(|form| *form != json!({})),
        });
        body = with_given(
            body,
            json!({ "placeholder": self.placeholder, "with_rule": self.with_rule.then_some(true) }),
        );
        body = with_given(body, self.kind.fields()?);
        if self.kind.is_role() {
            return Ok(body);
        }
        if self.kind.has_several_lines() && io::stdin().is_terminal() {
            return Err(Usage(
                "the key has several lines; redirect its file to standard input".into(),
            )
            .into());
        }
        let input = read_secret("Value")?;
        if !self.oauth {
            body["value"] = input.expose().into();
            return Ok(body);
        }
        let fields: serde_json::Map<_, _> = serde_json::from_str(input.expose())
            .map_err(|_| Usage("with --oauth, the input is a JSON object".into()))?;
        body["kind"] = "oauth_token".into();
        fields
            .into_iter()
            .for_each(|(name, value)| body[name] = value);
        Ok(body)
    }
}

impl Named {
    async fn path(&self, api: &Api) -> anyhow::Result<String> {
        if self.name.starts_with("cred_") {
            return Ok(format!("{PATH}/{}", self.name));
        }
        let agent = json!(self.at.agent(api));
        let found = api
            .find(&list_path(api, &self.at).await?, |item| {
                item["name"] == *self.name && item["agent_id"] == agent
            })
            .await?;
        let (scope, id) = self.at.scope(api).await?;
        let found = found.with_context(|| {
            format!(
                "the {scope} {id} has no credential named {}; check --org, --workspace and --agent",
                self.name
            )
        })?;
        Ok(format!("{PATH}/{}", text(&found["id"])))
    }
}

async fn list_path(api: &Api, at: &Where) -> anyhow::Result<String> {
    at.scope(api)
        .await
        .map(|(scope, id)| format!("{PATH}?scope={scope}&scope_id={id}"))
}
