//! Connecting to PostgreSQL, and checking that it can serve as the store.

mod deadline;
mod relay;
mod tls;

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, ensure};
use sqlx::any::AnyPoolOptions;
use sqlx::{AnyConnection, AnyPool, Executor, Row};

pub use self::relay::Relay;
use super::database::Pools;
use crate::secret::Secret;

/// The timeout stops a replica that freezes in mid-write from blocking all other writers. Sequential
/// scans are off, or a plan cached while the table was small would keep scanning it once it is
/// large. That inflates the cost of scanning the one-row `meta` past the JIT threshold, so JIT is
/// off too.
const SETTINGS: &str =
    "SET idle_in_transaction_session_timeout = '10s'; SET enable_seqscan = off; SET jit = off";
/// A writer gives up on a lock before the relay would take its wait for silence.
const WRITER_SETTINGS: &str = "SET lock_timeout = '6s'";
/// An idle connection that takes longer than this to answer is replaced.
const PING_TIMEOUT: Duration = Duration::from_secs(2);

pub async fn connect(
    url: &Secret,
    scratch: &Path,
    options: AnyPoolOptions,
) -> anyhow::Result<(Pools, Relay)> {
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

    let options = options
        .before_acquire(|connection, metadata| {
            // Skip the ping for a connection that was just in use.
            Box::pin(async move {
                if metadata.idle_for > Duration::from_millis(200) {
                    ping(connection).await?;
                }
                Ok(true)
            })
        })
        .after_connect(|connection, _| {
            Box::pin(async { connection.execute(SETTINGS).await.map(drop) })
        });
    let for_writing = options.clone().after_connect(|connection, _| {
        Box::pin(async {
            connection.execute(SETTINGS).await?;
            connection.execute(WRITER_SETTINGS).await.map(drop)
        })
    });
    // With the listener's, these make the 17 connections that operators plan for.
    let url = relay.url.expose();
    let pools = Pools {
        reading: options.clone().max_connections(13).connect_lazy(url)?,
        // One writes at a time, but the last one's connection may still be rolling back.
        writing: for_writing.max_connections(2).connect_lazy(url)?,
        watching: options.max_connections(1).connect_lazy(url)?,
    };
    Ok((pools, relay))
}

async fn ping(connection: &mut AnyConnection) -> sqlx::Result<()> {
    let answer = tokio::time::timeout(PING_TIMEOUT, sqlx::Connection::ping(connection)).await;
    answer.unwrap_or_else(|late| {
        tracing::warn!("an idle connection to PostgreSQL has gone silent, so another is opened");
        Err(sqlx::Error::Io(late.into()))
    })
}

/// Fails if the server has turned read-only, as an old primary does.
pub async fn check_writable(connection: &mut AnyConnection) -> anyhow::Result<()> {
    ensure!(
        ask(connection, "SHOW transaction_read_only").await? == "off",
        "PostgreSQL is read-only; point --database-url at the primary, or make it writable"
    );
    Ok(())
}

async fn check(pool: &AnyPool) -> anyhow::Result<()> {
    check_writable(&mut *pool.acquire().await?).await?;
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
