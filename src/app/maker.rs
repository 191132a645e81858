//! Making the next generation from the file and the feed as they now stand.

use std::sync::Arc;
use std::time::SystemTime;

use anyhow::bail;

use super::outlet::Outlet;
use super::way_out::WayOut;
use super::{Feeder, Running, Sources, trust};
use crate::config::Config;
use crate::net::{Generation, Pool};
use crate::policy::{Feed, Local, Snapshot};

pub struct Maker {
    outlet: Arc<Outlet>,
    pub sources: Arc<Sources>,
    pub config: Config,
    pub local: Local,
    pub feeder: Feeder,
    pub feed: Option<Feed>,
    way_out: Option<(WayOut, Arc<Pool>)>,
    /// When the list of processes on this state last changed.
    running_changed_at: Option<SystemTime>,
}

impl Maker {
    pub fn new(outlet: Arc<Outlet>, sources: Sources, config: Config, feeder: Feeder) -> Self {
        let local = sources.supply(&config);
        Self {
            outlet,
            sources: Arc::new(sources),
            config,
            local,
            feeder,
            feed: None,
            way_out: None,
            running_changed_at: None,
        }
    }

    pub fn generation(&mut self) -> anyhow::Result<Arc<Generation>> {
        let feed = self
            .feed
            .clone()
            .unwrap_or_else(|| Feed { lineage: self.feeder.lineage.clone(), ..Feed::default() });
        let generation =
            Arc::new(Generation { snapshot: Snapshot::new(self.local.clone(), feed), pool: self.pool()? });
        let (outlet, agent) = (&self.outlet, &generation.snapshot.lineage.agent);
        if outlet.is_shared {
            let exports = Some(outlet.exports(&self.config, &generation.snapshot));
            // A full disk must not keep a revocation out.
            if let Err(error) = outlet.registration.update(&Running {
                agent: Some(agent.clone()),
                exports,
                ..outlet.running.clone()
            }) {
                tracing::warn!("`credlane env` may be out of date: {error:#}");
            }
        }
        if let Some(control) = &self.feeder.embedded {
            control.go_out_through(generation.clone());
            control.embed(&generation.snapshot.lineage, self.sources.describe(&self.config));
        }
        Ok(generation)
    }

    /// Whether another credlane has started or stopped, whose ports the agent must not reach.
    pub fn listeners_have_changed(&mut self) -> bool {
        let state = &self.outlet.state;
        let changed_at = state.running().metadata().and_then(|about| about.modified()).ok();
        std::mem::replace(&mut self.running_changed_at, changed_at) != changed_at
            && self.way_out.as_ref().is_some_and(|(present, _)| *present != WayOut::new(&self.config, state))
    }

    fn pool(&mut self) -> anyhow::Result<Arc<Pool>> {
        let way_out = WayOut::new(&self.config, &self.outlet.state);
        if let Some((_, pool)) = self.way_out.as_ref().filter(|(present, _)| *present == way_out) {
            return Ok(pool.clone());
        }
        let mut roots = way_out.roots();
        // In a shell set up by `credlane env`, the system's roots include our own CA.
        roots.retain(|root| *root != self.outlet.ca);
        match trust::publish(&self.outlet.trust_folder, &self.outlet.ca, &roots) {
            Err(error) if self.way_out.is_some() => {
                tracing::error!("the agent's bundle is out of date: {error:#}")
            }
            other => other?,
        }
        let pool = way_out.pool(&roots)?;
        self.way_out = Some((way_out, pool.clone()));
        Ok(pool)
    }

    pub async fn take_edit(&mut self) -> anyhow::Result<()> {
        let sources = self.sources.clone();
        let (config, warnings) = tokio::task::spawn_blocking(move || sources.load()).await??;
        let is_blank = std::fs::metadata(&self.sources.file).map_or(true, |file| file.len() == 0);
        if is_blank && (config.egress != self.config.egress || config.rules.len() != self.config.rules.len())
        {
            bail!("{} is empty or gone; to drop every rule, write `{{}}` in it", self.sources.file.display());
        }
        if config.placement.or_defaults() != self.config.placement.or_defaults() {
            bail!("`org`, `workspace` and `agent` cannot change while credlane runs; restart it");
        }
        warnings.log();
        self.config = config;
        Ok(())
    }
}
