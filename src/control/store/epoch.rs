//! The last revision written, kept where a request can read it with no query.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};

use super::database::private_file;

pub enum Epoch {
    /// A file beside the SQLite database, which every process reads. It is not mapped into memory,
    /// where truncating it would crash them all.
    Shared(File),
    /// With PostgreSQL, only this process's writes count.
    Own(AtomicU64),
}

impl Epoch {
    pub fn path_beside(database: &Path) -> PathBuf {
        database.with_extension("epoch")
    }

    pub fn beside(database: &Path) -> anyhow::Result<Self> {
        private_file(&Self::path_beside(database)).map(Self::Shared)
    }

    pub fn get(&self) -> u64 {
        match self {
            Self::Shared(file) => {
                // A new or damaged file reads as zero, and the next write mends it.
                let mut bytes = [0; size_of::<u64>()];
                file.read_exact_at(&mut bytes, 0)
                    .map_or(0, |()| u64::from_le_bytes(bytes))
            }
            Self::Own(value) => value.load(Ordering::Acquire),
        }
    }

    pub fn set(&self, revision: u64) -> std::io::Result<()> {
        match self {
            Self::Shared(file) => file.write_all_at(&revision.to_le_bytes(), 0)?,
            Self::Own(value) => {
                value.fetch_max(revision, Ordering::AcqRel);
            }
        }
        Ok(())
    }
}
