//! `q` on long lists.

use serde_json::json;

use super::remote::control;
use super::*;

#[tokio::test]
async fn a_search_finds_names_in_any_case_across_pages() {
    let (_control, api) = control().await;
    for id in ["Bot_1", "bot_2", "bot-3", "bot_4"] {
        api.post("/v1/agents", json!({ "id": id, "workspace_id": "default" }))
            .await;
    }
    api.post(CREDENTIALS, credential("org", "inherit", KEY, json!({})))
        .await;

    let first = api.get("/v1/agents?q=BOT_&limit=2").await;
    assert_eq!(first["items"].as_array().unwrap().len(), 2);
    let rest = api
        .get(&format!(
            "/v1/agents?q=BOT_&limit=2&cursor={}",
            first["next_cursor"].as_str().unwrap()
        ))
        .await;
    assert_eq!(rest["items"].as_array().unwrap().len(), 1);
    assert!(rest["next_cursor"].is_null());

    for (path, found) in [
        ("/v1/changes?q=bot_", 3),
        ("/v1/changes?q=%25", 0),
        ("/v1/changes?q=credential+created", 1),
        (
            "/v1/scoped-credentials?scope=org&scope_id=default&q=api.example",
            1,
        ),
        (
            "/v1/scoped-credentials?scope=org&scope_id=default&q=sharing",
            0,
        ),
    ] {
        assert_eq!(api.items(path).await.len(), found, "{path}");
    }
}
