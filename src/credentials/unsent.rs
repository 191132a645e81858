//! Fetches the secrets that a host could echo, for a request that does not carry them.
//!
//! The host may have one from an earlier run, or from another sidecar.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;

use super::known::Sourced;
use super::source::Wanted;
use super::{Credentials, cache_key};
use crate::net::Generation;
use crate::policy::{Credential, Host, Value};

/// A source that has been asked before has given a value or is failing, so it may not hold up the
/// requests of other rules for long.
const MAX_LATER_WAIT: Duration = Duration::from_secs(2);

impl Credentials {
    /// Makes known the value of each source that is bound to `host`, except that of `sent`, which
    /// the request gets anyway. Returns whether there was any.
    pub async fn learn_unsent(
        self: &Arc<Self>,
        host: &Host,
        sent: Option<&Credential>,
        generation: &Arc<Generation>,
    ) -> bool {
        let mut unsent = self.known.sourced_at(host);
        let sent = sent.filter(|sent| sent.is_declared());
        unsent.retain(|other| sent.is_none_or(|sent| sent.name != other.credential.name));
        if unsent.is_empty() {
            return false;
        }
        let learning = unsent.iter().map(|sourced| self.learn(sourced, generation));
        Box::pin(join_all(learning)).await;
        true
    }

    async fn learn(self: &Arc<Self>, sourced: &Sourced, generation: &Arc<Generation>) {
        let credential = &sourced.credential;
        let Value::Outside(source) = &credential.value else {
            return;
        };
        let wanted = Wanted {
            name: &credential.name,
            source,
            default_ttl: sourced.ttl,
            is_one_line: credential.settings.is_none(),
        };
        let key = cache_key((&credential.name, source));
        let was_asked = self.asked_sources.lock().contains(&key);
        let fetching = self.fetched(wanted, generation);
        let fetched = match was_asked {
            true => tokio::time::timeout(MAX_LATER_WAIT, fetching).await.ok(),
            false => Some(fetching.await),
        };
        self.asked_sources.lock().insert(key);
        // A failure has been logged, and refuses only the source's own rules.
        if let Some(Ok(obtained)) = fetched {
            self.known.remember_sourced(credential, &obtained.issued);
        }
    }
}
