//! Covers what changes outside while the command runs: a file or link that is replaced, and a new
//! socket. Each is in the command's reach until the next check.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::mounter::Mounter;
use crate::files;
use crate::sandbox::plan::{Action, Plan, Step, Watch};
use crate::sandbox::resolve::resolve;
use crate::sandbox::sockets::{self, Listed, Listing};

/// A busy `init` checks no more often than this.
const MIN_INTERVAL: Duration = Duration::from_millis(100);

/// Some programs bind a temporary name and then move it, so its folder is searched for this long.
const SEARCH_TIME: Duration = Duration::from_secs(2);

pub struct Keeper {
    mounter: Mounter,
    watches: Vec<Watch>,
    shared: Vec<OsString>,
    listing: Listing,
    listed: HashSet<Listed>,
    /// The folders of new sockets, and when each was last found.
    searched: BTreeMap<PathBuf, Instant>,
    replaced: BTreeSet<String>,
    checked_at: Instant,
}

impl Keeper {
    pub fn new(mounter: Mounter, plan: Plan, listing: Listing) -> Self {
        Self {
            mounter,
            watches: plan.watches,
            shared: plan.shared,
            listing,
            listed: plan.listed,
            searched: BTreeMap::new(),
            replaced: BTreeSet::new(),
            checked_at: Instant::now(),
        }
    }

    pub fn check(&mut self, is_busy: bool) -> anyhow::Result<()> {
        if is_busy && self.checked_at.elapsed() < MIN_INTERVAL {
            return Ok(());
        }
        self.checked_at = Instant::now();
        for Watch { step, is_secret } in &self.watches {
            let path = Path::new(&step.path);
            if cover(&mut self.mounter, path, &step.action)? && *is_secret {
                self.replaced.insert(path.to_string_lossy().into_owned());
            }
        }
        self.hide_new_sockets()
    }

    pub fn replaced(&self) -> Vec<String> {
        self.replaced.iter().cloned().collect()
    }

    fn hide_new_sockets(&mut self) -> anyhow::Result<()> {
        let listed = self.listing.read()?;
        let new = listed.difference(&self.listed).map(Listed::path);
        for path in new.filter(|path| path.is_absolute()) {
            self.searched
                .insert(files::folder_of(path).to_owned(), Instant::now());
        }
        self.listed = listed;
        self.searched
            .retain(|_, since| since.elapsed() < SEARCH_TIME);
        if self.searched.is_empty() {
            return Ok(());
        }

        let found: Vec<_> = self
            .searched
            .keys()
            .flat_map(|folder| sockets::inside(folder))
            .collect();
        let (_, own) = Listing::open()?;
        let is_listed = |list: &HashSet<Listed>, path: &Path| {
            list.iter().any(|entry| path.ends_with(entry.path()))
        };
        for path in found {
            let is_own = is_listed(&own, &path) && !is_listed(&self.listed, &path);
            let real = path.canonicalize().unwrap_or(path);
            if !is_own && !self.shared.iter().any(|folder| real.starts_with(folder)) {
                cover(&mut self.mounter, &real, &Action::Hide)?;
            }
        }
        Ok(())
    }
}

/// Covers and pins what `path` now leads to. Returns whether it was bare.
fn cover(mounter: &mut Mounter, path: &Path, action: &Action) -> anyhow::Result<bool> {
    // It fails if a link is replaced at this very moment. The next check tries again.
    let Ok(resolved) = resolve(path) else {
        return Ok(false);
    };
    let bare = resolved.real.filter(|real| mounter.is_bare(real));
    if let Some(real) = &bare {
        mounter.apply_later(&Step::new(real, action.clone()))?;
    }
    for name in &resolved.names {
        mounter.pin(name)?;
    }
    Ok(bare.is_some())
}
