//! What is hidden or made read-only.

use std::collections::{BTreeSet, HashSet};
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::bail;

use super::{Cover, Planner, is_for_all, system};
use crate::files;
use crate::sandbox::Layout;
use crate::sandbox::resolve::{Resolved, resolve};
use crate::sandbox::sockets::{self, Listed};

/// The link by which Kubernetes swaps all the files of a volume.
const KUBERNETES_DATA: &str = "..data";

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
            if self
                .cover(path, Cover::Hidden)?
                .real
                .is_some_and(|real| real == Path::new("/"))
            {
                bail!(
                    "--hide {} would hide the command's tools too",
                    path.display()
                );
            }
        }
        for (paths, cover) in [
            (&layout.start_up, Cover::ReadOnly),
            (&layout.key_stores, Cover::KeyStore),
            (&layout.state, Cover::State),
        ] {
            for path in paths {
                self.cover_with_links(path, cover)?;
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
    fn cover_with_links(&mut self, path: &Path, cover: Cover) -> anyhow::Result<()> {
        self.cover(path, cover)?;
        for link in files::walk(path)
            .into_iter()
            .filter(|entry| entry.is_symlink())
        {
            let Ok(target) = link.canonicalize() else {
                continue;
            };
            // Other links lead to a program's own files, as a browser's do.
            let is_plain = target.is_file() && link.parent() == Some(path);
            let is_in_home = self.homes.iter().any(|home| target.starts_with(home));
            if is_plain || is_in_home && !self.is_common(&target) {
                self.cover(&link, cover)?;
            }
        }
        Ok(())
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
        self.watched.push((std::path::absolute(path)?, end.clone()));
        for place in self.places_of(end) {
            self.add(place, cover);
        }
        Ok(resolved)
    }

    pub(super) fn add(&mut self, path: PathBuf, cover: Cover) {
        let known = self.covers.entry(path).or_insert(cover);
        *known = cover.max(*known);
    }
}
