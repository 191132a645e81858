//! What is brought back from under a cover: the command's own folders, and the paths of `--share`.

use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use rustix::fs::{Access, access};

use super::{Cover, Planner, system};
use crate::files;
use crate::sandbox::Layout;
use crate::sandbox::resolve::{is_ours, resolve};

impl Planner {
    pub(super) fn make_exceptions(&mut self, layout: &Layout) -> anyhow::Result<()> {
        for path in &layout.shared {
            self.share(path, &layout.key_stores)?;
        }
        self.keep_working_folder()?;
        let writable = layout.homes.iter().chain(&layout.temporary).cloned();
        for path in writable.chain(["/var/tmp".into()]) {
            self.keep(&path, &[Cover::Replaced, Cover::SystemFolder])?;
        }
        for path in layout.tools.iter().cloned().chain(system::kept()) {
            self.keep(&path, &[Cover::Replaced])?;
        }
        Ok(())
    }

    fn share(&mut self, path: &Path, key_stores: &[PathBuf]) -> anyhow::Result<()> {
        let resolved = resolve(path)?;
        let real = resolved.real.context("a path of --share is gone")?;
        let name = path.display();
        if self.covers_of(&real).any(|cover| cover == Cover::State) {
            bail!("--share {name} would give the command credlane's own keys; leave it out");
        }
        if real == Path::new("/run") || real == Path::new("/dev") || real.starts_with("/proc") {
            bail!("the sandbox has a {name} of its own; share only what the command needs in it");
        }
        if let Some(link) = self.doubtful_link(&resolved.links, &real, key_stores)? {
            bail!(
                "--share {name} goes through the link {}, which a command could have made; if you \
                 mean {1}, pass that",
                link.display(),
                real.display()
            );
        }

        self.pins.extend(resolved.names);
        for place in self.places_of(&real) {
            self.covers.remove(&place);
            if self.protected.contains(&place) {
                self.add(place, Cover::ReadOnly);
            }
        }
        for name in resolved.links.into_iter().chain([real]) {
            self.bring(name);
        }
        Ok(())
    }

    /// The first of `links` that a command may have made. A key store's own are the user's, since
    /// they are pinned in every run.
    fn doubtful_link(
        &self,
        links: &[PathBuf],
        real: &Path,
        key_stores: &[PathBuf],
    ) -> anyhow::Result<Option<PathBuf>> {
        let unfixed = |links: &[PathBuf]| -> Vec<PathBuf> {
            links
                .iter()
                .filter(|link| !self.is_fixed(link))
                .cloned()
                .collect()
        };
        let links = unfixed(links);
        let is_secret = self.covers_of(real).any(|cover| cover == Cover::Secret);
        let mut vouched = 0;
        for store in key_stores.iter().filter(|_| !is_secret) {
            let store = resolve(store)?;
            let own = unfixed(&store.links);
            if store.real.is_some_and(|store| real.starts_with(store)) && links.starts_with(&own) {
                vouched = vouched.max(own.len());
            }
        }
        Ok(links.into_iter().nth(vouched))
    }

    fn keep_working_folder(&mut self) -> anyhow::Result<()> {
        let folder = self.working_folder.clone();
        let own_cover = self.covers.get(&folder).copied();
        if own_cover.is_some_and(Cover::hides)
            || self.covers_of(&folder).any(|cover| cover == Cover::State)
        {
            let hidden = self
                .watched
                .iter()
                .find(|(_, real)| folder.starts_with(real));
            let hidden = hidden.map_or(&folder, |(given, _)| given).display();
            bail!(
                "the working folder is hidden from the command, as {hidden} is; start in another folder"
            );
        }
        self.bring(folder.clone());
        if own_cover.is_some() || self.is_protected(&folder) {
            tracing::warn!(
                "the working folder is read-only in the sandbox; to write, start in another"
            );
        }
        Ok(())
    }

    /// Brings a folder back, if only covers of the `lifted` kinds are over it.
    fn keep(&mut self, path: &Path, lifted: &[Cover]) -> anyhow::Result<()> {
        let resolved = resolve(path)?;
        let is_for_devices =
            |real: &Path| real.starts_with("/dev") && !real.starts_with("/dev/shm");
        let Some(real) = resolved
            .real
            .filter(|real| real.is_dir() && !is_for_devices(real))
        else {
            return Ok(());
        };
        if resolved.links.iter().all(|link| self.is_fixed(link)) {
            for name in resolved.links.into_iter().chain([real]) {
                let may_lift = self.covers_of(&name).all(|cover| lifted.contains(&cover));
                if may_lift && !self.covers.contains_key(&name) {
                    self.bring(name);
                }
            }
        }
        Ok(())
    }

    fn bring(&mut self, path: PathBuf) {
        let is_out_of_reach = self.covers_of(&path).any(|cover| cover != Cover::ReadOnly);
        if !is_out_of_reach {
            return;
        }
        if self.is_protected(&path) {
            self.add(path.clone(), Cover::ReadOnly);
        }
        self.brought.insert(path);
    }

    /// Whether no confined command can have made `link`.
    fn is_fixed(&self, link: &Path) -> bool {
        let folder = files::folder_of(link);
        let is_writable = is_ours(folder) || access(folder, Access::WRITE_OK).is_ok();
        let is_kept = |above: &Path| {
            self.brought.contains(above) || self.own_folders.iter().any(|own| own == above)
        };
        // The nearest decides.
        let is_covered = folder
            .ancestors()
            .find_map(|above| match self.covers.get(above) {
                Some(cover) => Some(matches!(cover, Cover::Replaced | Cover::SystemFolder)),
                None => is_kept(above).then_some(false),
            });
        // Root can write to `/`. But a link there to its home, as /root may be, opens nothing more.
        let leads_home = |target: PathBuf| self.homes.iter().any(|home| home.starts_with(&target));
        let is_system_link = folder == Path::new("/") && link.canonicalize().is_ok_and(leads_home);
        !is_writable || is_covered == Some(true) || is_system_link
    }
}
