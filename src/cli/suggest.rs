//! `credlane suggest`.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::num::NonZeroU16;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, bail};
use serde::Deserialize;
use serde_json::json;

use super::allow_list::{self, AllowList};
use super::output;
use crate::app::Settings;
use crate::audit::usual_scheme;
use crate::policy::{Destination, Endpoint, Host, Scheme};
use crate::refusal::Code;

/// An audit line is far shorter, since a request's head is.
const MAX_LINE_BYTES: u64 = 1024 * 1024;

#[derive(clap::Args)]
pub struct Suggest {
    /// The file that `--audit-log` wrote, or `-` for standard input
    #[arg(value_name = "AUDIT_LOG")]
    log: PathBuf,
}

/// The part of an audit line that matters here. Words stay text, so that a later release's log is
/// read too.
#[derive(Deserialize)]
struct Line {
    method: String,
    scheme: Option<Scheme>,
    host: Option<Host>,
    port: Option<NonZeroU16>,
    decision: String,
    rule: Option<String>,
    error: Option<String>,
}

#[derive(Default)]
struct Findings {
    allow: AllowList,
    /// Left out of the list, since naming a host also opens its private address.
    refused_addresses: BTreeSet<String>,
    lines_read: usize,
    lines_skipped: usize,
}

impl Suggest {
    pub fn run(self, settings: &Settings) -> anyhow::Result<ExitCode> {
        let name = output::printable(&self.log.to_string_lossy());
        let findings = read(&self.log).with_context(|| {
            format!("cannot read {name}; name the file that `--audit-log` wrote")
        })?;
        if findings.lines_skipped > 0 {
            if findings.lines_read == 0 {
                bail!("{name} has no audit lines; name the file that `--audit-log` wrote");
            }
            output::note(format_args!(
                "credlane: lines of {name} that are not audit lines were skipped: {}",
                findings.lines_skipped
            ));
        }
        for destination in &findings.refused_addresses {
            output::note(format_args!(
                "credlane: {destination} is left out, since its address was refused"
            ));
        }
        if settings.json {
            let egress = json!({ "unmatched": "deny", "allow": findings.allow.entries() });
            return output::json(&json!({ "egress": egress }));
        }
        output::print(format_args!(
            "egress:\n  unmatched: deny\n{}",
            findings.allow
        ))
    }
}

fn read(log: &Path) -> io::Result<Findings> {
    let mut reader: Box<dyn BufRead> = if log == "-" {
        Box::new(io::stdin().lock())
    } else {
        Box::new(BufReader::new(File::open(log)?))
    };
    let mut findings = Findings::default();
    loop {
        let mut text = Vec::new();
        let mut bounded = reader.by_ref().take(MAX_LINE_BYTES);
        if bounded.read_until(b'\n', &mut text)? == 0 {
            return Ok(findings);
        }
        match serde_json::from_slice(&text) {
            Ok(line) => findings.add(&line),
            Err(_) if text.trim_ascii().is_empty() => {}
            Err(_) => findings.lines_skipped += 1,
        }
    }
}

impl Findings {
    fn add(&mut self, line: &Line) {
        self.lines_read += 1;
        let Some(destination) = line.destination().filter(|_| line.rule.is_none()) else {
            return;
        };
        let ended_with = |code: Code| line.error.as_deref() == Some(code.into());
        let upstream_failures = [
            Code::UpstreamUnreachable,
            Code::UpstreamTimeout,
            Code::UpstreamTls,
        ];
        if ended_with(Code::AddressDenied) {
            self.refused_addresses.insert(destination.to_string());
        } else if matches!(&*line.decision, "passed" | "tunnelled")
            || ended_with(Code::DestinationDenied)
            || upstream_failures.into_iter().any(ended_with)
        {
            self.allow.add(&destination);
        }
    }
}

impl Line {
    fn destination(&self) -> Option<Destination> {
        let endpoint = Endpoint {
            host: self.host.clone()?,
            port: self.port?.get(),
        };
        let usual = (self.method != "CONNECT").then(|| usual_scheme(endpoint.port));
        Some(allow_list::destination(self.scheme.or(usual), endpoint))
    }
}
