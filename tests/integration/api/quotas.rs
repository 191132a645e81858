//! What one tenant stores or keeps open harms neither another tenant nor the tiers above it.

use serde_json::{Value, json};

use super::remote::{control, remote};
use super::stored_routing::{ORG, WORKSPACE, admin, apply};
use super::*;

const FOR_A_YEAR: &str = "{destination: api.example.com, credentialRef: stored, ttl: 365d}";

/// A workspace's credential whose settings take a megabyte.
fn bulky(name: &str) -> Value {
    let inject = json!({ "header": "x-key", "prefix": "p".repeat(1_000_000) });
    let more = json!({ "name": name, "service": name, "inject": inject });
    credential("workspace", "inherit", "v", more)
}

/// A remote sidecar that sends the org's key by a workspace's rule, and the path of that key.
async fn sending_the_orgs_key(api: &Api, upstream: &Upstream) -> (Server, String) {
    let key = api
        .create(CREDENTIALS, credential("org", "inherit", KEY, json!({})))
        .await;
    apply(&admin(api, "workspace").await, WORKSPACE, FOR_A_YEAR, "").await;
    let (sidecar, _) = remote(api, &file_with(upstream, "", "")).await;
    assert_eq!(sent(&sidecar.client(), upstream, API).await, KEY);
    (sidecar, key)
}

#[tokio::test]
async fn a_workspace_cannot_store_so_much_that_the_orgs_revocation_is_lost() {
    let upstream = Upstream::start().await;
    let (control, api) = control().await;
    let (sidecar, key) = sending_the_orgs_key(&api, &upstream).await;
    let second = Server::start(&control.home, control.home.command(&["control"])).await;
    let workspace = admin(&api, "workspace").await;
    let replicas = [second.api().with_token(&workspace.token), workspace];

    let mut stored = Vec::new();
    for (number, replica) in replicas.iter().cycle().take(8).enumerate() {
        stored.push(
            replica
                .create(CREDENTIALS, bulky(&format!("big-{number}")))
                .await,
        );
    }
    for replica in &replicas {
        let problem = replica
            .refuses("POST", CREDENTIALS, bulky("more"), 413, "too_large")
            .await;
        let detail = problem["detail"].as_str().unwrap();
        assert!(
            detail.contains("workspace `default` may hold 8 MiB"),
            "{detail}"
        );
    }
    assert_eq!(
        second.metric("limit_hits_total{limit=\"storage\"}").await,
        1.0
    );
    replicas[0].delete(&stored[0]).await;
    replicas[1].post(CREDENTIALS, bulky("more")).await;

    api.delete(&key).await;
    let client = sidecar.client();
    eventually(async || sent(&client, &upstream, API).await == "credential_unavailable").await;
}

#[tokio::test]
async fn a_scope_that_is_past_its_quota_already_works_and_hears_of_a_revocation() {
    let upstream = Upstream::start().await;
    let (mut control, api) = control().await;
    let own = json!({ "name": "own", "service": "own" });
    let own = api
        .create(CREDENTIALS, credential("workspace", "inherit", "v", own))
        .await;
    let big = api.create(CREDENTIALS, bulky("big")).await;
    let key = api
        .create(CREDENTIALS, credential("org", "inherit", KEY, json!({})))
        .await;
    apply(&admin(&api, "workspace").await, WORKSPACE, FOR_A_YEAR, "").await;
    control.stop().await;
    control.home.copy_credential("big", 34).await;
    let control = Server::start(&control.home, control.home.command(&["control"])).await;
    let api = control.api();

    let (sidecar, _) = remote(&api, &file_with(&upstream, "", "")).await;
    let client = sidecar.client();
    assert_eq!(sent(&client, &upstream, API).await, KEY);
    control.logs("feed would pass 32 MiB").await;
    api.delete(&key).await;
    eventually(async || sent(&client, &upstream, API).await == "credential_unavailable").await;
    drop(sidecar);

    api.expect(200, "PATCH", &own, json!({ "value": "a-longer-value" }))
        .await;
    api.refuses("POST", CREDENTIALS, bulky("more"), 413, "too_large")
        .await;
    api.post(CREDENTIALS, credential("org", "inherit", KEY, json!({})))
        .await;
    api.delete(&big).await;
}

