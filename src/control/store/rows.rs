//! Typed records: a JSON body, an owner, and perhaps a sealed part.

use std::sync::Arc;

use anyhow::{Context, anyhow};
use serde::Serialize;
use serde::de::DeserializeOwned;
use sqlx::AssertSqlSafe;

use super::{Keyring, Page, Paging, Reading, Writing};
use crate::clock::Moment;
use crate::control::Owner;
use crate::crypto;
use crate::policy::{Lineage, Secret};

/// A body's JSON is part of the stored format: a later version may only add fields with defaults.
pub trait Kind: Serialize + DeserializeOwned + Send + Sync {
    const KIND: &'static str;

    /// What no two of an owner's records of this kind share. None means the id.
    fn handle(&self) -> Option<String> {
        None
    }
}

pub struct Row<T> {
    pub id: String,
    pub owner: Owner,
    pub created_at: Moment,
    pub body: T,
    hidden: Hidden,
}

enum Hidden {
    Nothing,
    Plain(Secret),
    Sealed { sealed: String, context: String, keys: Arc<Keyring> },
}

/// A row as the table has it.
pub(super) type Raw = (String, String, String, String, String, String, String, String, String);
pub(super) const COLUMNS: &str = "kind, id, org_id, workspace_id, agent_id, handle, created_at, body, sealed";

/// A sealed value is bound to the whole of its row, a credential's destinations included.
pub(super) fn context_of((kind, id, org, workspace, agent, _, _, body, _): &Raw) -> String {
    format!("{kind}\n{id}\n{org}\n{workspace}\n{agent}\n{body}")
}

impl<T: Kind> Row<T> {
    /// With an id that sorts by age.
    pub fn new(owner: Owner, body: T) -> Self {
        let id =
            format!("{}_{:011x}{}", &T::KIND[..4], Moment::now().milliseconds(), &crypto::random_id()[..13]);
        Self::with_id(id, owner, body)
    }

    pub fn with_id(id: impl Into<String>, owner: Owner, body: T) -> Self {
        Self { id: id.into(), owner, created_at: Moment::now(), body, hidden: Hidden::Nothing }
    }

    pub fn hiding(mut self, secrets: &impl Serialize) -> anyhow::Result<Self> {
        self.hidden = Hidden::Plain(Secret::new(serde_json::to_string(secrets)?));
        Ok(self)
    }

    pub fn reveal<S: DeserializeOwned>(&self) -> anyhow::Result<S> {
        let plain =
            self.plain()?.with_context(|| format!("{} has lost its sealed part; store it again", self.id))?;
        serde_json::from_str(plain.expose())
            .map_err(|_| anyhow!("the sealed part of {} is in an unknown form", self.id))
    }

    fn plain(&self) -> anyhow::Result<Option<Secret>> {
        match &self.hidden {
            Hidden::Nothing => Ok(None),
            Hidden::Plain(plain) => Ok(Some(plain.clone())),
            Hidden::Sealed { sealed, context, keys } => keys.unseal(sealed, context).map(Some),
        }
    }

    fn decode(raw: &Raw, keys: &Arc<Keyring>) -> anyhow::Result<Self> {
        let (_, id, org, workspace, agent, _, created_at, body, sealed) = raw;
        Ok(Self {
            id: id.clone(),
            owner: Owner::from_columns([org, workspace, agent])?,
            created_at: created_at.parse()?,
            body: serde_json::from_str(body)
                .with_context(|| format!("the stored {} {id} is damaged", T::KIND))?,
            hidden: match sealed.is_empty() {
                true => Hidden::Nothing,
                false => {
                    Hidden::Sealed { sealed: sealed.clone(), context: context_of(raw), keys: keys.clone() }
                }
            },
        })
    }
}

/// Rows of several kinds, read by one statement and so from one moment.
pub struct Rows {
    raw: Vec<Raw>,
    keys: Arc<Keyring>,
}

