//! The control plane that a sidecar follows: the one in its own process, or a remote one.

use std::sync::Arc;

use anyhow::Context;

use super::{FileInputs, Settings, Usage};
use crate::config::Config;
use crate::control::{Control, InProcess, ensure_agent};
use crate::identity::{SvidCredential, Svids};
use crate::policy::{Acting, Lineage};
use crate::protocol::{ControlClient, ControlPlane, Remote, SidecarCredential};
use crate::secret::Secret;

pub struct ControlSource {
    pub control_plane: Arc<dyn ControlPlane>,
    pub embedded: Option<Arc<Control>>,
    /// The agent's lineage, as far as it is known before the first feed.
    pub lineage: Lineage,
}

impl ControlSource {
    pub async fn embedded(
        control: Arc<Control>,
        inputs: &FileInputs,
        config: &Config,
    ) -> anyhow::Result<Self> {
        let lineage = ensure_agent(&control, &config.placement).await?;
        Ok(Self {
            control_plane: Arc::new(InProcess::new(control.clone(), &lineage, inputs.acting)),
            embedded: Some(control),
            lineage,
        })
    }

    /// None unless `--control-url` is given.
    pub fn remote(
        settings: &Settings,
        inputs: &FileInputs,
        config: &Config,
    ) -> anyhow::Result<Option<Self>> {
        let Some(url) = settings.control_url.clone() else {
            return Ok(None);
        };
        if inputs.acting != Acting::Agent {
            return Err(Usage(
                "--as needs the control plane's own state; a remote one feeds only an agent".into(),
            )
            .into());
        }
        let client = ControlClient::new(url, &config.extra_roots, settings.allow_plain_http)
            .map_err(|error| Usage(format!("{error:#}")))?;
        let token = inputs.environment.variables.get("CREDLANE_CONTROL_TOKEN");
        let credential: Arc<dyn SidecarCredential> = match token {
            Some(token) => {
                Arc::new(Secret::credential(token.expose()).context("CREDLANE_CONTROL_TOKEN")?)
            }
            None if config.identity.has_local_svid() => {
                Arc::new(SvidCredential(Svids::default(), config.identity.clone()))
            }
            None => {
                return Err(Usage(
                    "--control-url needs CREDLANE_CONTROL_TOKEN, or an `identity` in the file"
                        .into(),
                )
                .into());
            }
        };
        let control_plane = Arc::new(Remote {
            client,
            credential,
            agent: config.placement.agent.clone(),
            // A token was made for its agent, so it cannot lead to another org.
            org: config.placement.org.clone().filter(|_| token.is_none()),
        });
        Ok(Some(Self {
            control_plane,
            embedded: None,
            lineage: config.placement.or_defaults(),
        }))
    }
}
