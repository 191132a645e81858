//! How much one tenant may store. Every write of a record is checked here.
//!
//! What is past a quota already is read as ever, and can be replaced and deleted.

use sqlx::AssertSqlSafe;

use super::record::Raw;
use super::rows::Refused;
use super::{Filter, Owner, Transaction, Voucher};
use crate::overload::Limit;
use crate::refusal::Code;

const MIB: i64 = 1024 * 1024;
/// How much an admin can add to a record that is past a quota, so that a key can still be rotated.
const SLACK_BYTES: i64 = 256;
const MAX_TALLIES: usize = 10_000;

/// The kinds that feeds are made from.
const POLICY: &[&str] = &[
    "approved_host",
    "catalog_tool",
    "credential",
    "delegation",
    "installed_tool",
    "registration",
    "routing",
    "third_party",
    "tool_policy",
    "trusted_issuer",
];

/// The three on settings add up to the largest feed that a sidecar reads.
const QUOTAS: [Quota; 14] = {
    use Holder::{Agent, BelowOrg, BelowWorkspace, Org, Workspace};
    use Measure::{Count, Settings, Whole};
    [
        Quota(Org, POLICY, Settings, 16 * MIB),
        Quota(Workspace, POLICY, Settings, 8 * MIB),
        Quota(Agent, POLICY, Settings, 8 * MIB),
        Quota(Org, POLICY, Whole, 64 * MIB),
        Quota(Workspace, POLICY, Whole, 64 * MIB),
        Quota(Agent, POLICY, Whole, 16 * MIB),
        Quota(BelowWorkspace, POLICY, Whole, 128 * MIB),
        Quota(BelowOrg, POLICY, Whole, 512 * MIB),
        Quota(BelowOrg, &["workspace"], Count("workspaces"), 10_000),
        Quota(BelowOrg, &["agent"], Count("agents"), 200_000),
        Quota(BelowWorkspace, &["agent"], Count("agents"), 50_000),
        Quota(Org, &["token"], Count("tokens"), 100_000),
        Quota(Workspace, &["token"], Count("tokens"), 100_000),
        Quota(Agent, &["token"], Count("tokens"), 100_000),
    ]
};

struct Quota(Holder, &'static [&'static str], Measure, i64);

#[derive(Clone, Copy)]
enum Holder {
    Org,
    Workspace,
    Agent,
    /// It never refuses the org's own records, so that those below cannot keep it from acting.
    BelowOrg,
    /// Likewise.
    BelowWorkspace,
}

#[derive(Clone, Copy)]
enum Measure {
    /// The bytes of the bodies.
    Settings,
    /// Those and the bytes of the sealed parts.
    Whole,
    Count(&'static str),
}

/// What each holder is known not to exceed, so that few writes have to add up its records.
#[derive(Default)]
pub(super) struct Tallies {
    by_holder: foldhash::HashMap<(usize, Owner), Tally>,
    /// The last revision that is accounted for.
    revision: i64,
    /// How many writes other processes have made.
    foreign_writes: i64,
}

struct Tally {
    at_most: i64,
    foreign_writes: i64,
}

impl Tallies {
    pub(super) fn begin(&mut self, revision: i64) {
        let foreign = revision - 1 - self.revision;
        // A backup that is restored takes the revision back.
        if foreign < 0 || self.by_holder.len() > MAX_TALLIES {
            self.by_holder.clear();
        }
        self.foreign_writes += foreign.max(0);
        self.revision = revision - 1;
    }

    pub(super) fn commit(&mut self, revision: i64) {
        self.revision = revision;
    }
}

impl Holder {
    /// Who holds the quota that a record of `owner` counts against, if this one applies to it.
    fn of(self, owner: &Owner) -> Option<Owner> {
        let depth = owner.columns().iter().filter(|id| !id.is_empty()).count();
        match (self, depth) {
            (Self::Org, 1) | (Self::Workspace, 2) | (Self::Agent, 3) => Some(owner.clone()),
            (Self::BelowOrg, 2 | 3) => Some(owner.org()),
            (Self::BelowWorkspace, 3) => Some(owner.parent()),
            _ => None,
        }
    }

