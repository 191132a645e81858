//! Makes the plan's mounts.
//!
//! A name cannot be renamed or removed while anything in the process's mount namespace is mounted on
//! it. That "pins" a protected file and every folder above it, so that the command cannot move one
//! away and put its own there. But a command can make a namespace of its own, and drop from it every
//! mount below its root. So the finished tree is copied, and the copy is put over `/`. The original
//! lies beneath it with the pins, where no namespace can reach or drop it.

use std::collections::{HashMap, HashSet};
use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::{Path, PathBuf};

use anyhow::Context;
use base64::prelude::*;
use rustix::fs::{
    AtFlags, CWD, FileType, Mode, OFlags, StatxAttributes, StatxFlags, makedev, statx,
};
use rustix::io::Errno;
use rustix::mount::{self, MountPropagationFlags};
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

use super::mounts::{
    attach, copy_tree, make_mounts_below_read_only, make_read_only, mount_memory, mount_processes,
    mount_terminals,
};
use crate::files;
use crate::sandbox::advice::Advise;
use crate::sandbox::plan::{Action, Plan, Step};
use crate::sandbox::resolve::resolve;

const EMPTY_FILE: &str = "empty";
const SCRIPT: u32 = 0o755;

pub struct Mounter {
    /// A folder in memory for the files that we mount. The sandbox's /run covers it.
    staging: OwnedFd,
    staged: usize,
    /// The tree that ends up beneath the command's.
    original_root: OwnedFd,
    /// The devices of the file systems that we made, in which we may create mount points.
    own_devices: HashSet<u64>,
    /// Folders of ours to make read-only, once what is below them is mounted.
    to_seal: Vec<PathBuf>,
}

/// What is at a path outside, taken before anything covers it.
enum Source {
    Link(PathBuf),
    Tree(OwnedFd),
}

impl Mounter {
    pub fn lay_out(plan: &Plan) -> anyhow::Result<Self> {
        let private = MountPropagationFlags::PRIVATE | MountPropagationFlags::REC;
        mount::mount_change("/", private).or_advise("make its mounts private")?;
        let mut sources = HashMap::<&OsString, _>::new();
        for step in &plan.steps {
            if let Action::Bring(from) = &step.action {
                let source = Source::take(Path::new(from));
                sources.insert(&step.path, source.with_context(|| failed("share", step))?);
            }
        }
        let mut mounter = Self::new().or_advise("mount a folder in memory at /run")?;
        for step in &plan.steps {
            let path = Path::new(&step.path);
            match &step.action {
                Action::Processes => mount_processes().or_advise("mount its own /proc")?,
                // A path may be brought back for two reasons, and once is enough.
                Action::Bring(_) => {
                    let placed = sources
                        .remove(&step.path)
                        .map(|source| mounter.place(source, path));
                    placed.transpose().with_context(|| failed("share", step))?;
                }
                _ => mounter.apply(step).with_context(|| failed("cover", step))?,
            }
        }
        mounter.seal()?;
        mounter.bury(&plan.pins)?;
        Ok(mounter)
    }

    /// Whether what is at `path` is from outside, and has nothing mounted on it.
    pub fn is_bare(&self, path: &Path) -> bool {
        self.bare_kind(CWD, path).is_some()
    }

    pub fn apply_later(&mut self, step: &Step) -> io::Result<()> {
        unless_gone(self.apply(step).and_then(|()| self.seal()))
    }

    /// A folder is mounted on itself, so that what is in it can be pinned later.
    pub fn pin(&self, name: &Path) -> io::Result<()> {
        let root = &self.original_root;
        let relative = name.strip_prefix("/").unwrap_or(name);
        let pin = match self.bare_kind(root, relative) {
            // It is pinned already, or out of the command's reach.
            None => return Ok(()),
            Some(FileType::Directory) => copy_tree(root, relative),
            Some(_) => copy_tree(&self.staging, Path::new(EMPTY_FILE)),
        };
        unless_gone(pin.and_then(|pin| attach(pin, root, relative)))
    }

    fn bare_kind(&self, folder: impl AsFd, path: &Path) -> Option<FileType> {
        let file = statx(folder, path, AtFlags::SYMLINK_NOFOLLOW, StatxFlags::TYPE).ok()?;
        let device = makedev(file.stx_dev_major, file.stx_dev_minor);
        let is_covered = file.stx_attributes.contains(StatxAttributes::MOUNT_ROOT);
        let kind = FileType::from_raw_mode(file.stx_mode.into());
        (!is_covered && !self.own_devices.contains(&device)).then_some(kind)
    }

    fn new() -> io::Result<Self> {
        let original_root = File::open("/")?.into();
        mount_memory(Path::new("/run"))?;
        let staging = File::open("/run")?;
        File::create(Path::new("/run").join(EMPTY_FILE))?;
        Ok(Self {
            own_devices: HashSet::from([staging.metadata()?.dev()]),
            staging: staging.into(),
            staged: 0,
            original_root,
            to_seal: Vec::new(),
        })
    }

