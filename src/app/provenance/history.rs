//! The record of sandboxes, and of the policy files that were sound when they were last seen.

mod leads;
mod sandboxes;

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Context;
use serde::{Deserialize, Serialize};

pub use self::leads::Lead;
use self::leads::Leads;
pub use self::sandboxes::links_to;
use self::sandboxes::{Sandbox, Sandboxes};
use super::WriteAccess;
use crate::app::ledger::{FileVersion, changed_at};
use crate::app::{Running, State};
use crate::clock::Timestamp;
use crate::{crypto, files};

/// Beyond this many, the two oldest are merged into one that spans both.
const MAX_SANDBOXES: usize = 200;
/// The clock of files lags by up to one tick of the kernel's.
const MAX_LAG_MILLISECONDS: usize = 20;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct History {
    sandboxes: Vec<Sandbox>,
    files: BTreeMap<String, Known>,
    /// The history's file, and our lock on it.
    #[serde(skip)]
    locked: Option<(PathBuf, File)>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
struct Known {
    /// The content that was last found sound. None if there was no file.
    digest: Option<String>,
    sound_at: Option<Timestamp>,
    trusted_at: Option<Timestamp>,
    /// Whether it has been found in doubt since. A later edit does not clear this.
    is_in_doubt: bool,
    leads: Leads,
}

impl History {
    pub fn read(state: &State) -> Self {
        let path = state.sandbox_history();
        let history = match fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Some(Self::default()),
            read => read
                .ok()
                .and_then(|bytes| serde_json::from_slice(&bytes).ok()),
        };
        // With the record damaged, a sandbox may have written anything until now.
        history.unwrap_or_else(|| Self {
            sandboxes: vec![Sandbox {
                pid: 0,
                from: Timestamp::from_seconds(0),
                until: Some(Timestamp::now()),
                access: WriteAccess::default(),
            }],
            ..Self::default()
        })
    }

    /// Reads it, and keeps other processes from changing it until this is dropped.
    pub fn lock(state: &State) -> anyhow::Result<Self> {
        let path = state.sandbox_history();
        let lock = File::create(path.with_extension("lock"))
            .and_then(|file| file.lock().map(|()| file))
            .with_context(|| format!("cannot lock {}", path.display()))?;
        let mut history = Self::read(state);
        history.locked = Some((path, lock));
        // A sandbox dies with its `run`.
        let live_pids = Running::supervisors(state);
        history.end(|pid| !live_pids.contains(&pid));
        Ok(history)
    }

    pub fn save(mut self) -> anyhow::Result<()> {
        // A name such as /dev/stdin means another file in each process.
        let is_lasting = |path: &Path| {
            !path.starts_with("/dev/stdin")
                && !path.starts_with("/proc")
                && files::folder_of(path).exists()
        };
        self.files.retain(|path, _| is_lasting(Path::new(path)));
        let (path, _) = self.locked.as_ref().context("the history is not locked")?;
        files::replace(path, &serde_json::to_vec(&self)?, files::PRIVATE)
    }

    /// For each of the `paths` that `file` leads to, what has put it in doubt since `file` was trusted.
    pub fn judge_leads(
        &mut self,
        file: &Path,
        paths: &[PathBuf],
        lead: Lead,
    ) -> Vec<Option<PathBuf>> {
        let key = FileVersion::new(file, None).key();
        let known = self.files.entry(key).or_default();
        let sandboxes = Sandboxes::since(&self.sandboxes, known.trusted_at);
        known.leads.review(&self.sandboxes);
        let judge = |path: &PathBuf| known.leads.judge(path, lead, &sandboxes);
        paths.iter().map(judge).collect()
    }

    /// Accepts all that `file` leads to as it is now, and keeps track of `paths`.
    pub fn trust_leads(&mut self, file: &Path, paths: &[PathBuf]) {
        let key = FileVersion::new(file, None).key();
        let leads = &mut self.files.entry(key).or_default().leads;
        leads.review(&self.sandboxes);
        leads.forgive();
        for path in paths {
            leads.watch(path);
        }
    }

    /// Returns the file or link that is in doubt, if one is. The verdict is kept, because a later
    /// edit would change the times that it rests on.
    pub fn judge(&mut self, given: &Path, file: &FileVersion) -> Option<PathBuf> {
        let known = self.files.get(&file.key()).cloned().unwrap_or_default();
        let sandboxes = Sandboxes::since(&self.sandboxes, known.sound_at);
        let ways = [Some(given.to_owned()), file.logical_path()];
        let links = Vec::from_iter(ways.iter().flatten().flat_map(|way| links_to(way)));
        if let Some(link) = links.iter().find(|link| sandboxes.wrote(link)) {
            return Some(link.clone());
        }
        if known.digest != file.digest {
            if known.is_in_doubt || is_written(file, &links, &sandboxes) {
                self.files.entry(file.key()).or_default().is_in_doubt = true;
                return Some(file.path.clone());
            }
            if !sandboxes.is_empty() && !is_settled(file, &sandboxes) {
                return Some(file.path.clone());
            }
        } else if sandboxes.is_empty() && known.sound_at.is_some() && !known.is_in_doubt {
            return None;
        } else if FileVersion::on_disk(given).digest != file.digest {
            // What was read earlier is sound, but that must not clear what is there now.
            return None;
        }
        self.accept(file);
        None
    }

    pub fn trust(&mut self, file: &FileVersion) {
        self.accept(file).trusted_at = Some(Timestamp::now());
    }

    fn accept(&mut self, file: &FileVersion) -> &mut Known {
        let known = self.files.entry(file.key()).or_default();
        known.digest.clone_from(&file.digest);
        known.sound_at = Some(Timestamp::now());
        known.is_in_doubt = false;
        known
    }

    /// `in_use` are policy files to keep track of from now on.
    pub fn begin_sandbox(&mut self, access: WriteAccess, in_use: Vec<PathBuf>) {
        self.judge_all(in_use);
        let ended = self.sandboxes.iter().enumerate();
        let mut ended = ended.filter_map(|(at, sandbox)| sandbox.until.map(|_| at));
        if let (Some(oldest), Some(next)) = (ended.next(), ended.next())
            && self.sandboxes.len() >= MAX_SANDBOXES
        {
            let next = self.sandboxes.remove(next);
            let oldest = &mut self.sandboxes[oldest];
            oldest.from = oldest.from.min(next.from);
            oldest.until = oldest.until.max(next.until);
            oldest.access.widen(next.access);
        }
        let from = self.next_file_time();
        self.sandboxes.push(Sandbox {
            pid: std::process::id(),
            from,
            until: None,
            access,
        });
    }

    pub fn end_sandbox(&mut self) {
        self.end(|pid| pid == std::process::id());
    }

    fn end(&mut self, has_ended: impl Fn(u32) -> bool) {
        let is_ending = |sandbox: &Sandbox| sandbox.until.is_none() && has_ended(sandbox.pid);
        if !self.sandboxes.iter().any(is_ending) {
            return;
        }
        let now = Timestamp::now();
        for sandbox in &mut self.sandboxes {
            if is_ending(sandbox) {
                sandbox.until = Some(now);
            }
        }
        self.next_file_time();
        self.judge_all(Vec::new());
    }

    fn judge_all(&mut self, more: Vec<PathBuf>) {
        let paths = BTreeSet::from_iter(self.files.keys().map(PathBuf::from).chain(more));
        for path in paths {
            self.judge(&path, &FileVersion::on_disk(&path));
        }
        for known in self.files.values_mut() {
            known.leads.review(&self.sandboxes);
        }
    }

    /// Waits until the clock of files has passed ours, and returns its time. Every earlier write is
    /// then dated before that time, and no later one is.
    fn next_file_time(&mut self) -> Timestamp {
        let now = Timestamp::now();
        let Some((_, lock)) = &mut self.locked else {
            return now;
        };
        for _ in 0..MAX_LAG_MILLISECONDS {
            let touched = lock.write_all(b"\n").and_then(|()| lock.metadata());
            match touched.map(|lock| changed_at(&lock)) {
                Ok(time) if time > now => return time,
                _ => std::thread::sleep(Duration::from_millis(1)),
            }
        }
        // The state folder's file system keeps coarse times, or another machine's.
        now
    }
}

