//! Bad input, and long lists.

use serde_json::json;

use super::*;

#[tokio::test]
async fn bad_input_names_its_field_and_stores_nothing() {
    let (_sidecar, api) = plane(&Upstream::start().await).await;
    let before = api.items("/v1/changes").await;
    let with = |more| credential("org", "inherit", KEY, more).to_string();
    for (body, status, field) in [
        (format!("{{\"value\": \"{KEY}\""), 400, "body"),
        (format!("\"{KEY}\""), 400, "body"),
        (with(json!({})) + "x", 400, "body"),
        (json!({ "scope": "org" }).to_string(), 400, "scope_id"),
        (with(json!({ "colour": KEY })), 400, "colour"),
        (with(json!({ "scope": "galaxy" })), 400, "scope"),
        (with(json!({ "sharing_mode": KEY })), 400, "sharing_mode"),
        (with(json!({ "name": "a\u{0}b" })), 400, "name"),
        (
            with(json!({ "value": format!("{KEY}\r\nX-Evil: 1") })),
            400,
            "value",
        ),
        (with(json!({ "value": "" })), 400, "value"),
        (with(json!({ "value": 12345 })), 400, "value"),
        (with(json!({ "destinations": KEY })), 400, "destinations"),
        (
            with(json!({ "destinations": ["*"] })),
            400,
            "destinations[0]",
        ),
        (with(json!({ "destinations": null })), 400, "destinations"),
        (
            with(json!({ "inject": { "header": "host" } })),
            400,
            "inject",
        ),
        (with(json!({ "agent_id": "default" })), 400, "agent_id"),
        (with(json!({ "expires_at": "soon" })), 400, "expires_at"),
        (
            with(json!({
                "refresh": {
                    "refresh_token": KEY,
                    "client_id": "c",
                    "token_endpoint": format!("{KEY}//"),
                },
            })),
            400,
            "refresh.token_endpoint",
        ),
        (with(json!({ "value": "x".repeat(1 << 20) })), 413, "body"),
    ] {
        let response = api
            .request("POST", CREDENTIALS)
            .body(body)
            .send()
            .await
            .unwrap();
        let found = response.status();
        let text = response.text().await.unwrap();
        assert!(
            found == status
                && text.contains(&format!("\"field\":\"{field}\""))
                && !text.contains(KEY),
            "{field}: {text}"
        );
    }
    api.refuses(
        "POST",
        CREDENTIALS,
        credential("org", "inherit", KEY, json!({ "scope_id": "nowhere" })),
        404,
        "not_found",
    )
    .await;
    assert_eq!(
        api.refuses(
            "GET",
            &format!("{CREDENTIALS}?scope=galaxy&scope_id=a"),
            json!(null),
            400,
            "bad_request"
        )
        .await["field"],
        "scope"
    );
    api.refuses("GET", "/v1/agents/a%00b", json!(null), 404, "not_found")
        .await;
    assert_eq!(api.items("/v1/changes").await, before);
}

#[tokio::test]
async fn paging_gives_each_item_once() {
    let (_sidecar, api) = plane(&Upstream::start().await).await;
    for number in 0..6 {
        api.post(
            CREDENTIALS,
            credential(
                "org",
                "inherit",
                KEY,
                json!({ "name": format!("n{number}"), "service": format!("s{number}") }),
            ),
        )
        .await;
    }
    for path in [
        format!("{CREDENTIALS}?scope=org&scope_id=default"),
        "/v1/changes?org_id=default".to_owned(),
    ] {
        let mut items = Vec::new();
        let mut cursor = Some(String::new());
        while let Some(from) = cursor {
            let page = api.get(&format!("{path}&limit=2{from}")).await;
            assert!((1..=2).contains(&page["items"].as_array().unwrap().len()));
            items.extend(page["items"].as_array().unwrap().clone());
            cursor = page["next_cursor"]
                .as_str()
                .map(|next| format!("&cursor={next}"));
        }
        assert!(items.len() >= 6);
        assert_eq!(items, api.items(&path).await);
    }
}
