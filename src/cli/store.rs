//! `backup`, `restore`, `migrate` and `rotate-key`. They work on the store directly, and are safe
//! while it is in use.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, anyhow, bail, ensure};

use super::{block_on, output};
use crate::app::{ControlBuilder, Environment, Running, Settings, State, Usage};
use crate::control::{Database, KeySource, Store, next_step, open_store, set_aside};
use crate::files;
use crate::secret::Secret;

#[derive(clap::Subcommand)]
pub enum Maintenance {
    /// Write a consistent copy of the database; its values stay encrypted under the master key
    Backup {
        /// A file that does not exist yet
        file: PathBuf,
    },
    /// Bring a backup back; needs the master key that it was made under
    Restore {
        /// One that `backup` wrote
        file: PathBuf,
        /// Discard what the database holds now
        #[arg(long)]
        replace: bool,
    },
    /// Copy the state folder's SQLite database to the PostgreSQL at --database-url
    Migrate {
        /// Discard what PostgreSQL holds now
        #[arg(long)]
        replace: bool,
    },
    /// Encrypt every stored value under a new master key
    RotateKey,
}

impl Maintenance {
    pub fn run(self, settings: &Settings) -> anyhow::Result<ExitCode> {
        let state = if matches!(self, Self::Restore { .. }) {
            State::create(settings)?
        } else {
            State::locate(settings)?
        };
        let builder = ControlBuilder {
            settings,
            state: &state,
            environment: &Environment::capture(),
        };
        let has_source = match self {
            Self::Restore { .. } => true,
            Self::Migrate { .. } => state.database().exists(),
            Self::Backup { .. } | Self::RotateKey => builder.exists(),
        };
        if !has_source {
            bail!(
                "there is no database in {}; check --state-dir",
                state.folder.display()
            );
        }
        let done = block_on(async {
            match self {
                Self::Backup { file } => {
                    builder.database()?.back_up(builder.keys(), &file).await?;
                    Ok(format!(
                        "Wrote {}. It opens only with the master key {}; keep that elsewhere.",
                        file.display(),
                        builder.keys()
                    ))
                }
                Self::Restore { file, replace } => restore(&builder, &file, replace).await,
                Self::Migrate { .. } if settings.database_url.is_none() => {
                    Err(Usage("name the target with --database-url".into()).into())
                }
                Self::Migrate { replace } => {
                    let from =
                        open_store(Database::Sqlite(state.database()), builder.keys()).await?;
                    let count = from.copy_to(&builder.store().await?, replace).await?;
                    Ok(format!(
                        "Copied {count} records. Give the replicas the master key {}.",
                        builder.keys()
                    ))
                }
                Self::RotateKey => Ok(match builder.store().await?.rotate_key().await? {
                    (count, Some(old)) => format!(
                        "Values encrypted anew: {count}. Older backups need {}; move it to where \
                         they are.",
                        old.display()
                    ),
                    (count, None) => format!(
                        "Values encrypted anew: {count}. The old key can now be removed; older \
                         backups still need it."
                    ),
                }),
            }
        })?;
        if settings.json {
            output::json(&serde_json::json!({ "detail": done }))
        } else {
            output::print(done)
        }
    }
}

async fn restore(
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
