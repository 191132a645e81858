//! Builds the next generation from the current file and feed.

use std::sync::Arc;
use std::time::SystemTime;

use anyhow::bail;

use super::routing_cache::RoutingCache;
use crate::app::egress::EgressSettings;
use crate::app::proxy_info::ProxyInfo;
use crate::app::{
    ControlSource, FileInputs, PolicyFiles, Running, ca_bundle, google_account, sources,
};
use crate::config::Config;
use crate::files;
use crate::net::{Generation, Pool};
use crate::policy::{Feed, FilePolicy};

pub struct SnapshotBuilder {
    proxy_info: Arc<ProxyInfo>,
    pub inputs: Arc<FileInputs>,
    pub config: Config,
    pub file_policy: FilePolicy,
    pub control_source: ControlSource,
    pub feed: Option<Feed>,
    routing: RoutingCache,
    egress: Option<(EgressSettings, Arc<Pool>)>,
    /// When the list of processes that use this state folder last changed.
    running_changed_at: Option<SystemTime>,
}

impl SnapshotBuilder {
    pub fn new(
        proxy_info: Arc<ProxyInfo>,
        inputs: FileInputs,
        config: Config,
        control_source: ControlSource,
    ) -> Self {
        let file_policy = inputs.resolve(&config);
        Self {
            proxy_info,
            inputs: Arc::new(inputs),
            config,
            file_policy,
            control_source,
            feed: None,
            routing: RoutingCache::default(),
            egress: None,
            running_changed_at: None,
        }
    }

    pub fn generation(&mut self) -> anyhow::Result<Arc<Generation>> {
        let feed = self.feed.clone().unwrap_or_else(|| Feed {
            lineage: self.control_source.lineage.clone(),
            ..Feed::default()
        });
        let generation = Arc::new(Generation {
            snapshot: self.routing.snapshot(self.file_policy.clone(), feed),
            pool: self.pool()?,
        });
        let proxy_info = &self.proxy_info;
        let agent = &generation.snapshot.lineage.agent;
        if let Err(error) = google_account::publish(&proxy_info.trust_folder, &generation.snapshot)
        {
            tracing::error!("Google's libraries have no key file: {error:#}");
        }
        if proxy_info.is_shared {
            let exports = Some(proxy_info.exports(&self.config, &generation.snapshot));
            let running = Running {
                agent: Some(agent.clone()),
                exports,
                ..proxy_info.running.clone()
            };
            // Only warn: a full disk must not block a revocation.
            if let Err(error) = proxy_info.running_entry.update(&running) {
                tracing::warn!("`credlane env` may be out of date: {error:#}");
            }
        }
        if let Some(control) = &self.control_source.embedded {
            control.set_egress(generation.clone());
            control.embed(
                &generation.snapshot.lineage,
                self.inputs.describe(&self.config),
            );
        }
        Ok(generation)
    }

    /// Whether another credlane process has started or stopped. The agent must not reach its ports.
    pub fn listeners_have_changed(&mut self) -> bool {
        let state = &self.proxy_info.state;
        let changed_at = files::modified_at(&state.running());
        let previous = std::mem::replace(&mut self.running_changed_at, changed_at);
        previous != changed_at
            && self
                .egress
                .as_ref()
                .is_some_and(|(current, _)| *current != EgressSettings::new(&self.config, state))
    }

    fn pool(&mut self) -> anyhow::Result<Arc<Pool>> {
        let egress = EgressSettings::new(&self.config, &self.proxy_info.state);
        if let Some((_, pool)) = self
            .egress
            .as_ref()
            .filter(|(current, _)| *current == egress)
        {
            return Ok(pool.clone());
        }
        let mut roots = egress.roots();
        // In a shell set up by `credlane env`, the system's roots include our own CA.
        roots.remove(&self.proxy_info.ca);
        match ca_bundle::publish(&self.proxy_info.trust_folder, &self.proxy_info.ca, &roots) {
            Err(error) if self.egress.is_some() => {
                tracing::error!("the agent's bundle is out of date: {error:#}")
            }
            other => other?,
        }
        let pool = egress.pool(&roots)?;
        self.egress = Some((egress, pool.clone()));
        Ok(pool)
    }

    pub async fn reload_file(&mut self) -> anyhow::Result<()> {
        let inputs = self.inputs.clone();
        let (config, warnings) = tokio::task::spawn_blocking(move || inputs.load()).await??;
        let is_blank = std::fs::metadata(&self.inputs.file).map_or(true, |file| file.len() == 0);
        if is_blank
            && (config.egress != self.config.egress
                || config.rules.len() != self.config.rules.len())
        {
            bail!(
                "{} is empty or gone; to drop every rule, write `{{}}` in it",
                self.inputs.file.display()
            );
        }
        if config.placement.or_defaults() != self.config.placement.or_defaults() {
            bail!("`org`, `workspace` and `agent` cannot change while credlane runs; restart it");
        }
        if self.inputs.has_fixed_commands && !config.commands().eq(self.config.commands()) {
            bail!(
                "a `command` cannot change under `run`, since the agent may have changed it; restart it"
            );
        }
        // Under `run --watch`, the rules may change beside sources that stay as they were trusted.
        if !self.inputs.has_fixed_commands || !sources::sign_in_alike(&config, &self.config) {
            PolicyFiles::of(&self.inputs, &config).check_sources(&self.proxy_info.state)?;
        }
        warnings.log();
        self.config = config;
        Ok(())
    }
}
