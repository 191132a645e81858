//! What is remembered of the secret files and the code that one policy file leads to.
//!
//! A file's own times say too little. They stay as they are when a folder above it is renamed, and a
//! later edit overwrites them.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::sandboxes::{Sandbox, Sandboxes, links_to};
use crate::clock::Timestamp;
use crate::files;

/// How much of a path is judged.
#[derive(Clone, Copy)]
pub enum Lead {
    /// The links on the way to it. Its content is rotated at any time.
    Secret,
    /// Those, and all that is at or below it.
    Code,
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Leads {
    folders: BTreeMap<String, Folder>,
    reviewed_at: Option<Timestamp>,
    /// Each path that was refused, and the file that it was refused for.
    refused: BTreeMap<String, String>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Folder {
    /// None if nothing has that name.
    inode: Option<u64>,
    /// Whether another took its name while a sandbox could have done that.
    is_swapped: bool,
}

impl Leads {
    /// Call it at each start and end of a sandbox too, so that a swap between two is not blamed on them.
    pub fn review(&mut self, all: &[Sandbox]) {
        let sandboxes = Sandboxes::since(all, self.reviewed_at.replace(Timestamp::now()));
        for (path, folder) in &mut self.folders {
            let path = Path::new(path);
            let inode = inode(path);
            folder.is_swapped |=
                inode.is_some() && inode != folder.inode && sandboxes.could_write(path);
            folder.inode = inode;
        }
    }

    /// Returns the file, link or folder that puts `path` in doubt. The verdict is kept.
    pub fn judge(&mut self, path: &Path, lead: Lead, sandboxes: &Sandboxes<'_>) -> Option<PathBuf> {
        let swapped = self.watch(path);
        let written = match lead {
            Lead::Secret if links_to(path).is_empty() => return None,
            Lead::Secret => sandboxes.planted_link(path),
            Lead::Code if !path.exists() => return sandboxes.planted_link(path),
            Lead::Code => sandboxes.written_in(path),
        };
        let name = key(&std::path::absolute(path).unwrap_or_else(|_| path.to_owned()));
        let Some(doubt) = written.or(swapped) else {
            return self.refused.get(&name).map(PathBuf::from);
        };
        self.refused.insert(name, key(&doubt));
        Some(doubt)
    }

    /// Keeps track of the folders on the way to `path`. Returns one that was swapped.
    pub fn watch(&mut self, path: &Path) -> Option<PathBuf> {
        let mut swapped = None;
        for step in folders_to(path) {
            let folder = self.folders.entry(key(&step)).or_insert_with(|| Folder {
                inode: inode(&step),
                is_swapped: false,
            });
            if folder.is_swapped {
                swapped = Some(step);
            }
        }
        swapped
    }

    pub fn forgive(&mut self) {
        self.refused.clear();
        for folder in self.folders.values_mut() {
            folder.is_swapped = false;
        }
    }
}

fn key(path: &Path) -> String {
    path.to_string_lossy().into_owned()
}

/// A folder that gets a deleted one's number is new, and so is whatever is put into it.
fn inode(path: &Path) -> Option<u64> {
    path.symlink_metadata().ok().map(|file| file.ino())
}

/// Each folder that `path` goes through or ends at, up to the first that is absent.
fn folders_to(path: &Path) -> BTreeSet<PathBuf> {
    let links = links_to(path).into_iter();
    let targets = links.filter_map(|link| Some(link.parent()?.join(fs::read_link(&link).ok()?)));
    let mut folders = BTreeSet::new();
    for way in targets.chain(std::path::absolute(path)) {
        let steps = way.ancestors().skip(usize::from(!way.is_dir()));
        folders.extend(steps.filter_map(|step| {
            let above = files::folder_of(step).canonicalize().ok()?;
            Some(above.join(step.file_name()?)).filter(|step| !step.starts_with("/proc"))
        }));
    }
    folders
}
