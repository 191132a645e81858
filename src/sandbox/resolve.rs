//! Follows a path as the kernel would, and keeps every name on the way. To change any of those
//! changes what the path leads to.

use std::collections::VecDeque;
use std::ffi::OsString;
use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::bail;
use rustix::process::geteuid;

/// The kernel's own limit.
const MAX_LINKS: usize = 40;

#[derive(Default)]
pub struct Resolved {
    /// Each folder, link and file that was passed. None of these paths goes through a link.
    pub names: Vec<PathBuf>,
    pub links: Vec<PathBuf>,
    /// Where it ends, if that exists.
    pub real: Option<PathBuf>,
    /// Otherwise, where it would be.
    pub absent: Option<PathBuf>,
}

pub fn resolve(path: &Path) -> anyhow::Result<Resolved> {
    let mut resolved = Resolved::default();
    let mut here = PathBuf::from("/");
    let mut rest = parts(&std::path::absolute(path)?);
    while let Some(part) = rest.pop_front() {
        if part == ".." {
            here.pop();
            continue;
        }
        let next = here.join(&part);
        // These describe the process that looks, as `/dev/fd/63` does.
        if next == Path::new("/proc/self") {
            return Ok(resolved);
        }
        let file = match next.symlink_metadata() {
            Ok(file) => file,
            Err(error) if error.kind() == ErrorKind::NotFound => {
                resolved.absent = Some(rest.iter().fold(next, |path, part| path.join(part)));
                return Ok(resolved);
            }
            // The command could open its own user's folder again, and would find nothing hidden.
            Err(error) if error.kind() == ErrorKind::PermissionDenied && is_ours(&here) => {
                bail!("cannot look into {0}; run `chmod u+rx {0}`", here.display());
            }
            Err(_) => return Ok(resolved),
        };
        resolved.names.push(next.clone());
        if !file.is_symlink() {
            here = next;
        } else if resolved.links.len() < MAX_LINKS {
            let mut target = parts(&fs::read_link(&next)?);
            target.extend(rest);
            rest = target;
            resolved.links.push(next);
        } else {
            return Ok(resolved);
        }
    }
    resolved.real = Some(here);
    Ok(resolved)
}

/// An absolute path starts with the part `/`, which replaces whatever it is joined to.
fn parts(path: &Path) -> VecDeque<OsString> {
    let parts = path.iter().filter(|part| *part != ".");
    parts.map(ToOwned::to_owned).collect()
}

pub fn is_ours(folder: &Path) -> bool {
    let owner = folder.metadata().map(|folder| folder.uid());
    owner.is_ok_and(|owner| owner == geteuid().as_raw())
}
