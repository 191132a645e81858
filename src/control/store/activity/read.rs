//! The questions that activity answers.

use std::collections::HashMap;
use std::time::Duration;

use serde::Serialize;
use sqlx::Row;
use sqlx::any::AnyRow;
use utoipa::ToSchema;

use super::statement::Statement;
use super::write::PRESENCE_LIFE;
use super::{ActivityLog, HOUR_MS, milliseconds};
use crate::clock::Timestamp;
use crate::control::store::turns::Turn;
use crate::control::store::{Owner, Page, Paging};
use crate::protocol::{RefusedRequest, Traffic};
use crate::refusal::Result;
use crate::text::Slug;

const AGENT: &str = "org_id, workspace_id, agent_id";
const TOTALS: &str = "CAST(SUM(count) AS BIGINT) AS total, MAX(last_at) AS latest";

/// Which activity is asked about.
pub struct Selection {
    pub within: Owner,
    pub since: Timestamp,
    pub credential_id: Option<String>,
    pub host: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub struct Use {
    #[serde(flatten)]
    pub owner: Owner,
    #[serde(flatten)]
    pub traffic: Traffic,
    pub count: i64,
    pub last_at: Timestamp,
}

pub struct UseByAgent {
    pub owner: Owner,
    pub count: i64,
    pub last_at: Timestamp,
}

pub struct Hour {
    pub start: Timestamp,
    pub requests: i64,
    /// How many of those were refused.
    pub refused: i64,
}

/// The latest refusal with one code at one host, and how many there were.
#[derive(Serialize, ToSchema)]
pub struct RecentRefusal {
    #[serde(flatten)]
    pub owner: Owner,
    #[serde(flatten)]
    pub request: RefusedRequest,
    pub count: i64,
    pub last_at: Timestamp,
}

#[derive(Serialize, ToSchema)]
pub struct ConnectedSidecar {
    #[serde(flatten)]
    pub owner: Owner,
    /// Its host's name. This and `version` are empty if it is too old to say.
    pub name: String,
    pub version: String,
    pub connected_at: Timestamp,
}

impl ActivityLog {
    pub async fn uses(&self, selection: &Selection, paging: &Paging) -> Result<Page<Use>> {
        let columns =
            format!("{AGENT}, credential_id, credential, user_id, host, decision, is_companion");
        let mut statement = selection.of_counts(&format!("{columns}, {TOTALS}"));
        statement.search(
            paging,
            &["agent_id", "credential", "user_id", "host", "decision"],
        );
        statement.push(&format!(
            " GROUP BY {columns} ORDER BY latest DESC, {columns}"
        ));
        self.page(selection, statement, paging, |row| {
            let given =
                |column| text(row, column).map(|text| Some(text).filter(|text| !text.is_empty()));
            let traffic = Traffic {
                credential_id: given("credential_id")?,
                credential: given("credential")?.map(|name| name.parse()).transpose()?,
                user: given("user_id")?.map(Into::into),
                host: given("host")?.map(Into::into),
                decision: text(row, "decision")?.parse()?,
                is_companion: row.try_get::<i64, _>("is_companion")? != 0,
            };
            Ok(Use {
                owner: owner(row)?,
                traffic,
                count: row.try_get("total")?,
                last_at: time(row, "latest")?,
            })
        })
        .await
    }

    /// The agents whose requests were sent on.
    pub async fn users(&self, selection: &Selection, paging: &Paging) -> Result<Page<UseByAgent>> {
        let mut statement = selection.of_counts(&format!("{AGENT}, {TOTALS}"));
        statement
            .push(" AND decision <> 'refused'")
            .search(paging, &["workspace_id", "agent_id"]);
        statement.push(&format!(" GROUP BY {AGENT} ORDER BY latest DESC, {AGENT}"));
        self.page(selection, statement, paging, |row| {
            Ok(UseByAgent {
                owner: owner(row)?,
                count: row.try_get("total")?,
                last_at: time(row, "latest")?,
            })
        })
        .await
    }

    /// Each of `hosts` with each agent that called it.
    pub async fn callers(
        &self,
        selection: &Selection,
        hosts: &[&str],
    ) -> Result<Vec<(String, Slug)>> {
        let mut statement = selection.of_counts("DISTINCT host, agent_id");
        statement
            .push(" AND decision <> 'refused' AND host IN ")
            .list(hosts.iter().copied());
        statement.push(" ORDER BY agent_id");
        self.fetch(selection, statement, |row| {
            Ok((text(row, "host")?, text(row, "agent_id")?.parse()?))
        })
        .await
    }

    /// Only the hours that had a request.
    pub async fn hours(&self, selection: &Selection) -> Result<Vec<Hour>> {
        let refused =
            "CAST(SUM(CASE WHEN decision = 'refused' THEN count ELSE 0 END) AS BIGINT) AS refused";
        let mut statement = selection.of_counts(&format!("hour, {refused}, {TOTALS}"));
        if selection.credential_id.is_none() {
            statement.push(" AND is_companion = 0");
        }
        statement.push(" GROUP BY hour");
        self.fetch(selection, statement, |row| {
            let start = at(row.try_get::<i64, _>("hour")? * HOUR_MS);
            Ok(Hour {
                start,
                requests: row.try_get("total")?,
                refused: row.try_get("refused")?,
            })
        })
        .await
    }

