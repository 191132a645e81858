//! In a scope with many records, each operation reads those that it needs, and gives what it would
//! in a small one.

use std::collections::BTreeSet;

use futures_util::future::join_all;
use serde_json::{Value, json};

use super::quotas::{new_agent, new_tenant};
use super::remote::{control, remote};
use super::stored_routing::{ORG, apply, routing};
use super::*;

/// Stores a credential whose value is its name, and returns its path.
async fn store(api: &Api, (scope, mode): (&str, &str), name: &str, more: Value) -> String {
    let usual = json!({ "name": name, "service": name, "destinations": ["*.example.com"] });
    let new = credential(scope, mode, name, overlaid(usual, &more));
    api.create(CREDENTIALS, new).await
}

/// Adds `count` credentials that nothing names. They sort before the others.
async fn pad(control: &Server, scope: &str, count: usize) {
    let name = format!("0-{scope}");
    store(&control.api(), (scope, "inherit"), &name, json!({})).await;
    control.home.copy_credential(&name, count).await;
}

/// The names in a feed, and those among them that have a value.
fn listed(feed: &Value) -> [BTreeSet<&str>; 2] {
    let all = || feed["credentials"].as_array().unwrap().iter();
    let with_value = all().filter(|one| one["value"]["fixed"].is_string());
    [Vec::from_iter(all()), Vec::from_iter(with_value)].map(|some| {
        some.iter()
            .map(|one| one["name"].as_str().unwrap())
            .collect()
    })
}

#[tokio::test]
async fn a_feed_has_every_credential_that_can_matter_and_of_a_large_scope_no_other() {
    let (control, api) = control().await;
    let (orgs, workspaces) = (("org", "inherit"), ("workspace", "inherit"));
    for name in [
        "named",
        "by-service",
        "routed",
        "declared",
        "required",
        "unused",
    ] {
        store(&api, orgs, name, json!({})).await;
    }
    store(&api, workspaces, "nearer", json!({ "service": "named" })).await;
    store(
        &api,
        workspaces,
        "only-below",
        json!({ "service": "shared" }),
    )
    .await;
    store(&api, orgs, "behind", json!({ "service": "shared" })).await;
    store(&api, orgs, "with-rule", json!({ "with_rule": true })).await;
    store(
        &api,
        workspaces,
        "beside-rule",
        json!({ "service": "with-rule" }),
    )
    .await;
    let elsewhere = json!({ "destinations": ["example.net"] });
    store(&api, ("org", "enforce"), "enforced", elsewhere).await;
    let rules = "{destination: a.example.com, credentialRef: routed}, \
                 {destination: b.example.com, credentialRef: in-the-file}";
    apply(&api, ORG, rules, "").await;
    let tool = json!({ "org_id": "default", "id": "t", "name": "T", "service": "required", "url": "https://t.example.com/mcp" });
    api.post("/v1/catalog", tool).await;
    let policy = json!({ "scope": "workspace", "scope_id": "default", "tool": "t", "enforcement": "required" });
    api.post("/v1/scoped-tools", policy).await;

    let sidecar = new_agent(&api, "default", "a").await;
    let subscription = json!({
        "references": [{ "name": "named" }, { "name": "only-below" }, { "service": "by-service" }],
        "declared": { "in-the-file": "declared" },
        "feed_version": 2,
    });
    let small = sidecar.follow(&subscription).await.unwrap().next().await;
    let [mut names, with_values] = listed(&small);
    let sent = [
        "beside-rule",
        "by-service",
        "declared",
        "nearer",
        "only-below",
        "required",
        "routed",
    ];
    assert_eq!(with_values, sent.into());
    assert!(names.remove("unused"));

    pad(&control, "org", 150).await;
    pad(&control, "workspace", 150).await;
    let large = sidecar.follow(&subscription).await.unwrap().next().await;
    assert_eq!(listed(&large), [names, with_values]);
    let shown = api.get("/v1/agents/a/policy").await;
    assert_eq!(listed(&shown)[0].len(), 12 + 2 * 151);

    for (more, status, code) in [
        (json!({ "name": "unused" }), 409, "already_exists"),
        (json!({ "service": "unused" }), 409, "already_exists"),
        (
            json!({ "service": "enforced", "scope": "workspace" }),
            409,
            "credential_enforced",
        ),
    ] {
        let new = credential("org", "inherit", KEY, more);
        api.refuses("POST", CREDENTIALS, new, status, code).await;
    }
}

