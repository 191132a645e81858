//! The change log: who changed what, and when.

use std::time::Duration;

use serde::Serialize;
use sqlx::any::AnyRow;
use sqlx::{AnyConnection, AssertSqlSafe, Row};
use utoipa::ToSchema;

use super::record::GRACE;
use super::{Filter, Owner, Page, Paging, Reader, Transaction};
use crate::clock::{DAY, Timestamp};

/// How long a change is kept: a year, plus time to audit that year.
pub(super) const KEPT_FOR: Duration = DAY.saturating_mul(400);

#[derive(Debug, Clone, Serialize, ToSchema)]
pub struct Change {
    pub revision: i64,
    pub time: Timestamp,
    pub actor: String,
    /// Such as `credential.rotated`.
    pub action: String,
    pub object: String,
    #[serde(flatten)]
    pub owner: Owner,
}

const COLUMNS: &str = "revision, org_id, workspace_id, agent_id, time, actor, action, object";

/// What a search looks in. The pages show an action with spaces.
const WORDS: &str = "actor || ' ' || action || ' ' || REPLACE(REPLACE(action, '.', ' '), '_', ' ') \
                     || ' ' || object || ' ' || workspace_id || ' ' || agent_id";

impl Reader {
    /// Lists the changes within an owner, the newest first.
    pub async fn changes(
        &mut self,
        within: &Owner,
        since: Timestamp,
        before: Option<i64>,
        paging: &Paging,
    ) -> anyhow::Result<Page<Change>> {
        let (clause, owner) = Filter::Within(within).clause(4);
        let condition = format!(
            "revision < $1 AND time >= $2 AND LOWER({WORDS}) LIKE LOWER($3) ESCAPE '!'{clause} \
             ORDER BY revision DESC LIMIT {}",
            paging.size() + 1
        );
        let since = since.to_string();
        let pattern = paging.like_pattern().unwrap_or("%".to_owned());
        let values = [&[&*since, &pattern], &owner[..]].concat();
        let before = before.unwrap_or(i64::MAX);
        let found = select(self.connection(), &condition, before, &values).await?;
        Ok(Page::cut(found, paging, |change| {
            change.revision.to_string()
        }))
    }

    pub async fn changes_since(
        &mut self,
        owner: &Owner,
        since: Timestamp,
    ) -> anyhow::Result<Vec<Change>> {
        let (clause, owner) = Filter::At(owner).clause(3);
        let since = since.to_string();
        let values = [&[&*since], &owner[..]].concat();
        let condition = format!("revision > $1 AND time >= $2{clause}");
        select(self.connection(), &condition, 0, &values).await
    }

    /// Whether `owner` or a scope above it has changed after `revision`.
    pub async fn has_change_above(&mut self, owner: &Owner, revision: i64) -> anyhow::Result<bool> {
        // Joined to text, so that the database goes by the revision, and not through a scope's past.
        let condition = "revision > $1 AND org_id || '' IN ('', $2) AND workspace_id IN ('', $3) \
                         AND agent_id IN ('', $4) LIMIT 1";
        let found = select(self.connection(), condition, revision, &owner.columns()).await?;
        Ok(!found.is_empty())
    }
}

impl Transaction<'_> {
    pub(super) async fn record_change(
        &mut self,
        actor: &str,
        action: &str,
        object: &str,
        owner: &Owner,
    ) -> anyhow::Result<()> {
        // An actor or object may be text from a remote server, and PostgreSQL rejects NUL.
        let [actor, action, object] =
            [actor, action, object].map(|text| text.replace(char::is_control, " "));
        self.put_change(&Change {
            revision: self.revision,
            time: Timestamp::now(),
            actor,
            action,
            object,
            owner: owner.clone(),
        })
        .await
    }

    pub(super) async fn put_change(&mut self, change: &Change) -> anyhow::Result<()> {
        let Change {
            revision,
            time,
            actor,
            action,
            object,
            owner,
        } = change;
        let query = sqlx::query(AssertSqlSafe(format!(
            "INSERT INTO changes ({COLUMNS}, kept_until) VALUES ($1, $2, $3, $4, $5, $6, $7, $8, \
             $9)"
        )));
        let query = owner
            .columns()
            .into_iter()
            .fold(query.bind(revision), |query, id| query.bind(id));
        let query = query
            .bind(time.to_string())
            .bind(actor)
            .bind(action)
            .bind(object);
        // Keep restored changes for the grace period at least, since an old backup is usually
        // restored in order to be inspected.
        let kept_until = (*time + KEPT_FOR).max(Timestamp::now() + GRACE);
        query
            .bind(kept_until.to_string())
            .execute(self.connection())
            .await?;
        Ok(())
    }
}

pub(super) async fn after(
    connection: &mut AnyConnection,
    revision: i64,
) -> anyhow::Result<Vec<Change>> {
    select(connection, "revision > $1 ORDER BY revision", revision, &[]).await
}

async fn select(
    connection: &mut AnyConnection,
    condition: &str,
    revision: i64,
    values: &[&str],
) -> anyhow::Result<Vec<Change>> {
    let query = sqlx::query(AssertSqlSafe(format!(
        "SELECT {COLUMNS} FROM changes WHERE {condition}"
    )));
    let query = values
        .iter()
        .fold(query.bind(revision), |query, value| query.bind(*value));
    let rows = query.fetch_all(connection).await?;
    rows.iter().map(decode).collect()
}

fn decode(row: &AnyRow) -> anyhow::Result<Change> {
    let text = |column: &str| row.try_get::<String, _>(column);
    Ok(Change {
        revision: row.try_get("revision")?,
        time: text("time")?.parse()?,
        actor: text("actor")?,
        action: text("action")?,
        object: text("object")?,
        owner: Owner::from_columns([&text("org_id")?, &text("workspace_id")?, &text("agent_id")?])?,
    })
}
