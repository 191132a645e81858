//! `backup`, `restore`, `migrate` and `rotate-key`. They work on the store directly, and are safe
//! while it is in use.

mod restore;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::bail;

use self::restore::restore;
use super::{block_on, output};
use crate::app::{ControlBuilder, Environment, Settings, State, Usage};
use crate::control::{Database, open_store};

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
