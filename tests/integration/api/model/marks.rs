//! Every secret and private text that a step makes up is a mark, which can be found in any reply.
//! Each has an audience, and nobody else may be shown it.

use std::collections::BTreeSet;

use super::state::{Caller, Model, Place};
use crate::support::KEY;

const PREFIX: &str = "marked-text-";
const DIGITS: usize = 4;
/// Parts of the secrets that cannot be marks, and that nobody is ever shown: a key in PEM or as a
/// JWK, a webhook's signing key, the issuer's token for a sign-in, and the file's credential.
const NEVER_SHOWN: [&str; 5] = ["PRIVATE KEY", "\"d\":", "whsec_", "access-of-", KEY];

pub enum Audience {
    Nobody,
    /// The sidecars whose due it is at that moment.
    Sidecars,
    /// The admins who may read this place.
    AdminsOf(Place),
    /// Those, and every caller below it.
    AboveAndBelow(Place),
}

pub fn mark(number: usize) -> String {
    format!("{PREFIX}{number:0DIGITS$}")
}

pub fn marks_in(text: &str) -> impl Iterator<Item = String> {
    numbers_in(text).map(mark)
}

fn numbers_in(text: &str) -> impl Iterator<Item = usize> {
    let rests = text.split(PREFIX).skip(1);
    rests.filter_map(|rest| rest.get(..DIGITS)?.parse().ok())
}

impl Model {
    /// Returns the new mark's number.
    pub fn new_number(&mut self, audience: Audience) -> usize {
        self.audiences.push(audience);
        self.audiences.len() - 1
    }

    pub fn new_mark(&mut self, audience: Audience) -> String {
        mark(self.new_number(audience))
    }

    /// What `text` has in it that `caller` may not have.
    pub fn leaks_to(&self, caller: &Caller, text: &str) -> BTreeSet<String> {
        let reads = |place: &Place| caller.is_alive && place.starts_with(&caller.scope);
        self.leaks(text, |number| match &self.audiences[number] {
            Audience::Nobody => false,
            Audience::Sidecars => self.due_to(caller).contains(&mark(number)),
            Audience::AdminsOf(place) => reads(place) && caller.role != "sidecar",
            Audience::AboveAndBelow(place) => {
                reads(place) || (caller.is_alive && caller.scope.starts_with(place))
            }
        })
    }

    /// The same for a log, a webhook or an agent, which may be told names and nothing more.
    pub fn leaks_in_output(&self, text: &str) -> BTreeSet<String> {
        self.leaks(text, |number| {
            matches!(self.audiences[number], Audience::AboveAndBelow(_))
        })
    }

    fn leaks(&self, text: &str, is_allowed: impl Fn(usize) -> bool) -> BTreeSet<String> {
        let marks = numbers_in(text).filter(|number| !is_allowed(*number));
        let others = NEVER_SHOWN.into_iter().filter(|part| text.contains(part));
        // Tokens and cookies start alike, so one search finds where any of them could be.
        let tokens = text.match_indices("credlane_").flat_map(|(at, _)| {
            let secrets = self.callers.iter().map(|caller| &*caller.secret);
            secrets.filter(move |secret| text[at..].starts_with(secret))
        });
        let unmarked = others.map(str::to_owned).chain(tokens.map(str::to_owned));
        marks.map(mark).chain(unmarked).collect()
    }
}