#[tokio::test]
async fn a_rules_ttl_lengthens_the_life_only_of_what_its_author_is_in_charge_of() {
    let home = Home::with(
        "credentials: [{name: files, valueFrom: {env: FILES}, destinations: ['*.example.com']}]",
    );
    let sidecar = home
        .set("FILES", KEY)
        .on_test_database()
        .await
        .serve()
        .await;
    let api = sidecar.api();
    for (name, scope, mode, host) in [
        ("orgs", "org", "inherit", "*.example.com"),
        ("own", "workspace", "inherit", "*.example.com"),
        ("enforced", "org", "enforce", "enforced.example.net"),
    ] {
        let more = json!({ "name": name, "service": name, "destinations": [host] });
        api.post(CREDENTIALS, credential(scope, mode, name, more))
            .await;
    }
    let (default, year) = (300, 365 * 24 * 3600);
    for (author, path, rule, seconds) in [
        (
            "workspace",
            WORKSPACE,
            "credentialRef: own, ttl: 365d",
            year,
        ),
        (
            "workspace",
            WORKSPACE,
            "credentialRef: orgs, ttl: 365d",
            default,
        ),
        ("workspace", WORKSPACE, "credentialRef: orgs, ttl: 10s", 10),
        (
            "workspace",
            WORKSPACE,
            "credentialRef: files, ttl: 365d",
            default,
        ),
        (
            "workspace",
            WORKSPACE,
            "injectionMethod: token_exchange, ttl: 365d",
            default,
        ),
        ("org", WORKSPACE, "credentialRef: orgs, ttl: 365d", year),
        ("org", ORG, "credentialRef: orgs, ttl: 365d", year),
        ("org", ORG, "credentialRef: files, ttl: 365d", default),
    ] {
        let rules = format!("{{destination: api.example.com, {rule}}}");
        let applied = apply(&admin(&api, author).await, path, &rules, "").await;
        let is_warned = applied["warnings"].to_string().contains("5m holds");
        assert_eq!(is_warned, author == "workspace" && seconds != 10);
        assert_eq!(first_ttl(&api).await, seconds, "{author}: {rule}");
    }

    apply(&api, ORG, "", "").await;
    let overridden = "{destination: '*.example.net', credentialRef: own, ttl: 365d}";
    apply(&admin(&api, "workspace").await, WORKSPACE, overridden, "").await;
    assert_eq!(first_ttl(&api).await, default);
}

async fn first_ttl(api: &Api) -> u64 {
    let rules = api.items("/v1/agents/default/routing-rules").await;
    rules[0]["ttl_seconds"].as_u64().unwrap()
}

/// The sidecar's token of a new agent, in an org and a workspace with the same name.
pub async fn new_tenant(api: &Api, id: &str) -> Api {
    api.post("/v1/orgs", json!({ "id": id })).await;
    api.post("/v1/workspaces", json!({ "id": id, "org_id": id }))
        .await;
    new_agent(api, id, id).await
}

pub async fn new_agent(api: &Api, workspace: &str, id: &str) -> Api {
    api.post("/v1/agents", json!({ "id": id, "workspace_id": workspace }))
        .await;
    api.as_new_token(&format!("/v1/agents/{id}/tokens"), json!({ "name": "t" }))
        .await
}

/// Opens feeds until one is refused, and returns them with the refusal's text.
async fn fill(sidecar: &Api, subscription: &Value, most: usize) -> (Vec<OpenFeed>, String) {
    let mut open = Vec::new();
    while open.len() < most {
        match sidecar.follow(subscription).await {
            Ok(feed) => open.push(feed),
            Err(problem) => {
                assert_eq!(problem["code"], "overloaded");
                return (open, problem["detail"].as_str().unwrap().to_owned());
            }
        }
    }
    panic!("{most} feeds were opened");
}

