//! Reading and writing records.

use std::sync::Arc;

use sqlx::AssertSqlSafe;

use super::record::{COLUMNS, Raw};
use super::{End, Keyring, Kind, Owner, Page, Paging, Reader, Row, Transaction};
use crate::policy::Lineage;
use crate::refusal::{Code, Refusal};

const KEYS_AT_ONCE: usize = 512;
const OWNERS_AT_ONCE: usize = 16;
/// [`COLUMNS`], with the sealed part and what lies behind it left blank. Such a row is never put.
const UNSEALED: &str = "kind, id, org_id, workspace_id, agent_id, handle, created_at, body, '' AS \
                        sealed, '' AS vouched_by, '' AS kept_until";

impl Reader {
    pub async fn get<T: Kind>(&mut self, id: &str) -> anyhow::Result<Option<Row<T>>> {
        let rows = self.select("kind = $1 AND id = $2", &[T::KIND, id]).await?;
        Ok(rows.of()?.pop())
    }

    /// For deleting a record that a wrong clock may bring back.
    pub async fn get_even_ended<T: Kind>(&mut self, id: &str) -> anyhow::Result<Option<Row<T>>> {
        self.with_ids::<T>(&[id])
            .await?
            .decoded()
            .next()
            .transpose()
    }

    pub async fn get_each<T: Kind>(&mut self, ids: &[&str]) -> anyhow::Result<Vec<Row<T>>> {
        self.with_ids::<T>(ids).await?.of()
    }

    pub async fn with_ids<T: Kind>(&mut self, ids: &[&str]) -> anyhow::Result<Rows> {
        self.select_among("kind = $1 AND id", &[T::KIND], ids).await
    }

    pub async fn with_handles<T: Kind>(
        &mut self,
        owner: &Owner,
        handles: &[&str],
    ) -> anyhow::Result<Rows> {
        let (condition, values) = of_kind(T::KIND, Filter::At(owner));
        self.select_among(&format!("{condition} AND handle"), &values, handles)
            .await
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
        self.rows::<T>(filter).await?.of()
    }

    pub async fn rows<T: Kind>(&mut self, filter: Filter<'_>) -> anyhow::Result<Rows> {
        let (condition, values) = of_kind(T::KIND, filter);
        Ok(self.select(&condition, &values).await?.sorted())
    }

    /// Like [`Self::all`], but it reads no sealed part, which may be far larger than the rest.
    pub async fn bodies<T: Kind>(&mut self, filter: Filter<'_>) -> anyhow::Result<Vec<T>> {
        let (condition, values) = of_kind(T::KIND, filter);
        let rows = self.fetch(UNSEALED, &condition, &values).await?.of()?;
        Ok(rows.into_iter().map(|row| row.body).collect())
    }

