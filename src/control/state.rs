//! The state that every operation of one control plane shares.

mod open_quotas;
mod shared_reads;
mod sso_attempts;
mod unsent;

use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use moka::sync::Cache;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use url::Url;

use self::open_quotas::OpenQuotas;
pub use self::open_quotas::{Claim, Held};
use self::shared_reads::SharedReads;
use self::sso_attempts::SsoAttempts;
pub use self::unsent::Line;
use self::unsent::UnsentLines;
use super::records::Site;
use super::store::{Jobs, Owner, Store};
use crate::audit::AuditLine;
use crate::credentials::Slots;
use crate::net::{Fetcher, Generation};
use crate::oauth::{BundleSource, IssuerKeys, SpiffeBundle};
use crate::policy::{Feed, FilePolicy, Lineage};
use crate::refusal::{Code, Result};
use crate::{log, overload};

/// Limits visits to an approval link. The agent holds the link, and each visit costs a call to the
/// issuer and a write.
const MAX_STARTS_A_MINUTE: u32 = 20;

pub struct Control {
    pub store: Store,
    pub(super) site: Site,
    /// The keys for SVIDs that another authority, such as SPIRE, issued.
    pub(super) spiffe_bundle: Option<Arc<SpiffeBundle>>,
    /// Supplies the `egress` settings for the control plane's own outbound calls.
    egress: ArcSwapOption<Generation>,
    pub(super) embedded: ArcSwapOption<(Owner, FilePolicy)>,
    pub(super) recent: OnceLock<Box<dyn Fn() -> Vec<AuditLine> + Send + Sync>>,
    shared_reads: SharedReads,
    pub(super) open_quotas: OpenQuotas,
    pub(super) unsent_lines: UnsentLines,
    /// Apart from the admins' jobs, so that a revocation never waits for a dry run.
    pub(super) feed_jobs: Jobs,
    pub(super) admin_jobs: Jobs,
    pub(super) issuer_keys: IssuerKeys,
    /// The tokens made from stored private keys.
    pub(super) minted: Slots,
    pub(super) sign_in_starts: SignInStarts,
    pub(super) sso_attempts: SsoAttempts,
    pub(super) stopping: CancellationToken,
    /// Requests and refreshes that a shutdown should wait for.
    pub(super) tasks: TaskTracker,
}

impl Control {
    pub fn new(store: Store, site: Site, spiffe_bundle: Option<BundleSource>) -> Self {
        Self {
            store,
            site,
            spiffe_bundle: spiffe_bundle.map(SpiffeBundle::new).map(Arc::new),
            egress: ArcSwapOption::empty(),
            embedded: ArcSwapOption::empty(),
            recent: OnceLock::new(),
            shared_reads: SharedReads::default(),
            open_quotas: OpenQuotas::default(),
            unsent_lines: UnsentLines::default(),
            feed_jobs: Jobs::default(),
            admin_jobs: Jobs::default(),
            issuer_keys: IssuerKeys::new(),
            minted: Slots::new(),
            sign_in_starts: SignInStarts::new(),
            sso_attempts: SsoAttempts::new(),
            stopping: CancellationToken::new(),
            tasks: TaskTracker::new(),
        }
    }

    pub fn set_egress(&self, generation: Arc<Generation>) {
        self.egress.store(Some(generation));
    }

    /// Lets the API and the pages show the file policy of the sidecar in this process.
    /// `file_policy` holds no secret values.
    pub fn embed(&self, agent: &Lineage, file_policy: FilePolicy) {
        self.embedded
            .store(Some(Arc::new((agent.into(), file_policy))));
    }

    pub fn set_recent_requests(&self, recent: impl Fn() -> Vec<AuditLine> + Send + Sync + 'static) {
        self.recent.get_or_init(|| Box::new(recent));
    }

    pub fn metrics(&self) -> String {
        let watch = &self.store.watch;
        let mut registry = Registry::with_prefix("credlane");
        log::register_metrics(&mut registry);
        overload::register_metrics(&mut registry);
        registry.register(
            "feeds",
            "Sidecars that follow this replica",
            ConstGauge::new(watch.subscribers() as i64),
        );
        self.register_health(&mut registry);
        let mut text = String::new();
        // Writing to a string cannot fail.
        let _ = prometheus_client::encoding::text::encode(&mut text, &registry);
        text
    }

    pub fn register_health(&self, registry: &mut Registry) {
        registry.register(
            "database_up",
            "Whether the database answers and takes writes",
            ConstGauge::new(i64::from(self.store.watch.is_ready())),
        );
    }

    /// Ends the feeds, and waits for requests and refreshes that are under way.
    pub async fn stop(&self) {
        self.stopping.cancel();
        self.tasks.close();
        let drained = async {
            self.tasks.wait().await;
            self.store.save_time_before_closing().await;
            self.store.close().await;
        };
        // Long enough for a refresh, whose new token would otherwise be lost.
        let _ = tokio::time::timeout(Duration::from_secs(16), drained).await;
    }

    pub(super) fn fetcher(&self, trusted_origin: Option<&Url>) -> Result<Fetcher> {
        Ok(Fetcher::new(self.egress()?, trusted_origin))
    }

    /// The policy of a sidecar that has `feed`, the operator's `egress`, and no rules of its own.
    pub(super) fn generation_for(&self, feed: Feed) -> Result<Arc<Generation>> {
        let own = self.egress()?;
        let file_policy = FilePolicy {
            egress: own.snapshot.egress.clone(),
            ..FilePolicy::default()
        };
        Ok(Arc::new(Generation {
            snapshot: crate::config::snapshot(file_policy, feed),
            pool: own.pool.clone(),
        }))
    }

    fn egress(&self) -> Result<Arc<Generation>> {
        let generation = self.egress.load_full();
        generation.ok_or_else(|| Code::NotReady.because("credlane is starting. Try again."))
    }
}

/// Counts how often each approval link was opened in the last minute.
pub struct SignInStarts(Cache<String, Arc<AtomicU32>>);

impl SignInStarts {
    pub fn new() -> Self {
        Self(
            Cache::builder()
                .max_capacity(10_000)
                .time_to_live(Duration::from_secs(60))
                .build(),
        )
    }

    pub fn count(&self, request: &str) -> Result<()> {
        let counter = self.0.get_with_by_ref(request, Arc::default);
        let earlier = counter.fetch_add(1, Ordering::Relaxed);
        if earlier >= MAX_STARTS_A_MINUTE {
            return Err(Code::Overloaded.because("This link was opened too often. Wait a minute."));
        }
        Ok(())
    }
}
