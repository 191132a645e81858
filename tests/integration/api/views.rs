//! Every view names the credential that the wire carries.

use serde_json::json;

use super::install::TOOLS;
use super::*;
use crate::pages::{page, sign_in};

/// The names in the "Sends" column of the agent's page.
async fn in_rules_table(api: &Api) -> Vec<String> {
    let html = page(api, &sign_in(api).await, "/ui/any/agents/default")
        .await
        .text()
        .await
        .unwrap();
    let table = html
        .split_once("aria-label=\"Routing rules\"")
        .unwrap()
        .1
        .split_once("</table>")
        .unwrap()
        .0;
    let rows = table.split("<tr><td>").skip(1);
    rows.map(|row| row.split("</td><td>").nth(1).unwrap().to_owned())
        .collect()
}

#[tokio::test]
async fn a_files_credential_that_beats_a_stored_one_is_the_one_named() {
    let upstream = Upstream::start().await;
    let (sidecar, api) = plane_with(
        &upstream,
        "{destination: api.example.com, credentialRef: key, paths: [/x]}",
    )
    .await;
    api.post(
        CREDENTIALS,
        credential("org", "inherit", "the-loser", json!({ "service": "key" })),
    )
    .await;
    let url = format!("{API}/mcp");
    let installed = api
        .post(
            TOOLS,
            json!({ "tool": "key", "url": url, "use_inherited": true }),
        )
        .await;
    assert_eq!(sent(&sidecar.client(), &upstream, &url).await, KEY);
    assert_eq!(
        [
            &installed["credential"]["name"],
            &api.items(TOOLS).await[0]["credential"]["name"]
        ],
        ["key"; 2]
    );
    assert_eq!(in_rules_table(&api).await, ["key"; 2]);
}

#[tokio::test]
async fn a_rule_shows_what_overrides_the_credential_that_it_names() {
    let upstream = Upstream::start().await;
    let rules = "{destination: api.example.com, credentialRef: stored}, {destination: \
                 '*.example.com', credentialRef: stored}";
    let (sidecar, api) = plane_with(&upstream, rules).await;
    let bound = |more| overlaid(json!({ "destinations": ["*.example.com"] }), &more);
    api.post(
        CREDENTIALS,
        credential("org", "inherit", "the-loser", bound(json!({}))),
    )
    .await;
    api.post(
        CREDENTIALS,
        credential(
            "workspace",
            "inherit",
            "nearer",
            bound(json!({ "name": "nearer" })),
        ),
    )
    .await;
    let own = json!({
        "agent_id": "default",
        "tool": "own",
        "url": format!("{API}/mcp"),
        "api_key": "unused",
    });
    api.post("/v1/connections", own).await;

    assert_eq!(
        sent(&sidecar.client(), &upstream, &format!("{API}/mcp")).await,
        "nearer"
    );
    assert_eq!(api.items(TOOLS).await[0]["credential"]["name"], "nearer");
    assert_eq!(in_rules_table(&api).await, ["nearer"; 3]);
    let rule = api
        .items("/v1/agents/default/routing-rules")
        .await
        .remove(0);
    assert_eq!(
        [&rule["credential_ref"], &rule["credential"]],
        ["stored", "nearer"]
    );

    api.post(
        CREDENTIALS,
        credential(
            "org",
            "enforce",
            "over-all",
            json!({ "name": "top", "service": "top" }),
        ),
    )
    .await;
    assert_eq!(in_rules_table(&api).await, ["top", "nearer", "top"]);
}
