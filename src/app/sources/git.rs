//! The files of a repository that tell git what to run.

use std::path::{Path, PathBuf};

use crate::files::read_text;

const SETTINGS: [&str; 4] = ["commondir", "config", "config.worktree", "hooks"];

/// Those of each repository that `folder` is in, or would be in if it appeared.
pub fn settings(folder: &Path) -> Vec<PathBuf> {
    let mut paths = Vec::new();
    for above in folder.ancestors() {
        let usual = above.join(".git");
        // A worktree or a submodule has a file there, which names the folder.
        let named = pointed_at(&usual, "gitdir:");
        let bare = above.join("HEAD").exists().then(|| above.to_owned());
        paths.extend(usual.is_file().then(|| usual.clone()));
        for own in [named.unwrap_or(usual)].into_iter().chain(bare) {
            let common = pointed_at(&own.join("commondir"), "");
            for repository in [own].into_iter().chain(common) {
                paths.extend(SETTINGS.map(|name| repository.join(name)));
            }
        }
    }
    paths
}

fn pointed_at(file: &Path, prefix: &str) -> Option<PathBuf> {
    let text = file.is_file().then(|| read_text(file).ok()).flatten()?;
    Some(file.parent()?.join(text.strip_prefix(prefix)?.trim()))
}
