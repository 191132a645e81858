//! The cascade, in the API and on the wire.

use http_body_util::BodyExt;
use rustix::process::Signal;
use serde_json::json;

use super::*;

const MODES: [Option<&str>; 4] = [None, Some("inherit"), Some("enforce"), Some("isolated")];

#[tokio::test]
async fn every_combination_in_both_orders_of_creation() {
    let upstream = Upstream::start().await;
    let (sidecar, api) = plane(&upstream).await;
    let client = sidecar.client();
    let cases = MODES.into_iter().flat_map(|org| {
        MODES
            .into_iter()
            .flat_map(move |workspace| [false, true].map(|own| (org, workspace, own)))
    });
    for ((org, workspace, own), top_down) in cases.flat_map(|case| [(case, true), (case, false)]) {
        let mut wanted = vec![
            ("org", org),
            ("workspace", workspace),
            ("agent", own.then_some("isolated")),
        ];
        if !top_down {
            wanted.reverse();
        }
        let mut made = Vec::new();
        let mut paths = Vec::new();
        for (level, mode) in wanted
            .into_iter()
            .filter_map(|(level, mode)| Some((level, mode?)))
        {
            let (scope, more) = if level == "agent" {
                ("workspace", json!({ "agent_id": "default" }))
            } else {
                (level, json!({}))
            };
            let body = credential(scope, mode, &format!("from-the-{level}"), more);
            if top_down && made.iter().any(|(_, above)| *above == "enforce") {
                api.refuses("POST", CREDENTIALS, body, 409, "credential_enforced")
                    .await;
            } else {
                paths.push(api.create(CREDENTIALS, body).await);
                made.push((level, mode));
            }
        }

        let order = [
            ("org", "enforce", "org_enforce"),
            ("workspace", "enforce", "workspace_enforce"),
            ("agent", "isolated", "own_connection"),
            ("workspace", "inherit", "workspace_inherit"),
            ("org", "inherit", "org_inherit"),
        ];
        let expected: Vec<_> = order
            .into_iter()
            .filter(|(level, mode, _)| made.contains(&(level, mode)))
            .collect();
        let effective = api
            .items(&format!("{CREDENTIALS}/effective?agent_id=default"))
            .await;
        let ranked = effective
            .iter()
            .filter(|item| item["service"] == "svc")
            .flat_map(|winner| {
                [winner]
                    .into_iter()
                    .chain(winner["overridden"].as_array().unwrap())
            });
        let reasons: Vec<_> = ranked
            .map(|item| item["reason"].as_str().unwrap())
            .collect();
        assert_eq!(
            reasons,
            expected
                .iter()
                .map(|(.., reason)| *reason)
                .collect::<Vec<_>>(),
            "{made:?}"
        );
        let on_the_wire = expected
            .first()
            .map_or("credential_unavailable".to_owned(), |(level, ..)| {
                format!("from-the-{level}")
            });
        assert_eq!(sent(&client, &upstream, API).await, on_the_wire, "{made:?}");
        for path in paths {
            api.delete(&path).await;
        }
    }
}

#[tokio::test]
async fn a_change_applies_to_the_very_next_request_on_an_open_connection() {
    let upstream = Upstream::start().await;
    let (sidecar, api) = plane(&upstream).await;
    let clients = sidecar.clients();
    let path = api
        .create(
            CREDENTIALS,
            credential("org", "inherit", "value-0", json!({})),
        )
        .await;
    for round in 1..30 {
        api.expect(
            200,
            "PATCH",
            &path,
            json!({ "value": format!("value-{round}") }),
        )
        .await;
        assert_eq!(
            sent(&clients[round % 2], &upstream, API).await,
            format!("value-{round}")
        );
    }
    api.delete(&path).await;
    assert_eq!(
        sent(&clients[0], &upstream, API).await,
        "credential_unavailable"
    );
}

