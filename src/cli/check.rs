//! `credlane check`.

use std::process::ExitCode;

use serde_json::json;

use super::output;
use crate::app::{FileInputs, Settings, Usage};

pub fn run(settings: &Settings) -> anyhow::Result<ExitCode> {
    let inputs = FileInputs::new(settings);
    let file = &inputs.file;
    if settings.config.is_none() && !file.exists() {
        return Err(Usage(format!(
            "there is no {} here; name the file with --config",
            file.display()
        ))
        .into());
    }
    let (rules, report) = match inputs.load_to_inspect() {
        Ok((config, warnings)) => (Some(config.rules.len()), warnings),
        Err(report) => (None, report),
    };
    if settings.json {
        output::json(&json!({
            "valid": rules.is_some(), "rules": rules, "file": file.to_string_lossy(),
            "findings": report.findings
        }))?;
    } else {
        if !report.findings.is_empty() {
            output::note(&report);
        }
        if let Some(rules) = rules {
            output::print(format_args!(
                "{} is valid: {rules} rule{}",
                file.display(),
                if rules == 1 { "" } else { "s" }
            ))?;
        }
    }
    Ok(ExitCode::from(if rules.is_some() { 0 } else { 2 }))
}
