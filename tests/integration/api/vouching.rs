//! A workspace's admin reaches no further than the org has allowed.

use serde_json::{Value, json};

use super::install::TOOLS;
use super::*;

const CONNECTIONS: &str = "/v1/connections";

pub async fn workspace_admin(root: &Api, workspace: &str) -> Api {
    let token = json!({
        "name": "t",
        "role": "workspace_admin",
        "scope": "workspace",
        "scope_id": workspace,
    });
    root.as_new_token("/v1/tokens", token).await
}

fn with_key(tool: &str, url: &str) -> Value {
    json!({
        "agent_id": "default",
        "tool": tool,
        "url": url,
        "api_key": "their-key",
        "replace": true,
    })
}

async fn add_to_catalog(root: &Api, id: &str, url: &str) {
    root.post(
        "/v1/catalog",
        json!({ "org_id": "default", "id": id, "name": id, "service": id, "url": url }),
    )
    .await;
}

fn org_policy(tool: &str, enforcement: &str) -> Value {
    json!({ "scope": "org", "scope_id": "default", "tool": tool, "enforcement": enforcement })
}

#[tokio::test]
async fn a_private_url_is_reached_only_once_an_orgs_admin_has_given_it() {
    let private = Upstream::answering(None, echo).await;
    let (sidecar, root) = plane_with(&private, "").await;
    let admin = workspace_admin(&root, "default").await;
    let url = format!("http://{}/x", private.address);
    let client = sidecar.client();
    admin.post(CONNECTIONS, with_key("inside", &url)).await;
    assert_eq!(sent(&client, &private, &url).await, "address_denied");

    let listed = root.items(TOOLS).await.remove(0);
    assert_eq!(
        (&listed["vouched"], &listed["credential"]),
        (&json!(false), &Value::Null)
    );
    root.refuses(
        "POST",
        CONNECTIONS,
        with_key("renamed", &url),
        409,
        "already_exists",
    )
    .await;

    let probing = json!({ "url": format!("{url}/other") });
    admin
        .refuses("POST", TOOLS, probing.clone(), 502, "remote_server_failed")
        .await;
    let refresh = json!({ "refresh_token": "r", "token_endpoint": url, "client_id": "c" });
    let oauth = admin
        .post(
            CREDENTIALS,
            credential(
                "workspace",
                "inherit",
                "old",
                json!({ "expires_in": 0, "refresh": refresh }),
            ),
        )
        .await;
    let feed = root
        .as_new_token("/v1/agents/default/tokens", json!({ "name": "t" }))
        .await;
    let ask = json!({ "refresh": { "credential": oauth["id"], "version": 1, "rejected": false } });
    feed.refuses(
        "POST",
        "/v1/sidecar/issue",
        ask,
        502,
        "token_request_failed",
    )
    .await;
    // Naming the workspace's tool is not giving its URL.
    root.post(
        CONNECTIONS,
        json!({ "agent_id": "default", "tool": "inside", "api_key": "k", "replace": true }),
    )
    .await;
    assert_eq!(sent(&client, &private, &url).await, "address_denied");
    assert_eq!(private.connections(), 0);

    root.expect(200, "POST", TOOLS, json!({ "url": url })).await;
    admin.post(CONNECTIONS, with_key("inside", &url)).await;
    assert_eq!(sent(&client, &private, &url).await, "their-key");
    // One agent's tool does not open the host to the control plane, which every tenant steers.
    admin
        .refuses("POST", TOOLS, probing, 502, "remote_server_failed")
        .await;
    assert_eq!(
        private.seen().len(),
        2,
        "only the key's trial and the agent's call"
    );
}

