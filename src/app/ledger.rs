//! Tracks which files `run` may load without being told to. The agent can write to the working
//! folder, so it may have written a file there.
//!
//! The ledger records each file's digest when it was last accepted, and when and where commands
//! ran. A file is suspect if its digest differs, and it changed while a command ran in its folder,
//! above it or below it. A run is recorded before its command starts, so killing `run` hides
//! nothing.
//!
//! This catches a command that is not confined, as far as that can be done. What a sandboxed one
//! wrote is judged by `provenance`.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Context;
use serde::{Deserialize, Serialize};

use super::State;
use crate::clock::Timestamp;
use crate::{crypto, files};

/// Beyond this many, a folder's two oldest runs are merged.
const MAX_RUNS_PER_FOLDER: usize = 16;

const MAX_SUSPECT_DIGESTS: usize = 1000;

/// A file's path, with its folder canonicalised, and the digest of its content.
#[derive(Clone)]
pub struct FileVersion {
    pub path: PathBuf,
    /// None if there is no such file.
    pub digest: Option<String>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Entries {
    files: BTreeMap<String, Accepted>,
    runs: Vec<Run>,
    /// Digests of content that commands have written. It stays suspect if it is moved.
    suspect_digests: Vec<String>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Accepted {
    digest: Option<String>,
    /// The secret variables that the file hid from the command.
    variables: Vec<String>,
    /// Whether a run has since seen it change. A later edit does not clear this.
    is_changed: bool,
    /// The digest that `credlane trust` last accepted.
    trusted: Option<String>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Run {
    pid: u32,
    folder: String,
    from: Timestamp,
    /// None while the command, or anything that it started, may still be running.
    until: Option<Timestamp>,
}

/// The ledger, locked against other processes until it is dropped.
pub struct Ledger {
    entries: Entries,
    path: PathBuf,
    lock: File,
    pub was_damaged: bool,
}

impl Ledger {
    pub fn open(state: &State) -> anyhow::Result<Self> {
        let path = state.ledger();
        let lock = File::create(path.with_extension("lock"))
            .and_then(|file| file.lock().map(|()| file))
            .with_context(|| format!("cannot lock {}", path.display()))?;
        let entries = match fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Some(Entries::default()),
            read => read
                .ok()
                .and_then(|bytes| serde_json::from_slice(&bytes).ok()),
        };
        Ok(Self {
            was_damaged: entries.is_none(),
            entries: entries.unwrap_or_default(),
            path,
            lock,
        })
    }

    pub fn save(mut self) -> anyhow::Result<()> {
        // Forget deleted folders. If one is recreated, its files are new and are judged by their
        // ctimes.
        self.entries
            .files
            .retain(|path, _| files::folder_of(Path::new(path)).exists());
        self.entries
            .runs
            .retain(|run| Path::new(&run.folder).exists());
        files::replace(
            &self.path,
            &serde_json::to_vec(&self.entries)?,
            files::PRIVATE,
        )
    }

    pub fn paths(&self) -> Vec<PathBuf> {
        self.entries.files.keys().map(PathBuf::from).collect()
    }

    pub fn is_suspect(&self, file: &FileVersion) -> bool {
        let accepted = self.entries.files.get(&file.key());
        let is_unchanged = match accepted {
            Some(accepted) => accepted.digest == file.digest,
            None => file.digest.is_none(),
        };
        if is_unchanged {
            return false;
        }
        let logical_path = file.logical_path();
        let may_have_changed_it = |run: &Run| {
            // A run compares the files in its own folder when it ends, so ctimes are not needed
            // here: only a run that is still open can have made an unrecorded change.
            if accepted.is_some() && files::folder_of(&file.path) == Path::new(&run.folder) {
                return run.until.is_none();
            }
            logical_path
                .iter()
                .chain([&file.path])
                .any(|path| run.was_running_at_last_change(path))
        };
        accepted.is_some_and(|accepted| accepted.is_changed)
            || file
                .digest
                .as_ref()
                .is_some_and(|digest| self.entries.suspect_digests.contains(digest))
            || self.entries.runs.iter().any(may_have_changed_it)
    }

    /// Returns whether `file` is suspect.
    pub fn mark_if_suspect(&mut self, file: &FileVersion) -> bool {
        let is_suspect = self.is_suspect(file);
        if is_suspect {
            self.mark_changed(file);
        }
        is_suspect
    }

    /// Whether the operator has seen this very content with `credlane trust`.
    pub fn is_trusted(&self, file: &FileVersion) -> bool {
        let accepted = self.entries.files.get(&file.key());
        accepted.is_some_and(|accepted| accepted.trusted == file.digest)
    }

    pub fn trust(&mut self, file: &FileVersion) {
        self.accept(file);
        let accepted = self.entries.files.entry(file.key()).or_default();
        accepted.trusted = file.digest.clone();
        self.entries
            .suspect_digests
            .retain(|digest| Some(digest) != file.digest.as_ref());
    }

    pub fn accept(&mut self, file: &FileVersion) {
        let accepted = self.entries.files.entry(file.key()).or_default();
        accepted.digest = file.digest.clone();
        accepted.is_changed = false;
    }

    fn mark_changed(&mut self, file: &FileVersion) {
        self.entries.files.entry(file.key()).or_default().is_changed = true;
        let digests = &mut self.entries.suspect_digests;
        if let Some(digest) = file
            .digest
            .as_ref()
            .filter(|digest| !digests.contains(digest))
        {
            digests.insert(0, digest.clone());
            digests.truncate(MAX_SUSPECT_DIGESTS);
        }
    }

    /// The variables that the file named as secret when it was last accepted.
    pub fn variables(&mut self, file: &FileVersion) -> &mut Vec<String> {
        &mut self.entries.files.entry(file.key()).or_default().variables
    }

    pub fn begin_run(&mut self) -> io::Result<Run> {
        // File timestamps use a coarser clock than ours, so take the start time from a file.
        self.lock.write_all(b"\n")?;
        let run = Run {
            pid: std::process::id(),
            folder: working_folder().to_string_lossy().into_owned(),
            from: changed_at(&self.lock.metadata()?),
            until: None,
        };
        self.entries.runs.push(run.clone());
        Ok(run)
    }

    /// Returns the files that changed during the run. `watched` are the versions that it began
    /// with.
    pub fn end_run(
        &mut self,
        run: &Run,
        watched: &[FileVersion],
        has_left_processes: bool,
    ) -> Vec<PathBuf> {
        let mut changed = Vec::new();
        for before in watched {
            let now = FileVersion::on_disk(&before.path);
            // The command may have deleted the ledger.
            let blank = || Accepted {
                digest: before.digest.clone(),
                ..Accepted::default()
            };
            let accepted = self.entries.files.entry(before.key()).or_insert_with(blank);
            if now.digest != before.digest && now.digest != accepted.digest {
                self.mark_changed(&now);
                changed.push(now.path);
            }
        }
        changed.extend(self.mark_changed_during(run));

        self.entries.runs.retain(|other| other != run);
        let until = (!has_left_processes).then(Timestamp::now);
        // The command may have renamed the folder under the operator's shell.
        let renamed = Some(working_folder().to_string_lossy().into_owned());
        for folder in renamed
            .filter(|folder| *folder != run.folder)
            .into_iter()
            .chain([run.folder.clone()])
        {
            self.add_ended_run(Run {
                folder,
                until,
                ..run.clone()
            });
        }
        changed
    }

    fn add_ended_run(&mut self, run: Run) {
        let runs = &mut self.entries.runs;
        let is_alike = |other: &Run| {
            other.folder == run.folder && other.until.is_some() == run.until.is_some()
        };
        let alike: Vec<_> = (0..runs.len()).filter(|&at| is_alike(&runs[at])).collect();
        if let [oldest, next, ..] = alike[..]
            && alike.len() >= MAX_RUNS_PER_FOLDER
        {
            runs[next].from = runs[next].from.min(runs[oldest].from);
            runs[next].until = runs[next].until.max(runs[oldest].until);
            runs.remove(oldest);
        }
        runs.push(run);
    }

    /// Ends the open runs near `file` whose `run` process is gone. Only the operator can say that
    /// nothing of them is still running.
    pub fn end_abandoned_runs(&mut self, file: &FileVersion, live_pids: &[u32]) {
        let is_abandoned = |run: &Run| {
            run.until.is_none() && run.is_near(&file.path) && !live_pids.contains(&run.pid)
        };
        let abandoned: Vec<_> = self
            .entries
            .runs
            .extract_if(.., |run| is_abandoned(run))
            .collect();
        for run in abandoned {
            self.mark_changed_during(&run);
            self.add_ended_run(Run {
                until: Some(Timestamp::now()),
                ..run
            });
        }
    }

    fn mark_changed_during(&mut self, run: &Run) -> Vec<PathBuf> {
        let mut changed = Vec::new();
        for (path, accepted) in &self.entries.files {
            if !accepted.is_changed && run.was_running_at_last_change(Path::new(path)) {
                let now = FileVersion::on_disk(Path::new(path));
                if now.digest != accepted.digest {
                    changed.push(now);
                }
            }
        }
        changed.iter().for_each(|file| self.mark_changed(file));
        changed.into_iter().map(|file| file.path).collect()
    }
}

impl FileVersion {
    pub fn new(path: &Path, digest: Option<String>) -> Self {
        let folder = files::folder_of(path);
        let folder = folder
            .canonicalize()
            .unwrap_or_else(|_| working_folder().join(folder).components().collect());
        Self {
            path: folder.join(path.file_name().unwrap_or_default()),
            digest,
        }
    }

    pub fn on_disk(path: &Path) -> Self {
        // Reading a pipe would wait for its writer.
        let text = || {
            path.is_file()
                .then(|| files::read_text(path).ok())
                .flatten()
        };
        let digest = path
            .exists()
            .then(|| text().map_or("unreadable".to_owned(), crypto::fingerprint));
        Self::new(path, digest)
    }

    /// The path by way of the shell's `$PWD`, which may go through a symlink in another folder.
    pub fn logical_path(&self) -> Option<PathBuf> {
        let folder = PathBuf::from(std::env::var_os("PWD")?);
        let is_its_folder = folder.canonicalize().ok()? == files::folder_of(&self.path);
        Some(folder.join(self.path.file_name()?)).filter(|path| is_its_folder && *path != self.path)
    }

    pub fn key(&self) -> String {
        self.path.to_string_lossy().into_owned()
    }
}

impl Run {
    fn is_near(&self, file: &Path) -> bool {
        let folder = files::folder_of(file);
        folder.starts_with(&self.folder) || Path::new(&self.folder).starts_with(folder)
    }

    fn was_running_at_last_change(&self, file: &Path) -> bool {
        let span = self.from..=self.until.unwrap_or(Timestamp::NEVER);
        // Deleting a file changes its folder's ctime. No user can set a ctime.
        let link = || {
            file.symlink_metadata()
                .or_else(|_| files::folder_of(file).metadata())
        };
        self.is_near(file)
            && [link(), file.metadata()]
                .iter()
                .flatten()
                .any(|metadata| span.contains(&changed_at(metadata)))
    }
}

/// The current folder, or an empty path if it has been deleted.
pub fn working_folder() -> PathBuf {
    std::env::current_dir().unwrap_or_default()
}

pub fn changed_at(metadata: &fs::Metadata) -> Timestamp {
    Timestamp::from_seconds(metadata.ctime().unsigned_abs())
        + Duration::from_nanos(metadata.ctime_nsec().unsigned_abs())
}
