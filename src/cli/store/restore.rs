//! `credlane restore`.

use std::fs;
use std::path::Path;

use anyhow::{Context, anyhow, bail, ensure};

use crate::app::{ControlBuilder, Running};
use crate::control::{Database, KeySource, Store, next_step, open_store, set_aside};
use crate::files;
use crate::secret::Secret;

pub async fn restore(
    builder: &ControlBuilder<'_>,
    file: &Path,
    replace: bool,
) -> anyhow::Result<String> {
    // Opening a database migrates it, so open a copy of the backup.
    let scratch = tempfile::tempdir_in(&builder.state.folder)?;
    let copy = scratch.path().join("backup.db");
    let bytes = fs::read(file).with_context(|| format!("cannot read {}", file.display()))?;
    if !bytes.starts_with(b"SQLite format 3") {
        bail!(
            "{} is not a backup that `credlane backup` made",
            file.display()
        );
    }
    fs::write(&copy, bytes)?;

    let retired = fs::read_dir(&builder.state.folder)?
        .flatten()
        .filter(|entry| {
            entry
                .file_name()
                .to_string_lossy()
                .starts_with("master.key.retired")
        });
    let retired: String = retired
        .filter_map(|entry| fs::read_to_string(entry.path()).ok())
        .collect();
    let keys = match builder.keys() {
        present if retired.is_empty() => present,
        present => KeySource::Variable(Secret::new(format!(
            "{}\n{retired}",
            present.text()?.expose()
        ))),
    };
    let opening = async {
        let backup = open_store(Database::Sqlite(copy), keys).await?;
        backup.check_integrity().await.map(|()| backup)
    };
    let backup = opening.await.map_err(|error| match next_step(&error) {
        Some(_) => anyhow!(
            "{} is damaged: {error:#}; use another backup",
            file.display()
        ),
        None => error.context(format!("cannot open {}", file.display())),
    })?;
    if backup.is_empty().await? {
        bail!("{} holds no credlane records", file.display());
    }
    crate::control::expire_approvals(&backup).await?;
    let error = match restore_in_place(builder, &backup, replace).await {
        Ok(count) => return Ok(format!("Restored {count} records.")),
        Err(Failure::Final(error)) => return Err(error),
        Err(Failure::UnusableTarget(error)) => error,
    };
    ensure!(
        replace,
        "{error:#}; pass --replace to move that database aside and restore"
    );
    ensure!(
        Running::all(builder.state).is_empty(),
        "{error:#}; stop each credlane that uses {}, and run this again",
        builder.state.folder.display()
    );

    // Nothing is moved until its replacement is whole.
    let restored = scratch.path().join("restored.db");
    let target = open_store(Database::Sqlite(restored.clone()), builder.keys()).await?;
    let count = backup.copy_to(&target, replace).await?;
    target.close().await;
    ensure!(
        !restored.with_extension("db-wal").exists(),
        "cannot finish {}",
        restored.display()
    );
    let kept = set_aside(&builder.state.database())?;
    fs::rename(restored, builder.state.database())?;
    files::sync_folder(&kept)?;
    Ok(format!(
        "Restored {count} records. The database that could not be used is kept as {}.",
        kept.display()
    ))
}

enum Failure {
    /// A SQLite file that does not open, or is damaged.
    UnusableTarget(anyhow::Error),
    Final(anyhow::Error),
}

async fn restore_in_place(
    builder: &ControlBuilder<'_>,
    backup: &Store,
    replace: bool,
) -> Result<usize, Failure> {
    let is_file = builder.settings.database_url.is_none() && builder.state.database().exists();
    let unusable = |error| {
        if is_file {
            Failure::UnusableTarget(error)
        } else {
            Failure::Final(error)
        }
    };
    let target = builder.store().await.map_err(unusable)?;
    let copying = async {
        target.check_integrity().await?;
        backup.copy_to(&target, replace).await
    };
    let copied = copying.await;
    target.close().await;
    copied.map_err(|error| match next_step(&error) {
        Some(_) => unusable(error),
        None => Failure::Final(error),
    })
}
