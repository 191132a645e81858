//! The mounts that this process sees, from proc_pid_mountinfo(5).

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

pub const PATH: &str = "/proc/self/mountinfo";

pub struct MountTable(pub Vec<Mount>);

pub struct Mount {
    device: Vec<u8>,
    /// The folder of the file system that it shows.
    root: PathBuf,
    pub point: PathBuf,
    pub kind: Vec<u8>,
}

impl MountTable {
    pub fn read() -> io::Result<Self> {
        let text = fs::read(PATH)?;
        let lines = text.split(|&byte| byte == b'\n');
        Ok(Self(lines.filter_map(Mount::parse).collect()))
    }

    /// The other paths at which a bind mount shows `real`, or a part of it.
    pub fn aliases(&self, real: &Path) -> Vec<PathBuf> {
        let containing = self.0.iter().filter(|mount| real.starts_with(&mount.point));
        let Some(own) = containing.max_by_key(|mount| mount.point.as_os_str().len()) else {
            return Vec::new();
        };
        let inner = join(&own.root, real, &own.point);
        let others = self.0.iter().filter(|other| other.device == own.device);
        others
            .filter_map(|other| {
                if inner.starts_with(&other.root) {
                    Some((join(&other.point, &inner, &other.root), real.to_owned()))
                } else if other.root.starts_with(&inner) {
                    Some((other.point.clone(), join(real, &other.root, &inner)))
                } else {
                    None
                }
            })
            .filter(|(alias, same)| !alias.starts_with(real) && is_same_file(alias, same))
            .map(|(alias, _)| alias)
            .collect()
    }
}

impl Mount {
    /// Whether it shows only a part of its file system, as a bind mount does.
    pub fn is_part(&self) -> bool {
        self.root != Path::new("/")
    }
    fn parse(line: &[u8]) -> Option<Self> {
        let mut fields = line.split(|&byte| byte == b' ');
        Some(Self {
            device: fields.nth(2)?.to_vec(),
            root: unescape(fields.next()?),
            point: unescape(fields.next()?),
            kind: fields.skip_while(|field| *field != b"-").nth(1)?.to_vec(),
        })
    }
}

/// `base`, followed by what `path` has after `prefix`.
fn join(base: &Path, path: &Path, prefix: &Path) -> PathBuf {
    base.iter()
        .chain(path.iter().skip(prefix.iter().count()))
        .collect()
}

fn is_same_file(one: &Path, other: &Path) -> bool {
    let identity = |path: &Path| {
        path.symlink_metadata()
            .map(|file| (file.dev(), file.ino()))
            .ok()
    };
    identity(one).is_some_and(|one| Some(one) == identity(other))
}

/// The kernel writes a space, a tab, a line feed and a backslash as three octal digits after a
/// backslash.
fn unescape(field: &[u8]) -> PathBuf {
    let mut pieces = field.split(|&byte| byte == b'\\');
    let mut bytes = pieces.next().unwrap_or_default().to_vec();
    for piece in pieces {
        let (digits, rest) = piece.split_at(piece.len().min(3));
        bytes.extend(u8::from_str_radix(&String::from_utf8_lossy(digits), 8));
        bytes.extend(rest);
    }
    OsString::from_vec(bytes).into()
}
