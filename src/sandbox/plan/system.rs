//! The system's folders in the sandbox.

use std::fs;
use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};

use super::{Action, Step};
use crate::sandbox::mount_table::MountTable;
use crate::sandbox::privileges::is_root;

/// In /dev. Disks, input devices and other terminals are left out.
const DEVICES: [&str; 10] = [
    "null", "zero", "full", "random", "urandom", "tty", "fd", "stdin", "stdout", "stderr",
];

/// The starts of the names of graphics devices.
const GRAPHICS_DEVICES: [&str; 4] = ["dri", "nvidia", "kfd", "dxg"];

/// What some systems keep under /run that is no socket: NixOS's programs, and removable disks.
const KEPT: [&str; 5] = [
    "/run/current-system",
    "/run/booted-system",
    "/run/opengl-driver",
    "/run/wrappers",
    "/run/media",
];

/// Root could otherwise write a file there that something outside runs, or change the kernel's
/// settings, with no capability.
const READ_ONLY_FOR_ROOT: [&str; 15] = [
    "/sys", "/bin", "/boot", "/etc", "/lib", "/lib32", "/lib64", "/libx32", "/nix", "/opt",
    "/sbin", "/snap", "/srv", "/usr", "/var",
];

/// The folders that start empty.
pub fn replaced(mounts: &MountTable) -> Vec<PathBuf> {
    let other_process_lists = mounts
        .0
        .iter()
        .filter(|mount| mount.kind == b"proc" && !mount.point.starts_with("/proc"))
        .map(|mount| mount.point.clone());
    ["/run", "/var/run", "/dev", "/dev/shm"]
        .map(PathBuf::from)
        .into_iter()
        .chain(other_process_lists.filter(|point| point.is_dir()))
        .collect()
}

pub fn read_only() -> &'static [&'static str] {
    if is_root() {
        &READ_ONLY_FOR_ROOT
    } else {
        &["/sys"]
    }
}

/// Whether `real` is one of the system's own folders, or among its programs.
pub fn holds_programs(real: &Path) -> bool {
    let is_top = real.is_dir() && real.iter().count() <= 2;
    is_top
        || ["/usr", "/nix", "/snap", "/proc", "/sys"]
            .iter()
            .any(|top| real.starts_with(top))
}

pub fn kept() -> impl Iterator<Item = PathBuf> {
    KEPT.into_iter().map(PathBuf::from)
}

pub fn steps() -> Vec<Step> {
    let mut steps = vec![
        Step::new("/proc", Action::Processes),
        Step::new("/dev/pts", Action::Terminals),
        Step::new("/dev/ptmx", Action::Link("pts/ptmx".into())),
        Step::new("/run/lock", Action::NewFolder),
    ];
    // Our terminal is not among the new ones, and `ttyname` looks in /dev next.
    if let Some(terminal) = own_terminal() {
        steps.push(Step::new("/dev/console", Action::Bring(terminal.into())));
    }
    let is_root = is_root();
    for device in names_in("/dev", is_kept_device) {
        steps.push(Step::new(&device, Action::Bring(device.clone().into())));
        // It can still be written to, but its mode cannot be changed.
        if is_root && !device.is_symlink() {
            steps.push(Step::new(device, Action::ReadOnly));
        }
    }
    if is_root {
        let settings = names_in("/proc", |name| name.parse::<u32>().is_err());
        let settings = settings.filter(|path| !path.is_symlink());
        steps.extend(settings.map(|path| Step::new(path, Action::ReadOnly)));
    }
    steps
}

fn is_kept_device(name: &str) -> bool {
    DEVICES.contains(&name) || GRAPHICS_DEVICES.iter().any(|start| name.starts_with(start))
}

fn names_in(folder: &str, is_wanted: fn(&str) -> bool) -> impl Iterator<Item = PathBuf> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries
        .filter(move |entry| entry.file_name().to_str().is_some_and(is_wanted))
        .map(|entry| entry.path())
}

fn own_terminal() -> Option<PathBuf> {
    let streams = [
        io::stdin().is_terminal(),
        io::stdout().is_terminal(),
        io::stderr().is_terminal(),
    ];
    let number = streams.iter().position(|is_terminal| *is_terminal)?;
    let terminal = fs::read_link(Path::new("/proc/self/fd").join(number.to_string())).ok()?;
    terminal.exists().then_some(terminal)
}
