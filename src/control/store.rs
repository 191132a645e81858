//! The database: one schema and one set of statements for SQLite and PostgreSQL.

mod activity;
mod caller;
mod changes;
mod damage;
mod database;
mod epoch;
mod expiry;
mod keyring;
mod lookup;
mod owner;
mod paging;
mod postgres;
mod quota;
mod record;
mod rows;
mod timekeeper;
mod transfer;
mod turns;
mod voucher;
mod watch;
mod write_check;

use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use anyhow::anyhow;
use sqlx::migrate::{MigrateError, Migration, MigrationType, Migrator};
use sqlx::pool::PoolConnection;
use sqlx::{Any, AnyConnection, AnyPool, SqlSafeStr};
use tokio::sync::{Mutex, MutexGuard};

pub use self::activity::{
    ACTIVITY_KEPT_FOR, ActivityLog, ConnectedSidecar, Hour, Presence, RecentRefusal, Reporter,
    Selection, Use,
};
pub use self::caller::Caller;
use self::caller::CallersTurn;
pub use self::changes::Change;
pub use self::damage::{next_step, same_cause, set_aside};
pub use self::database::Database;
use self::database::{Pools, unless_table_is_missing};
pub use self::keyring::{KeySource, Keyring};
pub use self::lookup::Lookup;
pub use self::owner::Owner;
pub use self::paging::{Page, Paging};
use self::postgres::Relay;
use self::quota::Tallies;
pub use self::record::{End, Kind, Row};
use self::rows::Refused;
pub use self::rows::{Filter, Rows};
use self::timekeeper::Timekeeper;
pub use self::turns::Jobs;
use self::turns::Shares;
pub use self::voucher::{Role, Voucher};
pub use self::watch::Watch;
use self::write_check::WriteCheck;
use crate::refusal::{Code, Refusal};

const MIGRATIONS: [(&str, &str); 2] = [
    ("records", include_str!("store/0001_records.sql")),
    (
        "ends and vouchers",
        include_str!("store/0002_ends_and_vouchers.sql"),
    ),
];

pub struct Store {
    pools: Pools,
    /// None for SQLite.
    relay: Option<Relay>,
    keys: Arc<Keyring>,
    /// This process's writers queue here, so that a waiting writer does not hold a connection.
    write_lock: Mutex<Tallies>,
    readers: Shares,
    writers: Shares,
    write_check: WriteCheck,
    pub time: Timekeeper,
    pub watch: Arc<Watch>,
    pub activity: Arc<ActivityLog>,
}

/// A connection to read from.
pub struct Reader {
    connection: Connection,
    keys: Arc<Keyring>,
    _turn: Option<CallersTurn>,
}

enum Connection {
    Plain(PoolConnection<Any>),
    InTransaction(sqlx::Transaction<'static, Any>),
}

/// A write transaction. Only one is open at a time across all processes. Dropping it rolls back.
pub struct Transaction<'a> {
    reader: Reader,
    store: &'a Store,
    revision: i64,
    key_id: String,
    /// The voucher of the records that it creates.
    pub voucher: Voucher,
    /// Also this process's write lock.
    tallies: MutexGuard<'a, Tallies>,
}

impl Store {
    /// Opens the database. Checks the master key before migrating, so that a wrong key changes
    /// nothing.
    pub async fn open(database: Database, keys: KeySource) -> anyhow::Result<Self> {
        let _opening_lock = database.lock_for_opening()?;
        let (pools, relay) = database.connect().await?;
        let pool = pools.reading.clone();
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
            let time = Timekeeper::load(&pool).await?;
            let watch = Watch::start(&pools, &database, relay.as_ref()).await?;
            anyhow::Ok((keys, time, watch))
        };
        let half_the_pool = pool.options().get_max_connections().div_ceil(2) as usize;
        match opened.await {
            Ok((keys, time, watch)) => Ok(Self {
                activity: ActivityLog::new(&database, &pool),
                readers: Shares::new(half_the_pool, half_the_pool),
                writers: Shares::new(1, 1),
                pools,
                relay,
                keys,
                write_lock: Mutex::default(),
                write_check: WriteCheck::new(),
                time,
                watch,
            }),
            Err(error) => {
                pools.close().await;
                Err(error)
            }
        }
    }

    pub fn is_shared(&self) -> bool {
        self.relay.is_some()
    }

    /// For a store that serves. Until then, a migration or a restore may take its time.
    pub fn shorten_deadline(&self) {
        self.relay.iter().for_each(Relay::shorten_deadline);
    }

    pub async fn read(&self) -> anyhow::Result<Reader> {
        let _turn = Caller::take_turn(&self.readers).await?;
        let connection = self.pools.reading.acquire().await?;
        self.write_check.count_read();
        Ok(Reader {
            connection: Connection::Plain(connection),
            keys: self.keys.clone(),
            _turn,
        })
    }

    /// A connection whose statements all see the records as of one moment.
    pub async fn read_one_moment(&self) -> anyhow::Result<Reader> {
        let begin = match self.is_shared() {
            true => "BEGIN ISOLATION LEVEL REPEATABLE READ",
            false => "BEGIN",
        };
        let _turn = Caller::take_turn(&self.readers).await?;
        let transaction = self.pools.reading.begin_with(begin).await?;
        self.write_check.count_read();
        Ok(Reader {
            _turn,
            connection: Connection::InTransaction(transaction),
            keys: self.keys.clone(),
        })
    }

    pub async fn write(&self) -> anyhow::Result<Transaction<'_>> {
        let _turn = Caller::take_turn(&self.writers).await?;
        let mut tallies = self.write_lock.lock().await;
        let turn = self.take_turn(1).await;
        let (transaction, revision, key_id) = turn.inspect_err(|_| self.write_check.doubt())?;
        self.watch.count_write();
        let reader = Reader {
            _turn,
            connection: Connection::InTransaction(transaction),
            keys: self.keys.clone(),
        };
        tallies.begin(revision);
        Ok(Transaction {
            reader,
            store: self,
            revision,
            key_id,
            voucher: Voucher::default(),
            tallies,
        })
    }

    /// Waits for other processes' writers, and raises the revision by `step`. Returns the transaction,
    /// the revision and the id of the master key.
    async fn take_turn(
        &self,
        step: i64,
    ) -> sqlx::Result<(sqlx::Transaction<'static, Any>, i64, String)> {
        let attempt = || async move {
            let mut transaction = self.pools.writing.begin().await?;
            let raise = "UPDATE meta SET revision = revision + $1 RETURNING revision, key_id";
            let raise = sqlx::query_as::<_, (i64, String)>(raise).bind(step);
            let (revision, key_id) = raise.fetch_one(&mut *transaction).await?;
            sqlx::Result::Ok((transaction, revision, key_id))
        };
        match attempt().await {
            // Nothing is written yet. This outlasts a replica that froze, and a dead connection.
            Err(sqlx::Error::Database(_) | sqlx::Error::Io(_)) if self.is_shared() => {
                attempt().await
            }
            outcome => outcome,
        }
    }

    pub async fn close(&self) {
        if self.watch.is_connected() {
            self.activity.close().await;
        }
        self.pools.close().await;
    }
}

