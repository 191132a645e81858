//! Covers what changes outside while the command runs: a file that is replaced, and a new socket.
//! Each is in the command's reach until the next check.

use std::collections::{BTreeSet, HashSet};
use std::ffi::OsString;
use std::path::Path;
use std::time::{Duration, Instant};

use super::mounter::Mounter;
use crate::sandbox::plan::{Action, Plan, Step, Upkeep};
use crate::sandbox::sockets::{self, Listed, Listing};

/// A busy `init` checks no more often than this.
const MIN_INTERVAL: Duration = Duration::from_millis(100);

pub struct Keeper {
    mounter: Mounter,
    steps: Vec<Step>,
    shared: Vec<OsString>,
    listing: Listing,
    listed: HashSet<Listed>,
    replaced: BTreeSet<String>,
    checked_at: Instant,
}

impl Keeper {
    pub fn new(mounter: Mounter, plan: Plan, listing: Listing) -> Self {
        let steps = plan.steps.into_iter();
        Self {
            mounter,
            steps: steps.filter(|step| step.upkeep != Upkeep::None).collect(),
            shared: plan.shared,
            listing,
            listed: plan.listed,
            replaced: BTreeSet::new(),
            checked_at: Instant::now(),
        }
    }

    pub fn check(&mut self, is_busy: bool) -> anyhow::Result<()> {
        if is_busy && self.checked_at.elapsed() < MIN_INTERVAL {
            return Ok(());
        }
        self.checked_at = Instant::now();
        let steps = self.steps.iter();
        let uncovered: Vec<_> = steps.filter(|step| self.mounter.is_bare(step)).collect();
        for step in uncovered {
            self.mounter.apply_later(step)?;
            if step.upkeep == Upkeep::RepeatAndReport {
                self.replaced
                    .insert(step.path.to_string_lossy().into_owned());
            }
        }
        self.hide_new_sockets()
    }

    pub fn replaced(&self) -> Vec<String> {
        self.replaced.iter().cloned().collect()
    }

    fn hide_new_sockets(&mut self) -> anyhow::Result<()> {
        let listed = self.listing.read()?;
        let paths = listed.difference(&self.listed).map(Listed::path);
        for path in paths
            .filter(|path| path.is_absolute())
            .flat_map(Path::canonicalize)
        {
            let is_shared = self.shared.iter().any(|folder| path.starts_with(folder));
            let step = Step::once(&path, Action::Hide);
            if !is_shared && sockets::is_socket(&path) && self.mounter.is_bare(&step) {
                self.mounter.apply_later(&step)?;
            }
        }
        self.listed = listed;
        Ok(())
    }
}
