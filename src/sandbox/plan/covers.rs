//! What is hidden or made read-only.

use std::collections::{BTreeSet, HashSet};
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::bail;

use super::walk::walk;
use super::{Cover, Planner, is_for_all, system};
use crate::files;
use crate::sandbox::Layout;
use crate::sandbox::resolve::{Resolved, resolve};
use crate::sandbox::sockets::{self, Listed};

/// The link by which Kubernetes swaps all the files of a volume.
const KUBERNETES_DATA: &str = "..data";

const MAX_SCRIPTS: usize = 10_000;
/// A browser's profile has far more files than this, and no key behind a link.
const MAX_SEARCHED_FOR_LINKS: usize = 1000;

impl Planner {
    /// Returns where the shared paths lead.
    pub(super) fn cover_all(
        &mut self,
        layout: &Layout,
        listed: &HashSet<Listed>,
    ) -> anyhow::Result<Vec<PathBuf>> {
        self.cover_system(layout)?;
        self.cover_secrets(&layout.secrets)?;
        for path in &layout.read_only {
            self.cover(path, Cover::ReadOnly)?;
        }
        for path in &layout.hidden {
            let real = self.cover(path, Cover::Hidden)?.real;
            if real.as_deref() == Some(Path::new("/")) {
                bail!(
                    "--hide {} would hide the command's tools too",
                    path.display()
                );
            }
        }
        for path in &layout.start_up {
            self.cover_start_up(path)?;
        }
        for (paths, cover) in [
            (&layout.key_stores, Cover::KeyStore),
            (&layout.state, Cover::State),
        ] {
            for path in paths {
                self.cover_keys(path, cover)?;
            }
        }
        let shared = layout.shared.iter().map(|path| path.canonicalize());
        let shared = shared.collect::<Result<Vec<_>, _>>()?;
        self.cover_sockets(layout, listed, &shared)?;
        Ok(shared)
    }

    fn cover_system(&mut self, layout: &Layout) -> anyhow::Result<()> {
        // Some set `XDG_RUNTIME_DIR` to their home or to /tmp, which is then not the session's.
        let is_sessions = |folder: &PathBuf| {
            !is_for_all(folder) && !self.homes.iter().any(|home| home.starts_with(folder))
        };
        let runtime = layout
            .runtime
            .as_ref()
            .and_then(|folder| folder.canonicalize().ok());
        let runtime = runtime.filter(is_sessions);
        for folder in system::replaced(&self.mounts).into_iter().chain(runtime) {
            if let Some(real) = resolve(&folder)?.real {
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

    /// A folder that holds nothing else is hidden whole, so that a replacement is never seen.
    fn cover_secrets(&mut self, paths: &[PathBuf]) -> anyhow::Result<()> {
        let mut names = BTreeSet::new();
        let mut folders = BTreeSet::new();
        for path in paths {
            let resolved = self.cover(path, Cover::Secret)?;
            let file = resolved.real.as_ref().and_then(|real| real.metadata().ok());
            if file.is_some_and(|file| file.is_file() && file.nlink() > 1) {
                tracing::warn!("{path:?} has a hard link, which is not hidden; pass it to --hide");
            }
            let ends = resolved.links.iter().chain(&resolved.real);
            folders.extend(ends.map(|end| files::folder_of(end).to_owned()));
            names.extend(resolved.names);
        }
        for folder in folders {
            let holds_nothing_else = fs::read_dir(&folder).is_ok_and(|mut entries| {
                entries.all(|entry| entry.is_ok_and(|entry| names.contains(&entry.path())))
            });
            let is_volume = names.contains(&folder.join(KUBERNETES_DATA));
            if (holds_nothing_else || is_volume) && !self.is_common(&folder) {
                self.cover(&folder, Cover::Secret)?;
            }
        }
        Ok(())
    }

    fn cover_sockets(
        &mut self,
        layout: &Layout,
        listed: &HashSet<Listed>,
        shared: &[PathBuf],
    ) -> anyhow::Result<()> {
        let is_shared = |real: &Path| shared.iter().any(|folder| real.starts_with(folder));
        for path in sockets::find(listed, &self.mounts)
            .iter()
            .chain(&layout.sockets)
        {
            let real = resolve(path)?.real;
            if let Some(real) = real.filter(|real| sockets::is_socket(real) && !is_shared(real)) {
                // The kernel would go on listing the old path of a socket whose folder is renamed.
                self.pins.extend(real.ancestors().map(Path::to_owned));
                for place in self.places_of(&real) {
                    self.add(place, Cover::Socket);
                }
            }
        }
        Ok(())
    }

    /// A manager of dotfiles leaves links in a folder to where the files really are.
    fn cover_start_up(&mut self, path: &Path) -> anyhow::Result<()> {
        self.cover(path, Cover::ReadOnly)?;
        self.scripts.push(path.to_owned());
        let entries = walk(path, MAX_SCRIPTS, |folder| self.may_follow(folder));
        if entries.len() == MAX_SCRIPTS {
            bail!(
                "{} holds too many files to protect; move some out",
                path.display()
            );
        }
        for entry in entries {
            if entry.is_link {
                self.cover(&entry.path, Cover::ReadOnly)?;
            }
            self.scripts.push(entry.path);
        }
        Ok(())
    }

    fn cover_keys(&mut self, path: &Path, cover: Cover) -> anyhow::Result<()> {
        // A command may have planted a link to a folder that every command needs.
        let is_needed = |real: PathBuf| real.is_dir() && system::holds_programs(&real);
        if path.is_symlink() && path.canonicalize().is_ok_and(is_needed) {
            return Ok(());
        }
        self.cover(path, cover)?;
        let entries = walk(path, MAX_SEARCHED_FOR_LINKS, |real| self.may_follow(real));
        for link in entries.into_iter().filter(|entry| entry.is_link) {
            let target = link.path.canonicalize();
            if target.is_ok_and(|target| self.may_follow(&target)) {
                self.cover(&link.path, cover)?;
            }
        }
        Ok(())
    }

    /// Whether a link's target counts as part of the folder that the link is in.
    fn may_follow(&self, target: &Path) -> bool {
        let is_common = target.is_dir() && self.is_common(target);
        !is_common && !system::holds_programs(target)
    }

    fn cover(&mut self, path: &Path, cover: Cover) -> anyhow::Result<Resolved> {
        let resolved = resolve(path)?;
        // A secret is covered if it appears. A link that leads nowhere has to go on doing so.
        let is_awaited = cover == Cover::Secret || path.is_symlink();
        let awaited = resolved.absent.as_ref().filter(|_| is_awaited);
        let Some(end) = resolved.real.as_ref().or(awaited) else {
            return Ok(resolved);
        };
        self.pins.extend(resolved.names.iter().cloned());
        // These hold nothing of the user's, and a mount on one would break the sandbox.
        let is_device = end.metadata().is_ok_and(|file| file.rdev() != 0);
        if is_device || end == Path::new("/") || resolved.real.is_some() && end.starts_with("/proc")
        {
            return Ok(resolved);
        }
        let path = std::path::absolute(path)?;
        for place in self.places_of(end) {
            let given = if place == *end { &path } else { &place };
            self.watched.push((given.clone(), place.clone()));
            self.add(place, cover);
        }
        Ok(resolved)
    }

    pub(super) fn add(&mut self, path: PathBuf, cover: Cover) {
        if cover == Cover::ReadOnly {
            self.protected.insert(path.clone());
        }
        let known = self.covers.entry(path).or_insert(cover);
        *known = cover.max(*known);
    }
}