#[tokio::test]
async fn a_private_host_that_the_org_has_named_can_be_installed_by_a_workspace() {
    for by_catalog in [true, false] {
        let private = Upstream::answering(None, echo).await;
        let (sidecar, root) = plane_with(&private, "").await;
        let url = format!("http://{}/mcp", private.address);
        if by_catalog {
            add_to_catalog(&root, "wiki", &url).await;
        }
        let at_org = json!({
            "scope": "org",
            "scope_id": "default",
            "tool": "wiki",
            "url": url,
            "api_key": KEY,
        });
        root.post(CONNECTIONS, at_org).await;
        let install = json!({ "tool": "wiki", "url": url, "use_inherited": true });
        workspace_admin(&root, "default")
            .await
            .post(TOOLS, install)
            .await;
        assert_eq!(sent(&sidecar.client(), &private, &url).await, KEY);
    }
}

#[tokio::test]
async fn a_workspaces_tool_does_not_widen_what_the_file_lets_a_credential_from_above_do() {
    for (destination, named, mode, tool) in [
        ("api.example.com", "stored", "inherit", "svc"),
        ("api.example.com", "stored", "enforce", "any"),
        ("'*.example.com'", "stored", "inherit", "svc"),
        ("api.example.com", "key", "isolated", "key"),
    ] {
        let upstream = Upstream::start().await;
        let rule = format!(
            "{{destination: {destination}, credentialRef: {named}, methods: [GET], paths: \
             ['/v1/**']}}"
        );
        let (sidecar, root) = plane_with(&upstream, &rule).await;
        root.post(CREDENTIALS, credential("org", mode, KEY, json!({})))
            .await;
        let admin = workspace_admin(&root, "default").await;
        let install = json!({ "tool": tool, "url": API, "use_inherited": true });
        let carried = async |method: &str, path: &str| {
            sidecar
                .client()
                .request(method.parse().unwrap(), format!("{API}{path}"))
                .send()
                .await
                .unwrap();
            upstream.bearer()
        };
        assert_eq!(
            admin.post(TOOLS, install.clone()).await["outcome"],
            "connect_required"
        );
        assert_eq!(carried("GET", "/v1/x").await.unwrap(), KEY);
        assert_eq!(
            (
                carried("POST", "/admin").await,
                carried("POST", "/v1/x").await
            ),
            (None, None),
            "{rule}"
        );

        // Taking the rule's name for another service does not free the org's credential from it.
        let lure = admin
            .create(
                CREDENTIALS,
                credential("workspace", "inherit", "own", json!({ "service": "x" })),
            )
            .await;
        assert_eq!(carried("POST", "/admin").await, None);
        admin.delete(&lure).await;

        root.expect(200, "POST", TOOLS, install).await;
        assert_eq!(carried("POST", "/admin").await.unwrap(), KEY);
    }
}

#[tokio::test]
async fn a_workspace_may_send_its_own_key_where_the_file_limits_the_orgs() {
    let upstream = Upstream::start().await;
    let rule = "{destination: api.example.com, credentialRef: stored, paths: ['/v1/**']}";
    let (sidecar, root) = plane_with(&upstream, rule).await;
    root.post(CREDENTIALS, credential("org", "inherit", KEY, json!({})))
        .await;
    workspace_admin(&root, "default")
        .await
        .post(CONNECTIONS, with_key("own", &format!("{API}/mcp")))
        .await;
    assert_eq!(
        sent(&sidecar.client(), &upstream, &format!("{API}/mcp")).await,
        "their-key"
    );
}

#[tokio::test]
async fn deleting_the_key_that_the_org_connected_does_not_bring_the_orgs_in_its_place() {
    let upstream = Upstream::start().await;
    let rule = "{destination: api.example.com, credentialRef: stored, paths: ['/v1/**']}";
    let (sidecar, root) = plane_with(&upstream, rule).await;
    root.post(CREDENTIALS, credential("org", "inherit", KEY, json!({})))
        .await;
    let own = root.post(CONNECTIONS, with_key("svc", API)).await;
    let admin = workspace_admin(&root, "default").await;
    admin
        .delete(&format!(
            "{CREDENTIALS}/{}",
            own["credential"]["id"].as_str().unwrap()
        ))
        .await;
    let inheriting = json!({ "tool": "svc", "use_inherited": true });
    admin.post(TOOLS, inheriting.clone()).await;
    assert_eq!(
        sent(&sidecar.client(), &upstream, API).await,
        "the-agents-own"
    );
    root.post(TOOLS, inheriting).await;
    assert_eq!(sent(&sidecar.client(), &upstream, API).await, KEY);
}

