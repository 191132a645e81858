//! Keeps a `command` source from running what a sandboxed command could write.
//!
//! Nobody can list all that a program may load. So beside a sandbox, a source can read only what is
//! closed to that sandbox's command.

use std::collections::{BTreeSet, VecDeque};
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use rustix::fs::Access;

use super::write_access::is_users;
use super::{Lead, Provenance, WriteAccess};
use crate::app::Environment;
use crate::app::sources::Code;
use crate::source::{Command, CommandGuard, Confinement};

/// The system's own folders. The sandbox makes them read-only for root, or has its own.
const SYSTEM: [&str; 17] = [
    "/bin", "/dev", "/etc", "/lib", "/lib32", "/lib64", "/libx32", "/nix", "/opt", "/proc", "/run",
    "/sbin", "/snap", "/srv", "/sys", "/usr", "/var",
];
/// How many folders below those are searched for the user's, such as /var/tmp, nearest first.
const MAX_SEARCHED: usize = 50_000;

pub struct SourceGuard {
    pub provenance: Provenance,
    pub environment: Environment,
    /// None unless this process has a sandbox. It is set before that sandbox's command starts.
    pub sandbox: Option<Arc<OnceLock<WriteAccess>>>,
}

impl CommandGuard for SourceGuard {
    fn admit(&self, command: &Command) -> Result<Option<Confinement>, String> {
        let code = Code::of(command, &self.environment);
        let loadable = code.loadable(command, &self.environment);
        let Some(sandbox) = &self.sandbox else {
            let all = [code.programs, loadable].concat();
            return self.provenance.check(&all, Lead::Code).map(|()| None);
        };
        self.provenance.check(&code.programs, Lead::Code)?;
        let access = sandbox.get().ok_or("the sandbox is not set up yet")?;
        let state = self.provenance.state.as_ref();
        let temporary = state.ok_or("there is no state folder")?.source_scratch();
        fs::create_dir_all(&temporary)
            .map_err(|error| format!("cannot make {}: {error}", temporary.display()))?;

        let system = SYSTEM.iter().flat_map(|top| Path::new(top).canonicalize());
        let system = BTreeSet::from_iter(system);
        let mut loadable = Vec::from_iter(loadable.iter().flat_map(|path| path.canonicalize()));
        loadable.retain(|path| system.iter().any(|top| path.starts_with(top)));
        let mut writable = self.writable(access, &system, &loadable);
        // Another sandbox of root's may have had its working folder there.
        let mut doubts = self.provenance.doubts(&loadable, Lead::Code)?;
        let judged = loadable.into_iter().zip(&doubts);
        writable.extend(judged.filter_map(|(path, doubt)| doubt.is_some().then_some(path)));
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
                          write, so pass any other file that it needs to --hide, or for a \
                          Python module the folder that holds it"
            .to_owned();
        // What is closed to this sandbox may have been open to another.
        closed.retain(|path| path.is_file() || path.is_dir());
        doubts.splice(..0, self.provenance.doubts(&closed, Lead::Code)?);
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
    fn writable(
        &self,
        access: &WriteAccess,
        system: &BTreeSet<PathBuf>,
        loadable: &[PathBuf],
    ) -> BTreeSet<PathBuf> {
        // A process has one sandbox, whose command can add folders only below those that are found.
        static FOUND: OnceLock<Vec<PathBuf>> = OnceLock::new();

        let own = ["HOME", "TMPDIR"].map(|name| self.environment.path(name));
        let own = own.into_iter().flatten().chain([PathBuf::from(".")]);
        let mut writable = BTreeSet::from_iter(own.flat_map(|folder| folder.canonicalize()));
        writable.extend(access.open().map(Path::to_owned));
        writable.extend(
            FOUND
                .get_or_init(|| users_folders(access, system))
                .iter()
                .cloned(),
        );
        // The search leaves out files, and may have stopped short.
        let ways = loadable.iter().flat_map(|path| path.ancestors());
        writable.extend(ways.filter(|path| is_users(path)).map(Path::to_owned));
        writable.retain(|folder| !access.covers(folder));
        writable
    }
}

/// The folders at any depth below `tops` that are the user's, or that may hide one of the user's.
fn users_folders(access: &WriteAccess, tops: &BTreeSet<PathBuf>) -> Vec<PathBuf> {
    let mut found = Vec::new();
    let mut waiting = VecDeque::from_iter(tops.iter().cloned());
    for _ in 0..MAX_SEARCHED {
        let Some(folder) = waiting.pop_front() else {
            break;
        };
        if access.covers(&folder) {
            continue;
        }
        match fs::read_dir(&folder) {
            _ if is_users(&folder) => found.push(folder),
            Ok(entries) => {
                let entries = entries.flatten();
                let folders =
                    entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()));
                waiting.extend(folders.map(|entry| entry.path()));
            }
            Err(_) if rustix::fs::access(&folder, Access::EXEC_OK).is_ok() => found.push(folder),
            Err(_) => {}
        }
    }
    found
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
