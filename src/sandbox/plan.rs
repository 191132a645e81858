//! Turns a layout into the mounts that `init` makes. Paths are resolved here, outside.

mod system;

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::ffi::OsString;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use base64::prelude::*;
use serde::{Deserialize, Serialize};

use super::Layout;
use super::mount_table::MountTable;
use super::resolve::{Resolved, resolve};
use super::sockets::{self, Listed};
use crate::files;

const STICKY: u32 = 0o1000;

#[derive(Serialize, Deserialize)]
pub struct Plan {
    /// A folder comes before what is in it.
    pub steps: Vec<Step>,
    /// The names that must not be renamed or removed. A folder comes after what is in it.
    pub pins: Vec<OsString>,
    /// Sockets that appear below these are left alone.
    pub shared: Vec<OsString>,
    pub listed: HashSet<Listed>,
}

#[derive(Serialize, Deserialize)]
pub struct Step {
    pub path: OsString,
    pub action: Action,
    pub upkeep: Upkeep,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub enum Action {
    /// An empty, read-only file or folder.
    Hide,
    /// An empty one that takes writes, and forgets them at the end.
    Scratch,
    /// The same for a folder, which is made if it is not there.
    NewFolder,
    ReadOnly,
    /// What is at this path outside.
    Bring(OsString),
    /// A read-only file, whose content this is in base64.
    Put(String),
    Link(OsString),
    Processes,
    Terminals,
}

/// What to do when the path is replaced from outside, which takes a mount off it.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Upkeep {
    None,
    Repeat,
    RepeatAndReport,
}

/// Why a path is covered. Where two kinds meet at one path, the later wins.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Cover {
    /// Read-only for root, who owns it.
    SystemFolder,
    ReadOnly,
    /// A system folder that the sandbox has its own of.
    Replaced,
    Socket,
    KeyStore,
    Hidden,
    Secret,
    State,
}

struct Planner {
    mounts: MountTable,
    working_folder: PathBuf,
    /// The working, home and temporary folders.
    own_folders: Vec<PathBuf>,
    covers: BTreeMap<PathBuf, Cover>,
    brought: BTreeSet<PathBuf>,
    pins: BTreeSet<PathBuf>,
}

pub fn make(layout: &Layout, listed: &HashSet<Listed>) -> anyhow::Result<Plan> {
    let working_folder = std::env::current_dir().context("the working folder is gone")?;
    let own_folders = layout.homes.iter().chain(&layout.temporary);
    let own_folders = own_folders.filter_map(|folder| folder.canonicalize().ok());
    let mut planner = Planner {
        mounts: MountTable::read()?,
        own_folders: own_folders.chain([working_folder.clone()]).collect(),
        working_folder,
        covers: BTreeMap::new(),
        brought: BTreeSet::new(),
        pins: BTreeSet::new(),
    };
    let shared = layout.shared.iter().map(|path| path.canonicalize());
    let shared = shared.collect::<Result<Vec<_>, _>>()?;

    planner.cover_system(layout)?;
    planner.cover_secrets(&layout.secrets)?;
    planner.cover_sockets(layout, listed, &shared)?;
    planner.cover_the_rest(layout)?;
    for path in &layout.shared {
        planner.share(path)?;
    }
    planner.keep_own_folders(layout)?;

    let mut steps = planner.steps();
    steps.extend(system::steps());
    // The sort is stable, so what is brought back is then covered, and /run comes first.
    steps.sort_by_key(|step| (Path::new(&step.path).iter().count(), step.path != "/run"));
    steps.extend(planner.files(layout)?);
    Ok(Plan {
        steps,
        pins: planner.pins.into_iter().rev().map(Into::into).collect(),
        shared: shared.into_iter().map(Into::into).collect(),
        listed: listed.clone(),
    })
}

impl Planner {
    fn cover_system(&mut self, layout: &Layout) -> anyhow::Result<()> {
        for folder in system::replaced(layout, &self.mounts) {
            if let Some(real) = resolve(&folder)?.real
                && !self.holds_own_folder_as_runtime(&real, layout)
            {
                self.add(real, Cover::Replaced);
            }
        }
        for folder in system::read_only() {
            if let Some(real) = resolve(Path::new(folder))?.real {
                self.add(real, Cover::SystemFolder);
            }
        }
        Ok(())
    }

    /// Some set `XDG_RUNTIME_DIR` to the home or temporary folder, which is then not the session's.
    fn holds_own_folder_as_runtime(&self, real: &Path, layout: &Layout) -> bool {
        let runtime = layout
            .runtime
            .as_ref()
            .and_then(|path| path.canonicalize().ok());
        runtime.as_deref() == Some(real) && self.is_common(real)
    }

