//! A test's own database on the server that CREDLANE_TEST_POSTGRES names.

use std::sync::Arc;

use sqlx::{AssertSqlSafe, Connection, PgConnection};
use url::Url;

use super::Home;

/// Dropped with its test, since each takes 8 MiB of disk and there are hundreds.
pub struct TestDatabase {
    server: Url,
    name: String,
}

impl Home {
    /// With CREDLANE_TEST_POSTGRES set to a server's URL, a new database there; else SQLite.
    pub async fn on_test_database(mut self) -> Self {
        let Ok(server) = std::env::var("CREDLANE_TEST_POSTGRES") else {
            return self;
        };
        let database = TestDatabase {
            server: Url::parse(&server).unwrap(),
            name: format!("test_{:x}", fastrand::u64(..)),
        };
        let create = format!("CREATE DATABASE {}", database.name);
        execute(&database.server, create).await.unwrap();

        let mut url = database.server.clone();
        url.set_path(&database.name);
        self.database = Some(Arc::new(database));
        self.write("state/master.key", "B".repeat(42) + "A=");
        self.set("CREDLANE_DATABASE_URL", url.as_str())
    }
}

impl Drop for TestDatabase {
    fn drop(&mut self) {
        let statement = format!("DROP DATABASE {} WITH (FORCE)", self.name);
        // The test's own runtime cannot be blocked on from inside it.
        let dropped = std::thread::scope(|scope| {
            let mut runtime = tokio::runtime::Builder::new_current_thread();
            let runtime = runtime.enable_all().build().unwrap();
            let dropping = execute(&self.server, statement);
            scope.spawn(move || runtime.block_on(dropping)).join()
        });
        if !std::thread::panicking() {
            dropped.unwrap().unwrap();
        }
    }
}

async fn execute(server: &Url, statement: String) -> sqlx::Result<()> {
    let mut connection = PgConnection::connect(server.as_str()).await?;
    sqlx::raw_sql(AssertSqlSafe(statement))
        .execute(&mut connection)
        .await?;
    connection.close().await
}
