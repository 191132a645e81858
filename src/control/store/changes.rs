//! The record of who changed what.

use serde::Serialize;
use sqlx::{AnyConnection, AssertSqlSafe};
use utoipa::ToSchema;

use super::{Filter, Page, Paging, Reading, Writing};
use crate::clock::Moment;
use crate::control::Owner;

#[derive(Debug, Clone, Serialize, ToSchema)]
pub struct Change {
    pub revision: i64,
    pub time: Moment,
    pub actor: String,
    /// Such as `credential.rotated`.
    pub action: String,
    pub object: String,
    #[serde(flatten)]
    pub owner: Owner,
}

const COLUMNS: &str = "revision, org_id, workspace_id, agent_id, time, actor, action, object";

impl Reading {
    /// The newest first.
    pub async fn changes(
        &mut self,
        within: &Owner,
        before: Option<i64>,
        paging: &Paging,
    ) -> anyhow::Result<Page<Change>> {
        let (clause, owner) = Filter::Within(within).clause(2);
        let condition = format!("revision < $1{clause} ORDER BY revision DESC LIMIT {}", paging.size() + 1);
        let found = select(self.connection(), &condition, before.unwrap_or(i64::MAX), &owner).await?;
        Ok(Page::cut(found, paging, |change| change.revision.to_string()))
    }
}

pub(super) async fn after(connection: &mut AnyConnection, revision: i64) -> anyhow::Result<Vec<Change>> {
    select(connection, "revision > $1 ORDER BY revision", revision, &[]).await
}

async fn select(
    connection: &mut AnyConnection,
    condition: &str,
    revision: i64,
    owner: &[&str],
) -> anyhow::Result<Vec<Change>> {
    type Raw = (i64, String, String, String, String, String, String, String);
    let query = sqlx::query_as(AssertSqlSafe(format!("SELECT {COLUMNS} FROM changes WHERE {condition}")))
        .bind(revision);
    let found: Vec<Raw> = owner.iter().fold(query, |query, id| query.bind(*id)).fetch_all(connection).await?;
    let decode = |(revision, org, workspace, agent, time, actor, action, object): Raw| {
        Ok(Change {
            revision,
            time: time.parse()?,
            actor,
            action,
            object,
            owner: Owner::from_columns([&org, &workspace, &agent])?,
        })
    };
    found.into_iter().map(decode).collect()
}

impl Writing<'_> {
    pub(super) async fn record_change(
        &mut self,
        actor: &str,
        action: &str,
        object: &str,
        owner: &Owner,
    ) -> anyhow::Result<()> {
        // An actor or object may be a remote server's text, and PostgreSQL takes no NUL.
        let [actor, action, object] = [actor, action, object].map(|text| text.replace(char::is_control, " "));
        self.put_change(&Change {
            revision: self.revision,
            time: Moment::now(),
            actor,
            action,
            object,
            owner: owner.clone(),
        })
        .await
    }

    pub(super) async fn put_change(&mut self, change: &Change) -> anyhow::Result<()> {
        let Change { revision, time, actor, action, object, owner } = change;
        let query = sqlx::query(AssertSqlSafe(format!(
            "INSERT INTO changes ({COLUMNS}) VALUES ($1, $2, $3, $4, $5, $6, $7, $8)"
        )));
        let query = owner.columns().into_iter().fold(query.bind(revision), |query, id| query.bind(id));
        query.bind(time.to_string()).bind(actor).bind(action).bind(object).execute(self.connection()).await?;
        Ok(())
    }
}
