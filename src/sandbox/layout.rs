//! What the command is to see of the files, as the caller wishes it. A path may be relative, absent
//! or a link.

use std::path::PathBuf;

/// Where credlane's own files are, inside.
pub const OWN_FOLDER: &str = "/run/credlane";

/// Replaces the secrets in a text.
pub type Mask = Box<dyn Fn(&[u8]) -> Vec<u8>>;

#[derive(Default)]
pub struct Layout {
    /// Hidden, whatever `shared` says.
    pub state: Vec<PathBuf>,
    /// Hidden, and hidden again if they are replaced.
    pub secrets: Vec<PathBuf>,
    /// Hidden, by `--hide`.
    pub hidden: Vec<PathBuf>,
    /// Replaced by empty ones, which tools may write to.
    pub key_stores: Vec<PathBuf>,
    /// What a key store that is a file holds, where its program cannot read an empty one.
    pub stand_ins: Vec<(PathBuf, String)>,
    /// Hidden, as is every socket that the kernel lists.
    pub sockets: Vec<PathBuf>,
    /// Brought back, by `--share`.
    pub shared: Vec<PathBuf>,

    pub read_only: Vec<PathBuf>,
    /// Read-only too, with all that is in them. Secrets in them are masked.
    pub start_up: Vec<PathBuf>,
    /// Read-only and masked, if they hold a secret.
    pub variable_files: Vec<PathBuf>,
    pub mask: Option<Mask>,
    /// Only what exists can be protected, so these are made to for as long as the command runs.
    pub reserved: Vec<Reserved>,

    /// These stay as they are, even in a system folder that is replaced or read-only.
    pub homes: Vec<PathBuf>,
    pub temporary: Option<PathBuf>,
    /// These stay visible, even in a system folder that is replaced.
    pub tools: Vec<PathBuf>,
    /// The session's folder of sockets.
    pub runtime: Option<PathBuf>,

    /// Read-only files that are added, or that stand in for the system's.
    pub files: Vec<(PathBuf, Vec<u8>)>,
}

pub enum Reserved {
    Folder(PathBuf),
    /// For a file that the operator may fill in later.
    EmptyFile(PathBuf),
    /// For a file that has to go on looking absent.
    AbsentFile(PathBuf),
}

impl Layout {
    pub fn put(&mut self, path: impl Into<PathBuf>, content: impl Into<Vec<u8>>) {
        self.files.push((path.into(), content.into()));
    }
}
