//! The last revision written, kept where a request can read it with no query or system call.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::Context;
use vm_memory::{FileOffset, MmapRegion, VolatileMemory};

use super::database::private_file;

pub enum Epoch {
    /// A file beside the SQLite database, which every process maps, as with SQLite's WAL index.
    Shared(File, MmapRegion),
    /// With PostgreSQL, only this process's writes count.
    Own(AtomicU64),
}

impl Epoch {
    /// Maps the file. The caller holds `lock_for_opening`, so only one process initialises a new
    /// one.
    pub fn beside(database: &Path) -> anyhow::Result<Self> {
        let path = database.with_extension("epoch");
        let file = private_file(&path)?;
        let map = || {
            if file.metadata()?.len() < size_of::<u64>() as u64 {
                file.write_all_at(&0_u64.to_le_bytes(), 0)?;
            }
            let start = FileOffset::new(file.try_clone()?, 0);
            anyhow::Ok(MmapRegion::from_file(start, size_of::<u64>())?)
        };
        let mapped =
            map().with_context(|| format!("cannot map {}; use a local disk", path.display()))?;
        Ok(Self::Shared(file, mapped))
    }

    pub fn get(&self) -> u64 {
        let value = match self {
            Self::Shared(_, mapped) => mapped
                .get_atomic_ref(0)
                .expect("a mapping starts on a page"),
            Self::Own(value) => value,
        };
        value.load(Ordering::Acquire)
    }

    pub fn set(&self, revision: u64) -> std::io::Result<()> {
        match self {
            // Write to the file and not the mapping, where a full disk would raise a signal instead
            // of returning an error.
            Self::Shared(file, _) => file.write_all_at(&revision.to_le_bytes(), 0)?,
            Self::Own(value) => {
                value.fetch_max(revision, Ordering::AcqRel);
            }
        }
        Ok(())
    }
}
