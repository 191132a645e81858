//! Turns a layout into the mounts that `init` makes. Paths are resolved here, outside.
//!
//! An earlier command may have left any link that its user can make. So a link may add to what is
//! covered, but never decides what is brought back.

mod covers;
mod exceptions;
mod masks;
mod system;
mod walk;

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::ffi::OsString;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::Context;
use base64::prelude::*;
use serde::{Deserialize, Serialize};

use super::Layout;
use super::mount_table::MountTable;
use super::sockets::Listed;

const WRITABLE_BY_ALL: u32 = 0o002;

#[derive(Serialize, Deserialize)]
pub struct Plan {
    /// A folder comes before what is in it, here and in `pins`.
    pub steps: Vec<Step>,
    /// The names that must not be renamed or removed.
    pub pins: Vec<OsString>,
    pub watches: Vec<Watch>,
    /// Sockets that appear below these are left alone.
    pub shared: Vec<OsString>,
    pub listed: HashSet<Listed>,
}

#[derive(Serialize, Deserialize)]
pub struct Step {
    pub path: OsString,
    pub action: Action,
}

/// A step to take again when its path, which may go through links, comes to lead somewhere new.
#[derive(Serialize, Deserialize)]
pub struct Watch {
    pub step: Step,
    pub is_secret: bool,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub enum Action {
    /// An empty, read-only file or folder.
    Hide,
    /// An empty folder, or a file with this text, that takes writes and forgets them at the end.
    Scratch(String),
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

/// What a plan keeps the command from writing. The nearest entry above a path decides.
pub struct Coverage {
    /// Hidden or read-only.
    pub closed: Vec<PathBuf>,
    /// Brought back from below those.
    pub open: Vec<PathBuf>,
}

/// Why a path is covered. Where two kinds meet at one path, the later wins.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Cover {
    /// Read-only for root, who owns it.
    SystemFolder,
    ReadOnly,
    Socket,
    KeyStore,
    Hidden,
    Secret,
    State,
    /// A system folder that the sandbox has its own of.
    Replaced,
}

struct Planner {
    mounts: MountTable,
    working_folder: PathBuf,
    homes: Vec<PathBuf>,
    /// The working, home and temporary folders.
    own_folders: Vec<PathBuf>,
    covers: BTreeMap<PathBuf, Cover>,
    /// What has to stay read-only, even if a cover that hides it is lifted.
    protected: BTreeSet<PathBuf>,
    /// The start-up files, and the files in start-up folders.
    scripts: Vec<PathBuf>,
    stand_ins: BTreeMap<PathBuf, String>,
    brought: BTreeSet<PathBuf>,
    pins: BTreeSet<PathBuf>,
    /// Each path as it was given, and where it led.
    watched: Vec<(PathBuf, PathBuf)>,
}

pub fn make(layout: &Layout, listed: &HashSet<Listed>) -> anyhow::Result<Plan> {
    let mut planner = Planner::new(layout)?;
    let shared = planner.cover_all(layout, listed)?;
    planner.make_exceptions(layout)?;

    let brought = planner.brought.iter();
    let mut steps: Vec<_> = brought
        .map(|path| Step::new(path, Action::Bring(path.into())))
        .collect();
    steps.extend(
        planner
            .covers
            .iter()
            .map(|(path, cover)| Step::new(path, planner.action(path, *cover))),
    );
    steps.extend(system::steps());
    // The sort is stable, so what is brought back is then covered. /run comes first.
    steps.sort_by_key(|step| (Path::new(&step.path).iter().count(), step.path != "/run"));

    let mut watches = Vec::new();
    for masked in planner.mask(layout)? {
        let places = planner.places_of(&masked.real);
        steps.extend(places.iter().map(|place| Step::put(place, &masked.text)));
        watches.extend(places.iter().chain([&masked.path]).map(|path| Watch {
            step: Step::put(path, &masked.text),
            is_secret: true,
        }));
    }
    watches.extend(planner.watches());
    for (path, content) in &layout.files {
        steps.push(Step::put(path, content));
        // A network manager replaces these.
        if path.parent() == Some(Path::new("/etc")) {
            watches.push(Watch {
                step: Step::put(path, content),
                is_secret: false,
            });
        }
    }
    Ok(Plan {
        steps,
        pins: planner.pins.into_iter().map(Into::into).collect(),
        watches,
        shared: shared.into_iter().map(Into::into).collect(),
        listed: listed.clone(),
    })
}

impl Plan {
    pub fn coverage(&self) -> Coverage {
        let (mut closed, mut open) = (Vec::new(), Vec::new());
        for step in &self.steps {
            let path = PathBuf::from(&step.path);
            match step.action {
                // Devices and sockets are brought too, but hold nothing that is written.
                Action::Bring(_) if path.is_dir() || path.is_file() => open.push(path),
                Action::Bring(_) => {}
                _ if path.starts_with("/proc") && path != Path::new("/proc") => {}
                _ => closed.push(path),
            }
        }
        open.retain(|path| !path.is_symlink());
        let pins = self.pins.iter().map(PathBuf::from);
        closed.extend(pins.filter(|pin| pin.is_symlink()));
        Coverage { closed, open }
    }
}

impl Planner {
    fn new(layout: &Layout) -> anyhow::Result<Self> {
        let working_folder = std::env::current_dir().context("the working folder is gone")?;
        let homes: Vec<_> = layout
            .homes
            .iter()
            .flat_map(|home| home.canonicalize())
            .collect();
        let mut own_folders = homes.clone();
        own_folders.extend(layout.temporary.clone());
        own_folders.push(working_folder.clone());
        let stand_ins = layout.stand_ins.iter();
        let stand_ins =
            stand_ins.filter_map(|(path, text)| Some((path.canonicalize().ok()?, text.clone())));
        Ok(Self {
            mounts: MountTable::read()?,
            working_folder,
            homes,
            own_folders,
            covers: BTreeMap::new(),
            stand_ins: stand_ins.collect(),
            protected: BTreeSet::new(),
            scripts: Vec::new(),
            brought: BTreeSet::new(),
            pins: BTreeSet::new(),
            watched: Vec::new(),
        })
    }

