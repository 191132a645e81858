//! Single mount operations.

use std::collections::HashSet;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;

use rustix::io::Errno;
use rustix::mount::{self, MountFlags, MoveMountFlags, OpenTreeFlags};

use crate::sandbox::mount_table::MountTable;

pub fn mount_memory(path: &Path) -> io::Result<()> {
    let flags = MountFlags::NOSUID | MountFlags::NODEV;
    Ok(mount::mount("tmpfs", path, "tmpfs", flags, c"mode=0700")?)
}

pub fn mount_processes() -> io::Result<()> {
    let flags = MountFlags::NOSUID | MountFlags::NODEV | MountFlags::NOEXEC;
    Ok(mount::mount("proc", "/proc", "proc", flags, None)?)
}

pub fn mount_terminals(path: &Path) -> io::Result<()> {
    let flags = MountFlags::NOSUID | MountFlags::NOEXEC;
    let options = c"newinstance,ptmxmode=0666,mode=0620";
    Ok(mount::mount("devpts", path, "devpts", flags, options)?)
}

/// A copy, not yet attached, of what is mounted at and below `path`.
pub fn copy_tree(folder: impl AsFd, path: &Path) -> io::Result<OwnedFd> {
    let flags = OpenTreeFlags::OPEN_TREE_CLONE
        | OpenTreeFlags::OPEN_TREE_CLOEXEC
        | OpenTreeFlags::AT_RECURSIVE
        | OpenTreeFlags::AT_SYMLINK_NOFOLLOW;
    Ok(mount::open_tree(folder, path, flags)?)
}

/// If `path` is a link, this covers the link itself.
pub fn attach(tree: OwnedFd, folder: impl AsFd, path: &Path) -> io::Result<()> {
    let flags = MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH;
    Ok(mount::move_mount(tree, "", folder, path, flags)?)
}

pub fn make_read_only(mount_point: &Path) -> io::Result<()> {
    // The kernel refuses to clear these, and gives them the same bits in both calls.
    let locked = MountFlags::NOSUID | MountFlags::NODEV | MountFlags::NOEXEC;
    let present = rustix::fs::statvfs(mount_point)?.f_flag.bits() as u32;
    let kept = MountFlags::from_bits_retain(present) & locked;
    let flags = kept | MountFlags::BIND | MountFlags::RDONLY;
    Ok(mount::mount_remount(mount_point, flags, "")?)
}

pub fn make_mounts_below_read_only(folder: &Path) -> io::Result<()> {
    let points = MountTable::read()?.0.into_iter().map(|mount| mount.point);
    for point in points
        .filter(|point| point.starts_with(folder))
        .collect::<HashSet<_>>()
    {
        match make_read_only(&point).map_err(|error| (Errno::from_io_error(&error), error)) {
            // Another mount covers it, or the command cannot get there either.
            Ok(()) | Err((Some(Errno::INVAL | Errno::NOENT | Errno::ACCESS), _)) => {}
            Err((_, error)) => return Err(error),
        }
    }
    Ok(())
}
