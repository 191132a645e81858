//! Prometheus metrics. Every label comes from a closed set, so an agent cannot add a series.

use std::sync::atomic::AtomicU64;

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;
use strum::VariantArray;

use super::ending::Ending;
use crate::audit::AuditLine;
use crate::policy::Verdict;
use crate::{log, overload};

type ByLabel = Family<[(&'static str, &'static str); 1], Counter>;

pub struct Metrics {
    registry: Registry,
    /// One counter for each verdict, looked up once so that counting a request takes no lock.
    requests: Vec<Counter>,
    errors: ByLabel,
    seconds: Counter<f64, AtomicU64>,
    scrubbed: Counter,
    pub(super) connections: Gauge,
    pub(super) audit_lines_lost: Counter,
    pub control_plane_up: Gauge,
    pub reload_failures: Counter,
}

impl Default for Metrics {
    fn default() -> Self {
        let mut registry = Registry::with_prefix("credlane");
        log::register_metrics(&mut registry);
        overload::register_metrics(&mut registry);
        let requests: ByLabel = add(
            &mut registry,
            "requests",
            "Requests and tunnels that have ended, by decision",
        );
        let errors: ByLabel = add(
            &mut registry,
            "errors",
            "Refusals and broken exchanges, by code",
        );
        for ending in Ending::all() {
            errors.get_or_create_owned(&[("code", ending.word())]);
        }
        Self {
            requests: Verdict::VARIANTS
                .iter()
                .map(|&verdict| requests.get_or_create_owned(&[("decision", verdict.into())]))
                .collect(),
            errors,
            seconds: add(
                &mut registry,
                "request_seconds",
                "Time taken by requests, tunnels aside",
            ),
            scrubbed: add(
                &mut registry,
                "secrets_scrubbed",
                "Echoes of a secret that were masked in replies",
            ),
            connections: add(
                &mut registry,
                "open_connections",
                "Open connections from the agent",
            ),
            audit_lines_lost: add(
                &mut registry,
                "audit_lines_lost",
                "Audit lines that could not be written",
            ),
            control_plane_up: add(
                &mut registry,
                "control_plane_up",
                "Whether the feed from the control plane is live",
            ),
            reload_failures: add(
                &mut registry,
                "reload_failures",
                "Edits of the file that were not taken",
            ),
            registry,
        }
    }
}

impl Metrics {
    pub(super) fn count(&self, line: &AuditLine) {
        self.requests[line.decision as usize].inc();
        if !matches!(line.decision, Verdict::Tunnelled | Verdict::Incomplete) {
            self.seconds.inc_by(line.duration_ms / 1000.0);
        }
        if let Some(code) = line.error {
            self.errors.get_or_create(&[("code", code)]).inc();
        }
        if line.scrubbed > 0 {
            self.scrubbed.inc_by(line.scrubbed as u64);
            let host = line.host.as_ref().map(ToString::to_string);
            tracing::warn!(
                host,
                times = line.scrubbed,
                "an upstream echoed the credential, which the agent did not get"
            );
        }
    }

    pub fn render(&self) -> String {
        let mut text = String::new();
        // Writing to a string cannot fail.
        let _ = prometheus_client::encoding::text::encode(&mut text, &self.registry);
        text
    }
}

fn add<M: prometheus_client::registry::Metric + Clone + Default>(
    registry: &mut Registry,
    name: &str,
    help: &str,
) -> M {
    let metric = M::default();
    registry.register(name, help, metric.clone());
    metric
}