impl Rows {
    pub fn of<T: Kind>(&self) -> anyhow::Result<Vec<Row<T>>> {
        self.raw.iter().filter(|raw| raw.0 == T::KIND).map(|raw| Row::decode(raw, &self.keys)).collect()
    }

    /// Sorted here, since an `ORDER BY id` tempts SQLite away from the owner index.
    fn sorted(mut self) -> Self {
        self.raw.sort();
        self
    }

    pub fn ids<T: Kind>(&self) -> Vec<&str> {
        self.raw.iter().filter(|raw| raw.0 == T::KIND).map(|raw| raw.1.as_str()).collect()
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
    /// SQL to follow a `WHERE`, with placeholders from `$first`, and their values.
    pub(super) fn clause(self, first: usize) -> (String, Vec<&'a str>) {
        let values: Vec<_> = match self {
            Self::At(owner) => owner.columns().into(),
            Self::Within(owner) => owner.columns().into_iter().take_while(|id| !id.is_empty()).collect(),
        };
        let names = ["org_id", "workspace_id", "agent_id"].into_iter().take(values.len());
        (names.zip(first..).map(|(name, number)| format!(" AND {name} = ${number}")).collect(), values)
    }
}

impl Reading {
    pub async fn get<T: Kind>(&mut self, id: &str) -> anyhow::Result<Option<Row<T>>> {
        Ok(self.select("kind = $1 AND id = $2", &[T::KIND, id]).await?.of()?.pop())
    }

    pub async fn find<T: Kind>(&mut self, owner: &Owner, handle: &str) -> anyhow::Result<Option<Row<T>>> {
        let (clause, owner) = Filter::At(owner).clause(3);
        Ok(self
            .select(&format!("kind = $1 AND handle = $2{clause}"), &[&[T::KIND, handle], &owner[..]].concat())
            .await?
            .of()?
            .pop())
    }

    pub async fn all<T: Kind>(&mut self, filter: Filter<'_>) -> anyhow::Result<Vec<Row<T>>> {
        let (clause, owner) = filter.clause(2);
        self.select(&format!("kind = $1{clause}"), &[&[T::KIND], &owner[..]].concat()).await?.sorted().of()
    }

    pub async fn page<T: Kind>(
        &mut self,
        filter: Filter<'_>,
        paging: &Paging,
    ) -> anyhow::Result<Page<Row<T>>> {
        let (clause, owner) = filter.clause(3);
        let condition = format!("kind = $1 AND id > $2{clause} ORDER BY id LIMIT {}", paging.size() + 1);
        let values = [&[T::KIND, paging.cursor.as_deref().unwrap_or_default()], &owner[..]].concat();
        Ok(Page::cut(self.select(&condition, &values).await?.of()?, paging, |row| row.id.clone()))
    }

    pub async fn count<T: Kind>(&mut self, filter: Filter<'_>) -> anyhow::Result<i64> {
        let (clause, owner) = filter.clause(2);
        let query = sqlx::query_scalar(AssertSqlSafe(format!(
            "SELECT COUNT(*) FROM records WHERE kind = $1{clause}"
        )));
        Ok(owner
            .into_iter()
            .fold(query.bind(T::KIND), |query, id| query.bind(id))
            .fetch_one(self.connection())
            .await?)
    }

