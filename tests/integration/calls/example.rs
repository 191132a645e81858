//! `config/calls.yaml` does what its first line says, with the names of GitHub's tools.

use serde_json::json;

use super::{call, outcome, post};
use crate::support::*;

#[tokio::test]
async fn the_example_lets_an_agent_read_and_comment_and_write_nothing_else() {
    let upstream = Recorder::start(&["api.githubcopilot.com"]).await;
    let example = include_str!("../../../config/calls.yaml");
    let (rules, _) = example.split_once("egress:").unwrap();
    let home = Home::with(&(rules.to_owned() + &upstream.egress()));
    let sidecar = home.set("GITHUB_TOKEN", KEY).serve().await;
    for (tool, expected) in [
        ("issue_read", "sent"),
        ("pull_request_read", "sent"),
        ("get_file_contents", "sent"),
        ("add_issue_comment", "sent"),
        ("mark_all_notifications_read", "call_denied"),
        ("issue_write", "call_denied"),
    ] {
        let url = "https://api.githubcopilot.com/mcp/";
        let reply = post(&sidecar, url, &call(tool, json!({}))).await;
        assert_eq!(outcome(&reply), expected, "{tool}");
    }
}
