//! Rate limits, over a sliding window. Each sidecar counts its own requests.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::policy::{CallPolicy, RateLimit};
use crate::refusal::{Code, Refusal, Result};

#[derive(Default)]
pub struct Counters(Mutex<HashMap<String, Window>>);

struct Window {
    per: Duration,
    /// The oldest comes first.
    times: VecDeque<Instant>,
}

impl Counters {
    /// Counts the request against every limit, or against none if one is full.
    pub fn count(&self, policies: &[&CallPolicy], weight: usize) -> Result<()> {
        let limits = || {
            policies
                .iter()
                .filter_map(|policy| Some((*policy, policy.rate_limit?)))
        };
        if limits().next().is_none() {
            return Ok(());
        }
        if let Some((policy, limit)) = limits().find(|(_, limit)| weight > limit.requests as usize)
        {
            let detail = format!(
                "The policy of {} allows {limit} here. Send fewer calls at a time.",
                policy.tier
            );
            return Err(Code::RateLimited.because(detail));
        }
        let mut windows = self.0.lock();
        let now = Instant::now();
        if limits().any(|(policy, _)| !windows.contains_key(&policy.counter)) {
            // Those of rules that are gone would otherwise stay for ever.
            windows.retain(|_, window| {
                window
                    .times
                    .back()
                    .is_some_and(|last| now - *last < window.per)
            });
        }
        let waits = limits().filter_map(|(policy, limit)| {
            let window = windows.entry(policy.counter.clone()).or_insert(Window {
                per: limit.per,
                times: VecDeque::new(),
            });
            Some((window.wait(limit, weight, now)?, policy, limit))
        });
        if let Some((wait, policy, limit)) = waits.max_by_key(|(wait, ..)| *wait) {
            let seconds = wait.as_secs_f64().ceil() as u32;
            let detail = format!(
                "The policy of {} allows {limit} here. Wait {seconds} s, and try again.",
                policy.tier
            );
            return Err(Refusal {
                retry_after: Some(seconds),
                ..Code::RateLimited.because(detail)
            });
        }
        for (policy, _) in limits() {
            if let Some(window) = windows.get_mut(&policy.counter) {
                window.times.extend(std::iter::repeat_n(now, weight));
            }
        }
        Ok(())
    }
}

impl Window {
    /// How long until there is room for `weight` more. None if there is now.
    fn wait(&mut self, limit: RateLimit, weight: usize, now: Instant) -> Option<Duration> {
        self.per = limit.per;
        let ended = self.times.partition_point(|time| now - *time >= limit.per);
        self.times.drain(..ended);
        let excess = (self.times.len() + weight).checked_sub(limit.requests as usize + 1)?;
        let age = self.times.get(excess).map(|time| now - *time);
        Some(limit.per - age.unwrap_or_default())
    }
}