    /// `real`, and the other paths at which it is mounted.
    fn places_of(&self, real: &Path) -> Vec<PathBuf> {
        let mut places = self.mounts.aliases(real);
        places.push(real.to_owned());
        places
    }

    /// What covers `path` or a folder above it.
    fn covers_of(&self, path: &Path) -> impl Iterator<Item = Cover> {
        path.ancestors()
            .filter_map(|above| self.covers.get(above).copied())
    }

    fn is_protected(&self, path: &Path) -> bool {
        path.ancestors().any(|above| self.protected.contains(above))
    }

    fn is_visible(&self, path: &Path) -> bool {
        let nearest = path
            .ancestors()
            .find_map(|above| match self.covers.get(above) {
                Some(cover) if cover.hides() => Some(false),
                _ => self.brought.contains(above).then_some(true),
            });
        nearest.unwrap_or(true)
    }

    /// Whether `folder` is one that the command has to keep whole.
    fn is_common(&self, folder: &Path) -> bool {
        self.own_folders.iter().any(|own| own.starts_with(folder)) || is_for_all(folder)
    }

    fn action(&self, real: &Path, cover: Cover) -> Action {
        match cover {
            Cover::SystemFolder | Cover::ReadOnly => Action::ReadOnly,
            Cover::KeyStore => {
                Action::Scratch(self.stand_ins.get(real).cloned().unwrap_or_default())
            }
            Cover::Socket | Cover::Hidden | Cover::Secret | Cover::State => Action::Hide,
            Cover::Replaced => Action::NewFolder,
        }
    }

    fn watches(&self) -> impl Iterator<Item = Watch> {
        self.watched.iter().filter_map(|(path, real)| {
            let cover = self
                .covers
                .get(real)
                .filter(|cover| **cover != Cover::Replaced)?;
            Some(Watch {
                step: Step::new(path, self.action(real, *cover)),
                is_secret: matches!(cover, Cover::Secret | Cover::State),
            })
        })
    }
}

fn is_for_all(folder: &Path) -> bool {
    folder
        .metadata()
        .is_ok_and(|folder| folder.mode() & WRITABLE_BY_ALL != 0)
}

impl Cover {
    fn hides(self) -> bool {
        !matches!(self, Self::SystemFolder | Self::ReadOnly)
    }
}

impl Step {
    pub fn new(path: impl AsRef<Path>, action: Action) -> Self {
        Self {
            path: path.as_ref().into(),
            action,
        }
    }

    fn put(path: impl AsRef<Path>, content: &[u8]) -> Self {
        Self::new(path, Action::Put(BASE64_STANDARD.encode(content)))
    }
}