impl Reader {
    fn connection(&mut self) -> &mut AnyConnection {
        match &mut self.connection {
            Connection::Plain(connection) => connection,
            Connection::InTransaction(transaction) => transaction,
        }
    }
}

impl Transaction<'_> {
    /// Commits, records who did what, and wakes the sidecars within `owner`.
    pub async fn commit(
        mut self,
        actor: &str,
        action: &str,
        object: &str,
        owner: &Owner,
    ) -> anyhow::Result<()> {
        let logged = self.record_change(actor, action, object, owner).await;
        logged.inspect_err(|_| self.store.write_check.doubt())?;
        if self.store.is_shared() {
            sqlx::raw_sql("NOTIFY credlane")
                .execute(self.connection())
                .await?;
        }
        let store = self.store;
        let revision = self.revision;
        self.commit_unlogged().await?;
        store.watch.announce(revision)
    }

    /// Commits with no entry in the change log, no new epoch, and no feed woken.
    ///
    /// Use it only for what no feed depends on, such as a session or a lease.
    pub async fn commit_unlogged(mut self) -> anyhow::Result<()> {
        if let Connection::InTransaction(transaction) = self.reader.connection {
            let committed = transaction.commit().await;
            committed.inspect_err(|_| self.store.write_check.doubt())?;
        }
        self.tallies.commit(self.revision);
        Ok(())
    }
}

impl Deref for Transaction<'_> {
    type Target = Reader;

    fn deref(&self) -> &Reader {
        &self.reader
    }
}

impl DerefMut for Transaction<'_> {
    fn deref_mut(&mut self) -> &mut Reader {
        &mut self.reader
    }
}

/// In the control plane, an error that is not already a refusal nearly always comes from the
/// database.
///
/// The cause goes only to the log, since it can name paths and hosts.
impl From<anyhow::Error> for Refusal {
    fn from(error: anyhow::Error) -> Self {
        if let Some(Refused(refusal)) = error.downcast_ref() {
            return refusal.clone();
        }
        if let Some(next_step) = next_step(&error) {
            tracing::error!("{error:#}; {next_step}");
            return Code::StoreUnavailable.because(
                "The control plane's store is damaged. Its log says where, and what to do.",
            );
        }
        tracing::error!("the store failed: {error:#}");
        Code::StoreUnavailable
            .because("The control plane's store failed. Its log says why. Try again.")
    }
}

/// Returns the id of the master key that the database is sealed with, or None for a new database.
async fn key_in_use(pool: &AnyPool) -> anyhow::Result<Option<String>> {
    let query = sqlx::query_scalar::<_, String>("SELECT key_id FROM meta");
    let id = unless_table_is_missing(query.fetch_one(pool).await)?;
    Ok(id.filter(|id| !id.is_empty()))
}

async fn migrate(pool: &AnyPool) -> anyhow::Result<()> {
    let migrations = (1..).zip(MIGRATIONS).map(|(version, (name, sql))| {
        Migration::new(
            version,
            name.into(),
            MigrationType::Simple,
            sql.into_sql_str(),
            false,
        )
    });
    Migrator::with_migrations(migrations.collect())
        .run(pool)
        .await
        .map_err(|error| match error {
            MigrateError::VersionMissing(format) => {
                anyhow!(
                    "the database is in format {format}, from a later credlane; upgrade this one, \
                     or restore a backup"
                )
            }
            other => anyhow!(other).context("cannot migrate the database"),
        })
}
