//! What sidecars report, and who sees it.

use serde_json::{Value, json};

use super::remote::{control, remote};
use super::*;

const ACTIVITY: &str = "/v1/activity";
const REFUSALS: &str = "/v1/activity/refusals";
const REPORT: &str = "/v1/sidecar/activity";
const STORED: &str = "{destination: api.example.com, credentialRef: stored}";

/// The list, once its counts add up to `total`.
async fn counted(api: &Api, path: &str, total: u64) -> Vec<Value> {
    let mut items = Vec::new();
    eventually(async || {
        items = api.items(path).await;
        items
            .iter()
            .map(|item| item["count"].as_u64().unwrap())
            .sum::<u64>()
            == total
    })
    .await;
    items
}

fn batch(counts: impl IntoIterator<Item = Value>) -> Value {
    let usual = json!({ "decision": "injected", "count": 1 });
    json!({ "counts": Vec::from_iter(counts.into_iter().map(|more| overlaid(usual.clone(), &more))) })
}

async fn sidecar_of(api: &Api, agent: &str) -> Api {
    api.as_new_token(
        &format!("/v1/agents/{agent}/tokens"),
        json!({ "name": "t" }),
    )
    .await
}

#[tokio::test]
async fn a_remote_sidecars_requests_are_counted_and_change_no_record() {
    let upstream = Upstream::start().await;
    let (control, api) = control().await;
    let path = api
        .create(CREDENTIALS, credential("org", "inherit", KEY, json!({})))
        .await;
    let (sidecar, _) = remote(&api, &file_with(&upstream, STORED, "unmatched: deny")).await;
    assert_eq!(api.get(&path).await.get("last_used_at"), Some(&Value::Null));
    let latest_change = async || {
        api.items("/v1/changes").await[0]["revision"]
            .as_i64()
            .unwrap()
    };
    let before = latest_change().await;

    let client = sidecar.client();
    for _ in 0..3 {
        assert_eq!(sent(&client, &upstream, API).await, KEY);
    }
    let denied = format!("http://other.example.com/{KEY}?query");
    assert_eq!(
        sent(&client, &upstream, &denied).await,
        "destination_denied"
    );
    counted(&api, "/v1/activity?agent_id=scout", 4).await;

    let stored = api.get(&path).await;
    let of_credential = format!(
        "{ACTIVITY}?agent_id=&credential_id={}",
        stored["id"].as_str().unwrap()
    );
    let used = &counted(&api, &of_credential, 3).await[0];
    let facts = ["agent_id", "credential", "host", "decision"].map(|key| &used[key]);
    assert_eq!(facts, ["scout", "stored", "api.example.com", "injected"]);
    assert_eq!(stored["last_used_at"], used["last_at"]);
    let refusal = &counted(&api, REFUSALS, 1).await[0];
    assert_eq!(
        [&refusal["code"], &refusal["host"]],
        ["destination_denied", "other.example.com"]
    );
    assert_eq!(refusal["path"], format!("/{}", "*".repeat(KEY.len())));
    assert!(refusal["detail"].as_str().unwrap().contains("egress.allow"));

    // Every write raises the revision, logged or not.
    api.post("/v1/orgs", json!({ "id": "next" })).await;
    assert_eq!(latest_change().await, before + 1);
    let table = control
        .home
        .run(&["activity", "--credential", "stored"])
        .await
        .ok();
    assert!(
        table.lines().count() == 2 && table.contains("api.example.com"),
        "{table}"
    );
    assert!(
        control
            .home
            .run(&["activity", "--refusals"])
            .await
            .ok()
            .contains("destination_denied")
    );
}

