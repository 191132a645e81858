//! The files that the environment puts in place of the system's CAs.

use std::fs;
use std::path::{Path, PathBuf};

use super::Environment;
use super::sources::is_system_folder;

/// The file of `SSL_CERT_FILE`, and those in the folders of `SSL_CERT_DIR`.
pub fn files(environment: &Environment) -> Vec<PathBuf> {
    let mut files = Vec::from_iter(environment.path("SSL_CERT_FILE"));
    let folders = environment.path("SSL_CERT_DIR").unwrap_or_default();
    for folder in std::env::split_paths(&folders) {
        let entries = fs::read_dir(&folder).into_iter().flatten().flatten();
        let entries = entries.map(|entry| entry.path());
        files.extend(entries.filter(|path| !is_of_the_system(&folder, path)));
    }
    files.retain(|path| path.exists() && !path.is_dir());
    files
}

/// The system's own folder has hundreds of links to files that no sandbox can write.
fn is_of_the_system(folder: &Path, entry: &Path) -> bool {
    (folder.starts_with("/etc") || is_system_folder(folder))
        && entry
            .canonicalize()
            .is_ok_and(|real| is_system_folder(&real))
}