#[tokio::test]
async fn another_orgs_writes_open_no_new_feed_and_hide_no_change() {
    const NEW_FEED: &str = "opening a new feed";
    let upstream = Upstream::start().await;
    let rule = "{destination: api.example.com, credentialRef: stored}";
    let home = Home::with(&file_with(&upstream, rule, "")).set("CREDLANE_LOG_LEVEL", "debug");
    let sidecar = home.on_test_database().await.serve().await;
    let (api, client) = (sidecar.api(), sidecar.client());
    let key = credential("org", "inherit", "value-0", json!({}));
    let path = api.create(CREDENTIALS, key).await;
    assert_eq!(sent(&client, &upstream, API).await, "value-0");

    for round in 0..20 {
        api.post("/v1/orgs", json!({ "id": format!("quiet-{round}") }))
            .await;
        assert_eq!(sent(&client, &upstream, API).await, "value-0");
    }
    // The log is written in order, so it has every new feed by the time that it has a reload.
    signal(&sidecar.child, Signal::HUP);
    sidecar.logs("reloaded").await;
    assert!(matches!(sidecar.log().matches(NEW_FEED).count(), 1..=2));

    for round in 1..10 {
        let value = format!("value-{round}");
        api.expect(200, "PATCH", &path, json!({ "value": value }))
            .await;
        api.post("/v1/orgs", json!({ "id": format!("later-{round}") }))
            .await;
        assert_eq!(sent(&client, &upstream, API).await, value);
    }
}

#[tokio::test]
async fn enforce_beats_the_files_rules_and_the_agents_own_header() {
    let upstream = Upstream::start().await;
    let rules = "{destination: api.example.com, credentialRef: key, paths: [/file], inject: \
                 {header: x-other}}, {destination: api.example.com, injectionMethod: \
                 token_exchange, paths: [/token]}";
    let (sidecar, api) = plane_with(&upstream, rules).await;
    let mut open_tunnel = sidecar.tunnel("other.example.com:443").await;
    let more = json!({
        "destinations": ["api.example.com", "other.example.com"],
        "inject": { "header": "authorization", "prefix": "Bearer " }
    });
    api.post(CREDENTIALS, credential("org", "enforce", "enforced", more))
        .await;

    let client = sidecar.client();
    for path in ["file", "token"] {
        assert_eq!(
            sent(&client, &upstream, &format!("{API}/{path}")).await,
            "enforced"
        );
        assert!(upstream.header("x-other").is_empty());
    }
    for url in [
        format!("{API}/no-rule"),
        "https://other.example.com/".to_owned(),
    ] {
        assert_eq!(
            sent(&client, &upstream, &url).await,
            "",
            "the agent's own value is removed"
        );
    }
    assert_eq!(open_tunnel.rest().await, "");
    assert_eq!(
        sent(&client, &upstream, "https://example.com/").await,
        "the-agents-own"
    );
}

#[tokio::test]
async fn a_credential_goes_only_to_its_destinations() {
    let upstream = Upstream::start().await;
    let (sidecar, api) = plane_with(
        &upstream,
        "{destination: '*.example.com', credentialRef: stored}, {destination: api.github.com, \
         credentialRef: github}",
    )
    .await;
    let path = api
        .create(
            CREDENTIALS,
            credential("org", "inherit", "bound", json!({})),
        )
        .await;
    let client = sidecar.client();
    assert_eq!(sent(&client, &upstream, API).await, "bound");
    assert_eq!(
        sent(&client, &upstream, "https://other.example.com").await,
        "credential_unavailable"
    );

    let problem = api
        .refuses(
            "PATCH",
            &path,
            json!({ "destinations": ["other.example.com"] }),
            400,
            "bad_request",
        )
        .await;
    assert_eq!(problem["field"], "value");

    api.post(
        CREDENTIALS,
        credential(
            "org",
            "inherit",
            "by-catalog",
            json!({ "name": "github", "service": "github", "destinations": null }),
        ),
    )
    .await;
    assert_eq!(
        sent(&client, &upstream, "https://api.github.com").await,
        "by-catalog"
    );
}

