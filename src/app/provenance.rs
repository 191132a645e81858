//! Decides whether a sandboxed command could have written a file. credlane believes, runs and sends
//! nothing on the word of such a file until the operator accepts it with `credlane trust`.
//!
//! A sandboxed command can write almost wherever its user can. So each sandbox is recorded in the
//! state folder, which it cannot reach, with when it ran and what was closed to it. A file is in
//! doubt if it changed while a sandbox ran that could write to it.

mod history;
mod own_state;
mod source_guard;
mod write_access;

use std::path::{Path, PathBuf};

pub use self::history::Lead;
use self::history::{History, links_to};
pub use self::own_state::OwnState;
pub use self::source_guard::SourceGuard;
pub use self::write_access::WriteAccess;
use super::inputs::DEFAULT_FILE;
use super::ledger::{FileVersion, Ledger};
use super::{Running, State};
use crate::files::folder_of;

/// Judges the files that one policy file leads to.
#[derive(Clone)]
pub struct Provenance {
    /// None if there is no home folder, and so no record.
    state: Option<State>,
    file: PathBuf,
    is_named: bool,
}

/// A sandbox that is running. Drop it only after the sandbox has ended.
#[cfg_attr(not(target_os = "linux"), allow(dead_code))]
pub struct SandboxRecord(State);

impl Provenance {
    pub fn new(state: Option<State>, file: &Path, is_named: bool) -> Self {
        Self {
            state,
            file: file.to_owned(),
            is_named,
        }
    }

    /// The state folder, if it has a record.
    fn recorded(&self) -> Option<&State> {
        let state = self.state.as_ref();
        state.filter(|state| state.sandbox_history().exists())
    }

    /// Returns what `judge` finds, and keeps its verdicts. With no record, it finds nothing.
    fn judging<T>(&self, judge: impl FnOnce(&mut History) -> Vec<T>) -> Result<Vec<T>, String> {
        let Some(state) = self.recorded() else {
            return Ok(Vec::new());
        };
        let mut history = History::lock(state).map_err(|error| format!("{error:#}"))?;
        let found = judge(&mut history);
        // A full disk must not stop a file that is sound.
        if let Err(error) = history.save() {
            tracing::warn!("{error:#}");
        }
        Ok(found)
    }

    /// Checks rules or CAs as they were read, each with the path that it was read by.
    pub fn check_versions(&self, versions: &[(&Path, Option<String>)]) -> Result<(), String> {
        let doubts = self.versions_in_doubt(versions)?;
        doubts.first().map_or(Ok(()), |path| Err(self.doubt(path)))
    }

    pub fn versions_in_doubt(
        &self,
        versions: &[(&Path, Option<String>)],
    ) -> Result<Vec<PathBuf>, String> {
        if versions.is_empty() {
            return Ok(Vec::new());
        }
        self.judging(|history| {
            let doubts = versions.iter().filter_map(|(path, digest)| {
                history.judge(path, &FileVersion::new(path, digest.clone()))
            });
            doubts.collect()
        })
    }

    /// Checks the way to a secret's file, since a planted link would send some other file in its place.
    pub fn check_links(&self, path: &Path) -> Result<(), String> {
        // Most paths have no link, and the record need not be read for those.
        if links_to(path).is_empty() {
            return Ok(());
        }
        self.check(&[path.to_owned()], Lead::Secret)
    }

    pub fn check(&self, paths: &[PathBuf], lead: Lead) -> Result<(), String> {
        let doubt = self.doubts(paths, lead)?.into_iter().flatten().next();
        doubt.map_or(Ok(()), |path| Err(self.doubt(&path)))
    }

    /// For each of `paths`, the file, link or folder that puts it in doubt.
    pub fn doubts(&self, paths: &[PathBuf], lead: Lead) -> Result<Vec<Option<PathBuf>>, String> {
        if paths.is_empty() {
            return Ok(Vec::new());
        }
        let mut doubts = self.judging(|history| history.judge_leads(&self.file, paths, lead))?;
        doubts.resize(paths.len(), None);
        Ok(doubts)
    }

    /// Accepts these versions, and the secret files and code that the policy file `leads` to.
    pub fn trust(
        &self,
        versions: &[(&Path, Option<String>)],
        leads: &[PathBuf],
    ) -> anyhow::Result<()> {
        // The very first sandbox could swap a folder on the way to one of `leads`.
        let first = self.state.as_ref().filter(|_| !leads.is_empty());
        let Some(state) = self.recorded().or(first) else {
            return Ok(());
        };
        let mut history = History::lock(state)?;
        for (path, digest) in versions {
            history.trust(&FileVersion::new(path, digest.clone()));
        }
        history.trust_leads(&self.file, leads);
        history.save()
    }

    fn doubt(&self, path: &Path) -> String {
        // The message may be read in any folder.
        let file = std::path::absolute(&self.file).unwrap_or_else(|_| self.file.clone());
        let fix = if self.is_named || file.exists() {
            let file = file.to_string_lossy();
            format!(
                "`credlane trust -c {}`",
                shlex::try_quote(&file).unwrap_or_default()
            )
        } else {
            format!("`credlane trust` in {}", folder_of(&file).display())
        };
        format!(
            "{} changed while a sandboxed command could write to it, so that may be the agent's \
             work; look at it, and then accept it with {fix}",
            path.display()
        )
    }
}

#[cfg_attr(not(target_os = "linux"), allow(dead_code))]
impl SandboxRecord {
    /// Call it before the command starts, so that killing `run` hides nothing.
    pub fn begin(state: &State, access: WriteAccess) -> anyhow::Result<Self> {
        let mut in_use = Ledger::open(state)?.paths();
        in_use.extend(Running::policy_files(state));
        in_use.push(DEFAULT_FILE.into());
        let mut history = History::lock(state)?;
        history.begin_sandbox(access, in_use);
        history.save()?;
        Ok(Self(state.clone()))
    }
}

impl Drop for SandboxRecord {
    fn drop(&mut self) {
        let ended = History::lock(&self.0).and_then(|mut history| {
            history.end_sandbox();
            history.save()
        });
        if let Err(error) = ended {
            tracing::warn!("cannot record that the sandbox ended: {error:#}");
        }
    }
}
