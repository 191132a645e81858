//! Ends an upload or a long reply that policy no longer allows.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::{Arc, OnceLock, Weak};
use std::task::{Context, Poll, ready};

use futures_util::future::BoxFuture;

use super::Proxy;
use super::allowed::Allowed;
use super::auth::Authentication;
use super::policy_handle::PolicyHandle;
use crate::net::Generation;
use crate::policy::{Snapshot, StreamAuthorization};
use crate::refusal::{Refusal, Result};

/// Watches whether policy still allows a request. See [`StreamAuthorization`] for the conditions.
pub struct Watch {
    policy: Arc<PolicyHandle>,
    authorization: StreamAuthorization,
    /// Weak, so that a long stream does not keep an old policy in memory.
    decided_under: Weak<Generation>,
    /// An upload and its reply each wait for this, and the first to find it tells the other.
    refusal: OnceLock<Refusal>,
}

impl Watch {
    pub fn new(proxy: &Proxy, allowed: &Allowed<'_>, auth: &Authentication<'_>) -> Arc<Self> {
        let snapshot = &allowed.generation.snapshot;
        let permissions = auth.permissions();
        let authorization =
            snapshot.authorize_stream(allowed.line(), allowed.rule, &allowed.action, permissions);
        Arc::new(Self {
            policy: proxy.policy.clone(),
            authorization,
            decided_under: Arc::downgrade(allowed.generation),
            refusal: OnceLock::new(),
        })
    }

    pub fn until_revoked(self: Arc<Self>) -> BoxFuture<'static, Refusal> {
        Box::pin(async move {
            let mut refused = pin!(self.policy.until_refused(|latest| self.check(latest)));
            poll_fn(|context| {
                if let Some(refusal) = self.refusal.get() {
                    return Poll::Ready(refusal.clone());
                }
                let refusal = ready!(refused.as_mut().poll(context));
                Poll::Ready(self.refusal.get_or_init(|| refusal).clone())
            })
            .await
        })
    }

    fn check(&self, latest: &Snapshot) -> Result<()> {
        match self.decided_under.upgrade() {
            Some(first) if std::ptr::eq(&first.snapshot, latest) => Ok(()),
            _ => latest.reauthorize(&self.authorization),
        }
    }
}

/// For a stream: a future that resolves when policy no longer allows it.
pub type Revoked = Option<BoxFuture<'static, Refusal>>;

/// Gives the refusal once, if the stream has been revoked. Otherwise a revocation wakes `context`.
pub fn poll_revoked(revoked: &mut Revoked, context: &mut Context<'_>) -> Option<Refusal> {
    let Poll::Ready(refusal) = revoked.as_mut()?.as_mut().poll(context) else {
        return None;
    };
    *revoked = None;
    Some(refusal)
}
