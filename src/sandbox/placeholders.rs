//! What is put in the place of absent files, so that the command cannot create them.
//!
//! Sandboxes share them. To remove one would free its name in every sandbox, so each holds a lock on
//! the home folder, and only the last to end cleans up.

use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, symlink};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Context;

use super::resolve::resolve;
use super::{Layout, Reserved};
use crate::files;

/// A link to here reads as no file at all. An empty `.bash_profile` would shadow `.profile`.
const NOWHERE: &str = "/proc/credlane-keeps-this-absent/while-a-sandbox-runs";

/// Another sandbox holds the lock alone only while it cleans up.
const LOCK_ATTEMPTS: usize = 200;
const LOCK_INTERVAL: Duration = Duration::from_millis(10);

#[derive(Default)]
pub struct Placeholders {
    /// Each home folder, and our lock on it.
    locks: Vec<(PathBuf, File)>,
    /// Ours, and those that other sandboxes have left.
    links: Vec<PathBuf>,
    files: Vec<PathBuf>,
    /// The outermost is first.
    folders: Vec<PathBuf>,
}

impl Placeholders {
    pub fn make(layout: &Layout) -> anyhow::Result<Self> {
        let mut made = Self::default();
        let homes = layout
            .homes
            .iter()
            .filter_map(|home| home.canonicalize().ok());
        for home in std::collections::BTreeSet::from_iter(homes) {
            let lock = File::open(&home).ok().inspect(share_lock);
            made.locks.extend(lock.map(|lock| (home, lock)));
        }
        for reserved in &layout.reserved {
            let (Reserved::Folder(path) | Reserved::EmptyFile(path) | Reserved::AbsentFile(path)) =
                reserved;
            let resolved = resolve(path)?;
            made.links.extend(
                resolved
                    .links
                    .into_iter()
                    .filter(|link| is_placeholder(link)),
            );
            let Some(absent) = resolved.absent.filter(|path| !path.starts_with("/proc")) else {
                continue;
            };
            match made.add(reserved, &absent) {
                // What we cannot create, the command cannot either.
                Err(error) if is_forbidden(&error) || error.kind() == ErrorKind::AlreadyExists => {}
                other => other.with_context(|| format!("cannot reserve {}", absent.display()))?,
            }
        }
        Ok(made)
    }

    fn add(&mut self, reserved: &Reserved, path: &Path) -> io::Result<()> {
        self.add_folders(files::folder_of(path))?;
        match reserved {
            Reserved::Folder(_) => self.add_folders(path)?,
            Reserved::EmptyFile(_) => {
                let mut options = File::options();
                options
                    .write(true)
                    .create_new(true)
                    .mode(files::PRIVATE)
                    .open(path)?;
                self.files.push(path.to_owned());
            }
            Reserved::AbsentFile(_) => {
                self.links.push(path.to_owned());
                symlink(NOWHERE, path)?;
            }
        }
        Ok(())
    }

    fn add_folders(&mut self, folder: &Path) -> io::Result<()> {
        if !folder.exists() {
            self.add_folders(files::folder_of(folder))?;
            match DirBuilder::new().mode(0o700).create(folder) {
                Ok(()) => self.folders.push(folder.to_owned()),
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

/// Drop it only after the sandbox has ended.
impl Drop for Placeholders {
    fn drop(&mut self) {
        let (free, busy): (Vec<_>, Vec<_>) = self
            .locks
            .iter()
            .partition(|(_, lock)| lock.try_lock().is_ok());
        let is_unused = |path: &&PathBuf| {
            let is_in = |(home, _): &&(PathBuf, File)| path.starts_with(home);
            busy.is_empty() || free.iter().any(is_in) && !busy.iter().any(is_in)
        };
        let links = self.links.iter().filter(|link| is_placeholder(link));
        let is_empty = |file: &&PathBuf| file.symlink_metadata().is_ok_and(|file| file.len() == 0);
        for file in links
            .chain(self.files.iter().filter(is_empty))
            .filter(is_unused)
        {
            let _ = fs::remove_file(file);
        }
        // One that has been used since is not empty, and stays.
        for folder in self.folders.iter().rev().filter(is_unused) {
            let _ = fs::remove_dir(folder);
        }
    }
}

fn share_lock(home: &File) {
    for _ in 0..LOCK_ATTEMPTS {
        if !matches!(home.try_lock_shared(), Err(fs::TryLockError::WouldBlock)) {
            return;
        }
        std::thread::sleep(LOCK_INTERVAL);
    }
}

fn is_placeholder(link: &Path) -> bool {
    fs::read_link(link).is_ok_and(|target| target == Path::new(NOWHERE))
}

fn is_forbidden(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem
    )
}