    /// Whether `folder` is one that the command has to keep whole.
    fn is_common(&self, folder: &Path) -> bool {
        self.own_folders.iter().any(|own| own.starts_with(folder))
            || folder
                .metadata()
                .is_ok_and(|folder| folder.mode() & STICKY != 0)
    }

    /// A folder that holds nothing else is hidden whole, so that a replacement is never seen.
    fn cover_secrets(&mut self, paths: &[PathBuf]) -> anyhow::Result<()> {
        let mut all = Vec::new();
        for path in paths {
            let resolved = self.cover(path, Cover::Secret)?;
            let file = resolved.real.as_ref().and_then(|real| real.metadata().ok());
            if file.is_some_and(|file| file.is_file() && file.nlink() > 1) {
                tracing::warn!("{path:?} has a hard link, which is not hidden; pass it to --hide");
            }
            // It is hidden if it appears.
            self.covers
                .extend(resolved.absent.clone().map(|path| (path, Cover::Secret)));
            all.push(resolved);
        }
        self.cover_folders_of(&all, Cover::Secret)
    }

    fn cover_sockets(
        &mut self,
        layout: &Layout,
        listed: &HashSet<Listed>,
        shared: &[PathBuf],
    ) -> anyhow::Result<()> {
        for path in sockets::find(listed, &self.mounts)
            .iter()
            .chain(&layout.sockets)
        {
            let is_shared = |real: &Path| shared.iter().any(|folder| real.starts_with(folder));
            let real = resolve(path)?.real;
            if let Some(real) = real.filter(|real| sockets::is_socket(real) && !is_shared(real)) {
                for path in self.mounts.aliases(&real).into_iter().chain([real]) {
                    self.add(path, Cover::Socket);
                }
            }
        }
        Ok(())
    }

    fn cover_folders_of(&mut self, all: &[Resolved], cover: Cover) -> anyhow::Result<()> {
        let names: BTreeSet<_> = all.iter().flat_map(|resolved| &resolved.names).collect();
        let ends = all
            .iter()
            .flat_map(|resolved| resolved.links.iter().chain(&resolved.real));
        for folder in ends
            .map(|end| files::folder_of(end))
            .collect::<BTreeSet<_>>()
        {
            let holds_nothing_else = fs::read_dir(folder).is_ok_and(|mut entries| {
                entries.all(|entry| entry.is_ok_and(|entry| names.contains(&entry.path())))
            });
            if holds_nothing_else && !self.is_common(folder) {
                self.cover(folder, cover)?;
            }
        }
        Ok(())
    }

    fn cover_the_rest(&mut self, layout: &Layout) -> anyhow::Result<()> {
        for path in layout.read_only.iter().chain(&layout.start_up) {
            // `/dev/null` and a pipe hold nothing to change.
            if path
                .metadata()
                .map_or(true, |file| file.is_file() || file.is_dir())
            {
                self.cover(path, Cover::ReadOnly)?;
            }
        }
        for path in &layout.hidden {
            self.cover(path, Cover::Hidden)?;
        }
        for (paths, cover) in [
            (&layout.key_stores, Cover::KeyStore),
            (&layout.state, Cover::State),
        ] {
            for path in paths.iter().filter(|path| !path.starts_with("/dev")) {
                self.cover(path, cover)?;
                // A manager of dotfiles leaves links to where the files really are.
                let entries = fs::read_dir(path).into_iter().flatten().flatten();
                for link in entries.map(|entry| entry.path()) {
                    if link.is_symlink() && link.is_file() {
                        self.cover(&link, cover)?;
                    }
                }
            }
        }
        Ok(())
    }

    fn cover(&mut self, path: &Path, cover: Cover) -> anyhow::Result<Resolved> {
        let resolved = resolve(path)?;
        let Some(real) = &resolved.real else {
            // A link that leads nowhere has to go on doing so.
            if cover == Cover::Secret || !resolved.links.is_empty() && path.is_symlink() {
                self.pins.extend(resolved.names.iter().cloned());
            }
            return Ok(resolved);
        };
        self.pins.extend(resolved.names.iter().cloned());
        for path in self.mounts.aliases(real).into_iter().chain([real.clone()]) {
            self.add(path, cover);
        }
        Ok(resolved)
    }

    fn add(&mut self, path: PathBuf, cover: Cover) {
        let known = self.covers.entry(path).or_insert(cover);
        *known = cover.max(*known);
    }