    pub async fn refusals(
        &self,
        selection: &Selection,
        paging: &Paging,
    ) -> Result<Page<RecentRefusal>> {
        let mut statement = selection.select("* FROM activity_refusals");
        statement.search(paging, &["agent_id", "code", "host", "path"]);
        statement.push(" ORDER BY last_at DESC, key");
        self.page(selection, statement, paging, |row| {
            let request = RefusedRequest {
                code: text(row, "code")?,
                method: text(row, "method")?,
                host: text(row, "host")?,
                path: text(row, "path")?,
                detail: text(row, "detail")?,
            };
            Ok(RecentRefusal {
                owner: owner(row)?,
                request,
                count: row.try_get("count")?,
                last_at: time(row, "last_at")?,
            })
        })
        .await
    }

    pub async fn sidecars(
        &self,
        selection: &Selection,
        paging: &Paging,
    ) -> Result<Page<ConnectedSidecar>> {
        let alive_since = milliseconds(Timestamp::now()) - PRESENCE_LIFE.as_millis() as i64;
        let mut statement = selection.select("* FROM activity_sidecars");
        statement.push(" AND last_at >= ").bind(alive_since);
        statement.search(paging, &["workspace_id", "agent_id", "name", "version"]);
        statement.push(&format!(" ORDER BY {AGENT}, connected_at, id"));
        self.page(selection, statement, paging, |row| {
            Ok(ConnectedSidecar {
                owner: owner(row)?,
                name: text(row, "name")?,
                version: text(row, "version")?,
                connected_at: time(row, "connected_at")?,
            })
        })
        .await
    }

    /// When each of these credentials was last sent, if it has been.
    pub async fn last_uses(&self, ids: &[&str]) -> anyhow::Result<HashMap<String, Timestamp>> {
        let mut found = HashMap::new();
        for ids in ids.chunks(1000) {
            let mut statement =
                Statement::new("SELECT id, last_at FROM activity_credentials WHERE id IN ");
            statement.list(ids.iter().copied());
            let rows = self.run(statement, None).await;
            for row in rows.map_err(|error| self.explain(error))? {
                found.insert(text(&row, "id")?, time(&row, "last_at")?);
            }
        }
        Ok(found)
    }

    async fn page<T>(
        &self,
        selection: &Selection,
        mut statement: Statement,
        paging: &Paging,
        decode: impl Fn(&AnyRow) -> anyhow::Result<T>,
    ) -> Result<Page<T>> {
        statement.push(&format!(
            " LIMIT {} OFFSET {}",
            paging.size() + 1,
            paging.offset()
        ));
        Ok(Page::cut_by_offset(
            self.fetch(selection, statement, decode).await?,
            paging,
        ))
    }

    async fn fetch<T>(
        &self,
        selection: &Selection,
        statement: Statement,
        decode: impl Fn(&AnyRow) -> anyhow::Result<T>,
    ) -> Result<Vec<T>> {
        let [org, ..] = selection.within.columns();
        let turn = self.reading.take(org).await?;
        let rows = self.run(statement, Some(turn)).await;
        let decoded = rows.and_then(|rows| rows.iter().map(decode).collect());
        Ok(decoded.map_err(|error| self.explain(error))?)
    }

    async fn run(&self, statement: Statement, turn: Option<Turn>) -> anyhow::Result<Vec<AnyRow>> {
        let mut connection = self.pool().await?.acquire().await?;
        // The database goes on with a query whose caller has hung up, so the turn must too.
        let running = tokio::spawn(async move {
            let _turn = turn;
            statement.run(&mut connection).await
        });
        Ok(running.await??)
    }
}

impl Selection {
    fn select(&self, what: &str) -> Statement {
        let mut statement = Statement::new(format!("SELECT {what} WHERE last_at >= "));
        statement.bind(milliseconds(self.since));
        let levels = AGENT.split(", ").zip(self.within.columns());
        for (column, id) in levels.take_while(|(_, id)| !id.is_empty()) {
            statement.push(&format!(" AND {column} = ")).bind(id);
        }
        statement
    }

    fn of_counts(&self, columns: &str) -> Statement {
        let mut statement = self.select(&format!("{columns} FROM activity"));
        statement
            .push(" AND hour >= ")
            .bind(milliseconds(self.since) / HOUR_MS);
        for (column, wanted) in [("credential_id", &self.credential_id), ("host", &self.host)] {
            if let Some(wanted) = wanted {
                statement
                    .push(&format!(" AND {column} = "))
                    .bind(&*wanted.replace('\0', " "));
            }
        }
        statement
    }
}

impl Statement {
    fn search(&mut self, paging: &Paging, columns: &[&str]) {
        if let Some(pattern) = paging.like_pattern() {
            self.push(&format!(
                " AND LOWER({}) LIKE LOWER(",
                columns.join(" || ' ' || ")
            ));
            self.bind(&*pattern).push(") ESCAPE '!'");
        }
    }
}

fn text(row: &AnyRow, column: &str) -> sqlx::Result<String> {
    row.try_get(column)
}

fn time(row: &AnyRow, column: &str) -> sqlx::Result<Timestamp> {
    row.try_get(column).map(at)
}

fn at(milliseconds: i64) -> Timestamp {
    Timestamp::from_seconds(0) + Duration::from_millis(milliseconds.unsigned_abs())
}

fn owner(row: &AnyRow) -> anyhow::Result<Owner> {
    let [org, workspace, agent] =
        ["org_id", "workspace_id", "agent_id"].map(|column| text(row, column));
    Ok(Owner::from_columns([&org?, &workspace?, &agent?])?)
}