#[tokio::test]
async fn a_scope_holds_one_shared_credential_for_a_service_and_others_do_not_reach_the_agent() {
    let upstream = Upstream::start().await;
    let (sidecar, api) = plane(&upstream).await;
    api.post(
        "/v1/workspaces",
        json!({ "id": "beside", "org_id": "default" }),
    )
    .await;
    api.post(
        "/v1/agents",
        json!({ "id": "sibling", "workspace_id": "default" }),
    )
    .await;
    api.post(
        CREDENTIALS,
        credential(
            "workspace",
            "enforce",
            "not-ours",
            json!({ "scope_id": "beside" }),
        ),
    )
    .await;
    api.post(
        CREDENTIALS,
        credential(
            "workspace",
            "isolated",
            "not-ours",
            json!({ "agent_id": "sibling" }),
        ),
    )
    .await;
    assert_eq!(
        sent(&sidecar.client(), &upstream, API).await,
        "credential_unavailable"
    );

    api.post(
        CREDENTIALS,
        credential("org", "inherit", "first", json!({})),
    )
    .await;
    api.refuses(
        "POST",
        CREDENTIALS,
        credential("org", "enforce", "second", json!({ "name": "other" })),
        409,
        "already_exists",
    )
    .await;
    api.refuses(
        "DELETE",
        "/v1/workspaces/beside",
        json!(null),
        409,
        "not_empty",
    )
    .await;
}

#[tokio::test]
async fn isolated_credentials_serve_their_own_scopes_jobs() {
    let upstream = Upstream::start().await;
    let (sidecar, api) = plane(&upstream).await;
    for scope in ["org", "workspace"] {
        api.post(
            CREDENTIALS,
            credential(scope, "isolated", &format!("of-the-{scope}"), json!({})),
        )
        .await;
    }
    for (acting, expected) in [
        ("org", "of-the-org"),
        ("workspace", "of-the-workspace"),
        ("agent", "credential_unavailable"),
    ] {
        let (_child, client, _) = agent(&sidecar.home, &["--as", acting]).await;
        assert_eq!(sent(&client, &upstream, API).await, expected);
    }
}

#[tokio::test]
async fn the_agents_own_value_is_removed_from_where_a_rule_would_put_an_enforced_one() {
    let upstream = Upstream::start().await;
    let rule = "{destination: api.example.com, credentialRef: stored, methods: [POST], inject: \
                {header: x-api-key}}";
    let (sidecar, api) = plane_with(&upstream, rule).await;
    api.post(CREDENTIALS, credential("org", "enforce", KEY, json!({})))
        .await;
    sidecar
        .client()
        .get(API)
        .header("x-api-key", "its-own")
        .send()
        .await
        .unwrap();
    assert!(upstream.header("x-api-key").is_empty());
}

#[tokio::test]
async fn a_stream_outlives_a_rotation_and_ends_with_a_revocation_or_a_new_enforce() {
    let upstream = Upstream::start().await;
    let (sidecar, api) = plane(&upstream).await;
    api.post(
        CREDENTIALS,
        credential("org", "inherit", "fallback", json!({})),
    )
    .await;
    let own = api
        .create(
            CREDENTIALS,
            credential("workspace", "inherit", "nearer", json!({})),
        )
        .await;
    let open = || sidecar.open_stream(http::Request::post(API));
    let (sender, mut stream) = open().await;
    api.expect(200, "PATCH", &own, json!({ "value": "rotated" }))
        .await;
    assert_eq!(sent(&sidecar.client(), &upstream, API).await, "rotated");
    sender.send(data("open\n")).await.unwrap();
    assert!(in_time(stream.frame()).await.unwrap().is_ok());
    api.delete(&own).await;
    assert!(in_time(stream.frame()).await.unwrap().is_err());

    let (_sender, mut stream) = open().await;
    api.post(
        CREDENTIALS,
        credential("workspace", "enforce", "enforced", json!({})),
    )
    .await;
    assert!(in_time(stream.frame()).await.unwrap().is_err());
}

#[tokio::test]
async fn a_declared_credential_loses_a_tie() {
    let upstream = Upstream::start().await;
    let (sidecar, api) = plane_with(&upstream, RULE).await;
    assert_eq!(sent(&sidecar.client(), &upstream, API).await, KEY);
    api.post(
        CREDENTIALS,
        credential(
            "workspace",
            "inherit",
            "its-equal",
            json!({ "service": "key" }),
        ),
    )
    .await;
    assert_eq!(sent(&sidecar.client(), &upstream, API).await, "its-equal");
}
