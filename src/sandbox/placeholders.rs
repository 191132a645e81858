//! What is put in the place of absent files, so that the command cannot create them.
//!
//! Sandboxes share them. To remove one would free its name in every sandbox, so each holds a lock on
//! the home folder, and only the last to end cleans up.

use std::collections::BTreeSet;
use std::fs::{self, DirBuilder, File, Metadata, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, bail};

use super::resolve::{is_ours, resolve};
use super::{Layout, Reserved};
use crate::files;

/// A link to here reads as no file at all. An empty `.bash_profile` would shadow `.profile`.
const NOWHERE: &str = "/proc/credlane-keeps-this-absent/while-a-sandbox-runs";

/// The sticky bit means nothing on a private file or folder, so it can mark ours.
const MARK: u32 = 0o1000;
const PRIVATE_FOLDER: u32 = 0o700;

/// Another sandbox holds the lock alone only while it cleans up.
const LOCK_ATTEMPTS: usize = 200;
const LOCK_INTERVAL: Duration = Duration::from_millis(10);

#[derive(Default)]
pub struct Placeholders {
    /// Each home folder, and our lock on it.
    locks: Vec<(PathBuf, File)>,
    /// Every name on the way to a reserved path. Any may be a placeholder, ours or another's.
    names: BTreeSet<PathBuf>,
}

impl Placeholders {
    pub fn make(layout: &Layout) -> anyhow::Result<Self> {
        let mut made = Self::default();
        let homes = layout.homes.iter().flat_map(|home| home.canonicalize());
        for home in BTreeSet::from_iter(homes) {
            match File::open(&home) {
                Ok(lock) => made.locks.push((home, share_lock(lock))),
                Err(error) => skip_unless_ours(&home, error)?,
            }
        }
        for reserved in &layout.reserved {
            let (Reserved::Folder(path) | Reserved::EmptyFile(path) | Reserved::AbsentFile(path)) =
                reserved;
            let resolved = resolve(path)?;
            made.names.extend(resolved.names);
            if let Some(absent) = resolved.absent.filter(|path| !path.starts_with("/proc")) {
                made.names.extend(absent.ancestors().map(Path::to_owned));
                let folder = absent.ancestors().find(|above| above.exists());
                let folder = folder.unwrap_or(&absent);
                create(reserved, &absent).or_else(|error| skip_unless_ours(folder, error))?;
            }
        }
        Ok(made)
    }
}

/// Drop it only after the sandbox has ended.
impl Drop for Placeholders {
    fn drop(&mut self) {
        let locks = self.locks.iter();
        let (free, busy): (Vec<_>, Vec<_>) = locks.partition(|(_, lock)| lock.try_lock().is_ok());
        for name in self.names.iter().rev() {
            let is_in = |(home, _): &&(PathBuf, File)| name.starts_with(home);
            if busy.is_empty() || free.iter().any(is_in) && !busy.iter().any(is_in) {
                let _ = remove_if_placeholder(name);
            }
        }
    }
}

fn create(reserved: &Reserved, path: &Path) -> io::Result<()> {
    let mut folders = DirBuilder::new();
    folders.recursive(true).mode(PRIVATE_FOLDER | MARK);
    folders.create(files::folder_of(path))?;
    match reserved {
        Reserved::Folder(_) => folders.create(path),
        Reserved::EmptyFile(_) => {
            let mut options = File::options();
            options
                .write(true)
                .create_new(true)
                .mode(files::PRIVATE | MARK);
            options.open(path).map(drop)
        }
        Reserved::AbsentFile(_) => symlink(NOWHERE, path),
    }
}

/// One that has been used since is not empty. It stays, and loses its mark.
fn remove_if_placeholder(name: &Path) -> io::Result<()> {
    let file = name.symlink_metadata()?;
    if file.is_symlink() && fs::read_link(name)? == Path::new(NOWHERE) {
        return fs::remove_file(name);
    }
    if !is_marked(&file) {
        return Ok(());
    }
    let removed = if file.len() == 0 && file.is_file() {
        fs::remove_file(name)
    } else {
        fs::remove_dir(name)
    };
    removed.or_else(|_| fs::set_permissions(name, Permissions::from_mode(file.mode() & !MARK)))
}

fn is_marked(file: &Metadata) -> bool {
    const OTHERS: u32 = 0o077;
    file.mode() & (MARK | OTHERS) == MARK
}

/// What we cannot do in `folder`, the command cannot either, unless it may change the folder's mode.
fn skip_unless_ours(folder: &Path, error: io::Error) -> anyhow::Result<()> {
    match error.kind() {
        ErrorKind::PermissionDenied if is_ours(folder) => {
            bail!(
                "cannot protect the files in {0}; run `chmod u+rwx {0}`",
                folder.display()
            )
        }
        ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem | ErrorKind::AlreadyExists => {
            Ok(())
        }
        _ => {
            Err(error).with_context(|| format!("cannot protect the files in {}", folder.display()))
        }
    }
}

fn share_lock(home: File) -> File {
    for _ in 0..LOCK_ATTEMPTS {
        if !matches!(home.try_lock_shared(), Err(fs::TryLockError::WouldBlock)) {
            break;
        }
        std::thread::sleep(LOCK_INTERVAL);
    }
    home
}
