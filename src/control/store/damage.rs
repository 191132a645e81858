//! Recognises damage among the store's errors, and moves a damaged database out of the way.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use sqlx::migrate::MigrateError;

use super::Store;
use super::epoch::Epoch;
use crate::clock::Timestamp;

#[derive(Debug, Clone, thiserror::Error)]
pub enum Damaged {
    #[error("{} is empty, though this state folder has been in use", .0.display())]
    Empty(PathBuf),
    #[error("the database fails SQLite's integrity check")]
    Pages,
    #[error("the stored {kind} {id} is damaged")]
    Record { kind: &'static str, id: String },
}

/// What to do about `error`, if damage caused it.
pub fn next_step(error: &anyhow::Error) -> Option<&'static str> {
    if let Some(Damaged::Record { .. }) = error.downcast_ref() {
        return Some(
            "restore a backup (`credlane restore --replace FILE`, or pg_restore), or delete the row \
             with that id from the table `records` and create it again",
        );
    }
    let is_damage = match error.downcast_ref() {
        Some(sqlx::Error::Database(error)) => [
            "malformed",
            "not a database",
            "no such table",
            "no such column",
            "has no column",
        ]
        .iter()
        .any(|words| error.message().contains(words)),
        // The one row of `meta` is gone, or a column holds what we never wrote.
        Some(
            sqlx::Error::RowNotFound | sqlx::Error::ColumnDecode { .. } | sqlx::Error::Decode(_),
        ) => true,
        _ => {
            error.is::<Damaged>()
                || matches!(
                    error.downcast_ref(),
                    Some(MigrateError::VersionMismatch(_) | MigrateError::Dirty(_))
                )
        }
    };
    is_damage.then_some(
        "the database is damaged; stop credlane and run `credlane restore --replace FILE`, or with \
         no backup move credlane.db* away to start anew",
    )
}

/// A copy of `error`, for one more caller that it has failed.
pub fn same_cause(error: &anyhow::Error) -> anyhow::Error {
    match error.downcast_ref::<Damaged>() {
        Some(damaged) => anyhow::anyhow!("{}", error.root_cause()).context(damaged.clone()),
        None => anyhow::anyhow!("{error:#}"),
    }
}

/// Renames a SQLite database and its journal, and returns its new path.
pub fn set_aside(database: &Path) -> anyhow::Result<PathBuf> {
    let kept = database.with_extension(format!("damaged-{}.db", Timestamp::now().milliseconds()));
    for extension in ["db-shm", "db-wal", "db"] {
        let file = database.with_extension(extension);
        if file.exists() {
            fs::rename(&file, kept.with_extension(extension))
                .with_context(|| format!("cannot rename {}", file.display()))?;
        }
    }
    // It would pass for a sign that the database was lost.
    let _ = fs::remove_file(Epoch::path_beside(database));
    Ok(kept)
}

impl Store {
    /// Reads every page of a SQLite database.
    pub async fn check_integrity(&self) -> anyhow::Result<()> {
        if !self.is_shared() {
            let verdict: String = sqlx::query_scalar("PRAGMA integrity_check(1)")
                .fetch_one(&self.pools.reading)
                .await?;
            ensure!(verdict == "ok", Damaged::Pages);
        }
        Ok(())
    }
}
