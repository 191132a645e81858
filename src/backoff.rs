//! Exponential back-off with jitter.

use std::time::Duration;

pub struct Backoff {
    pub first: Duration,
    pub longest: Duration,
    /// The largest fraction of a wait to remove at random, so that a fleet does not retry all at
    /// once.
    pub jitter: f64,
}

impl Backoff {
    /// How long to wait after a failure that follows `earlier_failures` consecutive ones.
    pub fn wait(&self, earlier_failures: u32) -> Duration {
        let most = self
            .longest
            .min(self.first * (1 << earlier_failures.min(16)));
        most.mul_f64(1.0 - self.jitter * fastrand::f64())
    }
}
