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

use self::history::{History, links_to};
pub use self::own_state::OwnState;
pub use self::source_guard::SourceGuard;
pub use self::write_access::WriteAccess;
use super::inputs::DEFAULT_FILE;
use super::ledger::{FileVersion, Ledger};
use super::{Running, State};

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

    /// The state folder, if a sandbox has ever used it.
    fn recorded(&self) -> Option<&State> {
        let state = self.state.as_ref();
        state.filter(|state| state.sandbox_history().exists())
    }

    /// Checks rules or CAs as they were read, each with the path that it was read by.
    pub fn check_versions(&self, versions: &[(&Path, Option<String>)]) -> Result<(), String> {
        let Some(state) = self.recorded() else {
            return Ok(());
        };
        let mut history = History::lock(state).map_err(|error| format!("{error:#}"))?;
        let doubts = versions.iter().filter_map(|(path, digest)| {
            history.judge(path, &FileVersion::new(path, digest.clone()))
        });
        // Every file is judged, so that each verdict is kept.
        let doubts = Vec::from_iter(doubts);
        // A full disk must not stop a file that is sound.
        if let Err(error) = history.save() {
            tracing::warn!("{error:#}");
        }
        doubts.first().map_or(Ok(()), |path| Err(self.doubt(path)))
    }

    /// Checks the way to a secret's file. Its content is not judged, since secrets are rotated at any
    /// time. But a planted link would send some other file in the secret's place.
    pub fn check_links(&self, path: &Path) -> Result<(), String> {
        let link = self.planted_link(path);
        link.map_or(Ok(()), |link| Err(self.doubt(&link)))
    }

    pub fn planted_link(&self, path: &Path) -> Option<PathBuf> {
        // Most paths have no link, and the record need not be read for those.
        let state = self.recorded().filter(|_| !links_to(path).is_empty())?;
        let history = History::read(state);
        history.since_trust(&self.file).planted_link(path)
    }

    /// Checks programs, and folders of libraries with all that is in them.
    pub fn check_code(&self, paths: &[PathBuf]) -> Result<(), String> {
        let written = self.written_in(paths).into_iter().flatten().next();
        written.map_or(Ok(()), |path| Err(self.doubt(&path)))
    }

    /// For each of `paths`, a file at or below it that is in doubt.
    pub fn written_in(&self, paths: &[PathBuf]) -> Vec<Option<PathBuf>> {
        let history = self.recorded().map(History::read).unwrap_or_default();
        let sandboxes = history.since_trust(&self.file);
        paths.iter().map(|top| sandboxes.written_in(top)).collect()
    }

    /// Accepts these versions, and the links and programs that the policy file leads to.
    pub fn trust(&self, versions: &[(&Path, Option<String>)]) -> anyhow::Result<()> {
        let Some(state) = self.recorded() else {
            return Ok(());
        };
        let mut history = History::lock(state)?;
        for (path, digest) in versions {
            history.trust(&FileVersion::new(path, digest.clone()));
        }
        history.save()
    }

    fn doubt(&self, path: &Path) -> String {
        let file = self.file.to_string_lossy();
        let flag = match self.is_named {
            true => format!(" -c {}", shlex::try_quote(&file).unwrap_or_default()),
            false => String::new(),
        };
        format!(
            "{} changed while a sandboxed command could write to it, so that may be the agent's \
             work; look at it, and then accept it with `credlane trust{flag}`",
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
