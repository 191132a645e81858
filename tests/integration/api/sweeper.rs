//! Every record has an end and a voucher, those of format 1 too.

use serde_json::{Value, json};

use super::install::{TOOLS, with_tool};
use super::vouching::workspace_admin;
use super::*;

const NEVER: &str = "9999-12-31T23:59:59.999Z";

/// Brings the day when the sweeper comes to whatever has an end.
async fn let_time_pass(home: &Home) {
    for table in ["records", "changes"] {
        home.execute(&format!(
            "UPDATE {table} SET kept_until = '2000' WHERE kept_until < '{NEVER}'"
        ))
        .await;
    }
    eventually(async || home.count("records WHERE kept_until = '2000'").await == 0).await;
}

/// Leaves the rows as a replica of the release before writes them.
async fn write_as_format_1(home: &Home) {
    home.execute(
        "UPDATE records SET vouched_by = '', kept_until = ''; UPDATE changes SET kept_until = ''",
    )
    .await;
}

#[tokio::test]
async fn what_has_ended_is_deleted_and_what_is_in_use_stays() {
    let issuer = Issuer::start().await;
    let server = mcp_server(Some(&issuer)).await;
    let (sidecar, api, url) = with_tool(&server).await;
    api.post(TOOLS, json!({ "tool": "mine" })).await;
    let unused = mcp_server(Some(&Issuer::start().await)).await;
    api.post(
        TOOLS,
        json!({ "tool": "unused", "url": format!("http://{}/mcp", unused.address) }),
    )
    .await;
    api.delete(&format!("{TOOLS}/unused")).await;
    api.post(
        "/v1/connections",
        json!({ "tool": "mine", "scope": "org", "scope_id": "default" }),
    )
    .await;
    api.post("/v1/sign-in-links", json!({})).await;
    api.delete(
        &api.create("/v1/tokens", json!({ "name": "t", "role": "root" }))
            .await,
    )
    .await;
    api.post(
        "/v1/trusted-issuers",
        json!({ "org_id": "default", "issuer": issuer.url, "audiences": ["a"] }),
    )
    .await;
    let grant = json!({ "issuer": issuer.url, "subject": "u", "service": "s" });
    api.post("/v1/agents/default/delegations", grant).await;

    let home = &sidecar.home;
    let counts = async || {
        let mut counts = Vec::new();
        for kind in ["registration", "flow", "session", "token", "delegation"] {
            counts.push(home.count(&format!("records WHERE kind = '{kind}'")).await);
        }
        counts
    };
    assert_eq!(counts().await, [3, 1, 1, 2, 1]);
    let_time_pass(home).await;
    assert_eq!(counts().await, [1, 0, 0, 1, 0]);
    eventually(async || api.items("/v1/changes").await.is_empty()).await;
    assert!(
        sent(&sidecar.client(), &server, &url)
            .await
            .starts_with("access-")
    );
}

#[tokio::test]
async fn a_replaced_admin_token_is_remembered_for_ever() {
    let (mut first, old) = plane(&Upstream::start().await).await;
    first.stop().await;
    let home = &first.home;
    std::fs::remove_file(home.path("state/admin.token")).unwrap();
    let mut second = home.serve().await;
    let_time_pass(home).await;
    second.stop().await;
    home.write("state/admin.token", &old.token);
    home.serve()
        .await
        .api()
        .refuses("GET", "/v1/orgs", Value::Null, 401, "unauthorized")
        .await;
}

#[tokio::test]
async fn an_install_of_format_1_is_vouched_for_by_whoever_made_it() {
    let orgs = Upstream::answering(None, echo).await;
    let workspaces = Upstream::answering(None, echo).await;
    let (mut sidecar, root) = plane_with(&orgs, "").await;
    let admin = workspace_admin(&root, "default").await;
    let url = |server: &Upstream| format!("http://{}/mcp", server.address);
    let named_otherwise = json!({ "agent_id": "default", "service": "workspaces" });
    admin
        .post(
            CREDENTIALS,
            credential("workspace", "isolated", KEY, named_otherwise),
        )
        .await;
    for (by, tool, server) in [(&root, "orgs", &orgs), (&admin, "workspaces", &workspaces)] {
        let connection = json!({
            "agent_id": "default",
            "tool": tool,
            "url": url(server),
            "api_key": KEY,
            "replace": true,
        });
        by.post("/v1/connections", connection).await;
    }
    for is_running in [true, false] {
        if !is_running {
            sidecar.stop().await;
        }
        write_as_format_1(&sidecar.home).await;
        if !is_running {
            sidecar = sidecar.home.serve().await;
        }
        eventually(async || sidecar.home.count("records WHERE vouched_by = ''").await == 0).await;
        assert_eq!(sent(&sidecar.client(), &orgs, &url(&orgs)).await, KEY);
        assert_eq!(
            sent(&sidecar.client(), &workspaces, &url(&workspaces)).await,
            "address_denied"
        );
    }
}

#[tokio::test]
async fn a_client_of_format_1_can_be_given_a_new_secret() {
    let issuer = Issuer::start().await;
    issuer.state.lock().metadata =
        json!({ "token_endpoint_auth_methods_supported": ["client_secret_post"] });
    issuer.script(|form, _| json_reply(200, json!({ "access_token": form["client_secret"] })));
    let server = mcp_server(Some(&issuer)).await;
    let (mut sidecar, api, url) = with_tool(&server).await;
    let install =
        |secret| json!({ "tool": "mine", "client": { "client_id": "c", "client_secret": secret } });
    api.post(TOOLS, install("old-secret")).await;
    sidecar.stop().await;
    sidecar
        .home
        .execute("UPDATE records SET handle = 'of-format-1' WHERE kind = 'registration'")
        .await;
    write_as_format_1(&sidecar.home).await;

    let sidecar = sidecar.home.serve().await;
    sidecar.api().post(TOOLS, install("new-secret")).await;
    assert_eq!(sent(&sidecar.client(), &server, &url).await, "new-secret");
}

#[tokio::test]
async fn tokens_of_format_1_are_the_operators_and_its_orphaned_grants_are_gone() {
    let (mut sidecar, root) = plane(&Upstream::start().await).await;
    let minter = root
        .post("/v1/tokens", json!({ "name": "t", "role": "root" }))
        .await;
    let minted = root.with_token(minter["token"].as_str().unwrap());
    let minted = minted
        .as_new_token("/v1/tokens", json!({ "name": "t", "role": "root" }))
        .await;
    let issuer = "https://login.example.com";
    root.post(
        "/v1/trusted-issuers",
        json!({ "org_id": "default", "issuer": issuer, "audiences": ["a"] }),
    )
    .await;
    let grants = "/v1/agents/default/delegations";
    root.post(
        grants,
        json!({ "issuer": issuer, "subject": "u", "service": "s" }),
    )
    .await;
    sidecar.stop().await;
    sidecar
        .home
        .execute("DELETE FROM records WHERE kind = 'trusted_issuer'")
        .await;
    write_as_format_1(&sidecar.home).await;

    let sidecar = sidecar.home.serve().await;
    sidecar
        .api()
        .delete(&format!("/v1/tokens/{}", minter["id"].as_str().unwrap()))
        .await;
    assert!(
        sidecar
            .api()
            .with_token(&minted.token)
            .items(grants)
            .await
            .is_empty()
    );
}