#[tokio::test]
async fn an_agents_large_subscriptions_use_up_only_its_own_quota() {
    let (control, api) = control().await;
    let greedy = new_agent(&api, "default", "greedy").await;
    let hosts = Vec::from_iter((0..50_000).map(|number| format!("h{number}.example.com")));
    let large = json!({ "destinations": &hosts[..45_000] });
    let (open, detail) = fill(&greedy, &large, 10).await;
    assert!(open.len() >= 2, "a reload opens a feed beside the last");
    assert!(
        detail.contains("agent `greedy` may have 32 MiB"),
        "{detail}"
    );
    let hits = control.metric("limit_hits_total{limit=\"feeds\"}");
    assert_eq!(hits.await, 1.0);

    let sibling = new_agent(&api, "default", "sibling").await;
    assert!(sibling.follow(&large).await.is_ok());
    drop(open);
    eventually(async || greedy.follow(&large).await.is_ok()).await;
}

#[tokio::test]
async fn no_agent_workspace_or_org_can_take_all_of_a_replicas_connections() {
    let home = Home::empty().on_test_database().await;
    let script = "ulimit -n 200 && exec \"$0\" control";
    let limited = home.program("sh", &["-c", script, env!("CARGO_BIN_EXE_credlane")]);
    let control = Server::start(&home, limited).await;
    let api = control.api();
    let (first, other) = (
        new_tenant(&api, "big").await,
        new_tenant(&api, "other").await,
    );
    api.post("/v1/workspaces", json!({ "id": "second", "org_id": "big" }))
        .await;
    api.post("/v1/workspaces", json!({ "id": "third", "org_id": "big" }))
        .await;

    let mut all = Vec::new();
    for (sidecar, count, holder) in [
        (first, 50, "agent `big` may have 50"),
        (
            new_agent(&api, "big", "b").await,
            50,
            "workspace `big` may have 100",
        ),
        (
            new_agent(&api, "second", "c").await,
            50,
            "org `big` may have 150",
        ),
        (
            new_agent(&api, "third", "d").await,
            0,
            "org `big` may have 150",
        ),
    ] {
        let (open, detail) = fill(&sidecar, &json!({}), 51).await;
        assert!(open.len() == count && detail.contains(holder), "{detail}");
        all.push(open);
    }
    let feed = other.follow(&json!({})).await.unwrap().next().await;
    assert_eq!(feed["lineage"]["org"], "other");
}

#[tokio::test]
async fn a_revocation_waits_behind_few_of_another_tenants_writes() {
    let (control, api) = control().await;
    new_tenant(&api, "other").await;
    let others = credential("org", "inherit", KEY, json!({ "scope_id": "other" }));
    let others = api.create(CREDENTIALS, others).await;
    let token = json!({ "name": "t", "role": "org_admin", "scope": "org", "scope_id": "other" });
    let other = api.as_new_token("/v1/tokens", token).await;
    let busy = admin(&api, "workspace").await;

    let lock = control.home.hold_off_writers().await;
    let flood = (0..60).map(|number| {
        let agent = json!({ "id": format!("agent-{number}"), "workspace_id": "default" });
        tokio::spawn(busy.request("POST", "/v1/agents").json(&agent).send())
    });
    let flood = Vec::from_iter(flood);
    // Each of these waits its turn behind the flood's own signing in.
    for _ in 0..10 {
        other.get(&others).await;
    }
    let revoking = tokio::spawn(other.request("DELETE", &others).send());
    for _ in 0..10 {
        other.get(&others).await;
    }
    drop(lock);
    assert_eq!(in_time(revoking).await.unwrap().unwrap().status(), 204);
    for write in flood {
        assert_eq!(in_time(write).await.unwrap().unwrap().status(), 201);
    }
    let before = "changes WHERE object LIKE 'agent-%' AND revision < (SELECT revision FROM changes \
                  WHERE action = 'credential.revoked')";
    let before = control.home.count(before).await;
    assert!(before < 30, "it waited behind {before} writes");
}

#[tokio::test]
async fn revoking_a_token_ends_its_feeds_and_frees_their_quota() {
    let (_control, api) = control().await;
    let token = api
        .post("/v1/agents/scout/tokens", json!({ "name": "t" }))
        .await;
    let stolen = api.with_token(token["token"].as_str().unwrap());
    let padded = json!({ "sidecar": { "name": "n".repeat(1_000_000), "version": "" } });
    let (_open, _) = fill(&stolen, &padded, 20).await;
    api.delete(&format!("/v1/tokens/{}", token["id"].as_str().unwrap()))
        .await;
    let next = api
        .as_new_token("/v1/agents/scout/tokens", json!({ "name": "next" }))
        .await;
    eventually(async || next.follow(&padded).await.is_ok()).await;
}

