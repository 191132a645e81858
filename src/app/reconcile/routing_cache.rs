//! Keeps stored routing parsed, since every feed repeats it and it seldom changes.

use crate::config::read_routing;
use crate::policy::{Feed, FilePolicy, Routing, Snapshot, StoredRouting};

/// The last feed's routing. It is None where the text could not be read.
#[derive(Default)]
pub struct RoutingCache(Vec<(StoredRouting, Option<Routing>)>);

impl RoutingCache {
    /// As [`crate::config::snapshot`], but parses only what the last feed did not have.
    pub fn snapshot(&mut self, file_policy: FilePolicy, feed: Feed) -> Snapshot {
        self.0.retain(|(known, _)| feed.routing.contains(known));
        for stored in &feed.routing {
            if self.find(stored).is_none() {
                let routing = read_routing(stored, None).ok().map(|read| read.routing);
                self.0.push((stored.clone(), routing));
            }
        }
        Snapshot::new(file_policy, feed, |stored| self.find(stored)?.clone())
    }

    fn find(&self, stored: &StoredRouting) -> Option<&Option<Routing>> {
        let (_, routing) = self.0.iter().find(|(known, _)| known == stored)?;
        Some(routing)
    }
}
