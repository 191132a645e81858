//! Reads the file's `limits` section.

use std::time::Duration;

use super::item::Item;
use crate::policy::Limits;

const MIB: usize = 1024 * 1024;
/// Less would not hold the logs' queues and one busy connection.
const MIN_MEMORY: usize = 32 * MIB;

pub fn read(item: Item<'_>) -> Limits {
    let fields = item.fields(&[
        "connections",
        "requests",
        "memory",
        "handshakeTimeout",
        "headerTimeout",
        "idleTimeout",
        "replyTimeout",
        "approvalWait",
    ]);
    let duration = |key| fields.get(key).and_then(Item::duration);
    let count = |key| fields.get(key).and_then(read_count);
    let defaults = count("connections").map_or_else(Limits::default, Limits::for_connections);
    Limits {
        connections: defaults.connections,
        requests: count("requests").unwrap_or(defaults.requests),
        memory: fields.get("memory").and_then(read_memory),
        handshake_timeout: duration("handshakeTimeout").unwrap_or(defaults.handshake_timeout),
        header_timeout: duration("headerTimeout").unwrap_or(defaults.header_timeout),
        idle_timeout: duration("idleTimeout").unwrap_or(defaults.idle_timeout),
        reply_timeout: duration("replyTimeout"),
        approval_wait: fields
            .get("approvalWait")
            .and_then(read_wait)
            .unwrap_or(defaults.approval_wait),
    }
}

fn read_wait(item: Item<'_>) -> Option<Duration> {
    match item.text()? {
        "0" | "0s" => Some(Duration::ZERO),
        _ => item.duration(),
    }
}

fn read_count(item: Item<'_>) -> Option<usize> {
    let count = item.text()?.parse().ok().filter(|count| *count > 0);
    item.check(count.ok_or("write a whole number above zero"))
}

/// Takes Kubernetes' spelling too.
fn read_memory(item: Item<'_>) -> Option<usize> {
    let text = item.text()?.trim_end_matches('B');
    let in_unit = |(suffix, unit): (&str, usize)| {
        let number: usize = text.strip_suffix(suffix)?.trim_end().parse().ok()?;
        number.checked_mul(unit)
    };
    let bytes = [("Mi", MIB), ("Gi", 1024 * MIB)]
        .into_iter()
        .find_map(in_unit);
    let bytes = bytes.filter(|bytes| *bytes >= MIN_MEMORY);
    item.check(bytes.ok_or("write a size of 32MiB or more, such as 512MiB or 2GiB"))
}
