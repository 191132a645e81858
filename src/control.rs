//! The control plane: what is stored, who may change it, and what each sidecar is told.
//!
//! Its modules are layers, and each imports only those before it:
//! `store`, `records`, `state`, `validate`, `auth`, `oauth`, `ops`, `http`.

mod auth;
mod http;
mod oauth;
mod ops;
mod records;
mod state;
mod store;
mod validate;

use std::sync::Arc;

pub use self::auth::access::token_id;
pub use self::auth::admin_token::{AdminToken, adopt_admin_token};
use self::auth::foreign_svids;
pub use self::auth::tokens::new_token_value;
pub use self::http::serve;
pub use self::ops::approvals::expire_approvals;
pub use self::ops::feed::describe_policy;
pub use self::ops::scopes::{ensure_agent, locate_agent};
pub use self::ops::sidecar::InProcess;
use self::ops::{activity, readiness, sweeper, upgrade};
pub use self::records::Site;
pub use self::state::Control;
pub use self::store::{Database, KeySource, Store, next_step, set_aside};
use crate::oauth::BundleSource;

/// Opens the store, and upgrades any records that are in an older format.
pub async fn open_store(database: Database, keys: KeySource) -> anyhow::Result<Store> {
    let store = Store::open(database, keys).await?;
    if let Err(error) = store.add_indexes().await {
        tracing::warn!("cannot add an index, so large scopes will be slow: {error:#}");
    }
    upgrade::from_format_1(&store).await?;
    Ok(store)
}

/// Creates a control plane on `store`, and starts its background work.
pub fn start(store: Store, site: Site, spiffe_bundle: Option<BundleSource>) -> Arc<Control> {
    let control = Arc::new(Control::new(store, site, spiffe_bundle));
    readiness::start_checking(&control);
    sweeper::start(&control);
    activity::start_writing(&control);
    foreign_svids::follow_bundle(&control);
    control
}
