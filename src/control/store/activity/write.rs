//! Writes pending activity, and deletes what is too old.

use std::time::{Duration, Instant};

use sqlx::AnyConnection;

use super::pending::{Agent, MAX_REFUSALS_PER_AGENT, Pending};
use super::statement::{Bound, Statement};
use super::{ACTIVITY_KEPT_FOR, ActivityLog, HOUR_MS, Place, milliseconds};
use crate::clock::Timestamp;
use crate::control::store::changes::KEPT_FOR;

/// How often a process says again which sidecars follow it.
const PRESENCE_INTERVAL: Duration = Duration::from_secs(30);
/// After this, a sidecar's row is taken for that of a replica that died.
pub const PRESENCE_LIFE: Duration = Duration::from_secs(75);
const PRUNE_INTERVAL: Duration = Duration::from_secs(10 * 60);
const ROWS_PER_STATEMENT: usize = 100;

/// When each periodic job was last done.
#[derive(Default)]
pub struct Upkeep {
    presence: Option<Instant>,
    pruning: Option<Instant>,
}

impl ActivityLog {
    pub async fn flush(&self) -> anyhow::Result<()> {
        let mut upkeep = self.upkeep.lock().await;
        let is_due =
            |last: Option<Instant>, interval| last.is_none_or(|last| last.elapsed() >= interval);
        let renews = is_due(upkeep.presence, PRESENCE_INTERVAL) && !self.sidecars.lock().is_empty();
        let prunes = is_due(upkeep.pruning, PRUNE_INTERVAL);
        let pending = std::mem::take(&mut *self.pending.lock());
        if !pending.is_empty() || renews {
            self.write(pending, renews).await?;
        }
        if renews {
            upkeep.presence = Some(Instant::now());
        }
        if prunes && !matches!(&self.place, Place::File(path) if !path.exists()) {
            upkeep.pruning = Some(Instant::now());
            self.prune().await.map_err(|error| self.explain(error))?;
        }
        Ok(())
    }

    async fn write(&self, pending: Pending, renews: bool) -> anyhow::Result<()> {
        let written = async {
            let mut transaction = self.pool().await?.begin().await?;
            write_counts(&mut transaction, &pending).await?;
            write_refusals(&mut transaction, &pending).await?;
            self.write_sidecars(&mut transaction, &pending, renews)
                .await?;
            anyhow::Ok(transaction.commit().await?)
        };
        if let Err(error) = written.await {
            self.pending.lock().restore(pending);
            return Err(self.explain(error));
        }
        Ok(())
    }

    async fn write_sidecars(
        &self,
        db: &mut AnyConnection,
        pending: &Pending,
        renews: bool,
    ) -> sqlx::Result<()> {
        let now = milliseconds(Timestamp::now());
        let mut rows = Vec::new();
        for (id, sidecar) in self.sidecars.lock().iter() {
            if renews || pending.arrived.contains(id) {
                let texts = [
                    &[&**id][..],
                    &sidecar.owner.columns(),
                    &[&sidecar.name, &sidecar.version],
                ];
                rows.push(row(
                    &texts.concat(),
                    &[milliseconds(sidecar.connected_at), now],
                ));
            }
        }
        upsert(
            db,
            "activity_sidecars",
            rows,
            "(id) DO UPDATE SET last_at = excluded.last_at",
        )
        .await?;
        for ids in Vec::from_iter(&pending.left).chunks(ROWS_PER_STATEMENT) {
            let mut statement = Statement::new("DELETE FROM activity_sidecars WHERE id IN ");
            statement.list(ids.iter().map(|id| id.as_str()));
            statement.run(db).await?;
        }
        Ok(())
    }

    async fn prune(&self) -> anyhow::Result<()> {
        let ago = |age: Duration| milliseconds(Timestamp::settled()) - age.as_millis() as i64;
        let mut db = self.pool().await?.acquire().await?;
        for (table, column, before) in [
            ("activity", "hour", ago(ACTIVITY_KEPT_FOR) / HOUR_MS),
            ("activity_refusals", "last_at", ago(ACTIVITY_KEPT_FOR)),
            ("activity_credentials", "last_at", ago(KEPT_FOR)),
            ("activity_sidecars", "last_at", ago(PRESENCE_LIFE)),
        ] {
            let mut statement = Statement::new(format!("DELETE FROM {table} WHERE {column} < "));
            statement.bind(before);
            statement.run(&mut db).await?;
        }
        Ok(())
    }
}

