//! Checks the policy files that a command is about to use against the ledger.

use std::path::{Path, PathBuf};

use super::environment::secret_variables;
use super::inputs::DEFAULT_FILE;
use super::ledger::{FileVersion, Ledger, Run, working_folder};
use super::{FileInputs, Running, State, Usage, sources};
use crate::config::Config;

/// The policy files as they were read: the YAML file, and its CA files in the working folder.
pub struct PolicyFiles {
    file: Option<FileVersion>,
    ca_versions: Vec<FileVersion>,
    variables: Vec<String>,
    is_named: bool,
    need_for_trust: Option<&'static str>,
}

/// A command that is running, and the files that it could change.
pub struct Supervision {
    state: State,
    run: Run,
    watched: Vec<FileVersion>,
}

impl PolicyFiles {
    pub fn of(inputs: &FileInputs, config: &Config) -> Self {
        // A pipe given to `--config`, as by process substitution, cannot be read again, so it is
        // not tracked.
        let can_be_reread = !inputs.is_named || inputs.file.is_file();
        let file = can_be_reread.then(|| FileVersion::new(&inputs.file, config.digest.clone()));
        let ca_versions = config
            .ca_files
            .iter()
            .map(|ca_file| FileVersion::new(&ca_file.path, Some(ca_file.digest.clone())));
        let ca_versions = ca_versions
            .filter(|ca_file| ca_file.path.starts_with(working_folder()))
            .collect();
        let variables = secret_variables(config).map(str::to_owned).collect();
        Self {
            file,
            ca_versions,
            variables,
            is_named: inputs.is_named,
            need_for_trust: sources::need_for_trust(config),
        }
    }

    fn all(&self) -> impl Iterator<Item = &FileVersion> {
        self.file.iter().chain(&self.ca_versions)
    }

    /// A warning for the operator, if an agent may have changed one of the files.
    pub fn suspicion(&self, state: &State) -> Option<String> {
        state
            .ledger()
            .exists()
            .then(|| self.suspicion_in(&Ledger::open(state).ok()?))
            .flatten()
    }

    /// Only warns, because a command that is not confined could as well change the server itself.
    pub fn warn_if_suspect(&self, state: &State) {
        if let Some(suspicion) = self.suspicion(state) {
            tracing::warn!("{suspicion}");
        }
    }

    fn suspicion_in(&self, ledger: &Ledger) -> Option<String> {
        if ledger.was_damaged {
            return Some(
                "the list of trusted files in the state folder is damaged; run `credlane trust`"
                    .into(),
            );
        }
        let suspect = self.all().find(|file| ledger.is_suspect(file))?;
        let what = if suspect.digest.is_some() {
            "appeared or changed"
        } else {
            "was deleted"
        };
        Some(format!(
            "{} {what} while a command under `credlane run`, or a process that it left, may have \
             been running, so that may be the agent's work; `credlane trust` shows where each key \
             would go, and accepts it",
            suspect.path.display()
        ))
    }

    /// Refuses a file that was neither named nor trusted. One that came with a cloned repository
    /// could send any key anywhere.
    pub fn require_trusted(&self, state: &State) -> anyhow::Result<()> {
        self.require_trusted_for("--sandbox takes", state)
    }

    /// Likewise, if the file's sources could run anything, or send a secret anywhere.
    pub fn check_sources(&self, state: &State) -> anyhow::Result<()> {
        self.need_for_trust
            .map_or(Ok(()), |purpose| self.require_trusted_for(purpose, state))
    }

    fn require_trusted_for(&self, purpose: &str, state: &State) -> anyhow::Result<()> {
        let found = self.file.as_ref().filter(|_| !self.is_named);
        let Some(file) = found.filter(|file| file.digest.is_some()) else {
            return Ok(());
        };
        if state.ledger().exists() && Ledger::open(state)?.is_trusted(file) {
            return Ok(());
        }
        Err(Usage(format!(
            "{purpose} {} only if you vouch for it: run `credlane trust`, which shows where \
             each key would go, or name it with -c",
            file.path.display()
        ))
        .into())
    }

    /// Refuses a suspect file that `run` found without `--config`, and records the run in the
    /// ledger.
    pub fn supervise(&self, state: &State) -> anyhow::Result<Supervision> {
        let mut ledger = Ledger::open(state)?;
        match self.suspicion_in(&ledger) {
            Some(suspicion) if self.is_named && !ledger.was_damaged => {
                tracing::warn!("{suspicion}")
            }
            Some(suspicion) if ledger.was_damaged => return Err(Usage(suspicion).into()),
            Some(suspicion) => {
                // Save the verdict now: a later `chmod` would change the ctime that made the file
                // suspect.
                self.all().for_each(|file| _ = ledger.mark_if_suspect(file));
                ledger.save()?;
                return Err(Usage(suspicion).into());
            }
            None => self.record_variables(&mut ledger),
        }
        let mut watched: Vec<_> = self.all().cloned().collect();
        let default_file = FileVersion::on_disk(Path::new(DEFAULT_FILE));
        if watched.iter().all(|file| file.path != default_file.path) {
            watched.push(default_file);
        }
        for file in &watched {
            if !ledger.mark_if_suspect(file) {
                ledger.accept(file);
            }
        }
        let run = ledger.begin_run()?;
        ledger.save()?;
        Ok(Supervision {
            state: state.clone(),
            run,
            watched,
        })
    }

    fn record_variables(&self, ledger: &mut Ledger) {
        if let Some(file) = &self.file {
            ledger.accept(file);
            ledger.variables(file).clone_from(&self.variables);
        }
    }

    /// The secret variables that the file used to hide from the command, and no longer does.
    pub fn exposed_variables(&self, state: &State) -> anyhow::Result<Vec<String>> {
        let Some(file) = &self.file else {
            return Ok(Vec::new());
        };
        let mut earlier = Ledger::open(state)?.variables(file).clone();
        earlier.retain(|name| !self.variables.contains(name));
        Ok(earlier)
    }

    pub fn trust(&self, state: &State) -> anyhow::Result<()> {
        let live_pids = Running::supervisors(state);
        let mut ledger = Ledger::open(state)?;
        for file in self.all() {
            ledger.end_abandoned_runs(file, &live_pids);
        }
        self.all().for_each(|file| ledger.trust(file));
        self.record_variables(&mut ledger);
        ledger.save()
    }
}

impl Supervision {
    /// Returns the files that changed while the command ran.
    pub fn end(self, has_left_processes: bool) -> anyhow::Result<Vec<PathBuf>> {
        let mut ledger = Ledger::open(&self.state)?;
        let changed = ledger.end_run(&self.run, &self.watched, has_left_processes);
        ledger.save()?;
        Ok(changed)
    }
}
