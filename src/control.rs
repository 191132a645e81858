//! The control plane: what is stored, who may change it, and what each sidecar is told.
//!
//! Each module adds the operations of one topic to [`Control`]. The API and the pages are two thin
//! faces over those same operations.

mod access;
mod admin_token;
mod api;
mod catalog;
mod credentials;
mod delegation;
mod effective;
mod feed;
mod flow;
mod install;
mod owner;
mod pages;
mod refresh;
mod scope_records;
mod scopes;
mod signing;
mod store;
mod subscriber;
mod sweeper;
mod tokens;
mod tool_policy;
mod upgrade;
mod value;
mod voucher;

use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use arc_swap::ArcSwapOption;
use serde::{Deserialize, Serialize};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use url::Url;

use self::access::Principal;
pub use self::admin_token::{AdminToken, token_id};
pub use self::feed::InProcess;
use self::owner::Owner;
use self::scopes::ScopeRef;
pub use self::store::{Database, KeySource, Store};
use self::store::{End, Kind, Row};
pub use self::tokens::new_token_value;
use self::voucher::{Role, Voucher};
use crate::audit::AuditLine;
use crate::clock::Timestamp;
use crate::net::{self, Fetcher, Generation, ServerTls};
use crate::policy::{FilePolicy, Lineage};
use crate::refusal::{Code, Result};

pub struct Control {
    pub store: Store,
    site: Site,
    /// JWKS for SVIDs that another authority, such as SPIRE, issued.
    spiffe_bundle: Option<PathBuf>,
    /// Whose `egress` settings the control plane's own calls follow.
    egress: ArcSwapOption<Generation>,
    embedded: ArcSwapOption<(Owner, FilePolicy)>,
    recent: OnceLock<Box<dyn Fn() -> Vec<AuditLine> + Send + Sync>>,
    issuer_keys: delegation::IssuerKeys,
    sign_in_starts: delegation::SignInStarts,
    stopping: CancellationToken,
    /// Requests and refreshes that a shutdown should wait for.
    tasks: TaskTracker,
}

/// How the world knows this control plane.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Site {
    pub public_url: Url,
    pub trust_domain: String,
}

impl Kind for Site {
    const KIND: &'static str = "site";

    fn end(&self, _: Timestamp) -> End {
        End::WithOwner
    }
}

/// Opens the store, in the present format.
pub async fn open_store(database: Database, keys: KeySource) -> anyhow::Result<Store> {
    let store = Store::open(database, keys).await?;
    upgrade::from_format_1(&store).await?;
    Ok(store)
}

impl Site {
    /// What the last `serve` or `control` on this store called itself, for `run` to agree with.
    pub async fn recall(store: &Store) -> anyhow::Result<Option<Self>> {
        Ok(store.read().await?.get::<Self>(Self::KIND).await?.map(|row| row.body))
    }

    pub async fn remember(&self, store: &Store) -> anyhow::Result<()> {
        if Self::recall(store).await?.as_ref() == Some(self) {
            return Ok(());
        }
        let mut db = store.write().await?;
        db.put(&Row::with_id(Self::KIND, Owner::ROOT, self.clone())).await?;
        db.commit_unlogged().await
    }

    fn issuer(&self) -> &str {
        self.public_url.as_str().trim_end_matches('/')
    }

    fn url(&self, path: &str) -> Url {
        let mut url = self.public_url.clone();
        url.set_path(path);
        url
    }

    fn spiffe_id(&self, agent: &str) -> String {
        format!("spiffe://{}/agent/{agent}", self.trust_domain)
    }
}

impl Control {
    pub fn new(store: Store, site: Site, spiffe_bundle: Option<PathBuf>) -> Arc<Self> {
        let control = Arc::new(Self {
            store,
            site,
            spiffe_bundle,
            egress: ArcSwapOption::empty(),
            embedded: ArcSwapOption::empty(),
            recent: OnceLock::new(),
            issuer_keys: delegation::IssuerKeys::new(),
            sign_in_starts: delegation::SignInStarts::new(),
            stopping: CancellationToken::new(),
            tasks: TaskTracker::new(),
        });
        sweeper::start(&control);
        control
    }

    pub fn set_egress(&self, generation: Arc<Generation>) {
        self.egress.store(Some(generation));
    }

    /// Lets the API and the pages show the file of the sidecar in this process. `local` has no values.
    pub fn embed(&self, agent: &Lineage, local: FilePolicy) {
        self.embedded.store(Some(Arc::new((agent.into(), local))));
    }

    pub fn show_recent(&self, recent: impl Fn() -> Vec<AuditLine> + Send + Sync + 'static) {
        self.recent.get_or_init(|| Box::new(recent));
    }

    /// Serves the API and the pages until [`Self::stop`].
    pub fn listen(self: &Arc<Self>, listener: TcpListener, tls: Option<ServerTls>) {
        let control = self.clone();
        tokio::spawn(async move {
            let routes = || pages::router(&control).merge(api::router()).with_state(control.clone());
            net::serve(routes, listener, tls, control.stopping.clone(), control.tasks.clone()).await;
        });
    }

    pub fn metrics(&self) -> String {
        use prometheus_client::metrics::gauge::ConstGauge;
        let (watch, mut registry) =
            (&self.store.watch, prometheus_client::registry::Registry::with_prefix("credlane"));
        registry.register(
            "feeds",
            "Sidecars that follow this replica",
            ConstGauge::new(watch.subscribers() as i64),
        );
        registry.register(
            "database_up",
            "Whether the database answers",
            ConstGauge::new(i64::from(watch.is_connected())),
        );
        let mut text = String::new();
        // Writing to a string cannot fail.
        let _ = prometheus_client::encoding::text::encode(&mut text, &registry);
        text
    }

    /// Ends the feeds, and waits for requests and refreshes that are under way.
    pub async fn stop(&self) {
        self.stopping.cancel();
        self.tasks.close();
        // Long enough for a refresh, whose new token would otherwise be lost.
        let _ = tokio::time::timeout(std::time::Duration::from_secs(16), async {
            self.tasks.wait().await;
            self.store.close().await;
        })
        .await;
    }

    fn fetcher(&self, trusted_origin: Option<&Url>) -> Result<Fetcher> {
        let generation = self
            .egress
            .load_full()
            .ok_or_else(|| Code::NotReady.because("credlane is starting. Try again."))?;
        Ok(Fetcher::new(generation, trusted_origin))
    }
}
