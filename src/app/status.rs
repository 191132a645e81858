//! `/healthz`, `/readyz` and `/metrics`. The agent can reach them, so they are read-only.

use std::sync::Arc;

use axum::Router;
use axum::routing::get;
use futures_util::future::BoxFuture;
use http::StatusCode;
use http::header::CONTENT_TYPE;
use prometheus_client::encoding::text::encode_registry;
use prometheus_client::registry::Registry;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use crate::control::Control;
use crate::net;

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub struct Status {
    pub is_ready: Arc<dyn Fn() -> BoxFuture<'static, bool> + Send + Sync>,
    pub metrics: Arc<dyn Fn() -> String + Send + Sync>,
}

impl Status {
    /// Adds the health of a sidecar's embedded control plane to the sidecar's own.
    pub fn including(self, control: Arc<Control>) -> Self {
        let Self { is_ready, metrics } = self;
        let watch = control.store.watch.clone();
        Self {
            is_ready: Arc::new(move || match watch.is_ready() {
                true => is_ready(),
                false => Box::pin(std::future::ready(false)),
            }),
            metrics: Arc::new(move || {
                let mut registry = Registry::with_prefix("credlane");
                control.register_health(&mut registry);
                let mut text = String::new();
                // Writing to a string cannot fail.
                let _ = encode_registry(&mut text, &registry);
                text + &metrics()
            }),
        }
    }

    /// Serves until the process ends. `/readyz` fails once `draining` is cancelled.
    pub fn serve(self, listener: TcpListener, draining: CancellationToken) {
        let Self { is_ready, metrics } = self;
        let readiness = async move || match is_ready().await && !draining.is_cancelled() {
            true => (StatusCode::OK, "ready\n"),
            false => (StatusCode::SERVICE_UNAVAILABLE, "not ready\n"),
        };
        let router = Router::new()
            .route("/healthz", get(async || "ok\n"))
            .route("/readyz", get(readiness))
            .route(
                "/metrics",
                get(move || std::future::ready(([(CONTENT_TYPE, OPEN_METRICS)], metrics()))),
            );
        tokio::spawn(net::serve(
            || router,
            listener,
            None,
            net::Capacity::STATUS,
            CancellationToken::new(),
            Default::default(),
        ));
    }
}
