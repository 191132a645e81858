//! Which keys `--spiffe-bundle` has had, so that a withdrawal is known after a restart too.

use serde::{Deserialize, Serialize};

use crate::clock::Timestamp;
use crate::control::store::{End, Kind};
use crate::crypto;

const MAX_KEYS: usize = 1024;

/// There is one, under its kind as its id.
#[derive(Default, Serialize, Deserialize)]
pub struct BundleHistory {
    /// The fingerprint of each key's id, and when a replica first read it. The oldest is first.
    keys: Vec<(String, Timestamp)>,
}

impl BundleHistory {
    /// Returns whether any of them is new.
    pub fn add<'a>(&mut self, ids: impl Iterator<Item = &'a str>) -> bool {
        let now = Timestamp::now();
        let unseen = ids.filter(|id| self.first_seen(id).is_none());
        let unseen: Vec<_> = unseen.map(|id| (crypto::fingerprint(id), now)).collect();
        let is_changed = !unseen.is_empty();
        self.keys.extend(unseen);
        self.keys.drain(..self.keys.len().saturating_sub(MAX_KEYS));
        is_changed
    }

    /// Whether a bundle with the `current` keys has dropped the key `id`. If all of its keys are
    /// older than that one, it may only be behind another replica's.
    pub fn was_dropped<'a>(&self, id: &str, current: impl Iterator<Item = &'a str>) -> bool {
        let Some(seen) = self.first_seen(id) else {
            return false;
        };
        let newest = current
            .map(|id| self.first_seen(id).unwrap_or(Timestamp::NEVER))
            .max();
        newest.is_none_or(|newest| newest >= seen)
    }

    fn first_seen(&self, id: &str) -> Option<Timestamp> {
        let id = crypto::fingerprint(id);
        self.keys
            .iter()
            .find(|(known, _)| *known == id)
            .map(|(_, at)| *at)
    }
}

impl Kind for BundleHistory {
    const KIND: &'static str = "bundle_history";

    fn end(&self, _: Timestamp) -> End {
        End::WithOwner
    }
}
