//! Connecting to SQLite or PostgreSQL, with the settings that each needs.

use std::fs::{File, OpenOptions};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Context;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use sqlx::any::AnyPoolOptions;
use sqlx::{AnyConnection, AnyPool};

use crate::files;
use crate::secret::Secret;

#[derive(Clone)]
pub enum Database {
    Sqlite(PathBuf),
    Postgres(Secret),
}

impl Database {
    /// Takes a file lock for SQLite. sqlx locks PostgreSQL while it migrates, but not SQLite.
    pub(super) fn lock_for_opening(&self) -> anyhow::Result<Option<File>> {
        let Self::Sqlite(path) = self else {
            return Ok(None);
        };
        let lock = private_file(&path.with_extension("lock"))?;
        lock.lock()?;
        // Do not open an existing file: closing it would drop the locks that SQLite holds on it in
        // this process.
        if !path.exists() {
            private_file(path)?;
        }
        Ok(Some(lock))
    }

    pub(super) async fn connect(&self) -> anyhow::Result<AnyPool> {
        sqlx::any::install_default_drivers();
        let options = AnyPoolOptions::new().acquire_timeout(Duration::from_secs(10));
        match self {
            Self::Postgres(url) => {
                let options = options
                    .max_connections(16)
                    .test_before_acquire(false)
                    .before_acquire(|connection, metadata| {
                        // Skip the ping for a connection that was just in use.
                        Box::pin(async move {
                            if metadata.idle_for > Duration::from_millis(200) {
                                sqlx::Connection::ping(connection).await?;
                            }
                            Ok(true)
                        })
                    });
                // The timeout stops a replica that freezes in mid-write from blocking all other
                // writers. Sequential scans are off, or a plan cached while the table was small
                // would keep scanning it once it is large. That inflates the cost of scanning the
                // one-row `meta` past the JIT threshold, so JIT is off too.
                const SETTINGS: &str = "SET idle_in_transaction_session_timeout = '10s'; SET \
                                        enable_seqscan = off; SET jit = off";
                let options =
                    options.after_connect(|connection, _| Box::pin(apply(SETTINGS, connection)));
                options
                    .connect(url.expose())
                    .await
                    .context("cannot connect to PostgreSQL; check --database-url")
            }
            Self::Sqlite(path) => {
                const SETTINGS: &str = "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; \
                                        PRAGMA secure_delete = ON";
                let options = options
                    .max_connections(3)
                    .test_before_acquire(false)
                    .after_connect(|connection, _| Box::pin(apply(SETTINGS, connection)));
                let url = format!(
                    "sqlite:{}",
                    utf8_percent_encode(&path.to_string_lossy(), NON_ALPHANUMERIC)
                );
                // Try one connection first. The pool would retry a damaged file until it timed out,
                // and then not say why.
                let opened = async {
                    let mut probe = <AnyConnection as sqlx::Connection>::connect(&url).await?;
                    apply(SETTINGS, &mut probe).await?;
                    let pool = options.connect(&url).await?;
                    sqlx::Connection::close(probe).await?;
                    Ok::<_, sqlx::Error>(pool)
                };
                opened.await.with_context(|| {
                    format!("cannot open {} as a credlane database", path.display())
                })
            }
        }
    }
}

async fn apply(settings: &'static str, connection: &mut AnyConnection) -> sqlx::Result<()> {
    sqlx::Executor::execute(connection, settings)
        .await
        .map(drop)
}

pub(super) fn private_file(path: &Path) -> anyhow::Result<File> {
    let file = OpenOptions::new()
        .read(true)
        .write(true)
        .create(true)
        .truncate(false)
        .mode(files::PRIVATE)
        .open(path);
    file.with_context(|| format!("cannot open {}", path.display()))
}
