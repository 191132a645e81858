//! Lists what is below a folder.

use std::collections::{HashSet, VecDeque};
use std::fs;
use std::path::{Path, PathBuf};

pub struct Entry {
    pub path: PathBuf,
    pub is_link: bool,
}

/// At most `limit` entries, the shallowest first. It enters a linked folder once, if `may_follow`
/// accepts where that really is.
pub fn walk(top: &Path, limit: usize, may_follow: impl Fn(&Path) -> bool) -> Vec<Entry> {
    let mut found = Vec::new();
    let mut followed = HashSet::new();
    let mut folders = VecDeque::from([top.to_owned()]);
    while let Some(folder) = folders.pop_front().filter(|_| found.len() < limit) {
        let entries = fs::read_dir(folder).into_iter().flatten().flatten();
        for entry in entries.take(limit - found.len()) {
            let path = entry.path();
            let kind = entry.file_type().ok();
            let is_link = kind.is_some_and(|kind| kind.is_symlink());
            let is_entered = if is_link {
                let target = path.canonicalize();
                target.is_ok_and(|real| real.is_dir() && may_follow(&real) && followed.insert(real))
            } else {
                kind.is_some_and(|kind| kind.is_dir())
            };
            if is_entered {
                folders.push_back(path.clone());
            }
            found.push(Entry { path, is_link });
        }
    }
    found
}
