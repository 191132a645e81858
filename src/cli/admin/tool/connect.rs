//! `credlane tool install` and `tool connect`.

use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{anyhow, bail};
use serde_json::{Value, json};
use url::Url;

use crate::app::Usage;
use crate::cli::admin::sign_in::SignInOptions;
use crate::cli::admin::{Api, optional_secret, text, with_given};
use crate::cli::output;
use crate::files;
use crate::text::Slug;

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
    /// Send that key as this user's password, as Atlassian's personal tokens need
    #[arg(long, value_name = "NAME", requires = "api_key")]
    username: Option<String>,
    /// Store that key without first calling the server with it
    #[arg(long, requires = "api_key")]
    no_try: bool,
    /// An OAuth client that was registered by hand; `install` uses it for client_credentials
    #[arg(long, value_name = "ID", allow_hyphen_values = true)]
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
    /// How the client authenticates [default: the best that the server lists]
    #[arg(
        long,
        value_name = "METHOD",
        value_parser = ["none", "client_secret_post", "client_secret_basic"]
    )]
    client_auth: Option<String>,
    /// The only authorization server that may be shown the client or the initial access token
    #[arg(long, value_name = "URL")]
    issuer: Option<String>,
    /// Read a token that allows registration from a prompt or standard input
    #[arg(long, requires = "issuer", conflicts_with_all = ["client_id", "api_key"])]
    initial_access_token: bool,
    /// Sign in although the server does not list PKCE, on your word that it checks it
    #[arg(long, conflicts_with = "no_pkce")]
    assume_pkce: bool,
    #[command(flatten)]
    sign_in: SignInOptions,
    /// Stop requiring DPoP, which is otherwise kept
    #[arg(long, conflicts_with = "dpop")]
    no_dpop: bool,
}

impl Connect {
    /// What an install and a connection both take. This reads the client's secrets.
    fn tool_and_client(&self) -> anyhow::Result<Value> {
        let mut body = json!({});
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
            body["client"] = json!({
                "client_id": id,
                "client_secret": secret,
                "private_key": key,
                "issuer": self.issuer,
            });
        }
        if self.initial_access_token {
            let token = optional_secret(true, "Initial access token")?;
            body["initial_access"] = json!({ "issuer": self.issuer, "token": token });
        }
        let dpop = (self.sign_in.dpop || self.no_dpop).then_some(self.sign_in.dpop);
        Ok(with_given(
            body,
            json!({ "client_auth": self.client_auth, "dpop": dpop }),
        ))
    }

    pub async fn install(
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
        let common = self.tool_and_client()?;
        let body = |use_inherited| {
            let parameters = self.sign_in.fields()["token_parameters"].take();
            let more = json!({ "use_inherited": use_inherited, "token_parameters": parameters });
            with_given(common.clone(), more)
        };
        let mut install = api.post(&path, body(use_inherited)).await?;
        if install["outcome"] == "connect_required" && !only_report {
            output::note(output::printable(&text(&install["detail"])));
            let signs_in = install["oauth"] == true || self.assume_pkce || self.sign_in.no_pkce;
            let offered = &install["credential"];
            let question = format!("Use the inherited credential {}?", text(offered));
            let suits = offered.is_object() && (!self.sign_in.dpop || offered["dpop"] == true);
            if suits && confirm(&question)? {
                install = api.post(&path, body(true)).await?;
            } else if signs_in || io::stdin().is_terminal() {
                self.api_key = !signs_in;
                return self.send_connection(api, with_given(common, own)).await;
            } else {
                return Err(Usage(
                    "nothing was installed; pipe an API key in, and pass --api-key, or try a \
                     sign-in with `credlane tool connect`"
                        .into(),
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

    /// Whether the agent has installed it by its URL, so that no other scope knows it.
    pub async fn is_agents_own(&self, api: &Api) -> anyhow::Result<bool> {
        let Ok(agent) = api.agent() else {
            return Ok(false);
        };
        let tools = format!("/v1/agents/{agent}/tools");
        let installed = api.find(&tools, |item| item["tool"] == *self.tool).await;
        Ok(matches!(installed, Ok(Some(_)))
            && api
                .find("/v1/catalog", |item| item["id"] == *self.tool)
                .await?
                .is_none())
    }

    pub async fn connect(self, api: &Api, at: Value) -> anyhow::Result<ExitCode> {
        let body = with_given(self.tool_and_client()?, at);
        self.send_connection(api, body).await
    }

    async fn send_connection(self, api: &Api, body: Value) -> anyhow::Result<ExitCode> {
        let body = with_given(body, self.sign_in.fields());
        let more = json!({
            "pkce": self.assume_pkce.then_some(true),
            "username": self.username,
            "try_key": self.no_try.then_some(false),
        });
        let mut body = with_given(body, more);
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
        if let Some(warning) = connection["warning"].as_str() {
            output::warn(output::printable(warning));
        }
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
