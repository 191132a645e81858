//! One tier's `allow`, `ask` and `deny`.

use std::fmt;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::entry::{Fit, Looked, Text};
use super::{Call, CallDecision, Entry};
use crate::text::Invalid;

const MAX_ENTRIES: usize = 1000;

#[derive(Debug, Clone, Default, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct CallLists {
    /// If given, a call that fits no list is denied.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub allow: Option<Vec<Entry>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub ask: Vec<Entry>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub deny: Vec<Entry>,
}

/// What a name can get, whatever the arguments.
#[derive(Clone, Copy)]
pub struct Outlook {
    pub best: CallDecision,
    pub worst: CallDecision,
}

impl CallLists {
    pub fn check(&self) -> Result<(), Invalid> {
        let count = self.allowed().len() + self.ask.len() + self.deny.len();
        (count <= MAX_ENTRIES)
            .then_some(())
            .ok_or("list up to 1000 entries; a glob covers many names".into())
    }

    pub fn decide(&self, call: &Call) -> CallDecision {
        let call = Looked::new(call);
        self.decide_by(|_, entry| entry.fits(&call))
    }

    pub fn outlook(&self, name: &str) -> Outlook {
        use CallDecision::{Allow, Ask, Deny};
        let name = Text::new(name);
        let assuming = |conditions_hold: &dyn Fn(CallDecision) -> bool| {
            self.decide_by(|list, entry| {
                let is_certain =
                    !entry.has_conditions() || (list == Deny && !entry.can_be_avoided());
                match is_certain || conditions_hold(list) {
                    true => entry.fits_name(&name),
                    false => Fit::No,
                }
            })
        };
        Outlook {
            best: assuming(&|list| list == Allow).min(assuming(&|list| list == Ask)),
            worst: assuming(&|list| list == Deny).max(assuming(&|list| list == Ask)),
        }
    }

    /// `fit` is given each entry with the list that it is in.
    fn decide_by<'a>(&'a self, fit: impl Fn(CallDecision, &'a Entry) -> Fit) -> CallDecision {
        use CallDecision::{Allow, Ask, Deny};
        if self.deny.iter().any(|entry| fit(Deny, entry) != Fit::No) {
            return Deny;
        }
        let mut otherwise = if self.allow.is_some() { Deny } else { Allow };
        for entry in self
            .allowed()
            .iter()
            .filter(|entry| fit(Allow, entry) == Fit::Yes)
        {
            if entry.has_conditions() {
                return Allow;
            }
            otherwise = Allow;
        }
        match self.ask.iter().map(|entry| fit(Ask, entry)).max() {
            Some(Fit::Yes) => Ask,
            Some(Fit::Maybe) => otherwise.max(Ask),
            _ => otherwise,
        }
    }

    pub fn allowed(&self) -> &[Entry] {
        self.allow.as_deref().unwrap_or_default()
    }
}

impl fmt::Display for CallLists {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let is_everything = |entry: &Entry| entry.bare_name() == Some("*");
        for (word, entries) in [
            ("deny", &self.deny[..]),
            ("ask", &self.ask),
            ("allow", self.allowed()),
        ] {
            let named = entries
                .iter()
                .filter(|entry| word != "allow" || !is_everything(entry));
            let entries = Vec::from_iter(named.map(Entry::to_string));
            if !entries.is_empty() {
                write!(f, "{word} {}; ", entries.join(", "))?;
            }
        }
        f.write_str(match &self.allow {
            Some(listed) if !listed.iter().any(is_everything) => "deny the rest",
            _ => "allow the rest",
        })
    }
}