    fn share(&mut self, path: &Path) -> anyhow::Result<()> {
        let resolved = resolve(path)?;
        let real = resolved.real.context("a path of --share is gone")?;
        let name = path.display();
        if self.covers_of(&real).any(|cover| cover == Cover::State) {
            bail!("--share {name} would give the command credlane's own keys; leave it out");
        }
        if ["/run", "/dev"]
            .iter()
            .any(|whole| real == Path::new(whole))
            || real.starts_with("/proc")
        {
            bail!("the sandbox has a {name} of its own; share only what the command needs in it");
        }
        if self.covers.get(&real) != Some(&Cover::ReadOnly) {
            for path in self.mounts.aliases(&real).iter().chain([&real]) {
                self.covers.remove(path);
            }
        }
        for name in resolved.links.into_iter().chain([real]) {
            if self.covers_of(&name).any(|cover| cover != Cover::ReadOnly) {
                self.brought.insert(name);
            }
        }
        Ok(())
    }

    fn keep_own_folders(&mut self, layout: &Layout) -> anyhow::Result<()> {
        let folder = self.working_folder.clone();
        let is_hidden = self
            .covers
            .get(&folder)
            .is_some_and(|cover| *cover >= Cover::Replaced);
        if is_hidden || self.covers_of(&folder).any(|cover| cover == Cover::State) {
            bail!(
                "{} is hidden from the command; start in another folder",
                folder.display()
            );
        }
        let is_protected = |cover| cover == Cover::ReadOnly;
        if self.covers_of(&folder).next().is_some() && !self.covers_of(&folder).any(is_protected) {
            self.brought.insert(folder);
        }

        let is_system = |cover| matches!(cover, Cover::Replaced | Cover::SystemFolder);
        let writable = layout.homes.iter().chain(&layout.temporary).cloned();
        for path in writable.chain(["/var/tmp".into()]) {
            self.keep(&path, is_system)?;
        }
        for path in layout.tools.iter().cloned().chain(system::kept()) {
            self.keep(&path, |cover| cover == Cover::Replaced)?;
        }
        Ok(())
    }

    /// Brings `path` back, if all that covers it is of a kind that `may_lift`.
    fn keep(&mut self, path: &Path, may_lift: impl Fn(Cover) -> bool) -> anyhow::Result<()> {
        let resolved = resolve(path)?;
        for name in resolved.links.into_iter().chain(resolved.real) {
            let is_covered = self.covers_of(&name).next().is_some();
            if is_covered
                && !self.covers.contains_key(&name)
                && self.covers_of(&name).all(&may_lift)
            {
                self.brought.insert(name);
            }
        }
        Ok(())
    }

    /// What covers `path` or a folder above it.
    fn covers_of(&self, path: &Path) -> impl Iterator<Item = Cover> {
        path.ancestors()
            .filter_map(|above| self.covers.get(above).copied())
    }

    fn steps(&self) -> Vec<Step> {
        let brought = self.brought.iter();
        let brought = brought.map(|path| Step::once(path, Action::Bring(path.into())));
        let covered = self.covers.iter().map(|(path, cover)| {
            let (action, upkeep) = match cover {
                Cover::SystemFolder => (Action::ReadOnly, Upkeep::None),
                Cover::ReadOnly => (Action::ReadOnly, Upkeep::Repeat),
                Cover::Replaced => (Action::NewFolder, Upkeep::None),
                Cover::Socket => (Action::Hide, Upkeep::None),
                Cover::KeyStore => (Action::Scratch, Upkeep::Repeat),
                Cover::Hidden => (Action::Hide, Upkeep::Repeat),
                Cover::Secret | Cover::State => (Action::Hide, Upkeep::RepeatAndReport),
            };
            Step {
                path: path.into(),
                action,
                upkeep,
            }
        });
        brought.chain(covered).collect()
    }

    fn files(&mut self, layout: &Layout) -> anyhow::Result<Vec<Step>> {
        let put = |content| Action::Put(BASE64_STANDARD.encode(content));
        let mut steps = Vec::new();
        for (path, content) in &layout.masked {
            let resolved = resolve(path)?;
            self.pins.extend(resolved.names);
            let is_visible = |real: &PathBuf| {
                self.brought.iter().any(|folder| real.starts_with(folder))
                    || self.covers_of(real).all(|cover| cover <= Cover::ReadOnly)
            };
            let is_hidden = |real: &PathBuf| self.covers.get(real) > Some(&Cover::ReadOnly);
            if let Some(real) = resolved
                .real
                .filter(|real| is_visible(real) && !is_hidden(real))
            {
                for path in self.mounts.aliases(&real).into_iter().chain([real]) {
                    let upkeep = Upkeep::RepeatAndReport;
                    steps.push(Step {
                        upkeep,
                        ..Step::once(path, put(content))
                    });
                }
            }
        }
        for (path, content) in &layout.files {
            steps.push(Step::once(path, put(content)));
        }
        Ok(steps)
    }
}

impl Step {
    pub fn once(path: impl AsRef<Path>, action: Action) -> Self {
        Self {
            path: path.as_ref().into(),
            action,
            upkeep: Upkeep::None,
        }
    }
}
