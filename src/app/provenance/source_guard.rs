//! Keeps a `command` source from running what a sandboxed command could write.
//!
//! Nobody can list all that a program may load. So beside a sandbox, a source can read only what is
//! closed to that sandbox's command.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use super::write_access::is_users;
use super::{Provenance, WriteAccess};
use crate::app::Environment;
use crate::app::sources::Code;
use crate::source::{Command, CommandGuard, Confinement};

/// The system's own folders. The sandbox makes them read-only for root, or has its own.
const SYSTEM: [&str; 17] = [
    "/bin", "/dev", "/etc", "/lib", "/lib32", "/lib64", "/libx32", "/nix", "/opt", "/proc", "/run",
    "/sbin", "/snap", "/srv", "/sys", "/usr", "/var",
];
/// How far below those to look for a folder of the user's, such as /var/tmp or /usr/local/lib.
const SEARCHED_DEPTH: usize = 2;

pub struct SourceGuard {
    pub provenance: Provenance,
    pub environment: Environment,
    /// None unless this process has a sandbox. It is set before that sandbox's command starts.
    pub sandbox: Option<Arc<OnceLock<WriteAccess>>>,
}

impl CommandGuard for SourceGuard {
    fn admit(&self, command: &Command) -> Result<Option<Confinement>, String> {
        let code = Code::of(command, &self.environment);
        self.provenance.check_code(&code.programs)?;
        let Some(sandbox) = &self.sandbox else {
            let loadable = code.loadable(command, &self.environment);
            return self.provenance.check_code(&loadable).map(|()| None);
        };
        let access = sandbox.get().ok_or("the sandbox is not set up yet")?;
        let state = self.provenance.state.as_ref();
        let temporary = state.ok_or("there is no state folder")?.source_scratch();
        fs::create_dir_all(&temporary)
            .map_err(|error| format!("cannot make {}: {error}", temporary.display()))?;

        let system = SYSTEM.iter().flat_map(|top| Path::new(top).canonicalize());
        let system = BTreeSet::from_iter(system);
        let writable = self.writable(access, &system);
        let mut readable = Vec::new();
        for top in &system {
            add_all_but(top, &writable, &mut readable);
        }
        let mut closed = Vec::new();
        for top in access.closed() {
            if !readable.iter().any(|above| top.starts_with(above)) {
                add_all_but(top, &writable, &mut closed);
            }
        }

        let mut advice = "beside a sandbox it can read only what the sandboxed command cannot \
                          write, so pass any other file that it needs to --hide"
            .to_owned();
        // What is closed to this sandbox may have been open to another.
        let doubts = self.provenance.written_in(&closed);
        if let Some(path) = doubts.iter().flatten().next() {
            advice += &format!("; also, {}", self.provenance.doubt(path));
        }
        let sound = closed.into_iter().zip(&doubts);
        readable.extend(sound.filter_map(|(path, doubt)| doubt.is_none().then_some(path)));
        Ok(Some(Confinement {
            readable,
            temporary,
            advice,
        }))
    }
}

impl SourceGuard {
    /// The folders that the sandbox's command can write to, as far as they may be in closed ones.
    fn writable(&self, access: &WriteAccess, system: &BTreeSet<PathBuf>) -> BTreeSet<PathBuf> {
        let own = ["HOME", "TMPDIR"].map(|name| self.environment.path(name));
        let own = own.into_iter().flatten().chain([PathBuf::from(".")]);
        let mut writable = BTreeSet::from_iter(own.flat_map(|folder| folder.canonicalize()));
        writable.extend(access.open().map(Path::to_owned));
        let mut level = Vec::from_iter(system.iter().cloned());
        for depth in 0..=SEARCHED_DEPTH {
            level.retain(|folder| !access.covers(folder));
            writable.extend(level.extract_if(.., |folder| is_users(folder)));
            if depth < SEARCHED_DEPTH {
                let entries = level.iter().flat_map(fs::read_dir).flatten().flatten();
                let folders =
                    entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()));
                level = folders.map(|entry| entry.path()).collect();
            }
        }
        writable.retain(|folder| !access.covers(folder));
        writable
    }
}

/// Adds the fewest paths that make up `top` less `writable`. A link stands for nothing of its own.
fn add_all_but(top: &Path, writable: &BTreeSet<PathBuf>, found: &mut Vec<PathBuf>) {
    if top.is_symlink() || writable.contains(top) {
        return;
    }
    if writable.iter().any(|below| below.starts_with(top)) {
        for entry in fs::read_dir(top).into_iter().flatten().flatten() {
            add_all_but(&entry.path(), writable, found);
        }
    } else {
        found.push(top.to_owned());
    }
}
