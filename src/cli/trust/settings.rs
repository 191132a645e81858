//! Every setting of the file that is to be trusted, and what has changed since the last time.

use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use serde::{Deserialize, Serialize};
use similar::{Algorithm, ChangeTag, capture_diff_slices};

use crate::app::State;
use crate::clock::Timestamp;
use crate::config::{Config, outline};
use crate::{crypto, files};

pub struct FileSettings {
    pub lines: Vec<String>,
    /// Where the lines are kept once the file is trusted.
    record: PathBuf,
}

#[derive(Serialize, Deserialize)]
struct Record {
    /// Makes each record a new file, which tells a running credlane to try its file again.
    trusted_at: Timestamp,
    lines: Vec<String>,
}

impl FileSettings {
    pub fn of(file: &Path, config: &Config, state: &State) -> anyhow::Result<Self> {
        let mut lines = Vec::new();
        // A pipe cannot be read again.
        if file.is_file() {
            let text = files::read_text(file).unwrap_or_default();
            if Some(crypto::fingerprint(&text)) != config.digest {
                bail!("{} changed while it was read; try again", file.display());
            }
            lines = outline(&text);
        }
        lines.extend(
            config
                .ca_files
                .iter()
                .map(|ca_file| format!("the CAs in {:?}: digest {}", ca_file.path, ca_file.digest)),
        );
        let folder = files::folder_of(file).canonicalize().unwrap_or_default();
        let path = folder.join(file.file_name().unwrap_or_default());
        let name = crypto::fingerprint(path.as_os_str().as_encoded_bytes());
        Ok(Self {
            lines,
            record: state.trusted_settings().join(name).with_extension("json"),
        })
    }

    /// The lines that were removed and added. None if no earlier settings are on record.
    pub fn changes(&self) -> Option<Vec<String>> {
        let earlier: Record = serde_json::from_slice(&std::fs::read(&self.record).ok()?).ok()?;
        let (before, after) = (&earlier.lines[..], &self.lines[..]);
        let steps = capture_diff_slices(Algorithm::Patience, before, after);
        let changes = steps
            .iter()
            .flat_map(|step| step.iter_changes(before, after))
            .filter(|change| change.tag() != ChangeTag::Equal)
            .map(|change| format!("{} {}", change.tag(), change.value()));
        Some(changes.collect())
    }

    pub fn save(&self) -> anyhow::Result<()> {
        let folder = files::folder_of(&self.record);
        std::fs::create_dir_all(folder)
            .with_context(|| format!("cannot write to {}", folder.display()))?;
        let record = Record {
            trusted_at: Timestamp::now(),
            lines: self.lines.clone(),
        };
        files::replace(&self.record, &serde_json::to_vec(&record)?, files::PRIVATE)
    }
}
