//! What commands print. A closed pipe, as with `head`, is not an error.
//!
//! Much of it was written by others, so whatever could drive the terminal is shown as an escape.

use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, Ordering};

use tabwriter::TabWriter;

use crate::log;
use crate::text::inert;

pub fn print(text: impl Display) -> anyhow::Result<ExitCode> {
    verbatim(inert::lines(&text.to_string()))
}

/// For a program to read, where an escape would change the meaning.
pub fn verbatim(text: impl Display) -> anyhow::Result<ExitCode> {
    match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(ExitCode::SUCCESS),
    }
}

pub fn json(value: &impl serde::Serialize) -> anyhow::Result<ExitCode> {
    let json = serde_json::to_vec_pretty(value)?;
    verbatim(String::from_utf8_lossy(&inert::json(&json)))
}

/// Aligns columns, with each cell on one line.
pub fn table<R: IntoIterator<Item: AsRef<str>>>(
    rows: impl IntoIterator<Item = R>,
) -> anyhow::Result<ExitCode> {
    let mut aligned = TabWriter::new(Vec::new());
    for row in rows {
        let cells: Vec<_> = row
            .into_iter()
            .map(|cell| printable(cell.as_ref()))
            .collect();
        writeln!(aligned, "{}", cells.join("\t"))?;
    }
    print(String::from_utf8(aligned.into_inner()?)?.trim_end())
}

/// For another's words within a line of ours, which they must not end.
pub fn printable(text: &str) -> String {
    inert::line(text)
}

/// Set when the log is JSON, whose reader expects nothing else on standard error.
pub static IS_LOG_JSON: AtomicBool = AtomicBool::new(false);

/// A message that `--log-level` and `--log-format` apply to.
pub fn warn(text: impl Display) {
    if IS_LOG_JSON.load(Ordering::Relaxed) {
        tracing::warn!("{text}");
    } else if tracing::enabled!(tracing::Level::WARN) {
        note(format_args!("credlane: {text}"));
    }
}

/// Prints a message for the user on standard error.
pub fn note(text: impl Display) {
    let _ = log::Stderr.write_all(inert::lines(&format!("{text}\n")).as_bytes());
}