#[tokio::test]
async fn a_real_sidecar_in_a_large_org_follows_an_edit_an_enforcement_and_a_revocation() {
    let upstream = Upstream::start().await;
    let (control, api) = control().await;
    pad(&control, "org", 150).await;
    store(&api, ("org", "inherit"), "first", json!({})).await;
    let second = store(&api, ("org", "inherit"), "second", json!({})).await;
    let file = |name| {
        let rule = format!("{{destination: api.example.com, credentialRef: {name}}}");
        file_with(&upstream, &rule, "")
    };
    let (sidecar, _) = remote(&api, &file("first")).await;
    let client = sidecar.client();
    let becomes = async |value: &str| {
        eventually(async || sent(&client, &upstream, API).await == value).await;
    };
    becomes("first").await;
    sidecar.home.write("credlane.yaml", file("second"));
    becomes("second").await;
    let other = store(&api, ("org", "inherit"), "other", json!({})).await;
    api.expect(200, "PATCH", &other, json!({ "sharing_mode": "enforce" }))
        .await;
    becomes("other").await;
    api.delete(&other).await;
    becomes("second").await;
    api.delete(&second).await;
    becomes("credential_unavailable").await;
}

#[tokio::test]
async fn one_revocation_in_a_large_org_reaches_all_its_feeds_and_drops_none() {
    let (control, api) = control().await;
    let other = new_tenant(&api, "other").await;
    let mut others = other.follow(&json!({})).await.unwrap();
    others.next().await;
    let doomed = store(&api, ("org", "inherit"), "doomed", json!({})).await;
    let subscription = json!({ "references": [{ "name": "doomed" }] });
    let mut feeds = Vec::new();
    for number in 0..20 {
        let sidecar = new_agent(&api, "default", &format!("agent-{number}")).await;
        for _ in 0..10 {
            let mut feed = sidecar.follow(&subscription).await.unwrap();
            while !listed(&feed.next().await)[1].contains("doomed") {}
            feeds.push(feed);
        }
    }
    pad(&control, "org", 10_000).await;

    api.delete(&doomed).await;
    let told = feeds.iter_mut().map(
        async |feed| {
            while listed(&feed.next().await)[1].contains("doomed") {}
        },
    );
    in_time(join_all(told)).await;
    let more = json!({ "scope_id": "other" });
    api.post(CREDENTIALS, credential("org", "inherit", KEY, more))
        .await;
    while !listed(&others.next().await)[0].contains("stored") {}
    assert_eq!(control.status("/readyz").await.status(), 200);
    assert!(!control.log().contains("lost the database"));
}

#[tokio::test]
async fn a_damaged_record_fails_the_feeds_below_its_owner_and_no_other() {
    let (control, api) = control().await;
    let hurt = new_agent(&api, "default", "hurt").await;
    let well = new_agent(&api, "default", "well").await;
    store(
        &api,
        ("workspace", "isolated"),
        "own",
        json!({ "agent_id": "hurt" }),
    )
    .await;
    damage(&control, "handle = 'own'").await;
    let everything = json!({});
    for _ in 0..5 {
        let together = [&hurt, &well, &hurt, &well].map(|sidecar| sidecar.follow(&everything));
        let opened = join_all(together).await;
        let opened = Vec::from_iter(opened.iter().map(Result::is_ok));
        assert_eq!(opened, [false, true, false, true]);
    }

    // It may be the one that is enforced.
    pad(&control, "org", 150).await;
    store(&api, ("org", "enforce"), "enforced", json!({})).await;
    let blanking = "UPDATE records SET body = 'x' WHERE handle = 'enforced'";
    control.home.execute(blanking).await;
    assert!(well.follow(&everything).await.is_err());
}

/// Spoils the records that `condition` finds, so that an operation which reads them fails.
async fn damage(control: &Server, condition: &str) {
    assert!(
        control
            .home
            .count(&format!("records WHERE {condition}"))
            .await
            > 0
    );
    let statement = format!("UPDATE records SET body = body || '!' WHERE {condition}");
    control.home.execute(&statement).await;
}

