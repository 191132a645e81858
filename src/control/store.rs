//! The database: one schema and one set of statements for SQLite and PostgreSQL.

mod changes;
mod keyring;
mod rows;
mod transfer;
mod watch;

use std::fs::{File, OpenOptions};
use std::ops::{Deref, DerefMut};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use sqlx::any::AnyPoolOptions;
use sqlx::migrate::{MigrateError, Migration, MigrationType, Migrator};
use sqlx::pool::PoolConnection;
use sqlx::{Any, AnyConnection, AnyPool, SqlSafeStr, Transaction};
use tokio::sync::{Mutex, MutexGuard};

pub use self::changes::Change;
pub use self::keyring::{KeySource, Keyring};
pub use self::rows::{Filter, Kind, Page, Paging, Row, Rows};
pub use self::watch::Watch;
use super::Owner;
use crate::files;
use crate::policy::Secret;

const MIGRATIONS: [(&str, &str); 1] = [("records", include_str!("store/0001_records.sql"))];

#[derive(Clone)]
pub enum Database {
    Sqlite(PathBuf),
    Postgres(Secret),
}

pub struct Store {
    pool: AnyPool,
    database: Database,
    keys: Arc<Keyring>,
    /// Writers queue here, where waiting holds no connection.
    turn: Mutex<()>,
    pub watch: Arc<Watch>,
}

/// A connection to read from.
pub struct Reading {
    connection: Connection,
    keys: Arc<Keyring>,
}

enum Connection {
    Plain(PoolConnection<Any>),
    InTransaction(Transaction<'static, Any>),
}

/// The one transaction that may write, across all processes. Dropping it undoes everything.
pub struct Writing<'a> {
    reading: Reading,
    store: &'a Store,
    revision: i64,
    key_id: String,
    _turn: MutexGuard<'a, ()>,
}

impl Store {
    /// Checks the key before it migrates, so that a wrong one changes nothing.
    pub async fn open(database: Database, keys: KeySource) -> anyhow::Result<Self> {
        let _alone = database.lock_for_opening()?;
        let pool = database.connect().await?;
        let opened = async {
            let in_use = key_in_use(&pool).await?;
            let keys = Arc::new(Keyring::open(keys, in_use.as_deref())?);
            migrate(&pool).await?;
            if in_use.is_none() {
                sqlx::query("UPDATE meta SET key_id = $1 WHERE key_id = ''")
                    .bind(keys.first_id())
                    .execute(&pool)
                    .await?;
                // A replica that started at the same moment may have set another.
                keys.require(&key_in_use(&pool).await?.unwrap_or_default())?;
            }
            anyhow::Ok((keys, Watch::start(&pool, &database).await?))
        };
        match opened.await {
            Ok((keys, watch)) => Ok(Self { pool, database, keys, turn: Mutex::new(()), watch }),
            Err(error) => {
                pool.close().await;
                Err(error)
            }
        }
    }

    pub fn is_shared(&self) -> bool {
        matches!(self.database, Database::Postgres(_))
    }

    pub async fn read(&self) -> anyhow::Result<Reading> {
        Ok(Reading { connection: Connection::Plain(self.pool.acquire().await?), keys: self.keys.clone() })
    }

    pub async fn write(&self) -> anyhow::Result<Writing<'_>> {
        let _turn = self.turn.lock().await;
        let mut transaction = self.pool.begin().await?;
        let raise = sqlx::query_as("UPDATE meta SET revision = revision + 1 RETURNING revision, key_id");
        let (revision, key_id) = raise.fetch_one(&mut *transaction).await?;
        let reading = Reading { connection: Connection::InTransaction(transaction), keys: self.keys.clone() };
        Ok(Writing { reading, store: self, revision, key_id, _turn })
    }

    pub async fn close(&self) {
        self.pool.close().await;
    }
}

impl Reading {
    fn connection(&mut self) -> &mut AnyConnection {
        match &mut self.connection {
            Connection::Plain(connection) => connection,
            Connection::InTransaction(transaction) => transaction,
        }
    }
}

impl Writing<'_> {
    /// Commits, records who did what, and wakes the sidecars within `owner`.
    pub async fn commit(
        mut self,
        actor: &str,
        action: &str,
        object: &str,
        owner: &Owner,
    ) -> anyhow::Result<()> {
        self.record_change(actor, action, object, owner).await?;
        if self.store.is_shared() {
            sqlx::raw_sql("NOTIFY credlane").execute(self.connection()).await?;
        }
        let (store, revision) = (self.store, self.revision);
        self.commit_quietly().await?;
        store.watch.announce(revision)
    }

    /// For bookkeeping that changes no policy, such as a session.
    pub async fn commit_quietly(self) -> anyhow::Result<()> {
        if let Connection::InTransaction(transaction) = self.reading.connection {
            transaction.commit().await?;
        }
        Ok(())
    }
}

