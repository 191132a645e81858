//! Connecting to SQLite or PostgreSQL, with the settings that each needs.

use std::fs::{File, OpenOptions};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, bail};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use sqlx::any::AnyPoolOptions;
use sqlx::{AnyConnection, AnyPool};

use super::damage::Damaged;
use super::epoch::Epoch;
use super::postgres::{self, Relay};
use crate::files;
use crate::secret::Secret;

#[derive(Clone)]
pub enum Database {
    Sqlite(PathBuf),
    /// `scratch` is a private folder.
    Postgres {
        url: Secret,
        scratch: PathBuf,
    },
}

/// Tenants can keep the readers busy, so writing and watching have connections of their own.
#[derive(Clone)]
pub(super) struct Pools {
    pub reading: AnyPool,
    pub writing: AnyPool,
    pub watching: AnyPool,
}

impl Pools {
    pub async fn close(&self) {
        for pool in [&self.watching, &self.writing, &self.reading] {
            pool.close().await;
        }
    }
}

impl Database {
    /// Takes a file lock for SQLite. sqlx locks PostgreSQL while it migrates, but not SQLite.
    pub(super) fn lock_for_opening(&self) -> anyhow::Result<Option<File>> {
        let Self::Sqlite(path) = self else {
            return Ok(None);
        };
        let lock = private_file(&path.with_extension("lock"))?;
        lock.lock()?;
        let has_been_used = Epoch::path_beside(path).exists();
        // Do not open an existing file: closing it would drop the locks that SQLite holds on it in
        // this process.
        match path.metadata() {
            // SQLite would take it for a new database, and delete its journal.
            Ok(file)
                if file.len() <= 1
                    && (has_been_used || path.with_file_name("master.key").exists()) =>
            {
                bail!(Damaged::Empty(path.clone()))
            }
            Ok(_) => {}
            Err(_) => {
                if has_been_used {
                    tracing::warn!(
                        "{} is gone, so an empty one is made; `credlane restore --replace FILE` brings a backup back",
                        path.display()
                    );
                }
                private_file(path)?;
            }
        }
        Ok(Some(lock))
    }

    pub(super) async fn connect(&self) -> anyhow::Result<(Pools, Option<Relay>)> {
        sqlx::any::install_default_drivers();
        let options = AnyPoolOptions::new()
            .acquire_timeout(Duration::from_secs(10))
            .test_before_acquire(false);
        match self {
            Self::Postgres { url, scratch } => {
                let (pools, relay) = postgres::connect(url, scratch, options).await?;
                Ok((pools, Some(relay)))
            }
            Self::Sqlite(path) => {
                const SETTINGS: &str = "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; \
                                        PRAGMA secure_delete = ON";
                let options =
                    options.after_connect(|connection, _| Box::pin(apply(SETTINGS, connection)));
                let url = sqlite_url(path);
                // Try one connection first. The pool would retry a damaged file until it timed out,
                // and then not say why.
                let opened = async {
                    let mut probe = <AnyConnection as sqlx::Connection>::connect(&url).await?;
                    apply(SETTINGS, &mut probe).await?;
                    let single = options.clone().max_connections(1);
                    let pools = Pools {
                        reading: options.max_connections(3).connect(&url).await?,
                        writing: single.clone().connect_lazy(&url)?,
                        watching: single.connect_lazy(&url)?,
                    };
                    sqlx::Connection::close(probe).await?;
                    Ok::<_, sqlx::Error>((pools, None))
                };
                opened.await.with_context(|| {
                    format!("cannot open {} as a credlane database", path.display())
                })
            }
        }
    }
}

pub(super) fn drop_idle_connections(pool: &AnyPool) {
    while let Some(idle) = pool.try_acquire() {
        drop(idle.detach());
    }
}

pub(super) fn unless_table_is_missing<T>(outcome: sqlx::Result<T>) -> sqlx::Result<Option<T>> {
    match outcome {
        Err(sqlx::Error::Database(error))
            if error.code().is_some_and(|code| code == "42P01")
                || error.message().starts_with("no such table") =>
        {
            Ok(None)
        }
        outcome => outcome.map(Some),
    }
}

pub(super) fn sqlite_url(path: &Path) -> String {
    format!(
        "sqlite:{}",
        utf8_percent_encode(&path.to_string_lossy(), NON_ALPHANUMERIC)
    )
}

pub(super) async fn apply(
    settings: &'static str,
    connection: &mut AnyConnection,
) -> sqlx::Result<()> {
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
