//! Tells the operator what was refused, since many commands hide it or retry for ever.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::audit::{AuditLine, usual_scheme};
use crate::cli::allow_list::{self, AllowList};
use crate::cli::output;
use crate::net;
use crate::policy::{Destination, Endpoint, is_denied_by_scope};
use crate::proxy::OnRefusal;
use crate::refusal::{Code, Refusal};

/// The command picks the hosts, so there is a bound on how many are told.
const MAX_TOLD: usize = 100;
const MAX_PATH_LETTERS: usize = 100;

/// The refusals that only an operator can lift.
const TOLD_CODES: [Code; 5] = [
    Code::DestinationDenied,
    Code::AddressDenied,
    Code::ToolBlocked,
    Code::CallDenied,
    Code::CredentialUnavailable,
];

#[derive(Default)]
pub struct Refusals(Arc<Mutex<Tally>>);

#[derive(Default)]
struct Tally {
    told: Vec<Told>,
    untold: usize,
    allow: AllowList,
}

struct Told {
    destination: Destination,
    code: Code,
    count: usize,
}

impl Refusals {
    pub fn teller(&self) -> OnRefusal {
        let tally = self.0.clone();
        Box::new(move |line, refusal| {
            if TOLD_CODES.contains(&refusal.code) {
                tally.lock().add(line, refusal);
            }
        })
    }

    pub fn summarize(&self) {
        let tally = self.0.lock();
        if tally.told.is_empty() && tally.untold == 0 {
            return;
        }
        let mut summary = vec!["refused while the command ran:".to_owned()];
        for told in &tally.told {
            summary.push(format!(
                "{:>6}  {} ({})",
                told.count, told.destination, told.code
            ));
        }
        if tally.untold > 0 {
            summary.push(format!(
                "{:>6}  to other hosts; see `--audit-log` and `credlane suggest`",
                tally.untold
            ));
        }
        if !tally.allow.is_empty() {
            summary.push(
                "credlane: to allow those that you trust, add them to the file's list:".into(),
            );
            summary.push(format!("egress:\n{}", tally.allow));
        }
        output::warn(summary.join("\n"));
    }
}

impl Tally {
    fn add(&mut self, line: &AuditLine, refusal: &Refusal) {
        // A line has no host if the name held a secret, and then the refusal's text holds it too.
        let (Some(host), Some(port)) = (line.host.clone(), line.port) else {
            self.untold += 1;
            return;
        };
        let usual = (line.path.is_some() && line.rule.is_none()).then(|| usual_scheme(port));
        let destination = allow_list::destination(line.scheme.or(usual), Endpoint { host, port });
        let code = refusal.code;
        let is_same = |told: &&mut Told| told.destination == destination && told.code == code;
        if let Some(told) = self.told.iter_mut().find(is_same) {
            told.count += 1;
            return;
        }
        if self.told.len() == MAX_TOLD {
            self.untold += 1;
            return;
        }

        let is_files_to_lift = line.rule.is_none() && !is_denied_by_scope(refusal);
        let detail = match (code, &line.path) {
            _ if !is_files_to_lift => refusal.detail.clone(),
            (Code::DestinationDenied, None) => {
                "No rule fits. Add one, or list it under `egress.allow`.".to_owned()
            }
            (Code::DestinationDenied, Some(path)) => format!(
                "No rule fits {} {path:.MAX_PATH_LETTERS$}. Add one, widen one's `paths` or \
                 `methods`, or list the host under `egress.allow`, which passes any path with no key.",
                line.method
            ),
            _ => refusal.detail.clone(),
        };
        let detail = output::printable(&detail);
        output::warn(format_args!("refused {destination} ({code}). {detail}"));
        if (code == Code::DestinationDenied && is_files_to_lift) || net::is_lifted_by_allow(refusal)
        {
            self.allow.add(&destination);
        }
        self.told.push(Told {
            destination,
            code,
            count: 1,
        });
    }
}
