//! How much of a replica the feeds of one agent, workspace or org may hold.

use std::sync::Arc;

use parking_lot::Mutex;
use rustix::process::{Resource, getrlimit};

use crate::control::store::Owner;
use crate::net::Capacity;
use crate::overload::Limit;
use crate::refusal::{Code, Result};

const MIB: usize = 1024 * 1024;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum FeedUse {
    Connections,
    SubscriptionBytes,
    /// Updates that a sidecar has not read yet.
    UnsentBytes,
}

#[derive(Default)]
pub struct FeedQuotas(Arc<Mutex<foldhash::HashMap<(Owner, FeedUse), usize>>>);

/// A part of a quota, which is given back when this is dropped.
pub struct Claim {
    quotas: FeedQuotas,
    agent: Owner,
    what: FeedUse,
    amount: usize,
}

impl FeedUse {
    /// For an org, a workspace and an agent. Each leaves room for the others at its level.
    fn quotas(self) -> [usize; 3] {
        match self {
            Self::Connections => {
                let files = getrlimit(Resource::Nofile).current;
                let files = files.and_then(|files| usize::try_from(files).ok());
                let all = files.unwrap_or(usize::MAX).min(Capacity::CONTROL.open());
                [all * 3 / 4, all / 2, (all / 4).min(512)]
            }
            Self::SubscriptionBytes => [256 * MIB, 128 * MIB, 32 * MIB],
            Self::UnsentBytes => [512 * MIB, 256 * MIB, 64 * MIB],
        }
    }

    fn describe(self, most: usize) -> String {
        match self {
            Self::Connections => format!("{most} feeds open"),
            Self::SubscriptionBytes => format!("{} MiB of rules in open feeds", most / MIB),
            Self::UnsentBytes => format!("{} MiB of updates unread", most / MIB),
        }
    }
}

impl FeedQuotas {
    pub fn claim(&self, agent: &Owner, what: FeedUse, amount: usize) -> Result<Claim> {
        let quotas = what.quotas();
        let mut used = self.0.lock();
        for (holder, most) in agent.along().zip(quotas) {
            if used.get(&(holder.clone(), what)).unwrap_or(&0) + amount > most {
                Limit::Feeds.hit();
                return Err(Code::Overloaded.because(format!(
                    "The {holder} may have {} at one replica. Stop some of its sidecars, or add a \
                     replica.",
                    what.describe(most)
                )));
            }
        }
        for holder in agent.along() {
            *used.entry((holder, what)).or_default() += amount;
        }
        Ok(Claim {
            quotas: Self(self.0.clone()),
            agent: agent.clone(),
            what,
            amount,
        })
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut used = self.quotas.0.lock();
        for holder in self.agent.along() {
            let key = (holder, self.what);
            let left = used.remove(&key).unwrap_or(0).saturating_sub(self.amount);
            if left > 0 {
                used.insert(key, left);
            }
        }
    }
}
