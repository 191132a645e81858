//! The errors and warnings about a file, each with its line and column.

use std::cell::RefCell;
use std::fmt;
use std::path::PathBuf;

use crate::text::keywords;

keywords! {
    pub enum Severity { Error, Warning }
}

#[derive(Debug, Clone, serde::Serialize)]
pub struct Finding {
    pub line: u64,
    pub column: u64,
    pub severity: Severity,
    /// The cause and the fix. It quotes keys but not values, which may be misplaced secrets.
    pub message: String,
}

#[derive(Default)]
pub struct Findings(RefCell<Vec<Finding>>);

impl Findings {
    pub fn add(&self, severity: Severity, (line, column): (u64, u64), message: impl Into<String>) {
        self.0.borrow_mut().push(Finding {
            line,
            column,
            severity,
            message: message.into(),
        });
    }

    pub fn has_errors(&self) -> bool {
        let findings = self.0.borrow();
        findings
            .iter()
            .any(|finding| finding.severity == Severity::Error)
    }

    pub fn in_order(self) -> Vec<Finding> {
        let mut findings = self.0.into_inner();
        findings.sort_by_key(|finding| (finding.line, finding.column));
        findings
    }
}

#[derive(Debug, serde::Serialize, thiserror::Error)]
pub struct Report {
    pub file: PathBuf,
    pub findings: Vec<Finding>,
}

impl Report {
    pub fn log(&self) {
        self.to_string()
            .lines()
            .for_each(|line| tracing::warn!("{line}"));
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            line,
            column,
            severity,
            message,
        } = self;
        write!(f, "{line}:{column}: {severity}: {message}")
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, finding) in self.findings.iter().enumerate() {
            let separator = if index == 0 { "" } else { "\n" };
            write!(f, "{separator}{}:{finding}", self.file.display())?;
        }
        Ok(())
    }
}
