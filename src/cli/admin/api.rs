//! The admin commands' API client. It calls `--control-url`, or the `serve` on this state folder,
//! or a temporary server started for this one command.

use std::net::Ipv4Addr;
use std::process::ExitCode;
use std::sync::Arc;

use http::Method;
use serde_json::{Value, json};

use super::text;
use crate::app::{
    ControlBuilder, ControlSettings, FileInputs, PolicyFiles, Purpose, Running, RunningEntry,
    Settings, State, Usage,
};
use crate::cli::output;
use crate::control::{Control, ensure_agent};
use crate::net;
use crate::policy::Placement;
use crate::protocol::ControlClient;
use crate::secret::Secret;
use crate::text::Slug;

pub struct Api {
    client: ControlClient,
    token: Secret,
    pub json: bool,
    /// From `--agent`.
    pub named_agent: Option<Slug>,
    /// None if the file has mistakes, or is not trusted.
    placement: Option<Placement>,
    temporary: Option<(Arc<Control>, RunningEntry)>,
}

impl Api {
    pub async fn open(settings: &Settings) -> anyhow::Result<Self> {
        // The file's own agent is created if it is missing; one that a flag names is not.
        let inputs = FileInputs::new(&Settings {
            agent: None,
            ..settings.clone()
        });
        inputs.check_system_cas()?;
        // Go on without an invalid file: a half-finished edit must not block a revocation.
        let config = match inputs.load_to_inspect() {
            Ok((config, _)) => Some(config),
            Err(report) if inputs.file.exists() => {
                output::note(report);
                None
            }
            Err(missing) => return Err(missing.into()),
        };
        let state = State::locate(settings)?;
        // Ignore a suspect file: its `egress` decides where the control plane sends secrets, and
        // its `agent` where they are stored.
        let found = config
            .as_ref()
            .filter(|config| config.digest.is_some() && !inputs.is_named);
        let suspicion = found.and_then(|config| PolicyFiles::of(&inputs, config).suspicion(&state));
        let doubt = config
            .as_ref()
            .and_then(|config| inputs.check_provenance(config).err());
        let suspicion = doubt.map(|doubt| doubt.0).or(suspicion);
        let config = config.filter(|_| suspicion.is_none());
        if let Some(suspicion) = suspicion {
            output::note(format_args!("credlane: {suspicion}"));
        }
        let builder = ControlBuilder {
            settings,
            state: &state,
            environment: &inputs.environment,
        };
        let given = inputs
            .environment
            .variables
            .get("CREDLANE_CONTROL_TOKEN")
            .map(|token| Secret::new(token.expose().trim()));
        let running: Vec<_> = Running::all(&state)
            .into_iter()
            .filter_map(|running| running.api)
            .collect();

        let mut temporary = None;
        let url = match (settings.control_url.clone(), running.first()) {
            // Send admin.token only to a server that is known to be ours.
            (Some(url), _) if given.is_none() && !running.contains(&url) => {
                return Err(
                    Usage("--control-url needs a token in CREDLANE_CONTROL_TOKEN".into()).into(),
                );
            }
            (Some(url), _) => url,
            (None, Some(url)) => url.clone(),
            (None, None) => {
                State::create(settings)?;
                // Use the configured port if it is free, so that an OAuth client's redirect URI
                // stays the same.
                let on_loopback =
                    |port| net::bind((Ipv4Addr::LOCALHOST, port).into(), "--control-listen");
                let listener =
                    on_loopback(settings.control_listen.port()).or_else(|_| on_loopback(0))?;
                let serving = builder
                    .serve(listener, ControlSettings::default(), Purpose::OneCommand)
                    .await?;
                let running_entry = RunningEntry::new(
                    &state,
                    &Running {
                        listeners: vec![serving.address],
                        ..Running::default()
                    },
                )?;
                if let Some(config) = &config {
                    builder.set_egress(&serving.control, config)?;
                    ensure_agent(&serving.control, &config.placement).await?;
                }
                temporary = Some((serving.control, running_entry));
                serving.url
            }
        };
        let extra_roots = config
            .as_ref()
            .map_or(&[][..], |config| &config.extra_roots);
        Ok(Self {
            client: ControlClient::new(url, extra_roots, settings.allow_plain_http)
                .map_err(|error| Usage(format!("{error:#}")))?,
            token: given.map_or_else(|| builder.admin_token(), Ok)?,
            json: settings.json,
            named_agent: settings.agent.clone(),
            placement: config.map(|config| config.placement),
            temporary,
        })
    }

    pub fn is_temporary(&self) -> bool {
        self.temporary.is_some()
    }

    pub async fn close(self) {
        if let Some((control, _)) = &self.temporary {
            control.stop().await;
        }
    }

