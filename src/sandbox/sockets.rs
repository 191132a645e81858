//! Finds the Unix sockets outside. One that has a path can be reached from any network namespace,
//! and most lead to something that runs commands or holds keys.

use std::collections::{BTreeSet, HashSet};
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, Read, Seek};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::mount_table::MountTable;
use crate::files;

const OWN_LIST: &str = "/proc/self/net/unix";

/// The kernel's list. It goes on showing the network namespace in which it was opened.
pub struct Listing(File);

#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Listed {
    inode: Vec<u8>,
    /// As it was given to `bind`.
    path: Vec<u8>,
}

impl Listing {
    pub fn open() -> io::Result<(Self, HashSet<Listed>)> {
        let mut listing = Self(File::open(OWN_LIST)?);
        let listed = listing.read()?;
        Ok((listing, listed))
    }

    pub fn read(&mut self) -> io::Result<HashSet<Listed>> {
        let mut text = Vec::new();
        self.0.rewind()?;
        self.0.read_to_end(&mut text)?;
        let lines = text.split(|&byte| byte == b'\n').skip(1);
        Ok(lines.filter_map(Listed::parse).collect())
    }
}

impl Listed {
    /// None for a socket with no path, and for a connection that a listener has accepted.
    fn parse(line: &[u8]) -> Option<Self> {
        const STREAM_TYPES: [&[u8]; 2] = [b"0001", b"0005"];
        const CONNECTED: &[u8] = b"03";
        let mut rest = line;
        let mut fields = [&line[..0]; 7];
        for field in &mut fields {
            let text = rest.trim_ascii_start();
            let end = memchr::memchr(b' ', text)?;
            *field = &text[..end];
            rest = &text[end + 1..];
        }
        let [.., kind, state, inode] = fields;
        let is_connection = STREAM_TYPES.contains(&kind) && state == CONNECTED;
        (!is_connection && !rest.starts_with(b"@")).then(|| Self {
            inode: inode.to_vec(),
            path: rest.to_vec(),
        })
    }

    pub fn path(&self) -> &Path {
        Path::new(OsStr::from_bytes(&self.path))
    }
}

/// The listed paths, and the sockets that the list does not show where they are: those that were
/// bound by a relative path, renamed since, or mounted in from another machine's network.
pub fn find(listed: &HashSet<Listed>, mounts: &MountTable) -> BTreeSet<PathBuf> {
    let elsewhere = in_other_networks();
    let paths = listed.iter().chain(&elsewhere).map(Listed::path);
    let (absolute, relative): (Vec<_>, Vec<_>) = paths.partition(|path| path.is_absolute());
    let mut found: BTreeSet<_> = absolute.into_iter().map(Path::to_owned).collect();
    if !relative.is_empty() {
        for folder in working_folders() {
            let paths = relative.iter().map(|path| folder.join(path));
            found.extend(paths.filter(|path| is_socket(path)));
        }
    }

    let folders = found.iter().map(|path| files::folder_of(path).to_owned());
    let folders: BTreeSet<_> = folders.chain(["/tmp".into(), ".".into()]).collect();
    found.extend(folders.iter().flat_map(|folder| inside(folder)));

    let mounted = mounts.0.iter().filter(|mount| mount.is_part());
    found.extend(
        mounted
            .map(|mount| mount.point.clone())
            .filter(|point| is_socket(point)),
    );
    found
}

/// The live sockets that are directly in `folder`. The command has to be able to remove a stale one.
pub fn inside(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries
        .filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_socket()))
        .map(|entry| entry.path())
        .filter(|path| !is_stale(path))
}

/// To connect a datagram socket sends nothing, and a server of another type never hears of it.
fn is_stale(socket: &Path) -> bool {
    let connected = UnixDatagram::unbound().and_then(|probe| probe.connect(socket));
    connected.is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
}

pub fn is_socket(path: &Path) -> bool {
    path.metadata()
        .is_ok_and(|file| file.file_type().is_socket())
}

fn processes() -> impl Iterator<Item = PathBuf> {
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    entries
        .filter(|entry| entry.file_name().as_bytes().iter().all(u8::is_ascii_digit))
        .map(|entry| entry.path())
}

fn working_folders() -> BTreeSet<PathBuf> {
    let links = processes().map(|process| process.join("cwd"));
    links.flat_map(fs::read_link).collect()
}

/// Each network namespace has a list of its own, with an inode of its own.
fn in_other_networks() -> HashSet<Listed> {
    let inode = |list: &Path| list.metadata().map(|file| file.ino()).ok();
    let mut seen = HashSet::from([inode(Path::new(OWN_LIST))]);
    processes()
        .map(|process| process.join("net/unix"))
        .filter(|list| seen.insert(inode(list)))
        .flat_map(|list| Listing(File::open(list)?).read())
        .flatten()
        .collect()
}

impl From<OwnedFd> for Listing {
    fn from(descriptor: OwnedFd) -> Self {
        Self(descriptor.into())
    }
}

impl AsFd for Listing {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