    fn filter(self, holder: &Owner) -> Filter<'_> {
        match self {
            Self::Org | Self::Workspace | Self::Agent => Filter::At(holder),
            Self::BelowOrg | Self::BelowWorkspace => Filter::Within(holder),
        }
    }
}

impl Measure {
    fn of(self, raw: &Raw) -> i64 {
        match self {
            Self::Settings => raw.body.len() as i64,
            Self::Whole => (raw.body.len() + raw.sealed.len()) as i64,
            Self::Count(_) => 1,
        }
    }

    fn sql(self) -> &'static str {
        match self {
            Self::Settings => "octet_length(body)",
            Self::Whole => "octet_length(body) + octet_length(sealed)",
            Self::Count(_) => "1",
        }
    }

    /// What one request can add.
    fn largest_write(self) -> i64 {
        match self {
            Self::Settings | Self::Whole => MIB,
            Self::Count(_) => 1,
        }
    }

    fn describe(self, most: i64) -> String {
        let policy = "credentials, rules, tools and grants";
        match self {
            Self::Settings => format!("{} MiB of {policy}, not counting secrets", most / MIB),
            Self::Whole => format!("{} MiB of {policy}, with their secrets", most / MIB),
            Self::Count(what) => format!("{most} {what}"),
        }
    }
}

impl Transaction<'_> {
    /// Fails with a refusal if storing `raw` would take its owner, or a scope above, past a quota.
    pub(super) async fn check_quotas(&mut self, owner: &Owner, raw: &Raw) -> anyhow::Result<()> {
        for (number, quota) in QUOTAS.iter().enumerate() {
            let &Quota(holder, kinds, measure, most) = quota;
            let Some(holder) = holder.of(owner).filter(|_| kinds.contains(&&*raw.kind)) else {
                continue;
            };
            let key = (number, holder);
            let (added, foreign_writes) = (measure.of(raw), self.tallies.foreign_writes);
            let estimate = self.tallies.by_holder.get(&key).map(|tally| {
                tally.at_most + (foreign_writes - tally.foreign_writes) * measure.largest_write()
            });
            let used = match estimate.filter(|used| used + added <= most) {
                Some(used) => used,
                None => self.add_up(quota, &key.1).await?,
            };
            if used + added > most && !self.may_replace(quota, raw, used).await? {
                Limit::Storage.hit();
                let (holder, most) = (&key.1, measure.describe(most));
                let detail = format!(
                    "The {holder} may hold {most}, and this would pass that. Delete what is no \
                     longer used, or make this smaller."
                );
                return Err(Refused(Code::TooLarge.because(detail)).into());
            }
            let tally = Tally {
                at_most: used + added,
                foreign_writes,
            };
            self.tallies.by_holder.insert(key, tally);
        }
        Ok(())
    }

    async fn add_up(&mut self, quota: &Quota, holder: &Owner) -> anyhow::Result<i64> {
        let Quota(held, kinds, measure, _) = quota;
        let (clause, owner) = held.filter(holder).clause(1);
        let query = sqlx::query_scalar(AssertSqlSafe(format!(
            "SELECT CAST(COALESCE(SUM({}), 0) AS BIGINT) FROM records WHERE kind || '' IN \
             ('{}'){clause}",
            measure.sql(),
            kinds.join("', '")
        )));
        let query = owner.into_iter().fold(query, |query, id| query.bind(id));
        Ok(query.fetch_one(self.connection()).await?)
    }

    /// Whether `raw` takes the place of a record, and is either hardly larger or credlane's own
    /// doing. A refreshed token that could not be stored would be lost.
    async fn may_replace(&mut self, quota: &Quota, raw: &Raw, used: i64) -> anyhow::Result<bool> {
        let &Quota(_, _, measure, most) = quota;
        let found = self
            .select("kind = $1 AND id = $2", &[&raw.kind, &raw.id])
            .await?;
        let is_credlanes = [Voucher::default(), Voucher::OPERATOR].contains(&self.voucher);
        Ok(found.raw.first().is_some_and(|earlier| {
            let growth = measure.of(raw) - measure.of(earlier);
            is_credlanes || growth <= SLACK_BYTES || used + growth <= most
        }))
    }
}
