//! Limits the codes that go to the identity provider. Anyone can make one up, and each is sent with
//! the client's secret, so a flood could get the client throttled or locked there.

use std::time::{Duration, Instant};

use moka::sync::Cache;
use parking_lot::Mutex;

use crate::control::records::FLOW_LIFE;
use crate::overload::Limit;
use crate::refusal::{Code, Result};

/// More than one, so that a reload works after the provider has failed.
const MAX_FOR_A_SIGN_IN: u32 = 3;
/// Across all sign-ins: a burst of twenty, and then one a second. A good code costs nothing.
const BURST: u32 = 20;
const COST: Duration = Duration::from_secs(1);

pub struct SsoAttempts {
    by_sign_in: Cache<String, u32>,
    /// When the whole burst is available again.
    restored_at: Mutex<Instant>,
}

impl SsoAttempts {
    pub fn new() -> Self {
        Self {
            // It gains an entry only for an attempt that is let through.
            by_sign_in: Cache::builder().time_to_live(FLOW_LIFE).build(),
            restored_at: Mutex::new(Instant::now()),
        }
    }

    pub fn spend(&self, sign_in: &str) -> Result<()> {
        let mut restored_at = self.restored_at.lock();
        let attempts = self.by_sign_in.get(sign_in).unwrap_or_default();
        if attempts >= MAX_FOR_A_SIGN_IN {
            return Err(
                Code::Unauthorized.because("This sign-in has been tried too often. Start again.")
            );
        }
        let now = Instant::now();
        let next = now.max(*restored_at) + COST;
        if next > now + COST * BURST {
            return Err(Limit::SignIns.hit());
        }
        *restored_at = next;
        self.by_sign_in.insert(sign_in.to_owned(), attempts + 1);
        Ok(())
    }

    /// For an attempt whose code the provider took.
    pub fn refund(&self) {
        let mut restored_at = self.restored_at.lock();
        *restored_at = restored_at.checked_sub(COST).unwrap_or(*restored_at);
    }
}
