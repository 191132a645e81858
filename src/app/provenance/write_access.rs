//! Where one sandbox's command could write.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use rustix::fs::{Access, access};
use rustix::process::geteuid;
use serde::{Deserialize, Serialize};

/// No path here goes through a link. The nearest entry above a path decides, and a path with none
/// was open.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct WriteAccess {
    /// What was hidden or read-only. A file has its identity, and a folder none.
    closed: BTreeMap<String, Option<String>>,
    /// What was brought back from below those.
    open: BTreeSet<String>,
}

impl WriteAccess {
    #[cfg_attr(not(target_os = "linux"), allow(dead_code))]
    pub fn new(closed: &[PathBuf], open: &[PathBuf]) -> Self {
        let closed = closed.iter().filter_map(|path| {
            let file = path.symlink_metadata().ok()?;
            Some((key(path), (!file.is_dir()).then(|| identity(&file))))
        });
        Self {
            closed: closed.collect(),
            open: open.iter().map(|path| key(path)).collect(),
        }
    }

    pub(super) fn closed(&self) -> impl Iterator<Item = &Path> {
        self.closed.keys().map(Path::new)
    }

    pub(super) fn open(&self) -> impl Iterator<Item = &Path> {
        self.open.iter().map(Path::new)
    }

    /// Whether the name was closed. A file that replaced it was in reach for a moment.
    pub(super) fn covers(&self, real: &Path) -> bool {
        self.cover_of(real).is_some()
    }

    /// Whether this very file was closed for all of the run, under every name that it has.
    pub(super) fn keeps(&self, real: &Path, file: &Metadata) -> bool {
        match self.cover_of(real) {
            Some(Some(kept)) => file.nlink() == 1 && *kept == identity(file),
            Some(None) => true,
            None => false,
        }
    }

    fn cover_of(&self, real: &Path) -> Option<&Option<String>> {
        let mut above = real.ancestors().map(key);
        let nearest = above.find(|path| self.closed.contains_key(path) || self.open.contains(path));
        self.closed.get(&nearest?)
    }

    /// Opens whatever was open to `other` too.
    pub(super) fn widen(&mut self, other: Self) {
        self.closed
            .retain(|path, kept| other.closed.get(path) == Some(&*kept));
        self.open.extend(other.open);
    }
}

/// Whether this user owns `path` or can write to it.
pub fn is_users(path: &Path) -> bool {
    let owner = path.symlink_metadata().map(|file| file.uid());
    owner.is_ok_and(|owner| owner == geteuid().as_raw()) || access(path, Access::WRITE_OK).is_ok()
}

fn key(path: &Path) -> String {
    path.to_string_lossy().into_owned()
}

/// A new file may get a deleted one's inode, but not its time of birth. A second name is a way in,
/// even if it is removed afterwards.
fn identity(file: &Metadata) -> String {
    let born = file.created().ok();
    let born = born.and_then(|time| time.duration_since(UNIX_EPOCH).ok());
    let born = born.unwrap_or_default().as_nanos();
    format!("{}:{born}:{}", file.ino(), file.nlink())
}