impl Deref for Writing<'_> {
    type Target = Reading;

    fn deref(&self) -> &Reading {
        &self.reading
    }
}

impl DerefMut for Writing<'_> {
    fn deref_mut(&mut self) -> &mut Reading {
        &mut self.reading
    }
}

impl Database {
    /// sqlx locks PostgreSQL while it migrates, but not SQLite.
    fn lock_for_opening(&self) -> anyhow::Result<Option<File>> {
        let Self::Sqlite(path) = self else { return Ok(None) };
        let lock = private_file(&path.with_extension("lock"))?;
        lock.lock()?;
        // Not opened if it exists: closing it would drop the locks that SQLite holds in this process.
        if !path.exists() {
            private_file(path)?;
        }
        Ok(Some(lock))
    }

    async fn connect(&self) -> anyhow::Result<AnyPool> {
        sqlx::any::install_default_drivers();
        let options = AnyPoolOptions::new().acquire_timeout(Duration::from_secs(10));
        match self {
            Self::Postgres(url) => {
                let options = options.max_connections(16).test_before_acquire(false).before_acquire(
                    |connection, about| {
                        // One that was just in use needs no round trip to prove it alive.
                        Box::pin(async move {
                            if about.idle_for > Duration::from_millis(200) {
                                sqlx::Connection::ping(connection).await?;
                            }
                            Ok(true)
                        })
                    },
                );
                // A replica that freezes in mid-write would otherwise hold every other writer off.
                // And a plan made while the table was small must not go on scanning it once it is large.
                const SETTINGS: &str =
                    "SET idle_in_transaction_session_timeout = '10s'; SET enable_seqscan = off";
                let options = options.after_connect(|connection, _| Box::pin(apply(SETTINGS, connection)));
                options
                    .connect(url.expose())
                    .await
                    .context("cannot connect to PostgreSQL; check --database-url")
            }
            Self::Sqlite(path) => {
                const SETTINGS: &str =
                    "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA secure_delete = ON";
                let options = options
                    .max_connections(3)
                    .test_before_acquire(false)
                    .after_connect(|connection, _| Box::pin(apply(SETTINGS, connection)));
                let url =
                    format!("sqlite:{}", utf8_percent_encode(&path.to_string_lossy(), NON_ALPHANUMERIC));
                // The pool would retry a damaged file until it timed out, and then not say why.
                let opened = async {
                    let mut probe = <AnyConnection as sqlx::Connection>::connect(&url).await?;
                    apply(SETTINGS, &mut probe).await?;
                    let pool = options.connect(&url).await?;
                    sqlx::Connection::close(probe).await.map(|()| pool)
                };
                opened.await.with_context(|| format!("cannot open {} as a credlane database", path.display()))
            }
        }
    }
}

async fn apply(settings: &'static str, connection: &mut AnyConnection) -> sqlx::Result<()> {
    sqlx::Executor::execute(connection, settings).await.map(drop)
}

fn private_file(path: &Path) -> anyhow::Result<File> {
    let file = OpenOptions::new()
        .read(true)
        .write(true)
        .create(true)
        .truncate(false)
        .mode(files::PRIVATE)
        .open(path);
    file.with_context(|| format!("cannot open {}", path.display()))
}

/// None for a database that is new.
async fn key_in_use(pool: &AnyPool) -> anyhow::Result<Option<String>> {
    match sqlx::query_scalar::<_, String>("SELECT key_id FROM meta").fetch_one(pool).await {
        Ok(id) => Ok(Some(id).filter(|id| !id.is_empty())),
        Err(sqlx::Error::Database(error)) if error.code().is_some_and(|code| code == "42P01") => Ok(None),
        Err(sqlx::Error::Database(error)) if error.message().starts_with("no such table") => Ok(None),
        Err(error) => Err(error.into()),
    }
}

async fn migrate(pool: &AnyPool) -> anyhow::Result<()> {
    let migrations = (1..).zip(MIGRATIONS).map(|(version, (name, sql))| {
        Migration::new(version, name.into(), MigrationType::Simple, sql.into_sql_str(), false)
    });
    Migrator::with_migrations(migrations.collect()).run(pool).await.map_err(|error| match error {
        MigrateError::VersionMissing(format) => {
            anyhow!(
                "the database is in format {format}, from a later credlane; upgrade this one, or \
                 restore a backup"
            )
        }
        other => anyhow!(other).context("cannot migrate the database"),
    })
}