async fn write_counts(db: &mut AnyConnection, pending: &Pending) -> sqlx::Result<()> {
    let rows = pending.counts.iter().map(|((agent, hour, key), sum)| {
        let traffic = &sum.what;
        let texts = [
            Some(&**key),
            traffic.credential_id.as_deref(),
            traffic.credential.as_deref(),
            traffic.user.as_deref(),
            traffic.host.as_deref(),
            Some(traffic.decision.into()),
        ];
        let texts = [&columns(agent)[..], &texts.map(Option::unwrap_or_default)].concat();
        row(
            &texts,
            &[traffic.is_companion.into(), *hour, sum.count, sum.last_at],
        )
    });
    let adding = format!(
        "(org_id, workspace_id, agent_id, hour, key) DO UPDATE SET count = t.count + excluded.count, {LATEST}"
    );
    upsert(db, "activity", rows.collect(), &adding).await?;

    let rows = pending
        .last_uses()
        .into_iter()
        .map(|(id, last_at)| row(&[id], &[last_at]));
    upsert(
        db,
        "activity_credentials",
        rows.collect(),
        &format!("(id) DO UPDATE SET {LATEST}"),
    )
    .await
}

async fn write_refusals(db: &mut AnyConnection, pending: &Pending) -> sqlx::Result<()> {
    let rows = pending.refusals.iter().flat_map(|(agent, own)| {
        own.iter().map(|(key, sum)| {
            let request = &sum.what;
            let texts = [
                key,
                &request.code,
                &request.method,
                &request.host,
                &request.path,
                &request.detail,
            ];
            row(
                &[&columns(agent)[..], &texts.map(String::as_str)].concat(),
                &[sum.count, sum.last_at],
            )
        })
    });
    let adding = format!(
        "(org_id, workspace_id, agent_id, key) DO UPDATE SET count = t.count + excluded.count, \
         method = excluded.method, path = excluded.path, detail = excluded.detail, {LATEST}"
    );
    upsert(db, "activity_refusals", rows.collect(), &adding).await?;

    const OF_AGENT: &str =
        "FROM activity_refusals WHERE org_id = $1 AND workspace_id = $2 AND agent_id = $3";
    for [org, workspace, agent] in pending.refusals.keys() {
        let trim = format!(
            "DELETE {OF_AGENT} AND key NOT IN (SELECT key {OF_AGENT} ORDER BY last_at DESC LIMIT {MAX_REFUSALS_PER_AGENT})"
        );
        let query = sqlx::query(sqlx::AssertSqlSafe(trim));
        query
            .bind(org)
            .bind(workspace)
            .bind(agent)
            .execute(&mut *db)
            .await?;
    }
    Ok(())
}

/// The two databases have different names for the greater of two values.
const LATEST: &str =
    "last_at = CASE WHEN t.last_at > excluded.last_at THEN t.last_at ELSE excluded.last_at END";

async fn upsert(
    db: &mut AnyConnection,
    table: &str,
    rows: Vec<Vec<Bound>>,
    on_conflict: &str,
) -> sqlx::Result<()> {
    let mut rows = rows.into_iter().peekable();
    while rows.peek().is_some() {
        let mut statement = Statement::new(format!("INSERT INTO {table} AS t VALUES "));
        for (index, row) in rows.by_ref().take(ROWS_PER_STATEMENT).enumerate() {
            statement.push(if index == 0 { "" } else { ", " }).list(row);
        }
        statement.push(" ON CONFLICT ").push(on_conflict);
        statement.run(db).await?;
    }
    Ok(())
}

/// Each table has its texts first, and then its numbers.
fn row(texts: &[&str], numbers: &[i64]) -> Vec<Bound> {
    let texts = texts.iter().map(|text| Bound::from(*text));
    texts
        .chain(numbers.iter().copied().map(Bound::from))
        .collect()
}

fn columns(agent: &Agent) -> [&str; 3] {
    agent.each_ref().map(String::as_str)
}