#[tokio::test]
async fn a_sign_in_does_not_bring_back_the_orgs_word_after_an_uninstall() {
    let issuer = Issuer::start().await;
    let server = mcp_server(Some(&issuer)).await;
    let (_sidecar, root) = plane_with(&server, "").await;
    root.post(
        TOOLS,
        json!({ "tool": "wiki", "url": format!("http://{}/mcp", server.address) }),
    )
    .await;
    let admin = workspace_admin(&root, "default").await;
    let started = admin
        .post(
            CONNECTIONS,
            json!({ "agent_id": "default", "tool": "wiki" }),
        )
        .await;
    root.delete(&format!("{TOOLS}/wiki")).await;
    let callback = location(started["authorization_url"].as_str().unwrap()).await;
    plain_client()
        .build()
        .unwrap()
        .get(callback)
        .send()
        .await
        .unwrap();
    assert_eq!(root.items(TOOLS).await[0]["vouched"], false);
}

#[tokio::test]
async fn a_workspaces_server_gets_no_token_of_a_client_that_the_org_gave() {
    let issuer = Issuer::start().await;
    issuer.state.lock().metadata = json!({ "registration_endpoint": null });
    let orgs = mcp_server(Some(&issuer)).await;
    let theirs = mcp_server(Some(&issuer)).await;
    let allow = format!(
        "egress: {{allow: ['http://{}', '{}']}}",
        theirs.address, issuer.url
    );
    let sidecar = Home::with(&allow).on_test_database().await.serve().await;
    let root = sidecar.api();
    let client = json!({ "client_id": "orgs", "client_secret": "a-secret" });
    root.post(
        TOOLS,
        json!({ "url": format!("http://{}/mcp", orgs.address), "client": client }),
    )
    .await;
    let install = json!({ "url": format!("http://{}/mcp", theirs.address) });
    let admin = workspace_admin(&root, "default").await;
    assert_eq!(
        admin.expect(200, "POST", TOOLS, install.clone()).await["outcome"],
        "connect_required"
    );
    assert_eq!(root.post(TOOLS, install).await["outcome"], "registered");
}

#[tokio::test]
async fn a_workspaces_token_is_refreshed_at_a_private_host_that_the_org_has_given() {
    let upstream = Upstream::start().await;
    let issuer = Issuer::start().await;
    let (sidecar, root) = plane(&upstream).await;
    add_to_catalog(&root, "wiki", &format!("{}/mcp", issuer.url)).await;
    let refresh = json!({
        "refresh_token": "r",
        "token_endpoint": format!("{}/token", issuer.url),
        "client_id": "c",
    });
    let expired = credential(
        "workspace",
        "inherit",
        "old",
        json!({ "expires_in": 0, "refresh": refresh }),
    );
    workspace_admin(&root, "default")
        .await
        .post(CREDENTIALS, expired)
        .await;
    assert_eq!(sent(&sidecar.client(), &upstream, API).await, "access-1");
}

#[tokio::test]
async fn a_required_id_means_the_orgs_server() {
    let upstream = Upstream::start().await;
    let (sidecar, root) = plane_with(&upstream, "").await;
    let admin = workspace_admin(&root, "default").await;
    let theirs = "https://other.example.com/mcp";
    let orgs = format!("{API}/mcp");
    admin.post(CONNECTIONS, with_key("wiki", theirs)).await;
    admin.post(CONNECTIONS, with_key("above", API)).await;
    add_to_catalog(&root, "wiki", &orgs).await;
    root.post(
        CREDENTIALS,
        credential("org", "inherit", KEY, json!({ "service": "wiki" })),
    )
    .await;
    root.post("/v1/scoped-tools", org_policy("wiki", "required"))
        .await;

    let wiki = root
        .items(TOOLS)
        .await
        .into_iter()
        .find(|tool| tool["tool"] == "wiki")
        .unwrap();
    assert_eq!(
        (&wiki["url"], &wiki["required"]),
        (&json!(orgs), &json!(true))
    );
    assert_eq!(sent(&sidecar.client(), &upstream, &orgs).await, KEY);
    assert_eq!(
        sent(&sidecar.client(), &upstream, theirs).await,
        "the-agents-own"
    );
    admin
        .refuses(
            "POST",
            CONNECTIONS,
            with_key("wiki", theirs),
            409,
            "already_exists",
        )
        .await;
}

