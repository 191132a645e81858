//! Finds the files that the command has to be able to read, but that hold a secret.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use rustix::fs::{CWD, Mode, OFlags, ResolveFlags, openat2};

use super::Planner;
use crate::sandbox::Layout;
use crate::sandbox::resolve::resolve;

/// A larger file is no script.
const MAX_BYTES: u64 = 1024 * 1024;

pub struct Masked {
    pub path: PathBuf,
    pub real: PathBuf,
    pub text: Vec<u8>,
}

impl Planner {
    pub(super) fn mask(&mut self, layout: &Layout) -> anyhow::Result<Vec<Masked>> {
        let mut all = Vec::new();
        for path in self.scripts.iter().chain(&layout.variable_files) {
            let resolved = resolve(path)?;
            if let Some(mask) = &layout.mask
                && let Some(real) = resolved.real
                && self.is_visible(&real)
                && !real.starts_with("/proc")
                && let Some(original) = read_script(&real)
                && let text = mask(&original)
                && text != original
            {
                self.pins.extend(resolved.names);
                let path = std::path::absolute(path)?;
                all.push(Masked { path, real, text });
            }
        }
        Ok(all)
    }
}

/// It follows no link, or a command in another sandbox could swap a hidden file in.
fn read_script(real: &Path) -> Option<Vec<u8>> {
    let is_script = |file: std::fs::Metadata| file.is_file() && file.len() <= MAX_BYTES;
    if !real.metadata().is_ok_and(is_script) {
        return None;
    }
    let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let file = openat2(CWD, real, flags, Mode::empty(), ResolveFlags::NO_SYMLINKS).ok()?;
    let mut text = Vec::new();
    File::from(file)
        .take(MAX_BYTES)
        .read_to_end(&mut text)
        .ok()?;
    Some(text)
}