/// Whether a sandbox could have made `file` differ from what was last found sound.
fn is_written(file: &FileVersion, links: &[PathBuf], sandboxes: &Sandboxes<'_>) -> bool {
    match file.path.canonicalize() {
        Ok(real) => sandboxes.wrote(&real) || sandboxes.moved_in(&real, links),
        // A pipe of the shell's has no path.
        Err(_) => file.digest.is_none() && sandboxes.deleted(&file.path),
    }
}

/// Whether the times that were judged are those of the text that was read. A running command could
/// swap two files between the one and the other, so both are taken again from one open file.
fn is_settled(file: &FileVersion, sandboxes: &Sandboxes<'_>) -> bool {
    if !file.path.is_file() && !sandboxes.is_any_running() {
        return true;
    }
    let is_sound = || {
        let opened = File::open(&file.path).ok()?;
        let path = PathBuf::from(format!("/proc/self/fd/{}", opened.as_raw_fd()));
        let digest = crypto::fingerprint(files::read_text(&path).ok()?);
        let is_written =
            sandboxes.wrote_file(&fs::read_link(&path).ok()?, &opened.metadata().ok()?);
        Some(Some(digest) == file.digest && !is_written)
    };
    match file.path.is_file() {
        true => is_sound() == Some(true),
        false => file.digest.is_none() || !sandboxes.could_write(&file.path),
    }
}
