//! The control plane over HTTP. The API and the pages share the extractors, and never import each
//! other.

mod api;
mod extract;
mod pages;

use std::sync::Arc;

use axum::middleware::from_fn;
use tokio::net::TcpListener;

use super::state::Control;
use crate::net::{self, Capacity, ServerTls};

/// Serves the API and the pages until [`Control::stop`].
pub fn serve(
    control: &Arc<Control>,
    listener: TcpListener,
    tls: Option<ServerTls>,
    capacity: Capacity,
) {
    let control = control.clone();
    tokio::spawn(async move {
        let routes = || {
            pages::router(&control)
                .merge(api::router())
                .layer(from_fn(extract::account_for))
                .with_state(control.clone())
        };
        net::serve(
            routes,
            listener,
            tls,
            capacity,
            control.stopping.clone(),
            control.tasks.clone(),
        )
        .await;
    });
}
