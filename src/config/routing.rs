//! Reads the part of a file that an org or a workspace stores.

use std::sync::Arc;

use percent_encoding::percent_decode_str;

use super::item::Item;
use super::report::{Finding, Findings};
use super::{egress, rules, tree};
use crate::policy::{
    CallPolicy, CallTier, Feed, FilePolicy, MadeBy, Routing, Rule, Scope, Snapshot, StoredRouting,
    Vouching,
};
use crate::text::needs_compiling;

/// Every sidecar below the scope is sent the text with each feed.
pub const MAX_ROUTING_BYTES: usize = 256 * 1024;

/// One tenant writes it, and the control plane that serves them all reads it.
const MAX_SIZE: tree::Size = tree::Size {
    nodes: 50_000,
    text_bytes: 2 * MAX_ROUTING_BYTES,
};
const MAX_COMPILED_GLOBS: usize = 250;

const SECRET_KEYS: [&str; 3] = ["credentials", "providers", "vault"];
const LOCAL_KEYS: [&str; 2] = ["identity", "limits"];
const LOCAL_EGRESS_KEYS: [&str; 4] = ["allowAddresses", "caFiles", "connectTo", "proxy"];
const LOCAL: &str = "this is a setting of one sidecar; keep it in the sidecar's own file";

#[derive(Default)]
pub struct CheckedRouting {
    pub routing: Routing,
    /// One line for each thing that it says, without comments, anchors or layout.
    pub statements: Vec<String>,
    pub warnings: Vec<Finding>,
}

/// The snapshot for a file and a feed, with the routing that the feed carries.
pub fn snapshot(file_policy: FilePolicy, feed: Feed) -> Snapshot {
    let read = |stored: &StoredRouting| Some(read_routing(stored, None).ok()?.routing);
    Snapshot::new(file_policy, feed, read)
}

/// `credentials` are the names that a rule can use with no warning. None stands for any.
pub fn read_routing(
    stored: &StoredRouting,
    credentials: Option<Vec<&str>>,
) -> Result<CheckedRouting, Vec<Finding>> {
    let findings = Findings::default();
    let read = tree::parse(&stored.yaml, MAX_SIZE, &findings).and_then(|root| {
        let item = Item::root(&root, &findings);
        if compiled_globs(&root) > MAX_COMPILED_GLOBS {
            return item.fail(format_args!(
                "stored routing may have {MAX_COMPILED_GLOBS} patterns with `?`, `[` or `{{`, \
                 where each 256 bytes count as one; write the others with `*` alone"
            ));
        }
        Some(read(item, stored, credentials))
    });
    let read = read.filter(|_| !findings.has_errors());
    let warnings = findings.in_order();
    match read {
        Some((routing, statements)) => Ok(CheckedRouting {
            routing,
            statements,
            warnings,
        }),
        None => Err(warnings),
    }
}

fn compiled_globs(node: &tree::Node) -> usize {
    match &node.value {
        // A path pattern is percent-decoded.
        tree::Value::Text(text)
            if needs_compiling(&percent_decode_str(text).decode_utf8_lossy()) =>
        {
            text.len().div_ceil(256)
        }
        tree::Value::List(items) => items.iter().map(compiled_globs).sum(),
        tree::Value::Map(pairs) => pairs.iter().map(|(_, value)| compiled_globs(value)).sum(),
        _ => 0,
    }
}

fn read(
    root: Item<'_>,
    stored: &StoredRouting,
    credentials: Option<Vec<&str>>,
) -> (Routing, Vec<String>) {
    if root.is_null() {
        root.error("the file is empty; to remove all routing, write `{}` in it");
    }
    let top = root.fields(&super::KEYS);
    top.forbid(
        &SECRET_KEYS,
        "stored routing names no secret; use `credlane credential create`, or keep this in the \
         sidecar's own file",
    );
    top.forbid(&LOCAL_KEYS, LOCAL);
    let (scope, id) = (stored.scope, &stored.scope_id);
    let named = top.get(scope.into());
    if let Some(other) = named.filter(|item| item.text().is_some_and(|name| name != &**id)) {
        other.error(format_args!(
            "this is being applied to the {scope} `{id}`; remove this line, or apply it there"
        ));
    }

    let mut routing = Routing::default();
    let mut statements = Vec::new();
    let known = rules::Known::Stored {
        credentials: credentials.map(rules::Names::from),
        author: stored.author,
    };
    let environment = top
        .get("environment")
        .map(|item| item.fields(&["credentialRouting"]));
    for item in environment
        .iter()
        .flat_map(|fields| fields.list("credentialRouting"))
    {
        routing
            .rules
            .extend(rules::read(item, &known).map(|rule| as_stored(rule, stored).into()));
        statements.push(format!("rule: {item}"));
    }
    if let Some(item) = top.get("egress") {
        let fields = item.fields(&egress::KEYS);
        fields.forbid(&LOCAL_EGRESS_KEYS, LOCAL);
        (routing.unmatched, routing.allow) = egress::read_gate(&fields);
    }
    if routing.unmatched != Default::default() {
        statements.push(format!("unmatched: {}", routing.unmatched));
    }
    statements.extend(
        routing
            .allow
            .destinations()
            .map(|to| format!("allow: {to}")),
    );
    (routing, statements)
}

fn as_stored(rule: Rule, stored: &StoredRouting) -> Rule {
    let scope = stored.scope;
    let calls = rule.calls.as_deref().map(|policy| CallPolicy {
        tier: CallTier::Scope(scope),
        counter: format!("{scope} rule {}", policy.counter),
        ..policy.clone()
    });
    Rule {
        calls: calls.map(Arc::new),
        made_by: MadeBy::Stored(scope, stored.scope_id.clone()),
        author: stored.author,
        vouching: match scope {
            Scope::Org => Vouching::Whole,
            Scope::Workspace => Vouching::None,
        },
        ..rule
    }
}
