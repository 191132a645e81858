//! `/healthz`, `/readyz` and `/metrics`. The agent can reach them, so they are read-only.

use std::sync::Arc;

use axum::Router;
use axum::routing::get;
use futures_util::future::BoxFuture;
use http::StatusCode;
use http::header::CONTENT_TYPE;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use crate::net;

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub struct Status {
    pub is_ready: Arc<dyn Fn() -> BoxFuture<'static, bool> + Send + Sync>,
    pub metrics: Arc<dyn Fn() -> String + Send + Sync>,
}

impl Status {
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