#[tokio::test]
async fn a_second_credential_counts_as_used_and_a_refused_one_does_not() {
    let upstream = Upstream::start().await;
    let rules = "{destination: api.example.com, credentialRef: stored, inject: [{header: a}, {header: b, credentialRef: second}]}, \
                 {destination: other.example.com, credentialRef: refused, mcp: {deny: ['*']}}";
    let (sidecar, api) = plane_with(&upstream, rules).await;
    let mut paths = Vec::new();
    for name in ["stored", "second", "refused"] {
        let more = json!({ "name": name, "service": name, "destinations": ["*.example.com"] });
        paths.push(
            api.create(CREDENTIALS, credential("org", "inherit", "a-value", more))
                .await,
        );
    }
    sidecar.get(API).await;
    let call =
        json!({ "jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": { "name": "a" } });
    sidecar
        .client()
        .post("https://other.example.com")
        .json(&call)
        .send()
        .await
        .unwrap();

    let items = counted(&api, ACTIVITY, 3).await;
    assert_eq!(
        items
            .iter()
            .filter(|item| item["is_companion"] == true)
            .count(),
        1
    );
    for (path, is_used) in paths.iter().zip([true, true, false]) {
        assert_eq!(api.get(path).await["last_used_at"].is_string(), is_used);
    }
    assert_eq!(counted(&api, REFUSALS, 1).await[0]["code"], "call_denied");
}

#[tokio::test]
async fn a_short_run_reports_as_it_ends() {
    let upstream = Upstream::start().await;
    let home = Home::with(&file_with(&upstream, RULE, ""))
        .on_test_database()
        .await;
    let (mut child, client, _) = agent(&home, &[]).await;
    assert_eq!(sent(&client, &upstream, API).await, KEY);
    drop(child.stdin.take());
    in_time(child.wait()).await.unwrap();
    let used = &home.run(&["activity", "--json"]).await.json()["items"][0];
    assert_eq!(
        [&used["credential"], &used["credential_id"]],
        [&json!("key"), &Value::Null]
    );
    assert_eq!(home.run(&["activity", "--sidecars"]).await.ok(), "None.\n");
}

#[tokio::test]
async fn a_sidecar_reports_only_about_its_own_agent_and_admins_see_only_their_scope() {
    let (_control, api) = control().await;
    api.post(
        "/v1/workspaces",
        json!({ "id": "other", "org_id": "default" }),
    )
    .await;
    api.post(
        "/v1/agents",
        json!({ "id": "neighbour", "workspace_id": "other" }),
    )
    .await;
    let theirs = credential("workspace", "inherit", KEY, json!({ "scope_id": "other" }));
    let theirs = api.post(CREDENTIALS, theirs).await["id"].clone();
    let forged = json!({ "agent_id": "neighbour", "credential_id": theirs, "host": "a\0\u{1b}b" });
    sidecar_of(&api, "scout")
        .await
        .expect(204, "POST", REPORT, batch([forged]))
        .await;

    let item = &counted(&api, ACTIVITY, 1).await[0];
    assert_eq!(
        [&item["agent_id"], &item["credential_id"]],
        [&json!("scout"), &Value::Null]
    );
    assert!(!item["host"].as_str().unwrap().contains(char::is_control));
    let token = |id| json!({ "name": "t", "role": "workspace_admin", "scope": "workspace", "scope_id": id });
    assert!(
        api.as_new_token("/v1/tokens", token("other"))
            .await
            .items(ACTIVITY)
            .await
            .is_empty()
    );
    assert_eq!(
        api.as_new_token("/v1/tokens", token("default"))
            .await
            .items(ACTIVITY)
            .await
            .len(),
        1
    );

    for path in ["/v1/agents/scout", "/v1/workspaces/default"] {
        api.delete(path).await;
    }
    api.post(
        "/v1/workspaces",
        json!({ "id": "default", "org_id": "default" }),
    )
    .await;
    assert!(
        api.as_new_token("/v1/tokens", token("default"))
            .await
            .items(ACTIVITY)
            .await
            .is_empty()
    );
}

