//! The state folder, and the names of the files in it.

use std::env;
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use anyhow::Context;

use super::{Settings, Usage};

#[derive(Clone)]
pub struct State {
    pub folder: PathBuf,
}

impl State {
    pub const IN_HOME: &str = ".local/state/credlane";

    pub fn default_folder() -> Option<PathBuf> {
        let xdg = env::var_os("XDG_STATE_HOME").map(|base| PathBuf::from(base).join("credlane"));
        xdg.filter(|folder| folder.is_absolute())
            .or_else(|| Some(env::home_dir()?.join(Self::IN_HOME)))
    }

    /// Finds the folder without touching it.
    pub fn locate(settings: &Settings) -> anyhow::Result<Self> {
        let folder = settings
            .state_dir
            .clone()
            .or_else(Self::default_folder)
            .ok_or(Usage("there is no home folder; pass --state-dir".into()))?;
        Ok(Self {
            folder: std::path::absolute(folder)?,
        })
    }

    pub fn create(settings: &Settings) -> anyhow::Result<Self> {
        let state = Self::locate(settings)?;
        fs::create_dir_all(&state.folder)
            .and_then(|()| {
                match fs::set_permissions(&state.folder, Permissions::from_mode(0o700)) {
                    // A mounted volume may belong to root. Each file in it is still private.
                    Err(error) if error.kind() == std::io::ErrorKind::PermissionDenied => Ok(()),
                    other => other,
                }
            })
            .with_context(|| {
                format!(
                    "cannot make {} a private folder; pass another --state-dir",
                    state.folder.display()
                )
            })?;
        Ok(state)
    }

    pub fn admin_token(&self) -> PathBuf {
        self.folder.join("admin.token")
    }

    pub fn admin_token_id(&self) -> PathBuf {
        self.folder.join("admin.id")
    }

    pub fn master_key(&self) -> PathBuf {
        self.folder.join("master.key")
    }

    pub fn database(&self) -> PathBuf {
        self.folder.join("credlane.db")
    }

    pub fn ca_key(&self) -> PathBuf {
        self.folder.join("ca.key")
    }

    pub fn proxy_password(&self) -> PathBuf {
        self.folder.join("proxy.password")
    }

    pub fn trust(&self) -> PathBuf {
        self.folder.join("trust")
    }

    pub fn ledger(&self) -> PathBuf {
        self.folder.join("trusted.json")
    }

    pub fn trusted_settings(&self) -> PathBuf {
        self.folder.join("trusted")
    }

    pub fn sandbox_history(&self) -> PathBuf {
        self.folder.join("sandboxes.json")
    }

    pub fn source_scratch(&self) -> PathBuf {
        self.folder.join("scratch")
    }

    pub fn running(&self) -> PathBuf {
        self.folder.join("running")
    }
}
