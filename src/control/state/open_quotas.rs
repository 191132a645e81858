//! How much of a replica the feeds and requests of one agent, workspace or org may hold.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::control::store::Owner;
use crate::net::Capacity;
use crate::overload::Limit;
use crate::refusal::{Code, Result};

const MIB: usize = 1024 * 1024;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Held {
    Feeds,
    SubscriptionBytes,
    /// The bodies of requests that are under way.
    BodyBytes,
}

#[derive(Default)]
pub struct OpenQuotas(Arc<Mutex<foldhash::HashMap<(Owner, Held), usize>>>);

/// A part of a quota, which is given back when this is dropped.
pub struct Claim {
    quotas: OpenQuotas,
    agent: Owner,
    what: Held,
    amount: usize,
}

impl Held {
    /// For an org, a workspace and an agent. Each leaves room for the others at its level.
    fn quotas(self) -> [usize; 3] {
        match self {
            Self::Feeds => {
                let all = Capacity::CONTROL.within_file_limit().open();
                [all * 3 / 4, all / 2, (all / 4).min(512)]
            }
            Self::SubscriptionBytes => [256 * MIB, 128 * MIB, 32 * MIB],
            Self::BodyBytes => [128 * MIB, 64 * MIB, 32 * MIB],
        }
    }

    fn describe(self, most: usize) -> String {
        match self {
            Self::Feeds => format!("{most} feeds open"),
            Self::SubscriptionBytes => format!("{} MiB of rules in open feeds", most / MIB),
            Self::BodyBytes => format!("{} MiB of requests under way", most / MIB),
        }
    }
}

impl OpenQuotas {
    pub fn claim(&self, agent: &Owner, what: Held, amount: usize) -> Result<Claim> {
        let quotas = what.quotas();
        let mut used = self.0.lock();
        for (holder, most) in agent.along().zip(quotas) {
            if used.get(&(holder.clone(), what)).unwrap_or(&0) + amount > most {
                match what {
                    Held::Feeds | Held::SubscriptionBytes => Limit::Feeds.hit(),
                    Held::BodyBytes => Limit::Bodies.hit(),
                };
                return Err(Code::Overloaded.because(format!(
                    "The {holder} may have {} at one replica. Close some, or add a replica.",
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
