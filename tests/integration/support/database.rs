//! A look into the database behind a state folder, for what no route shows.

use sqlx::{AnyConnection, AssertSqlSafe, Connection};

use super::Home;

impl Home {
    async fn database(&self) -> AnyConnection {
        sqlx::any::install_default_drivers();
        let sqlite = format!("sqlite:{}", self.path("state/credlane.db").display());
        AnyConnection::connect(self.variable("CREDLANE_DATABASE_URL").unwrap_or(&sqlite))
            .await
            .unwrap()
    }

    /// The same, for the tables that SQLite keeps in a file of their own.
    pub fn activity(&self) -> Self {
        let sqlite = format!("sqlite:{}", self.path("state/activity.db").display());
        self.clone().set(
            "CREDLANE_DATABASE_URL",
            self.variable("CREDLANE_DATABASE_URL").unwrap_or(&sqlite),
        )
    }

    /// `rows` follows the `FROM`.
    pub async fn count(&self, rows: &str) -> i64 {
        let query = sqlx::query_scalar(AssertSqlSafe(format!("SELECT COUNT(*) FROM {rows}")));
        query.fetch_one(&mut self.database().await).await.unwrap()
    }

    pub async fn execute(&self, statement: &str) {
        let mut database = self.database().await;
        sqlx::raw_sql(AssertSqlSafe(statement.to_owned()))
            .execute(&mut database)
            .await
            .unwrap();
        database.close().await.unwrap();
    }

    /// Stores `count` copies of the credential `name`, far faster than the API would. Each has a
    /// number after its name and its service, and a value that cannot be read.
    pub async fn copy_credential(&self, name: &str, count: usize) {
        self.execute(&format!(
            "WITH RECURSIVE numbers(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < \
             {count}) INSERT INTO records SELECT kind, id || n, org_id, workspace_id, agent_id, \
             handle || n, created_at, REPLACE(body, '\"{name}\"', '\"{name}' || n || '\"'), sealed, \
             vouched_by, kept_until FROM records, numbers WHERE kind = 'credential' AND handle = \
             '{name}'"
        ))
        .await;
    }

    /// No other write happens until this is dropped.
    pub async fn hold_off_writers(&self) -> AnyConnection {
        let mut database = self.database().await;
        sqlx::raw_sql("BEGIN; UPDATE meta SET revision = revision")
            .execute(&mut database)
            .await
            .unwrap();
        database
    }
}
