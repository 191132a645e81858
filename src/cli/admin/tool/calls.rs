//! The flags of `credlane tool policy` that set call policy.

use serde_json::{Value, json};

use crate::policy::{Entry, RateLimit};
use crate::text::Invalid;

#[derive(clap::Args)]
#[group(id = "calls", multiple = true)]
pub struct CallFlags {
    /// Allow this tool, and deny those in no list; a glob, or JSON with `name` and `when`
    #[arg(long, value_name = "ENTRY")]
    allow: Vec<Entry>,
    /// Hold calls to this tool for an approval
    #[arg(long, value_name = "ENTRY")]
    ask: Vec<Entry>,
    /// Deny this tool, and hide it. Each of these three replaces its own list.
    #[arg(long, value_name = "ENTRY")]
    deny: Vec<Entry>,
    /// For each sidecar, such as 100/1m
    #[arg(long, value_name = "REQUESTS/TIME", value_parser = parse_rate)]
    rate_limit: Option<RateLimit>,
    /// Remove the scope's lists and rate limit, and keep the rest
    #[arg(long, conflicts_with_all = ["allow", "ask", "deny", "rate_limit"])]
    clear_calls: bool,
}

impl CallFlags {
    /// Sets the fields that change. The API keeps any other. `stored` is the scope's policy so far.
    pub fn apply(self, body: &mut Value, stored: &Value) {
        let mut lists = Value::Null;
        for (name, entries) in [
            ("allow", self.allow),
            ("ask", self.ask),
            ("deny", self.deny),
        ] {
            if !entries.is_empty() {
                if lists.is_null() {
                    lists = stored["calls"].clone();
                }
                lists[name] = json!(entries);
            }
        }
        for (field, value) in [("calls", lists), ("rate_limit", json!(self.rate_limit))] {
            if self.clear_calls || !value.is_null() {
                body[field] = value;
            }
        }
    }
}

fn parse_rate(text: &str) -> Result<RateLimit, Invalid> {
    const FORM: &str = "write a number and a time, such as 100/1m";
    let (requests, per) = text.split_once('/').ok_or(FORM)?;
    RateLimit::parse(requests.parse().or(Err(FORM))?, per)
}
