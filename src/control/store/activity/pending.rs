//! Activity that has not been written yet, and the bounds on what one agent can add.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use foldhash::{HashMap, HashSet};
use serde_json::json;

use super::{HOUR_MS, milliseconds};
use crate::clock::Timestamp;
use crate::control::store::Owner;
use crate::crypto;
use crate::policy::Verdict;
use crate::protocol::{ActivityBatch, Counted, MAX_DETAILED_COUNTS, RefusedRequest, Traffic};
use crate::text::{clip, visible};

/// Reached only while the database is away.
const MAX_PENDING_ROWS: usize = 50_000;
pub const MAX_REFUSALS_PER_AGENT: usize = 50;

/// The agent whose sidecar reports.
pub struct Reporter {
    pub owner: Owner,
    pub incarnation: String,
    pub created_at: Timestamp,
}

/// An owner's columns. The maps are ordered, so that two replicas lock rows in one order.
pub type Agent = [String; 3];

#[derive(Default)]
pub struct Pending {
    /// By agent, hour and key.
    pub counts: BTreeMap<(Agent, i64, String), Sum<Traffic>>,
    /// By agent, then by key.
    pub refusals: BTreeMap<Agent, BTreeMap<String, Sum<RefusedRequest>>>,
    refusal_rows: usize,
    pub arrived: BTreeSet<String>,
    pub left: BTreeSet<String>,
}

pub struct Sum<T> {
    pub what: T,
    pub count: i64,
    pub last_at: i64,
}

/// The rows that each agent has been given in this hour, by its incarnation.
#[derive(Default)]
pub struct Quotas {
    hour: i64,
    keys: HashMap<String, HashSet<String>>,
}

impl Pending {
    pub fn is_empty(&self) -> bool {
        self.counts.is_empty()
            && self.refusals.is_empty()
            && self.arrived.is_empty()
            && self.left.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.counts.len() + self.refusal_rows >= MAX_PENDING_ROWS
    }

    pub fn add(&mut self, reporter: &Reporter, batch: ActivityBatch, quotas: &mut Quotas) {
        let agent = reporter.owner.columns().map(str::to_owned);
        // The hour is that of arrival, so a sidecar cannot spread rows over past ones.
        let hour = milliseconds(Timestamp::now()) / HOUR_MS;
        for counted in batch.counts {
            let mut sum = reporter.sum(counted);
            let key = quotas.admit(reporter, hour, &mut sum.what);
            add_to(&mut self.counts, (agent.clone(), hour, key), sum);
        }
        for counted in batch.refusals {
            let mut sum = reporter.sum(counted);
            let RefusedRequest {
                code,
                method,
                host,
                path,
                detail,
            } = &mut sum.what;
            for (text, limit) in [
                (code, 40),
                (method, 20),
                (host, 260),
                (path, 200),
                (detail, 600),
            ] {
                *text = bounded(text, limit);
            }
            let key = reporter.key(json!([sum.what.code, sum.what.host]));
            self.add_refusal(agent.clone(), key, sum);
        }
    }

    fn add_refusal(&mut self, agent: Agent, key: String, sum: Sum<RefusedRequest>) {
        let own = self.refusals.entry(agent).or_default();
        self.refusal_rows -= own.len();
        add_to(own, key, sum);
        if own.len() > MAX_REFUSALS_PER_AGENT {
            let oldest = own
                .iter()
                .min_by_key(|(_, sum)| sum.last_at)
                .map(|(key, _)| key.clone());
            own.remove(&oldest.unwrap_or_default());
        }
        self.refusal_rows += own.len();
    }

    /// A sidecar that leaves before it was written needs no write.
    pub fn leave(&mut self, id: String) {
        if !self.arrived.remove(&id) {
            self.left.insert(id);
        }
    }

    /// Takes back what could not be written.
    pub fn restore(&mut self, failed: Self) {
        for (key, sum) in failed.counts {
            add_to(&mut self.counts, key, sum);
        }
        for (agent, own) in failed.refusals {
            for (key, sum) in own {
                self.add_refusal(agent.clone(), key, sum);
            }
        }
        // Those that left are forgotten: their rows lapse by themselves.
        self.arrived
            .extend(failed.arrived.difference(&self.left).cloned());
    }

    pub fn last_uses(&self) -> BTreeMap<&str, i64> {
        let mut last = BTreeMap::new();
        for Sum { what, last_at, .. } in self.counts.values() {
            if let (Some(id), Verdict::Injected) = (what.credential_id.as_deref(), what.decision) {
                let known = last.entry(id).or_default();
                *known = (*last_at).max(*known);
            }
        }
        last
    }
}

impl Reporter {
    fn sum<T>(
        &self,
        Counted {
            what,
            count,
            age_ms,
        }: Counted<T>,
    ) -> Sum<T> {
        let age = Duration::from_millis(age_ms.into()).min(Timestamp::now().since(self.created_at));
        Sum {
            what,
            count: count.into(),
            last_at: milliseconds(Timestamp::now()) - age.as_millis() as i64,
        }
    }

    fn key(&self, what: serde_json::Value) -> String {
        let mut key = crypto::fingerprint(format!("{} {what}", self.incarnation));
        key.truncate(20);
        key
    }
}

impl Quotas {
    /// Returns the key for `traffic`, which loses its details if the agent has had its share of rows.
    fn admit(&mut self, reporter: &Reporter, hour: i64, traffic: &mut Traffic) -> String {
        if std::mem::replace(&mut self.hour, hour) != hour {
            self.keys = HashMap::default();
        }
        for text in [&mut traffic.user, &mut traffic.host].into_iter().flatten() {
            *text = bounded(text, 260).into();
        }
        let known = self.keys.entry(reporter.incarnation.clone()).or_default();
        let key = reporter.key(json!(traffic));
        if known.len() < MAX_DETAILED_COUNTS || known.contains(&key) {
            known.insert(key.clone());
            return key;
        }
        *traffic = traffic.clone().without_details();
        // Only a stored credential's name is not the sidecar's own choice.
        traffic
            .credential
            .take_if(|_| traffic.credential_id.is_none());
        reporter.key(json!(traffic))
    }
}

/// The later of two gives the details.
fn add_to<K: Ord, T>(sums: &mut BTreeMap<K, Sum<T>>, key: K, mut sum: Sum<T>) {
    if let Some(other) = sums.remove(&key) {
        let count = sum.count + other.count;
        sum = Sum {
            count,
            ..std::cmp::max_by_key(other, sum, |sum| sum.last_at)
        };
    }
    sums.insert(key, sum);
}

/// Cuts a sidecar's text, and escapes what would hide in it. PostgreSQL rejects NUL.
pub fn bounded(text: &str, bytes: usize) -> String {
    let shown = visible(clip(text, bytes)).replace(char::is_control, " ");
    // Escapes can make it longer again.
    clip(&shown, bytes).to_owned()
}
