//! Reads the file's `limits` section.

use super::item::Item;
use crate::policy::Limits;

pub fn read(item: Item<'_>) -> Limits {
    let fields = item.fields(&[
        "connections",
        "handshakeTimeout",
        "headerTimeout",
        "idleTimeout",
        "replyTimeout",
    ]);
    let duration = |key| fields.get(key).and_then(Item::duration);
    let connections = fields.get("connections").and_then(|item| {
        item.check(
            item.text()?
                .parse()
                .ok()
                .filter(|count| *count > 0)
                .ok_or("write a whole number above zero"),
        )
    });
    let defaults = Limits::default();
    Limits {
        connections: connections.unwrap_or(defaults.connections),
        handshake_timeout: duration("handshakeTimeout").unwrap_or(defaults.handshake_timeout),
        header_timeout: duration("headerTimeout").unwrap_or(defaults.header_timeout),
        idle_timeout: duration("idleTimeout").unwrap_or(defaults.idle_timeout),
        reply_timeout: duration("replyTimeout"),
    }
}
