//! Reading and writing records.

use std::sync::Arc;

use sqlx::AssertSqlSafe;

use super::record::{COLUMNS, Raw};
use super::{End, Keyring, Kind, Owner, Page, Paging, Reader, Row, Transaction};
use crate::policy::Lineage;

impl Reader {
    pub async fn get<T: Kind>(&mut self, id: &str) -> anyhow::Result<Option<Row<T>>> {
        let rows = self.select("kind = $1 AND id = $2", &[T::KIND, id]).await?;
        Ok(rows.of()?.pop())
    }

    pub async fn get_each<T: Kind>(&mut self, ids: &[&str]) -> anyhow::Result<Vec<Row<T>>> {
        if ids.is_empty() {
            return Ok(Vec::new());
        }
        // A power of two, so that few shapes of it take room among the cached statements.
        let padded = ids.iter().cycle().take(ids.len().next_power_of_two());
        let values = Vec::from_iter([T::KIND].into_iter().chain(padded.copied()));
        let places = Vec::from_iter((2..=values.len()).map(|place| format!("${place}")));
        let condition = format!("kind = $1 AND id IN ({})", places.join(", "));
        self.select(&condition, &values).await?.of()
    }

    pub async fn find<T: Kind>(
        &mut self,
        owner: &Owner,
        handle: &str,
    ) -> anyhow::Result<Option<Row<T>>> {
        let (condition, values) = with_handle(T::KIND, owner, handle);
        let rows = self.select(&condition, &values).await?;
        Ok(rows.of()?.pop())
    }

    pub async fn all<T: Kind>(&mut self, filter: Filter<'_>) -> anyhow::Result<Vec<Row<T>>> {
        let (condition, values) = of_kind(T::KIND, filter);
        let rows = self.select(&condition, &values).await?;
        rows.sorted().of()
    }

    pub async fn page<T: Kind>(
        &mut self,
        filter: Filter<'_>,
        paging: &Paging,
    ) -> anyhow::Result<Page<Row<T>>> {
        let (clause, owner) = filter.clause(3);
        let step = if paging.search().is_some() {
            1001
        } else {
            paging.size() + 1
        };
        let condition = format!("kind = $1 AND id > $2{clause} ORDER BY id LIMIT {step}");
        let mut cursor = paging.cursor.as_deref().unwrap_or_default().to_owned();
        let mut found = Vec::new();
        while found.len() <= paging.size() {
            let values = [&[T::KIND, &cursor], &owner[..]].concat();
            let rows = self.select(&condition, &values).await?;
            found.extend(
                rows.of::<T>()?
                    .into_iter()
                    .filter(|row| paging.finds(|| row.words())),
            );
            match rows.raw.get(step - 1) {
                Some(last) => cursor.clone_from(&last.id),
                None => break,
            }
        }
        Ok(Page::cut(found, paging, |row| row.id.clone()))
    }

    pub async fn count<T: Kind>(&mut self, filter: Filter<'_>) -> anyhow::Result<i64> {
        let (condition, values) = of_kind(T::KIND, filter);
        let query = sqlx::query_scalar(AssertSqlSafe(format!(
            "SELECT COUNT(*) FROM records WHERE {condition}"
        )));
        let query = values
            .into_iter()
            .fold(query, |query, value| query.bind(value));
        Ok(query.fetch_one(self.connection()).await?)
    }

    /// Reads what the agent, its workspace and its org own, leaving out the kinds in `except`,
    /// which can have many rows.
    pub async fn along(
        &mut self,
        lineage: &Lineage,
        except: &[&'static str],
    ) -> anyhow::Result<Rows> {
        // Three look-ups, since PostgreSQL may plan an `IN` as a scan of the whole org.
        let except = except.join("', '");
        let levels = [("''", "''"), ("$2", "''"), ("$2", "$3")].map(|(workspace, agent)| {
            format!(
                "org_id = $1 AND workspace_id = {workspace} AND agent_id = {agent} AND kind NOT \
                 IN ('{except}')"
            )
        });
        let condition = levels.join(&format!(" UNION ALL SELECT {COLUMNS} FROM records WHERE "));
        let values: [&str; 3] = [&lineage.org, &lineage.workspace, &lineage.agent];
        Ok(self.select(&condition, &values).await?.sorted())
    }

    /// `condition` must be our own SQL. Anything that a user wrote goes in `values`.
    pub(super) async fn select(
        &mut self,
        condition: &str,
        values: &[&str],
    ) -> anyhow::Result<Rows> {
        let query = sqlx::query_as(AssertSqlSafe(format!(
            "SELECT {COLUMNS} FROM records WHERE {condition}"
        )));
        let raw = values
            .iter()
            .fold(query, |query, value| query.bind(*value))
            .fetch_all(self.connection())
            .await?;
        Ok(Rows {
            raw,
            keys: self.keys.clone(),
        })
    }

    pub(super) async fn every_record(&mut self) -> anyhow::Result<Vec<Raw>> {
        Ok(self.select("1 = 1", &[]).await?.raw)
    }
}

impl Transaction<'_> {
    /// Inserts the row, or replaces the one with its id.
    pub async fn put<T: Kind>(&mut self, row: &Row<T>) -> anyhow::Result<()> {
        let raw = row
            .untyped()?
            .encode(&self.voucher, &self.keys, &self.key_id)?;
        self.put_raw(raw).await
    }