#[tokio::test]
async fn a_write_does_not_read_the_other_records_of_its_kind() {
    let (control, api) = control().await;
    let issuer = Issuer::start().await;
    let trusted = json!({ "org_id": "default", "issuer": issuer.url, "audiences": ["agents"] });
    api.post("/v1/trusted-issuers", trusted).await;
    let minter = json!({ "name": "t", "role": "org_admin", "scope": "org", "scope_id": "default" });
    for (round, user) in [("first", "first"), ("second", "a \"quoted\" name")] {
        store(&api, ("org", "inherit"), round, json!({})).await;
        let tool = json!({ "org_id": "default", "id": round, "name": "T", "service": round, "url": format!("https://{round}.example.com") });
        api.post("/v1/catalog", tool).await;
        let policy = json!({ "scope": "org", "scope_id": "default", "tool": round, "enforcement": "required" });
        let policy = api.create("/v1/scoped-tools", policy).await;
        // A grant takes the place of one that it covers, which has to be found.
        let grant = json!({ "issuer": issuer.url, "subject": user, "service": "s" });
        for _ in 0..2 {
            api.post("/v1/agents/scout/delegations", grant.clone())
                .await;
        }
        let token = api.create("/v1/tokens", minter.clone()).await;
        api.delete(&token).await;
        if round == "first" {
            let id = token.rsplit('/').next().unwrap();
            damage(
                &control,
                &format!("kind IN ('credential', 'delegation') OR id = '{id}'"),
            )
            .await;
            api.delete(&policy).await;
        }
    }
    let grants = control.home.count("records WHERE kind = 'delegation'");
    assert_eq!(grants.await, 2);
}

#[tokio::test]
async fn a_page_of_approvals_reads_no_further_than_it_must() {
    let (control, api) = control().await;
    let sidecar = new_agent(&api, "default", "a").await;
    let mut ids = Vec::new();
    for number in 0..8 {
        let subject = json!({ "kind": "request", "destination": API, "asked_by": "the org" });
        let details = json!({ "body": number.to_string() });
        let held =
            json!({ "digest": format!("{number:048}"), "subject": subject, "details": details });
        let answer = sidecar
            .expect(200, "POST", "/v1/sidecar/approvals", held)
            .await;
        ids.push(answer["id"].as_str().unwrap().to_owned());
    }
    ids.sort();
    ids.reverse();
    let denied = format!("/v1/approvals/{}", ids[6]);
    api.expect(200, "POST", &denied, json!({ "decision": "deny" }))
        .await;
    let page = async |query: String| {
        let page = api.get(&format!("/v1/approvals?{query}")).await;
        let items = page["items"].as_array().unwrap();
        assert!(items.iter().all(|item| item["body"].is_string()));
        let ids = Vec::from_iter(items.iter().map(|item| item["id"].clone()));
        json!([ids, page["next_cursor"]])
    };
    assert_eq!(
        page("limit=1&status=denied".into()).await,
        json!([[ids[6]], null])
    );
    assert_eq!(
        page(format!("limit=5&cursor={}", ids[2])).await,
        json!([ids[3..], null])
    );

    damage(&control, &format!("id = '{}'", ids[7])).await;
    assert_eq!(page("limit=3".into()).await, json!([ids[..3], ids[2]]));
}

#[tokio::test]
async fn a_dry_run_of_many_rules_that_name_unknown_credentials_is_answered() {
    let (control, api) = control().await;
    let name = "a-credential-of-the-platform-team-with-a-long-name";
    store(&api, ("org", "inherit"), name, json!({})).await;
    control.home.copy_credential(name, 400).await;
    let rule =
        |number| format!("{{destination: h{number}.example.com, credentialRef: {name}-x{number}}}");
    let rules = Vec::from_iter((0..2000).map(rule)).join(", ");
    let path = format!("{ORG}?dry_run=true");
    let applied = api.expect(200, "PUT", &path, routing(&rules, "")).await;
    let warnings = applied["warnings"].as_array().unwrap();
    assert_eq!(warnings.len(), 2000);
    assert!(warnings[0].as_str().unwrap().contains("did you mean"));
}
