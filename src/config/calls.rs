//! Reads a rule's call policy: `mcp`, `graphql`, `approval` and `rateLimit`.

use super::item::{Fields, Item};
use crate::policy::{Accepted, CallLists, CallPolicy, CallTier, Entry, Protocol, RateLimit};

pub const KEYS: [&str; 4] = ["mcp", "graphql", "approval", "rateLimit"];

/// Its `counter` is left for the caller, which knows the rule.
pub fn read(rule: &Fields<'_>, line: u64) -> Option<CallPolicy> {
    let mcp = rule
        .get("mcp")
        .map(|item| (Protocol::Mcp, read_lists(item)));
    let graphql = rule
        .get("graphql")
        .map(|item| (Protocol::Graphql, read_lists(item)));
    if mcp.is_some() {
        rule.forbid(
            &["graphql"],
            "a URL speaks MCP or GraphQL; give each its own rule, with `paths`",
        );
    }
    let approval = rule
        .get("approval")
        .and_then(|item| item.one_of(&["none", "required"]));
    let policy = CallPolicy {
        tier: CallTier::File { line },
        lists: mcp.or(graphql),
        needs_approval: approval == Some(1),
        rate_limit: rule.get("rateLimit").and_then(read_rate),
        counter: String::new(),
    };
    (policy.lists.is_some() || policy.needs_approval || policy.rate_limit.is_some())
        .then_some(policy)
}

fn read_lists(item: Item<'_>) -> CallLists {
    let fields = item.fields(&["allow", "ask", "deny"]);
    let read = |list: Item<'_>| Vec::from_iter(list.list().filter_map(read_entry));
    let lists = CallLists {
        allow: fields.get("allow").map(read),
        ask: fields.get("ask").map(read).unwrap_or_default(),
        deny: fields.get("deny").map(read).unwrap_or_default(),
    };
    if item.is_null() {
        item.error("this has no value; give `allow`, `ask` or `deny`, or remove the key");
    }
    item.check(lists.check());
    lists
}

fn read_entry(item: Item<'_>) -> Option<Entry> {
    if !item.is_mapping() {
        return item.check(Entry::new(item.text()?, Vec::new()));
    }
    let fields = item.fields(&["name", "when"]);
    if let Some(when) = fields.get("when").filter(|when| when.is_null()) {
        when.error("this has no value; give a pointer and its globs, or remove the key");
    }
    let conditions = fields.get("when").into_iter().flat_map(Item::entries);
    let when = conditions.map(|(pointer, values)| {
        let values = Vec::from_iter(values.filled_list().map(read_value));
        pointer.parse().zip(
            values
                .into_iter()
                .collect::<Option<Vec<_>>>()
                .filter(|all| !all.is_empty()),
        )
    });
    let when = Vec::from_iter(when).into_iter().collect::<Option<_>>();
    item.check(Entry::new(fields.require("name")?.text()?, when?))
}

fn read_value(item: Item<'_>) -> Option<Accepted> {
    let text = item.text()?;
    let value = match item.is_literal() {
        true => serde_json::from_str(text).unwrap_or_default(),
        false => serde_json::Value::from(text),
    };
    item.check(Accepted::try_from(&value))
}

fn read_rate(item: Item<'_>) -> Option<RateLimit> {
    let fields = item.fields(&["requests", "per"]);
    let count = |item: Item<'_>| {
        item.check(
            item.text()?
                .parse()
                .or(Err("write a whole number above zero")),
        )
    };
    let requests = fields.require("requests").and_then(count);
    let per = fields.require("per").and_then(Item::duration);
    item.check(RateLimit::new(requests?, per?))
}
