//! What a file's times say of the sandboxes that ran.

use std::fs::{self, Metadata};
use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use crate::app::ledger::changed_at;
use crate::app::provenance::write_access::{WriteAccess, is_users};
use crate::clock::Timestamp;
use crate::files;

/// The kernel's own limit.
const MAX_LINKS: usize = 40;
/// A folder with more files than this is not searched, and stays in doubt.
const MAX_SEARCHED: usize = 200_000;

#[derive(Serialize, Deserialize)]
pub struct Sandbox {
    /// That of its `run`.
    pub pid: u32,
    pub from: Timestamp,
    /// None while it runs.
    pub until: Option<Timestamp>,
    pub access: WriteAccess,
}

/// The sandboxes that were running at some moment or later. What they did before it does not count.
pub struct Sandboxes<'a> {
    all: Vec<&'a Sandbox>,
    since: Timestamp,
}

impl<'a> Sandboxes<'a> {
    pub fn since(all: &'a [Sandbox], since: Option<Timestamp>) -> Self {
        let since = since.unwrap_or(Timestamp::from_seconds(0));
        let is_recent = |sandbox: &&Sandbox| sandbox.until.is_none_or(|until| until >= since);
        Self {
            all: all.iter().filter(is_recent).collect(),
            since,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub fn is_any_running(&self) -> bool {
        self.all.iter().any(|sandbox| sandbox.until.is_none())
    }

    pub fn could_write(&self, real: &Path) -> bool {
        self.all.iter().any(|sandbox| !sandbox.access.covers(real)) && is_in_reach(real)
    }

    /// Whether the file or link changed while one of them could write to it.
    pub fn wrote(&self, real: &Path) -> bool {
        real.symlink_metadata()
            .is_ok_and(|file| self.wrote_file(real, &file))
    }

    pub fn wrote_file(&self, real: &Path, file: &Metadata) -> bool {
        let mut running = self.running_at_change(file);
        running.any(|sandbox| !sandbox.access.keeps(real, file)) && is_in_reach(real)
    }

    /// The same, but passes a file that replaced a closed one, as a rotated secret does.
    fn wrote_uncovered(&self, real: &Path, file: &Metadata) -> bool {
        let mut running = self.running_at_change(file);
        running.any(|sandbox| !sandbox.access.covers(real)) && is_in_reach(real)
    }

    /// For a file with new content: whether it is too old to be an edit, and so came with its folder.
    pub fn moved_in(&self, real: &Path, links: &[PathBuf]) -> bool {
        let is_old = |path: &Path| {
            path.symlink_metadata()
                .is_ok_and(|file| changed_at(&file) < self.since)
        };
        is_old(real) && links.iter().all(|link| is_old(link)) && self.could_write(real)
    }

    /// Deleting a file changes its folder's times.
    pub fn deleted(&self, path: &Path) -> bool {
        let folder = files::folder_of(path).metadata();
        folder.is_ok_and(|folder| self.wrote_uncovered(path, &folder))
    }

    pub fn planted_link(&self, path: &Path) -> Option<PathBuf> {
        links_to(path).into_iter().find(|link| {
            link.symlink_metadata()
                .is_ok_and(|file| self.wrote_uncovered(link, &file))
        })
    }

    /// A link on the way to `top`, or a file at or below it, that one of them could have written.
    pub fn written_in(&self, top: &Path) -> Option<PathBuf> {
        if let Some(link) = self.planted_link(top) {
            return Some(link);
        }
        let top = top.canonicalize().ok()?;
        let mut open = self.all.iter().flat_map(|sandbox| sandbox.access.open());
        if !self.could_write(&top) && !open.any(|open| open.starts_with(&top)) {
            return None;
        }
        let mut waiting = vec![top.clone()];
        for _ in 0..MAX_SEARCHED {
            let path = waiting.pop()?;
            let Ok(file) = path.symlink_metadata() else {
                continue;
            };
            if self.wrote_uncovered(&path, &file) {
                return Some(path);
            }
            if file.is_dir() {
                let entries = fs::read_dir(&path).into_iter().flatten().flatten();
                waiting.extend(entries.map(|entry| entry.path()));
            }
        }
        Some(top)
    }

    /// No user can set a ctime, but a later `chmod` moves it on. The other two times outlast that.
    fn running_at_change(&self, file: &Metadata) -> impl Iterator<Item = &Sandbox> {
        let stamp = |time: SystemTime| {
            Timestamp::from_seconds(0) + time.duration_since(UNIX_EPOCH).unwrap_or_default()
        };
        let times = [
            Some(changed_at(file)),
            file.modified().ok().map(stamp),
            file.created().ok().map(stamp),
        ];
        self.all.iter().copied().filter(move |sandbox| {
            let span = sandbox.from.max(self.since)..=sandbox.until.unwrap_or(Timestamp::NEVER);
            times.iter().flatten().any(|time| span.contains(time))
        })
    }
}

/// Whether this user could change the file, or put another in its place.
fn is_in_reach(real: &Path) -> bool {
    real.ancestors().any(is_users)
}

/// Each link on the way to `path`, with its folder canonicalised.
pub fn links_to(path: &Path) -> Vec<PathBuf> {
    let mut links = Vec::new();
    let mut ways = Vec::from_iter(std::path::absolute(path));
    while let Some(way) = ways.pop().filter(|_| links.len() < MAX_LINKS) {
        for step in way.ancestors() {
            let folder = files::folder_of(step).canonicalize();
            let (Ok(target), Ok(folder), Some(name)) =
                (fs::read_link(step), folder, step.file_name())
            else {
                continue;
            };
            let link = folder.join(name);
            // These describe the process that looks, as `/dev/fd/63` does.
            if !link.starts_with("/proc") && !links.contains(&link) {
                ways.push(folder.join(target));
                links.push(link);
            }
        }
    }
    links
}
