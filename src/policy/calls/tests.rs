use proptest::prelude::*;
use serde_json::{Value, json};

use super::*;

fn lists(written: Value) -> CallLists {
    serde_json::from_value(written).expect("the lists are valid")
}

fn call(name: &str, arguments: Value) -> Call {
    Call {
        name: name.to_owned(),
        arguments: arguments.into(),
    }
}

fn any_lists() -> impl Strategy<Value = CallLists> {
    let name = prop::sample::select(vec!["*", "a*", "ab", "b", "?b", "{ab,b}"]);
    let value = prop::sample::select(vec![json!("x*"), json!("y"), json!(true), json!(1)]);
    let entry = (name, prop::option::of(value)).prop_map(|(name, value)| match value {
        Some(value) => json!({ "name": name, "when": { "/k": [value] } }),
        None => json!(name),
    });
    let list = prop::collection::vec(entry, 0..3);
    (prop::option::of(list.clone()), list.clone(), list)
        .prop_map(|(allow, ask, deny)| lists(json!({ "allow": allow, "ask": ask, "deny": deny })))
}

fn any_call() -> impl Strategy<Value = Call> {
    let name = prop::sample::select(vec!["ab", "AB", "b", "c"]);
    let values = [
        json!("x1"),
        json!("X1"),
        json!("y"),
        json!("z"),
        json!(true),
        json!(1),
        json!(2),
    ];
    (name, prop::sample::select(values.to_vec()))
        .prop_map(|(name, value)| call(name, json!({ "k": value })))
}

fn tier(scope: Scope, lists: CallLists) -> CallPolicy {
    CallPolicy {
        tier: CallTier::Scope(scope),
        lists: Some((Protocol::Mcp, lists)),
        needs_approval: false,
        rate_limit: None,
        counter: String::new(),
    }
}

proptest! {
    #[test]
    fn a_lower_tier_never_loosens_a_higher_one(
        higher in any_lists(),
        lower in prop::collection::vec(any_lists(), 1..3),
        calls in prop::collection::vec(any_call(), 1..3),
    ) {
        let org = tier(Scope::Org, higher);
        let lower = Vec::from_iter(lower.into_iter().map(|lists| tier(Scope::Workspace, lists)));
        let all = Vec::from_iter([&org].into_iter().chain(&lower));
        let together = rule_on(&all, &calls).map(|ruling| ruling.decision);
        for call in &calls {
            prop_assert!(together >= Some(org.decide(Some(call))));
        }
    }

    #[test]
    fn a_missing_or_odd_argument_is_never_more_allowed(lists in any_lists(), plain in any_call()) {
        for odd in [json!({}), json!(null), json!({ "k": ["x1"] }), json!({ "k": 1.5 }), json!({ "K": "y" })] {
            prop_assert!(lists.decide(&call(&plain.name, odd)) >= lists.decide(&plain));
        }
    }

    #[test]
    fn a_call_gets_what_its_names_outlook_spans(lists in any_lists(), call in any_call()) {
        let Outlook { best, worst } = lists.outlook(&call.name);
        prop_assert!((best..=worst).contains(&lists.decide(&call)));
    }
}

#[test]
fn a_glob_in_deny_misses_nothing_that_it_seems_to_name() {
    let lists = lists(
        json!({ "deny": ["drop{,_all}", "caf?", "[]éa]x", { "name": "never", "when": { "/a": "*" } }] }),
    );
    for name in ["drop", "drop_all", "cafe", "café", "éx", "never"] {
        assert_eq!(lists.outlook(name).best, CallDecision::Deny, "{name}");
    }
    assert_eq!(lists.outlook("über").worst, CallDecision::Allow);
}

#[test]
fn deny_wins_then_an_allow_with_conditions_then_ask_then_allow() {
    use CallDecision::{Allow, Ask, Deny};
    let lists = lists(json!({
        "allow": ["get_*", "create_*", { "name": "*", "when": { "/space": ["drafts-*"], "/live": false } }],
        "ask": ["create_page"],
        "deny": ["delete_{page,space}", { "name": "get_file", "when": { "/path": "/etc/*" } }],
    }));
    let draft = json!({ "space": "drafts-1", "live": false });
    for (name, arguments, expected) in [
        ("get_page", json!({}), Allow),
        ("Get_page", json!({}), Deny),
        ("move_page", json!({}), Deny),
        ("create_page", draft.clone(), Allow),
        (
            "create_page",
            json!({ "space": "drafts-1", "live": "false" }),
            Ask,
        ),
        (
            "create_page",
            json!({ "space": "drafts-1/../live", "live": false }),
            Ask,
        ),
        ("create_Page", json!({}), Ask),
        ("delete_page", draft.clone(), Deny),
        (" DELETE_ſpace", draft, Deny),
        ("get_file", json!({ "path": "/tmp/a" }), Allow),
        ("get_file", json!({ "path": "/ETC/passwd" }), Deny),
        ("get_file", json!({ "path": "/tmp/../etc/passwd" }), Deny),
        ("get_file", json!({}), Deny),
    ] {
        assert_eq!(
            lists.decide(&call(name, arguments.clone())),
            expected,
            "{name} {arguments}"
        );
    }
}