#[tokio::test]
async fn what_one_agent_can_add_is_bounded_and_no_request_goes_uncounted() {
    let (_control, api) = control().await;
    let sidecar = sidecar_of(&api, "scout").await;
    for round in 0..4 {
        let host = |number| format!("{round}-{number}.example.com");
        let mut report = batch((0..150).map(|number| json!({ "host": host(number) })));
        let refusal = |number| json!({ "code": "c", "host": host(number), "path": "p".repeat(5000), "count": 1 });
        report["refusals"] = (0..20).map(refusal).collect();
        sidecar.expect(204, "POST", REPORT, report).await;
    }
    let items = counted(&api, "/v1/activity?limit=1000", 600).await;
    // The test may span the turn of an hour.
    assert!((201..=402).contains(&items.len()), "{}", items.len());
    let refusals = counted(&api, REFUSALS, 50).await;
    assert_eq!(refusals[0]["path"].as_str().unwrap().len(), 200);
    sidecar
        .refuses(
            "POST",
            REPORT,
            batch(vec![json!({}); 501]),
            413,
            "too_large",
        )
        .await;

    let first = api.get("/v1/activity?q=0-1&limit=50").await;
    let rest = api
        .items(&format!(
            "/v1/activity?q=0-1&cursor={}",
            first["next_cursor"].as_str().unwrap()
        ))
        .await;
    assert_eq!(first["items"].as_array().unwrap().len() + rest.len(), 61);
}

#[tokio::test]
async fn a_sidecar_is_listed_with_its_version_while_it_is_connected() {
    let (_control, api) = control().await;
    let (mut sidecar, _) = remote(&api, "{}").await;
    let versions = async || {
        Vec::from_iter(
            api.items("/v1/sidecars")
                .await
                .into_iter()
                .map(|one| one["version"].clone()),
        )
    };
    eventually(async || versions().await == [env!("CARGO_PKG_VERSION")]).await;
    sidecar.stop().await;
    let older = sidecar_of(&api, "scout").await;
    let _feed = older
        .request("POST", "/v1/sidecar/feed")
        .json(&json!({}))
        .send()
        .await
        .unwrap();
    eventually(async || versions().await == [""]).await;
}

#[tokio::test]
async fn a_damaged_activity_file_is_named_and_stops_nothing_else() {
    let upstream = Upstream::start().await;
    let home = Home::with(&file_with(&upstream, STORED, ""));
    home.run_with_input(
        &[
            "credential",
            "create",
            "stored",
            "--destination",
            "api.example.com",
        ],
        KEY,
    )
    .await
    .ok();
    home.write("state/activity.db", "not a database ".repeat(100));
    let sidecar = home.serve().await;
    assert_eq!(sent(&sidecar.client(), &upstream, API).await, KEY);
    sidecar.logs("delete it, which loses only activity").await;
    assert!(
        home.run(&["credential", "list"])
            .await
            .ok()
            .contains("stored")
    );
}

#[tokio::test]
async fn counts_are_deleted_after_30_days() {
    let home = Home::empty().on_test_database().await;
    home.run(&["activity"]).await.ok();
    let rows = [29, 31].map(|days| {
        let hour = now() / 3600 - days * 24;
        format!(
            "('o', 'w', 'a', 'k', '', '', '', '{days}', 'passed', 0, {hour}, 1, {})",
            hour * 3_600_000
        )
    });
    let tables = home.activity();
    tables
        .execute(&format!("INSERT INTO activity VALUES {}", rows.join(", ")))
        .await;
    // No sidecar reports to it.
    let control = Server::start(&home, home.command(&["control"])).await;
    eventually(async || tables.count("activity").await == 1).await;
    assert_eq!(control.api().items(ACTIVITY).await[0]["host"], "29");
}

#[tokio::test]
async fn a_search_finds_any_script_and_a_name_does_not_pass_for_an_id() {
    let (control, api) = control().await;
    let stored = api
        .post(CREDENTIALS, credential("org", "inherit", KEY, json!({})))
        .await;
    let counts = batch([json!({ "user": "Élan", "credential": stored["id"] })]);
    sidecar_of(&api, "scout")
        .await
        .expect(204, "POST", REPORT, counts)
        .await;
    counted(&api, &format!("{ACTIVITY}?q=%C3%89LAN"), 1).await;
    let by_id = [
        "activity",
        "--credential",
        stored["id"].as_str().unwrap(),
        "--json",
    ];
    assert_eq!(control.home.run(&by_id).await.json()["items"], json!([]));
}