    /// The agent that `--agent` names, or else the file's.
    pub fn agent(&self) -> Result<Slug, Usage> {
        self.named_agent
            .clone()
            .map_or_else(|| Ok(self.placement()?.or_defaults().agent), Ok)
    }

    fn placement(&self) -> Result<&Placement, Usage> {
        self.placement.as_ref().ok_or_else(|| {
            Usage(
                "mend the file or trust it, or say which --agent, --workspace or --org you mean"
                    .into(),
            )
        })
    }

    /// The id of the agent's `org` or `workspace`. If the file's agent cannot be fetched, the id
    /// that the file names.
    pub async fn default_scope_id(&self, level: &str) -> anyhow::Result<String> {
        match self.get(&format!("/v1/agents/{}", self.agent()?)).await {
            Ok(agent) => Ok(text(&agent[format!("{level}_id")])),
            Err(error) if self.named_agent.is_some() => Err(error),
            Err(_) => Ok(text(&json!(self.placement()?.or_defaults())[level])),
        }
    }

    /// Fields that are null are left out of `body`.
    pub async fn call(
        &self,
        method: Method,
        path: &str,
        mut body: Option<Value>,
    ) -> anyhow::Result<Value> {
        if let Some(Value::Object(fields)) = &mut body {
            fields.retain(|_, value| !value.is_null());
        }
        self.send(method, path, body).await
    }

    pub async fn send(
        &self,
        method: Method,
        path: &str,
        body: Option<Value>,
    ) -> anyhow::Result<Value> {
        let mut request = self.client.request(method, path, &self.token);
        if let Some(body) = body {
            request = request.json(&body);
        }
        let reply = self.client.send(request).await?.bytes().await?;
        Ok(if reply.is_empty() {
            json!({})
        } else {
            serde_json::from_slice(&reply)?
        })
    }

    pub async fn get(&self, path: &str) -> anyhow::Result<Value> {
        self.call(Method::GET, path, None).await
    }

    pub async fn post(&self, path: &str, body: Value) -> anyhow::Result<Value> {
        self.call(Method::POST, path, Some(body)).await
    }

    /// Fetches every page of a list, and joins them into one.
    pub async fn all(&self, path: &str) -> anyhow::Result<Value> {
        let mut items = Vec::new();
        let mut cursor = String::new();
        let separator = if path.contains('?') { '&' } else { '?' };
        loop {
            let page_path = format!("{path}{separator}limit=1000{cursor}");
            let mut page = self.get(&page_path).await?;
            items.extend(
                page["items"]
                    .as_array_mut()
                    .map(std::mem::take)
                    .unwrap_or_default(),
            );
            let Some(next) = page["next_cursor"].as_str() else {
                return Ok(json!({ "items": items, "next_cursor": null }));
            };
            cursor = format!("&cursor={next}");
        }
    }

    /// The first item of a list that satisfies `predicate`.
    pub async fn find(
        &self,
        path: &str,
        predicate: impl Fn(&Value) -> bool,
    ) -> anyhow::Result<Option<Value>> {
        Ok(self.all(path).await?["items"]
            .as_array()
            .and_then(|items| items.iter().find(|item| predicate(item)).cloned()))
    }

    pub async fn list(&self, path: &str, columns: &[&str]) -> anyhow::Result<ExitCode> {
        self.show(&self.all(path).await?, columns)
    }

    pub async fn create(
        &self,
        path: &str,
        body: Value,
        columns: &[&str],
    ) -> anyhow::Result<ExitCode> {
        self.show(&self.post(path, body).await?, columns)
    }

    pub async fn delete(&self, path: &str, done: impl AsRef<str>) -> anyhow::Result<ExitCode> {
        self.say(&self.call(Method::DELETE, path, None).await?, done)
    }

    /// Prints one object or a list of them, as JSON or as a table.
    pub fn show(&self, reply: &Value, columns: &[&str]) -> anyhow::Result<ExitCode> {
        let items = reply["items"]
            .as_array()
            .map_or(std::slice::from_ref(reply), Vec::as_slice);
        if self.json || items.is_empty() {
            return self.say(reply, "None.");
        }
        let heading = columns
            .iter()
            .map(|column| column.to_uppercase().replace('_', " "))
            .collect::<Vec<_>>();
        let rows = items
            .iter()
            .map(|item| columns.iter().map(|column| text(&item[column])).collect());
        output::table(std::iter::once(heading).chain(rows))
    }

    pub fn say(&self, reply: &Value, words: impl AsRef<str>) -> anyhow::Result<ExitCode> {
        if self.json {
            output::json(reply)
        } else {
            output::print(output::printable(words.as_ref()))
        }
    }
}
