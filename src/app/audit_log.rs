//! Where audit lines go, and following a file through its rotation.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::Context;

use crate::files;
use crate::lines::{self, Sink};

pub struct AuditLog {
    pub sink: Option<Sink>,
    /// Set this to have the file opened again before the next line.
    pub reopen: Arc<AtomicBool>,
}

struct RotatedFile {
    path: PathBuf,
    file: File,
    reopen: Arc<AtomicBool>,
    is_mid_line: bool,
}

impl AuditLog {
    /// Opens the log that `choice` names. `dash` is the stream to use for `-`.
    pub fn open(choice: &Path, dash: impl AsFd) -> anyhow::Result<Self> {
        let reopen = Arc::<AtomicBool>::default();
        let open = || {
            append_to(choice)
                .with_context(|| format!("cannot open the audit log {}", choice.display()))
        };
        let is_stream = ["/dev/stdout", "/dev/stderr", "/dev/fd", "/proc"]
            .iter()
            .any(|start| choice.starts_with(start));
        let sink: Option<Sink> = match choice.to_str() {
            Some("off") => None,
            Some("-") => Some(lines::sink_for(dash)?),
            // `/dev/stdout` and its like name a stream, which nobody rotates.
            _ if is_stream => Some(Box::new(open()?)),
            _ => Some(Box::new(RotatedFile {
                file: open()?,
                path: choice.to_owned(),
                reopen: reopen.clone(),
                is_mid_line: false,
            })),
        };
        Ok(Self { sink, reopen })
    }
}

impl RotatedFile {
    /// Whether the path names another file, or ours is deleted. A file that was only renamed is
    /// kept, since its rotator may be about to create the next one.
    fn is_replaced(&self) -> io::Result<bool> {
        let ours = self.file.metadata()?;
        Ok(match fs::metadata(&self.path) {
            Ok(named) => (named.dev(), named.ino()) != (ours.dev(), ours.ino()),
            Err(_) => ours.nlink() == 0,
        })
    }
}

impl Write for RotatedFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if !self.is_mid_line && (self.reopen.load(Ordering::Relaxed) || self.is_replaced()?) {
            self.file = append_to(&self.path)?;
            self.reopen.store(false, Ordering::Relaxed);
        }
        let written = self.file.write(bytes);
        self.is_mid_line = matches!(written, Ok(count) if !bytes[..count].ends_with(b"\n"));
        written
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn append_to(path: &Path) -> io::Result<File> {
    OpenOptions::new()
        .create(true)
        .append(true)
        .mode(files::PRIVATE)
        .open(path)
}