    /// A page with the newest first. Only its own rows are read with their sealed parts.
    pub async fn newest<T: Kind>(
        &mut self,
        filter: Filter<'_>,
        paging: &Paging,
        is_wanted: impl Fn(&Row<T>) -> bool,
    ) -> anyhow::Result<Page<Row<T>>> {
        let (clause, owner) = filter.clause(3);
        let mut cursor = paging.cursor.as_deref().map(str::to_owned);
        let mut step = paging.size() + 1;
        let mut ids = Vec::new();
        while ids.len() <= paging.size() {
            let older = if cursor.is_some() { "<" } else { "<>" };
            let condition =
                format!("kind = $1 AND id {older} $2{clause} ORDER BY id DESC LIMIT {step}");
            let values = [
                &[T::KIND, cursor.as_deref().unwrap_or_default()],
                &owner[..],
            ]
            .concat();
            let rows = self.fetch(UNSEALED, &condition, &values).await?;
            ids.extend(rows.of()?.into_iter().filter(&is_wanted).map(|row| row.id));
            match rows.raw.get(step - 1) {
                Some(last) => cursor = Some(last.id.clone()),
                None => break,
            }
            step = 1001;
        }
        let Page { items, next_cursor } = Page::cut(ids, paging, String::clone);
        let ids = Vec::from_iter(items.iter().map(String::as_str));
        let mut items = self.get_each(&ids).await?;
        items.reverse();
        Ok(Page { items, next_cursor })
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

    /// Reads each owner's records of `kinds`, and the first `most` of its records of the kind `T`.
    pub async fn at_each<T: Kind>(
        &mut self,
        owners: &[&Owner],
        kinds: &[&'static str],
        most: usize,
    ) -> anyhow::Result<Rows> {
        // Given a list of kinds, PostgreSQL may go through all of an owner's records. That is no
        // matter once for many agents, but for one it must look each kind up.
        let in_one_list = if owners.len() > 3 { kinds.len() } else { 1 };
        let lists = Vec::from_iter(kinds.chunks(in_one_list).map(|some| some.join("', '")));
        let next = format!(" UNION ALL SELECT {COLUMNS} FROM records WHERE ");
        let capped = T::KIND;
        let mut all = self.no_rows();
        for some in owners.chunks(OWNERS_AT_ONCE) {
            let parts = (0..some.len()).map(|number| {
                let (clause, _) = Filter::At(&Owner::ROOT).clause(3 * number + 1);
                let of_kinds = lists
                    .iter()
                    .map(|list| format!("kind IN ('{list}'){clause}"));
                let of_kinds = Vec::from_iter(of_kinds).join(&next);
                format!(
                    "{of_kinds} UNION ALL SELECT * FROM (SELECT {COLUMNS} FROM records WHERE \
                     kind = '{capped}'{clause} ORDER BY handle LIMIT {most}) AS few"
                )
            });
            let values = Vec::from_iter(some.iter().flat_map(|owner| owner.columns()));
            let condition = Vec::from_iter(parts).join(&next);
            all.raw.extend(self.select(&condition, &values).await?.raw);
        }
        Ok(all)
    }

    /// Selects where `condition IN (keys)`, however many those are.
    pub(super) async fn select_among(
        &mut self,
        condition: &str,
        values: &[&str],
        keys: &[&str],
    ) -> anyhow::Result<Rows> {
        let mut all = self.no_rows();
        for some in keys.chunks(KEYS_AT_ONCE) {
            // A power of two, so that few shapes of it take room among the cached statements.
            let padded = some.iter().cycle().take(some.len().next_power_of_two());
            let bound = Vec::from_iter(values.iter().chain(padded).copied());
            let places = (values.len() + 1..=bound.len()).map(|place| format!("${place}"));
            let condition = format!("{condition} IN ({})", Vec::from_iter(places).join(", "));
            all.raw.extend(self.select(&condition, &bound).await?.raw);
        }
        Ok(all.sorted())
    }

    pub fn no_rows(&self) -> Rows {
        Rows {
            raw: Vec::new(),
            keys: self.keys.clone(),
        }
    }

    /// `condition` must be our own SQL. Anything that a user wrote goes in `values`.
    pub(super) async fn select(
        &mut self,
        condition: &str,
        values: &[&str],
    ) -> anyhow::Result<Rows> {
        self.fetch(COLUMNS, condition, values).await
    }

    async fn fetch(
        &mut self,
        columns: &str,
        condition: &str,
        values: &[&str],
    ) -> anyhow::Result<Rows> {
        let query = sqlx::query_as(AssertSqlSafe(format!(
            "SELECT {columns} FROM records WHERE {condition}"
        )));
        let raw: Vec<Raw> = values
            .iter()
            .fold(query, |query, value| query.bind(*value))
            .fetch_all(self.connection())
            .await?;
        Ok(Rows {
            raw: raw.into_iter().map(Arc::new).collect(),
            keys: self.keys.clone(),
        })
    }

    pub(super) async fn every_record(&mut self) -> anyhow::Result<Vec<Raw>> {
        let all = self.select("1 = 1", &[]).await?.raw;
        Ok(all.into_iter().map(Arc::unwrap_or_clone).collect())
    }
}

/// A refusal for what was asked. The store itself is well.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub(super) struct Refused(pub Refusal);

impl Transaction<'_> {
    /// Inserts the row, or replaces the one with its id. Past a quota, it fails with a refusal.
    pub async fn put<T: Kind>(&mut self, row: &Row<T>) -> anyhow::Result<()> {
        let raw = row
            .untyped()?
            .encode(&self.voucher, &self.keys, &self.key_id)?;
        // A record that cannot be read back would fail every feed below its owner.
        if let Err(error) = Row::<T>::decode(&raw, &self.keys) {
            tracing::warn!("refused a write: {error:#}");
            let detail = "This cannot be stored, since one of its values is out of range.";
            return Err(Refused(Code::BadRequest.because(detail)).into());
        }
        self.check_quotas(&row.owner, &raw).await?;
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
        let done = query.execute(self.connection()).await;
        done.inspect_err(|_| self.store.write_check.doubt())?;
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
        let done = query.execute(self.connection()).await;
        done.inspect_err(|_| self.store.write_check.doubt())?;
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

/// Rows of several kinds, not yet decoded. A copy shares them.
#[derive(Clone)]
pub struct Rows {
    pub(super) raw: Vec<Arc<Raw>>,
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

    /// These and `others`, each once, in the order of their ids.
    pub fn with<'a>(&self, others: impl IntoIterator<Item = &'a Self>) -> Self {
        let mut all = self.clone();
        all.raw
            .extend(others.into_iter().flat_map(|rows| rows.raw.iter().cloned()));
        let mut all = all.sorted();
        all.raw
            .dedup_by(|one, other| (&one.id, &one.kind) == (&other.id, &other.kind));
        all
    }

    /// The rows of each of `owners`, in that order.
    pub fn split_among(self, owners: &[&Owner]) -> Vec<Self> {
        let mut by_owner = foldhash::HashMap::<_, Vec<_>>::default();
        for raw in &self.raw {
            let owner = raw.owner.each_ref().map(String::as_str);
            by_owner.entry(owner).or_default().push(raw.clone());
        }
        let each = owners.iter().map(|owner| Self {
            raw: by_owner.remove(&owner.columns()).unwrap_or_default(),
            keys: self.keys.clone(),
        });
        each.map(Self::sorted).collect()
    }

    /// Takes out those of the kind `T`, to be shared as they are decoded.
    pub fn take<T: Kind>(&mut self) -> anyhow::Result<Vec<Arc<Row<T>>>> {
        let taken = self.of()?.into_iter().map(Arc::new).collect();
        self.raw.retain(|raw| raw.kind != T::KIND);
        Ok(taken)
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
