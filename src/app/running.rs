//! Which credlane processes are using a state folder right now.
//!
//! Each holds a lock for as long as it lives, so a crash leaves nothing that looks alive.

use std::fs::{self, File, TryLockError};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::Context;
use serde::{Deserialize, Serialize};

use super::{Exports, State};
use crate::text::Slug;
use crate::{crypto, files};

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Running {
    pub agent: Option<Slug>,
    pub listeners: Vec<SocketAddr>,
    /// The local URL of the process's API, if it serves one for others.
    pub api: Option<url::Url>,
    /// For a `serve`: the local address of its `/readyz`.
    pub status: Option<SocketAddr>,
    /// How a shell reaches this process's proxy. `run`'s is private, so it has none.
    pub exports: Option<Exports>,
    /// For a `run`: its process id.
    pub supervisor: Option<u32>,
    /// The policy file that it reloads. A sandbox that starts later makes it read-only.
    pub policy_file: Option<String>,
    /// The secret files that it began with. Such a sandbox hides them.
    pub secret_files: Vec<String>,
}

pub struct RunningEntry {
    entry_file: PathBuf,
    _lock: File,
}

impl Running {
    /// The process id of each `run`.
    pub fn supervisors(state: &State) -> Vec<u32> {
        Self::all(state)
            .into_iter()
            .filter_map(|running| running.supervisor)
            .collect()
    }

    pub fn policy_files(state: &State) -> Vec<PathBuf> {
        Self::all(state)
            .into_iter()
            .filter_map(|running| running.policy_file.map(PathBuf::from))
            .collect()
    }

    #[cfg(target_os = "linux")]
    pub fn all_secret_files(state: &State) -> Vec<PathBuf> {
        Self::all(state)
            .into_iter()
            .flat_map(|running| running.secret_files)
            .map(PathBuf::from)
            .collect()
    }

    /// Every address that one of them listens on.
    pub fn all_listeners(state: &State) -> Vec<SocketAddr> {
        Self::all(state)
            .into_iter()
            .flat_map(|running| running.listeners)
            .collect()
    }

    pub fn all(state: &State) -> Vec<Self> {
        let paths = fs::read_dir(state.running())
            .into_iter()
            .flatten()
            .flatten()
            .map(|entry| entry.path());
        let mut entry_files: Vec<_> = paths
            .filter(|path| {
                path.extension()
                    .is_some_and(|extension| extension == "json")
            })
            .collect();
        entry_files.sort();
        entry_files
            .iter()
            .filter_map(|entry_file| read_if_alive(entry_file))
            .collect()
    }
}

impl RunningEntry {
    pub fn new(state: &State, running: &Running) -> anyhow::Result<Self> {
        let entry_file = state
            .running()
            .join(crypto::random_id())
            .with_extension("json");
        let lock = fs::create_dir_all(state.running())
            .and_then(|()| File::create(entry_file.with_extension("lock")))
            .and_then(|file| file.lock().map(|()| file))
            .with_context(|| format!("cannot write to {}", state.running().display()))?;
        let running_entry = Self {
            entry_file,
            _lock: lock,
        };
        running_entry.update(running)?;
        Ok(running_entry)
    }

    pub fn update(&self, running: &Running) -> anyhow::Result<()> {
        files::replace(
            &self.entry_file,
            &serde_json::to_vec(running)?,
            files::PRIVATE,
        )
    }
}

impl Drop for RunningEntry {
    fn drop(&mut self) {
        remove(&self.entry_file);
    }
}

fn read_if_alive(entry_file: &Path) -> Option<Running> {
    let lock = File::open(entry_file.with_extension("lock")).ok()?;
    match lock.try_lock_shared() {
        Err(TryLockError::WouldBlock) => serde_json::from_slice(&fs::read(entry_file).ok()?).ok(),
        Err(TryLockError::Error(_)) => None,
        Ok(()) => {
            remove(entry_file);
            None
        }
    }
}

fn remove(entry_file: &Path) {
    // An entry that cannot be removed is unlocked, so readers skip it.
    let _ = fs::remove_file(entry_file)
        .and_then(|()| fs::remove_file(entry_file.with_extension("lock")));
}