    /// What the agent, its workspace and its org own, but for `kinds` that can be many.
    pub async fn along(&mut self, lineage: &Lineage, except: &[&'static str]) -> anyhow::Result<Rows> {
        // Three look-ups, since PostgreSQL may plan an `IN` as a scan of the whole org.
        let except = except.join("', '");
        let levels = [("''", "''"), ("$2", "''"), ("$2", "$3")].map(|(workspace, agent)| {
            format!("org_id = $1 AND workspace_id = {workspace} AND agent_id = {agent} AND kind NOT IN ('{except}')")
        });
        let condition = levels.join(&format!(" UNION ALL SELECT {COLUMNS} FROM records WHERE "));
        Ok(self.select(&condition, &[&lineage.org, &lineage.workspace, &lineage.agent]).await?.sorted())
    }

    /// `condition` is only ever our own text; whatever a user wrote is among `values`.
    async fn select(&mut self, condition: &str, values: &[&str]) -> anyhow::Result<Rows> {
        let query = sqlx::query_as(AssertSqlSafe(format!("SELECT {COLUMNS} FROM records WHERE {condition}")));
        let raw =
            values.iter().fold(query, |query, value| query.bind(*value)).fetch_all(self.connection()).await?;
        Ok(Rows { raw, keys: self.keys.clone() })
    }

    pub(super) async fn every_record(&mut self) -> anyhow::Result<Vec<Raw>> {
        Ok(self.select("1 = 1", &[]).await?.raw)
    }
}

impl Writing<'_> {
    /// Inserts the row, or replaces the one with its id.
    pub async fn put<T: Kind>(&mut self, row: &Row<T>) -> anyhow::Result<()> {
        let [org, workspace, agent] = row.owner.columns().map(str::to_owned);
        let handle = row.body.handle().unwrap_or_else(|| row.id.clone());
        let body = serde_json::to_string(&row.body)?;
        let mut raw = (
            T::KIND.to_owned(),
            row.id.clone(),
            org,
            workspace,
            agent,
            handle,
            row.created_at.to_string(),
            body,
            String::new(),
        );
        if let Some(plain) = row.plain()? {
            raw.8 = self.keys.seal(&self.key_id, &plain, &context_of(&raw))?;
        }
        self.put_raw(raw).await
    }

    /// Inserts the row, or replaces the owner's one with the same handle.
    pub async fn put_by_handle<T: Kind>(&mut self, mut row: Row<T>) -> anyhow::Result<()> {
        if let Some(earlier) = self.find::<T>(&row.owner, &row.body.handle().unwrap_or_default()).await? {
            row.id = earlier.id;
        }
        self.put(&row).await
    }

    pub(super) async fn put_raw(&mut self, raw: Raw) -> anyhow::Result<()> {
        let query = sqlx::query(AssertSqlSafe(format!(
            "INSERT INTO records ({COLUMNS}) VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9) ON CONFLICT (kind, id) \
             DO UPDATE SET handle = excluded.handle, body = excluded.body, sealed = excluded.sealed"
        )));
        <[String; 9]>::from(raw)
            .into_iter()
            .fold(query, |query, value| query.bind(value))
            .execute(self.connection())
            .await?;
        Ok(())
    }

    pub async fn delete<T: Kind>(&mut self, row: &Row<T>) -> anyhow::Result<()> {
        let query =
            sqlx::query("DELETE FROM records WHERE kind = $1 AND id = $2").bind(T::KIND).bind(&row.id);
        query.execute(self.connection()).await?;
        Ok(())
    }

    pub async fn delete_older<T: Kind>(&mut self, age: std::time::Duration) -> anyhow::Result<()> {
        let cut_off = Moment::from_seconds(Moment::now().seconds().saturating_sub(age.as_secs()));
        let query = sqlx::query("DELETE FROM records WHERE kind = $1 AND created_at < $2").bind(T::KIND);
        query.bind(cut_off.to_string()).execute(self.connection()).await?;
        Ok(())
    }

    /// Everything that `owner` has, itself included.
    pub async fn delete_owner(&mut self, owner: &Owner) -> anyhow::Result<()> {
        let (clause, ids) = Filter::At(owner).clause(1);
        let query = sqlx::query(AssertSqlSafe(format!("DELETE FROM records WHERE 1 = 1{clause}")));
        ids.into_iter().fold(query, |query, id| query.bind(id)).execute(self.connection()).await?;
        Ok(())
    }
}
