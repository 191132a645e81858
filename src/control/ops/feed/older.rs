//! The feed for a sidecar from before call policy and stored routing.

use super::is_bound_to_any;
use crate::control::records::ScopeRouting;
use crate::control::store::Row;
use crate::policy::{Block, Credential, Destination, Feed, Location, Overlaps, Resolution, Value};
use crate::protocol::{CALLS_FEED_VERSION, Subscription};

pub fn is_older(subscription: &Subscription) -> bool {
    subscription.feed_version < CALLS_FEED_VERSION
}

/// Leaves out the credentials that are bound to where stored routing has call policy.
pub fn unguarded<'a>(
    mut used: Vec<&'a Resolution>,
    routing: &[Row<ScopeRouting>],
) -> Vec<&'a Resolution> {
    let guarded = Overlaps::from_iter(routing.iter().flat_map(|row| &row.body.with_call_policy));
    used.retain(|resolution| !is_bound_to_any(resolution, &guarded));
    used
}

/// Takes out of `feed` what the subscriber is too old to understand, if anything.
pub fn downgrade(feed: &mut Feed, subscription: &Subscription, routing: &[Row<ScopeRouting>]) {
    if !is_older(subscription) {
        return;
    }
    feed.routing.clear();
    feed.key_rules.clear();
    // It would ignore call policy, and let every call through.
    let of_tools = feed.calls.drain(..).map(|calls| calls.as_block());
    let of_routing = routing
        .iter()
        .flat_map(|row| blocks_for_call_policy(row, &subscription.destinations));
    feed.blocks.extend(of_tools.chain(of_routing));
    if subscription.feed_version == 0 {
        feed.credentials.iter_mut().for_each(for_first_release);
    }
}

/// One form that it does not know would make a sidecar of version 0 drop the whole feed,
/// revocations and all. So the credential keeps its place in the cascade, and has no value.
fn for_first_release(credential: &mut Credential) {
    let listed = credential.inject.len();
    credential
        .inject
        .retain(|form| !matches!(form.location(), Location::Own(_)));
    if credential.inject.len() < listed || credential.settings.is_some() {
        credential.value = Value::Missing("this sidecar is too old to send it".to_owned());
    }
}

/// A block cannot name a wildcard, so for one it names the hosts of the sidecar's `own` rules.
fn blocks_for_call_policy<'a>(
    routing: &'a Row<ScopeRouting>,
    own: &'a [Destination],
) -> impl Iterator<Item = Block> {
    let guarded = &routing.body.with_call_policy;
    let wildcards = Overlaps::from_iter(guarded.iter().filter(|to| to.is_wildcard()));
    let covered = own.iter().filter(move |own| wildcards.with(own));
    let origins = guarded
        .iter()
        .chain(covered)
        .filter_map(Destination::origin);
    origins.filter_map(|origin| {
        Some(Block {
            tool: "call-policy".parse().ok()?,
            scope: routing.owner.scope().0,
            url: origin.to_string().parse().ok()?,
        })
    })
}