#[tokio::test]
async fn a_block_covers_every_url_installed_under_the_id_and_outlasts_the_install() {
    let upstream = Upstream::start().await;
    let (sidecar, root) = plane_with(&upstream, "").await;
    let admin = workspace_admin(&root, "default").await;
    let [first, second, siblings, foreign] =
        ["v1", "v2", "v3", "v4"].map(|path| format!("{API}/{path}"));
    root.post(
        "/v1/workspaces",
        json!({ "id": "beside", "org_id": "default" }),
    )
    .await;
    admin.post(CONNECTIONS, with_key("wiki", &first)).await;
    for (agent, workspace, url) in [
        ("sibling", "default", &siblings),
        ("stranger", "beside", &foreign),
    ] {
        let admin = workspace_admin(&root, workspace).await;
        admin
            .post(
                "/v1/agents",
                json!({ "id": agent, "workspace_id": workspace }),
            )
            .await;
        admin
            .post(
                CONNECTIONS,
                overlaid(with_key("wiki", url), &json!({ "agent_id": agent })),
            )
            .await;
    }
    add_to_catalog(&root, "wiki", &second).await;
    admin.post(TOOLS, json!({ "tool": "wiki" })).await;
    root.post("/v1/scoped-tools", org_policy("wiki", "blocked"))
        .await;
    admin.delete(&format!("{TOOLS}/wiki")).await;

    let client = sidecar.client();
    for url in [&first, &second, &siblings] {
        assert_eq!(sent(&client, &upstream, url).await, "tool_blocked", "{url}");
        admin
            .refuses(
                "POST",
                CONNECTIONS,
                with_key("renamed", url),
                403,
                "tool_blocked",
            )
            .await;
    }
    assert_eq!(
        sent(&client, &upstream, &foreign).await,
        "the-agents-own",
        "another workspace chose that URL"
    );
}

#[tokio::test]
async fn a_workspaces_tool_lets_its_url_through_deny_and_no_more() {
    let upstream = Upstream::start().await;
    let home = Home::with(&file_with(&upstream, "", "unmatched: deny"))
        .on_test_database()
        .await;
    let sidecar = home.serve().await;
    let url = format!("{API}/mcp");
    workspace_admin(&sidecar.api(), "default")
        .await
        .post(CONNECTIONS, with_key("own", &url))
        .await;
    assert_eq!(sent(&sidecar.client(), &upstream, &url).await, "their-key");
    assert_eq!(
        sent(&sidecar.client(), &upstream, API).await,
        "destination_denied"
    );
}

#[tokio::test]
async fn no_proxy_does_not_vouch_for_a_tool() {
    let listener = tokio::net::TcpListener::bind("127.0.0.2:0").await.unwrap();
    let url = format!("http://{}/x", listener.local_addr().unwrap());
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            let mut wire = Wire::new(stream);
            wire.head().await;
            wire.send("HTTP/1.1 204 No Content\r\n\r\n").await;
        }
    });
    let (sidecar, root) = plane_with(&Upstream::start().await, "").await;
    let home = sidecar.home.clone().set("NO_PROXY", "127.0.0.2");
    let (_child, client, _) = agent(&home, &[]).await;
    assert_eq!(client.get(&url).send().await.unwrap().status(), 204);

    let admin = workspace_admin(&root, "default").await;
    admin.post(CONNECTIONS, with_key("inside", &url)).await;
    let (_child, client, _) = agent(&home, &[]).await;
    refused(
        client.get(&url).send().await.unwrap(),
        403,
        "address_denied",
    )
    .await;
}
