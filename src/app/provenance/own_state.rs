//! Keeps credlane's own keys from being named as a source, whoever wrote or trusted the file.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::history::links_to;
use crate::app::environment::OWN_SECRETS;
use crate::app::sources::named_files;
use crate::app::{Environment, Settings, State};
use crate::config::{Config, Finding, Report, SecretSource, Severity};

pub struct OwnState {
    /// The state folder in use, and the usual ones.
    states: Vec<State>,
    master_key: Option<PathBuf>,
}

impl OwnState {
    pub fn new(settings: &Settings) -> Self {
        let in_use = State::locate(settings).ok().map(|state| state.folder);
        let in_home = std::env::home_dir().map(|home| home.join(State::IN_HOME));
        let folders = [in_use, State::default_folder(), in_home].into_iter();
        Self {
            states: folders.flatten().map(|folder| State { folder }).collect(),
            master_key: settings.master_key_file.clone(),
        }
    }

    pub fn check_config(
        &self,
        config: &Config,
        file: &Path,
        environment: &Environment,
    ) -> Result<(), Report> {
        let arguments = config
            .commands()
            .flat_map(|command| named_files(command, environment))
            .map(|(_, path)| path)
            .filter(|path| path.is_file());
        let files = config.identity_files().cloned().chain(arguments);
        let sources = config.secret_sources().cloned();
        let faults = sources
            .chain(files.map(SecretSource::File))
            .filter_map(|source| self.check(&source).err());
        let findings =
            Vec::from_iter(
                BTreeSet::from_iter(faults)
                    .into_iter()
                    .map(|message| Finding {
                        line: 1,
                        column: 1,
                        severity: Severity::Error,
                        message,
                    }),
            );
        if findings.is_empty() {
            return Ok(());
        }
        Err(Report {
            file: file.to_owned(),
            findings,
        })
    }

    pub fn check(&self, source: &SecretSource) -> Result<(), String> {
        let is_own = match source {
            SecretSource::Env(name) => OWN_SECRETS.contains(&name.as_str()),
            SecretSource::File(path) => {
                // A link may lead to a file that is not made yet.
                let targets = links_to(path).into_iter().filter(|link| !link.exists());
                let mut targets = targets
                    .filter_map(|link| Some(link.parent()?.join(fs::read_link(&link).ok()?)));
                self.holds(path) || targets.any(|target| self.holds(&target))
            }
        };
        if is_own {
            return Err(format!(
                "{source} is credlane's own state, which no source may name; keep the secret \
                 somewhere else"
            ));
        }
        Ok(())
    }

    fn holds(&self, path: &Path) -> bool {
        let real = real_path(path);
        // The trust folder holds only what the agent is given.
        let is_inside = |state: &State| {
            real.starts_with(real_path(&state.folder))
                && !real.starts_with(real_path(&state.trust()))
        };
        // A process's environment and memory hold every key. A pipe there is the shell's.
        let is_of_a_process = real.starts_with("/proc") && real.is_file();
        is_of_a_process || self.states.iter().any(is_inside) || self.is_other_name(path)
    }

    /// Whether it is one of our files, by way of a hard link or another mount.
    fn is_other_name(&self, path: &Path) -> bool {
        let inode = |path: &Path| path.metadata().ok().map(|file| (file.dev(), file.ino()));
        let folders = self.states.iter().map(|state| fs::read_dir(&state.folder));
        let entries = folders.flatten().flatten().flatten();
        let mut own = entries
            .map(|entry| entry.path())
            .chain(self.master_key.clone());
        inode(path).is_some_and(|given| own.any(|own| inode(&own) == Some(given)))
    }
}

/// Where `path` leads, or would lead once it exists: the state's files are made at the first start.
fn real_path(path: &Path) -> PathBuf {
    let path = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
    let real = path.ancestors().find_map(|above| {
        let mut real = above.canonicalize().ok()?;
        real.extend(path.strip_prefix(above).ok()?);
        Some(real)
    });
    real.unwrap_or(path)
}