/// Sends the head of a sidecar's request for its feed, and `body`. It reads nothing.
async fn begin_feed(control: &Server, sidecar: &Api, length: usize, body: &str) -> Wire {
    let mut wire = Wire::to(control.address("control")).await;
    let head = "POST /v1/sidecar/feed HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer";
    let token = &sidecar.token;
    wire.send(format!(
        "{head} {token}\r\nContent-Length: {length}\r\n\r\n{body}"
    ))
    .await;
    wire
}

#[tokio::test]
async fn feeds_that_are_not_read_give_way_to_one_that_is() {
    let (control, api) = control().await;
    api.post(CREDENTIALS, bulky("big")).await;
    control.home.copy_credential("big", 7).await;
    let sidecar = new_agent(&api, "default", "a").await;
    let mut stalled = Vec::new();
    // Eight of these are all that the agent may leave unread.
    for _ in 0..8 {
        let mut wire = begin_feed(&control, &sidecar, 2, "{}").await;
        assert!(wire.head().await.starts_with("HTTP/1.1 200"));
        stalled.push(wire);
    }
    let feed = sidecar.follow(&json!({})).await.unwrap().next().await;
    assert_eq!(feed["credentials"].as_array().unwrap().len(), 8);
    assert!(stalled[0].rest().await.len() < 8_000_000);
}

#[tokio::test]
async fn bodies_that_never_finish_use_up_only_their_senders_quota() {
    let (control, api) = control().await;
    let greedy = new_agent(&api, "default", "greedy").await;
    let mut unfinished = Vec::new();
    for _ in 0..33 {
        unfinished.push(begin_feed(&control, &greedy, 1 << 20, "{").await);
    }
    eventually(async || control.metric("limit_hits_total{limit=\"bodies\"}").await == 1.0).await;
    assert!(greedy.follow(&json!({})).await.is_ok());
    let large = json!({ "sidecar": { "name": "n".repeat(100_000), "version": "" } });
    let sibling = new_agent(&api, "default", "sibling").await;
    assert!(sibling.follow(&large).await.is_ok());
    drop(unfinished);
    eventually(async || greedy.follow(&large).await.is_ok()).await;
}

#[tokio::test]
async fn a_lower_tier_adds_little_to_the_orgs_own_records() {
    let (control, api) = control().await;
    let key = api
        .post(CREDENTIALS, credential("org", "inherit", KEY, json!({})))
        .await;
    let sidecar = new_agent(&api, "default", "a").await;
    let scopes = Vec::from_iter((0..100).map(|number| format!("{number:0256}")));
    let report = json!({ "credential": key["id"], "scopes": scopes });
    sidecar
        .expect(204, "POST", "/v1/sidecar/shortfall", report)
        .await;

    let workspace = admin(&api, "workspace").await;
    for number in 0..10 {
        let agent = json!({ "id": format!("n{number}"), "workspace_id": "default" });
        let path = workspace.create("/v1/agents", agent).await;
        let url = format!("https://api.example.com/{number:02000}");
        let install = json!({ "tool": "svc", "url": url, "use_inherited": true });
        workspace.post(&format!("{path}/tools"), install).await;
    }
    let tool = json!({ "org_id": "default", "id": "svc", "name": "T", "service": "svc", "url": "https://example.net" });
    api.post("/v1/catalog", tool).await;
    let block =
        json!({ "scope": "org", "scope_id": "default", "tool": "svc", "enforcement": "blocked" });
    api.post("/v1/scoped-tools", block).await;

    let large = "records WHERE workspace_id = '' AND LENGTH(body) > 8000";
    assert_eq!(control.home.count(large).await, 0);
    for agent in ["n0", "n9"] {
        let feed = api.get(&format!("/v1/agents/{agent}/policy")).await;
        assert_eq!(feed["installs"], json!([]));
    }
}