    fn apply(&mut self, step: &Step) -> io::Result<()> {
        let path = Path::new(&step.path);
        let found = path.symlink_metadata().ok();
        if found.is_none() {
            // It may be in a folder that the command could open.
            resolve(path).map_err(io::Error::other)?;
        }
        let is_outside = found
            .as_ref()
            .is_some_and(|file| !self.own_devices.contains(&file.dev()));
        let is_folder = found.is_some_and(|file| file.is_dir());
        match &step.action {
            // It is absent, or in a folder that is hidden already.
            Action::Hide | Action::Scratch(_) | Action::ReadOnly if !is_outside => Ok(()),
            Action::Hide if is_folder => {
                self.to_seal.push(path.to_owned());
                self.add_folder(path)
            }
            Action::Scratch(_) if is_folder => self.add_folder(path),
            Action::Hide => {
                attach(copy_tree(&self.staging, Path::new(EMPTY_FILE))?, CWD, path)?;
                make_read_only(path)
            }
            Action::Scratch(text) => {
                attach(self.stage(text.as_bytes(), files::PRIVATE)?, CWD, path)
            }
            Action::NewFolder => {
                self.make_mount_point(path, true)?;
                self.add_folder(path)
            }
            Action::ReadOnly => {
                attach(copy_tree(CWD, path)?, CWD, path)?;
                make_read_only(path)?;
                if is_folder {
                    make_mounts_below_read_only(path)
                } else {
                    Ok(())
                }
            }
            Action::Put(content) => {
                let content = BASE64_STANDARD.decode(content).map_err(io::Error::other)?;
                self.make_mount_point(path, false)?;
                let mode = if content.starts_with(b"#!") {
                    SCRIPT
                } else {
                    files::PUBLIC
                };
                attach(self.stage(&content, mode)?, CWD, path)?;
                make_read_only(path)
            }
            Action::Link(target) => symlink(target, path),
            Action::Terminals => {
                self.make_mount_point(path, true)?;
                mount_terminals(path)
            }
            // `lay_out` takes these.
            Action::Bring(_) | Action::Processes => Ok(()),
        }
    }

    fn add_folder(&mut self, path: &Path) -> io::Result<()> {
        mount_memory(path)?;
        self.own_devices.insert(path.metadata()?.dev());
        Ok(())
    }

    /// A mount, not yet attached, of a new file with `content`.
    fn stage(&mut self, content: &[u8], mode: u32) -> io::Result<OwnedFd> {
        self.staged += 1;
        let name = self.staged.to_string();
        let flags = OFlags::CREATE | OFlags::EXCL | OFlags::WRONLY;
        let file = rustix::fs::openat(&self.staging, &name, flags, Mode::from_raw_mode(mode))?;
        File::from(file).write_all(content)?;
        copy_tree(&self.staging, Path::new(&name))
    }

    fn place(&mut self, source: Source, path: &Path) -> io::Result<()> {
        match source {
            Source::Link(_) if path.is_symlink() => Ok(()),
            Source::Link(target) => {
                self.make_mount_point(files::folder_of(path), true)?;
                symlink(target, path)
            }
            Source::Tree(tree) => {
                let is_folder = File::from(tree.try_clone()?).metadata()?.is_dir();
                self.make_mount_point(path, is_folder)?;
                attach(tree, CWD, path)
            }
        }
    }

    /// Makes `path` exist, with no change to any folder outside.
    fn make_mount_point(&mut self, path: &Path, is_folder: bool) -> io::Result<()> {
        if path.symlink_metadata().is_ok() {
            return Ok(());
        }
        let folder = files::folder_of(path);
        self.make_mount_point(folder, true)?;
        if !self.own_devices.contains(&folder.metadata()?.dev()) {
            self.unfold(&folder.canonicalize()?)?;
        }
        if is_folder {
            fs::create_dir(path)
        } else {
            File::create(path).map(drop)
        }
    }

    /// Replaces a folder by one of ours that has the same things in it.
    fn unfold(&mut self, folder: &Path) -> io::Result<()> {
        let mut entries = Vec::new();
        for entry in fs::read_dir(folder)? {
            let path = entry?.path();
            entries.push((Source::take(&path)?, path));
        }
        self.add_folder(folder)?;
        self.to_seal.push(folder.to_owned());
        for (source, path) in entries {
            self.place(source, &path)?;
        }
        Ok(())
    }

    fn seal(&mut self) -> io::Result<()> {
        self.to_seal
            .drain(..)
            .try_for_each(|path| make_read_only(&path))
    }

    /// Pins `names` in the tree, and puts a copy from before that over it.
    fn bury(&self, names: &[OsString]) -> anyhow::Result<()> {
        let root = Path::new("/");
        let visible = copy_tree(CWD, root).or_advise("copy its mounts")?;
        for name in names {
            let pinned = self.pin(Path::new(name));
            pinned.with_context(|| format!("cannot pin {}", name.display()))?;
        }
        attach(visible, CWD, root).or_advise("change its root")?;
        // This moves our root and working folder to the topmost mount.
        let namespace = File::open("/proc/self/ns/mnt")?;
        move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Mount))
            .or_advise("change its root")
    }
}

/// A path that is replaced while we work on it is left to the next check.
fn unless_gone(outcome: io::Result<()>) -> io::Result<()> {
    match outcome.as_ref().map_err(Errno::from_io_error) {
        Err(Some(Errno::NOENT | Errno::INVAL)) => Ok(()),
        _ => outcome,
    }
}

impl Source {
    fn take(path: &Path) -> io::Result<Self> {
        match fs::read_link(path) {
            Ok(target) => Ok(Self::Link(target)),
            Err(_) => copy_tree(CWD, path).map(Self::Tree),
        }
    }
}

fn failed(verb: &str, step: &Step) -> String {
    format!("cannot {verb} {}", step.path.display())
}