    /// Inserts the row, or updates the owner's one with the same handle, which keeps its id.
    pub async fn put_by_handle<T: Kind>(&mut self, mut row: Row<T>) -> anyhow::Result<()> {
        let handle = row.body.handle().unwrap_or_default();
        let Some(earlier) = self.find::<T>(&row.owner, &handle).await? else {
            return self.replace(&row).await;
        };
        row.id = earlier.id;
        self.put(&row).await
    }

    /// Inserts the row, and deletes the owner's one with the same handle, even if that has ended.
    pub async fn replace<T: Kind>(&mut self, row: &Row<T>) -> anyhow::Result<()> {
        let handle = row.body.handle().unwrap_or_else(|| row.id.clone());
        let (condition, values) = with_handle(T::KIND, &row.owner, &handle);
        self.delete_where(&condition, &values).await?;
        self.put(row).await
    }

    pub(super) async fn put_raw(&mut self, raw: Raw) -> anyhow::Result<()> {
        let query = sqlx::query(AssertSqlSafe(format!(
            "INSERT INTO records ({COLUMNS}) VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, \
             $11) ON CONFLICT (kind, id) DO UPDATE SET handle = excluded.handle, body = \
             excluded.body, sealed = excluded.sealed, vouched_by = excluded.vouched_by, \
             kept_until = excluded.kept_until"
        )));
        let query = raw
            .into_values()
            .into_iter()
            .fold(query, |query, value| query.bind(value));
        query.execute(self.connection()).await?;
        Ok(())
    }

    pub async fn delete<T: Kind>(&mut self, row: &Row<T>) -> anyhow::Result<()> {
        self.delete_where("kind = $1 AND id = $2", &[T::KIND, &row.id])
            .await
    }

    /// Deletes every record of `owner`, including the owner's own.
    pub async fn delete_owner(&mut self, owner: &Owner) -> anyhow::Result<()> {
        let (clause, ids) = Filter::At(owner).clause(1);
        self.delete_where(&format!("1 = 1{clause}"), &ids).await
    }

    /// As in [`Reader::select`], `condition` must be our own SQL.
    async fn delete_where(&mut self, condition: &str, values: &[&str]) -> anyhow::Result<()> {
        let query = sqlx::query(AssertSqlSafe(format!(
            "DELETE FROM records WHERE {condition}"
        )));
        let query = values.iter().fold(query, |query, value| query.bind(*value));
        query.execute(self.connection()).await?;
        Ok(())
    }
}

/// The condition for the records of one kind that pass `filter`, and its values.
fn of_kind<'a>(kind: &'a str, filter: Filter<'a>) -> (String, Vec<&'a str>) {
    let (clause, owner) = filter.clause(2);
    let condition = format!("kind = $1{clause}");
    (condition, [&[kind], &owner[..]].concat())
}

/// Likewise for the owner's one record with `handle`.
fn with_handle<'a>(kind: &'a str, owner: &'a Owner, handle: &'a str) -> (String, Vec<&'a str>) {
    let (clause, owner) = Filter::At(owner).clause(3);
    let condition = format!("kind = $1 AND handle = $2{clause}");
    (condition, [&[kind, handle], &owner[..]].concat())
}

/// Rows of several kinds. They were read by one statement, and so are consistent.
pub struct Rows {
    raw: Vec<Raw>,
    keys: Arc<Keyring>,
}

impl Rows {
    pub fn of<T: Kind>(&self) -> anyhow::Result<Vec<Row<T>>> {
        let mut rows = self.decoded().collect::<anyhow::Result<Vec<_>>>()?;
        rows.retain(|row| !matches!(row.end(), End::At(end) if end.has_passed()));
        Ok(rows)
    }

    /// Logs and skips rows that do not decode, so that one damaged row does not stop housekeeping.
    pub(super) fn undamaged<T: Kind>(&self) -> Vec<Row<T>> {
        let report = |error: &anyhow::Error| tracing::error!("{error:#}");
        self.decoded()
            .filter_map(|row| row.inspect_err(report).ok())
            .collect()
    }

    fn decoded<T: Kind>(&self) -> impl Iterator<Item = anyhow::Result<Row<T>>> {
        self.raw
            .iter()
            .filter(|raw| raw.kind == T::KIND)
            .map(|raw| Row::decode(raw, &self.keys))
    }

    /// Sorts here, since `ORDER BY id` can make SQLite stop using the owner index.
    fn sorted(mut self) -> Self {
        self.raw.sort_by(|one, other| one.id.cmp(&other.id));
        self
    }

    pub fn ids<T: Kind>(&self) -> Vec<&str> {
        self.raw
            .iter()
            .filter(|raw| raw.kind == T::KIND)
            .map(|raw| raw.id.as_str())
            .collect()
    }
}

#[derive(Clone, Copy)]
pub enum Filter<'a> {
    /// Exactly this owner's.
    At(&'a Owner),
    /// This owner's and those of everything below it.
    Within(&'a Owner),
}

impl<'a> Filter<'a> {
    /// Returns conditions to append to a `WHERE`, with placeholders from `$first`, and their
    /// values.
    pub(super) fn clause(self, first: usize) -> (String, Vec<&'a str>) {
        let values: Vec<_> = match self {
            Self::At(owner) => owner.columns().into(),
            Self::Within(owner) => owner
                .columns()
                .into_iter()
                .take_while(|id| !id.is_empty())
                .collect(),
        };
        let names = ["org_id", "workspace_id", "agent_id"]
            .into_iter()
            .take(values.len());
        let clause = names
            .zip(first..)
            .map(|(name, number)| format!(" AND {name} = ${number}"))
            .collect();
        (clause, values)
    }
}
