//! Connecting to PostgreSQL, and checking that it can serve as the store.

mod relay;
mod tls;

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use sqlx::any::AnyPoolOptions;
use sqlx::{AnyConnection, AnyPool, Executor, Row};

pub use self::relay::Relay;
use crate::secret::Secret;

/// The timeout stops a replica that freezes in mid-write from blocking all other writers. Sequential
/// scans are off, or a plan cached while the table was small would keep scanning it once it is
/// large. That inflates the cost of scanning the one-row `meta` past the JIT threshold, so JIT is
/// off too.
const SETTINGS: &str =
    "SET idle_in_transaction_session_timeout = '10s'; SET enable_seqscan = off; SET jit = off";

pub async fn connect(
    url: &Secret,
    scratch: &Path,
    options: AnyPoolOptions,
) -> anyhow::Result<(AnyPool, Relay)> {
    let relay = Relay::start(url, scratch).context("--database-url cannot be used")?;
    let probes = options
        .clone()
        .connect(relay.url.expose())
        .await
        .map_err(|error| {
            relay
                .last_failure()
                .map_or(error.into(), anyhow::Error::msg)
        });
    let probes = probes.context("cannot connect to PostgreSQL; check --database-url")?;
    let checked = check(&probes).await;
    probes.close().await;
    checked?;

    let pool = options
        .max_connections(16)
        .before_acquire(|connection, metadata| {
            // Skip the ping for a connection that was just in use.
            Box::pin(async move {
                if metadata.idle_for > Duration::from_millis(200) {
                    sqlx::Connection::ping(connection).await?;
                }
                Ok(true)
            })
        })
        .after_connect(|connection, _| {
            Box::pin(async { connection.execute(SETTINGS).await.map(drop) })
        })
        .connect_lazy(relay.url.expose())?;
    Ok((pool, relay))
}

/// Fails if the server has turned read-only, as an old primary does. It then drops the idle
/// connections, so that the next ones can reach the new primary.
pub async fn check_writable(pool: &AnyPool) -> anyhow::Result<()> {
    let mut connection = pool.acquire().await?;
    if ask(&mut connection, "SHOW transaction_read_only").await? == "off" {
        return Ok(());
    }
    connection.close_on_drop();
    while let Some(mut idle) = pool.try_acquire() {
        idle.close_on_drop();
    }
    bail!("PostgreSQL is read-only; point --database-url at the primary, or make it writable")
}

async fn check(pool: &AnyPool) -> anyhow::Result<()> {
    check_writable(pool).await?;
    // A pooler that lends a server process for one transaction shows the same process to two
    // clients, or two to one.
    let mut clients = [pool.acquire().await?, pool.acquire().await?];
    let mut processes = Vec::new();
    for turn in 0..4 {
        processes.push(ask(&mut clients[turn % 2], "SELECT pg_backend_pid()::text").await?);
    }
    ensure!(
        processes[0] != processes[1] && processes[..2] == processes[2..],
        "--database-url names a pooler in transaction mode, where credlane's prepared statements, \
         session settings and LISTEN cannot work; set `pool_mode = session` for this database, or \
         name PostgreSQL itself"
    );
    Ok(())
}

/// Uses the simple protocol, which every pooler passes.
async fn ask(connection: &mut AnyConnection, query: &'static str) -> sqlx::Result<String> {
    connection.fetch_one(sqlx::raw_sql(query)).await?.try_get(0)
}
