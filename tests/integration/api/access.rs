//! Every route against every kind of token.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::*;

/// Who may call a route about the agent `default`, or its workspace or org.
#[derive(Clone, Copy)]
enum Needs {
    Nothing,
    AnyToken,
    /// Answers with whatever is within the caller's own scope.
    AnyAdmin,
    ReadWorkspace,
    ReadOrg,
    ChangeWorkspace,
    ChangeOrg,
    Root,
    Sidecar,
}
use Needs::*;

const KINDS: [&str; 11] = [
    "root",
    "org admin",
    "workspace admin",
    "read-only",
    "workspace read-only",
    "sidecar",
    "other org's admin",
    "other workspace's admin",
    "revoked",
    "unknown",
    "none",
];

fn allows(needs: Needs, kind: &str) -> bool {
    match needs {
        Nothing => true,
        AnyToken => KINDS[..8].contains(&kind),
        AnyAdmin => KINDS[..8].contains(&kind) && kind != "sidecar",
        ReadWorkspace => KINDS[..5].contains(&kind),
        ReadOrg => ["root", "org admin", "read-only"].contains(&kind),
        ChangeWorkspace => KINDS[..3].contains(&kind),
        ChangeOrg => KINDS[..2].contains(&kind),
        Root => kind == "root",
        Sidecar => kind == "sidecar",
    }
}

/// The route as OpenAPI has it, what fills its braces, its body, and who may call it.
async fn routes(
    api: &Api,
    issuer: &Issuer,
    round: usize,
) -> Vec<(&'static str, Vec<String>, Value, Needs)> {
    let name = |stem: &str| format!("{stem}-{round}");
    let id = async |path: &str, body: Value| {
        vec![
            api.post(path, body).await["id"]
                .as_str()
                .unwrap()
                .to_owned(),
        ]
    };
    let stored = |scope, stem| {
        credential(
            scope,
            "inherit",
            "value",
            json!({ "name": name(stem), "service": name(stem) }),
        )
    };
    let tool = |stem| {
        json!({
            "org_id": "default", "id": name(stem), "name": "T", "service": name(stem),
            "url": format!("{API}/{}", name(stem)), "open": true
        })
    };
    let policy = |scope, stem| {
        json!({
            "scope": scope, "scope_id": "default", "tool": name(stem), "enforcement": "available"
        })
    };
    let trusted = |stem| {
        json!({
            "org_id": "default",
            "issuer": format!("https://{}.example.com", name(stem)),
            "audiences": ["a"],
        })
    };
    let party = |stem| {
        json!({
            "org_id": "default",
            "name": name(stem),
            "destinations": ["a.example.com"],
            "client_id": "c",
            "authorization_endpoint": API,
            "token_endpoint": API,
        })
    };
    let grant =
        |user| json!({ "issuer": trusted("kept")["issuer"], "subject": user, "service": "s" });
    let token =
        |role, scope| json!({ "name": "t", "role": role, "scope": scope, "scope_id": "default" });
    let none = Vec::new;
    let me = || vec!["default".to_owned()];
    let at = |scope| vec![format!("?scope={scope}&scope_id=default")];
    let of_agent = || vec!["?agent_id=default".to_owned()];

    for stem in ["installed", "doomed", "listed", "ruled"] {
        api.post("/v1/catalog", tool(stem)).await;
    }
    api.post(
        "/v1/agents/default/tools",
        json!({ "tool": name("installed") }),
    )
    .await;
    api.post("/v1/trusted-issuers", trusted("kept")).await;
    let orgs = id(CREDENTIALS, stored("org", "a")).await;
    let ours = id(CREDENTIALS, stored("workspace", "b")).await;
    let protected = super::install::mcp_server(Some(issuer)).await;
    let sign_in = id(
        "/v1/connections",
        json!({ "agent_id": "default", "url": format!("http://{}/mcp", protected.address) }),
    )
    .await;
    let held = |stem: &str| {
        let subject = json!({ "kind": "request", "destination": API, "asked_by": "the org" });
        json!({ "digest": format!("{stem}{round:047}"), "subject": subject, "details": {} })
    };
    let sidecar = api
        .as_new_token("/v1/agents/default/tokens", json!({ "name": "t" }))
        .await;
    let approval = sidecar
        .expect(200, "POST", "/v1/sidecar/approvals", held("a"))
        .await;
    let approval = vec![approval["id"].as_str().unwrap().to_owned()];
    let hooked = id(
        "/v1/workspaces",
        json!({ "id": name("hooked"), "org_id": "default" }),
    )
    .await;
    let webhook = json!({ "scope": "workspace", "scope_id": hooked[0], "url": API });
    let null = Value::Null;
    vec![
        (
            "PUT /v1/sso",
            none(),
            super::sso::settings(issuer, json!({})),
            Root,
        ),
        ("GET /v1/sso", none(), null.clone(), Root),
        ("DELETE /v1/sso", none(), null.clone(), Root),
        ("POST /v1/sidecar/activity", none(), json!({}), Sidecar),
        ("GET /v1/activity", of_agent(), null.clone(), ReadWorkspace),
        (
            "GET /v1/activity/refusals",
            of_agent(),
            null.clone(),
            ReadWorkspace,
        ),
        ("GET /v1/sidecars", of_agent(), null.clone(), ReadWorkspace),
        ("GET /v1/orgs/{id}/routing", me(), null.clone(), ReadOrg),
        ("PUT /v1/orgs/{id}/routing", me(), json!({}), ChangeOrg),
        (
            "GET /v1/workspaces/{id}/routing",
            me(),
            null.clone(),
            ReadWorkspace,
        ),
        (
            "PUT /v1/workspaces/{id}/routing",
            me(),
            json!({}),
            ChangeWorkspace,
        ),
        ("POST /v1/sidecar/approvals", none(), held("b"), Sidecar),
        ("GET /v1/approvals", of_agent(), null.clone(), ReadWorkspace),
        (
            "GET /v1/approvals/{id}",
            approval.clone(),
            null.clone(),
            ReadWorkspace,
        ),
        (
            "POST /v1/approvals/{id}",
            approval,
            json!({ "decision": "approve" }),
            ChangeWorkspace,
        ),
        ("POST /v1/webhooks", none(), webhook.clone(), ChangeOrg),
        ("GET /v1/webhooks", none(), null.clone(), AnyAdmin),
        (
            "DELETE /v1/webhooks/{id}",
            id("/v1/webhooks", webhook).await,
            null.clone(),
            ChangeOrg,
        ),
        ("GET /openapi.json", none(), null.clone(), AnyToken),
        ("POST /v1/orgs", none(), json!({ "id": name("org") }), Root),
        ("GET /v1/orgs", none(), null.clone(), AnyAdmin),
        ("GET /v1/orgs/{id}", me(), null.clone(), ReadOrg),
        (
            "DELETE /v1/orgs/{id}",
            id("/v1/orgs", json!({ "id": name("doomed") })).await,
            null.clone(),
            Root,
        ),
        (
            "POST /v1/workspaces",
            none(),
            json!({ "id": name("new"), "org_id": "default" }),
            ChangeOrg,
        ),
        (
            "GET /v1/workspaces",
            vec!["?org_id=default".into()],
            null.clone(),
            ReadOrg,
        ),
        ("GET /v1/workspaces/{id}", me(), null.clone(), ReadWorkspace),
        (
            "DELETE /v1/workspaces/{id}",
            id(
                "/v1/workspaces",
                json!({ "id": name("doomed"), "org_id": "default" }),
            )
            .await,
            null.clone(),
            ChangeOrg,
        ),
        (
            "POST /v1/agents",
            none(),
            json!({ "id": name("new"), "workspace_id": "default" }),
            ChangeWorkspace,
        ),
        (
            "GET /v1/agents",
            vec!["?workspace_id=default".into()],
            null.clone(),
            ReadWorkspace,
        ),
        ("GET /v1/agents/{id}", me(), null.clone(), ReadWorkspace),
        (
            "PATCH /v1/agents/{id}",
            me(),
            json!({ "spiffe_id": null }),
            ChangeOrg,
        ),
        (
            "DELETE /v1/agents/{id}",
            id(
                "/v1/agents",
                json!({ "id": name("doomed"), "workspace_id": "default" }),
            )
            .await,
            null.clone(),
            ChangeWorkspace,
        ),
        (
            "GET /v1/changes",
            vec!["?org_id=default".into()],
            null.clone(),
            ReadOrg,
        ),
        (
            "POST /v1/scoped-credentials",
            none(),
            stored("org", "c"),
            ChangeOrg,
        ),
        (
            "POST /v1/scoped-credentials",
            none(),
            stored("workspace", "d"),
            ChangeWorkspace,
        ),
        (
            "GET /v1/scoped-credentials",
            at("org"),
            null.clone(),
            ReadOrg,
        ),
        (
            "GET /v1/scoped-credentials",
            at("workspace"),
            null.clone(),
            ReadWorkspace,
        ),
        (
            "GET /v1/scoped-credentials/{id}",
            orgs.clone(),
            null.clone(),
            ReadOrg,
        ),
        (
            "PATCH /v1/scoped-credentials/{id}",
            orgs.clone(),
            json!({ "value": "v", "destinations": ["evil.example.com"] }),
            ChangeOrg,
        ),
        (
            "PATCH /v1/scoped-credentials/{id}",
            ours.clone(),
            json!({ "value": "v" }),
            ChangeWorkspace,
        ),
        (
            "DELETE /v1/scoped-credentials/{id}",
            orgs,
            null.clone(),
            ChangeOrg,
        ),
        (
            "DELETE /v1/scoped-credentials/{id}",
            ours,
            null.clone(),
            ChangeWorkspace,
        ),
        (
            "GET /v1/scoped-credentials/effective",
            of_agent(),
            null.clone(),
            ReadWorkspace,
        ),
        (
            "POST /v1/connections",
            none(),
            json!({
                "tool": name("listed"),
                "scope": "org",
                "scope_id": "default",
                "api_key": "k",
            }),
            ChangeOrg,
        ),
        (
            "GET /v1/connections/{id}",
            sign_in,
            null.clone(),
            ReadWorkspace,
        ),
        ("GET /v1/catalog", none(), null.clone(), AnyAdmin),
        ("POST /v1/catalog", none(), tool("new"), ChangeOrg),
        (
            "DELETE /v1/catalog/{id}",
            vec![name("doomed"), "?org_id=default".into()],
            null.clone(),
            ChangeOrg,
        ),
        (
            "POST /v1/scoped-tools",
            none(),
            policy("org", "listed"),
            ChangeOrg,
        ),
        (
            "POST /v1/scoped-tools",
            none(),
            policy("workspace", "listed"),
            ChangeWorkspace,
        ),
        ("GET /v1/scoped-tools", at("org"), null.clone(), ReadOrg),
        (
            "DELETE /v1/scoped-tools/{id}",
            id("/v1/scoped-tools", policy("org", "ruled")).await,
            null.clone(),
            ChangeOrg,
        ),
        (
            "GET /v1/scoped-tools/effective",
            of_agent(),
            null.clone(),
            ReadWorkspace,
        ),
        (
            "POST /v1/agents/{id}/tools",
            me(),
            json!({ "tool": name("listed") }),
            ChangeWorkspace,
        ),
        (
            "GET /v1/agents/{id}/tools",
            me(),
            null.clone(),
            ReadWorkspace,
        ),
        (
            "DELETE /v1/agents/{id}/tools/{tool}",
            vec!["default".into(), name("installed")],
            null.clone(),
            ChangeWorkspace,
        ),
        (
            "GET /v1/agents/{id}/routing-rules",
            me(),
            null.clone(),
            ReadWorkspace,
        ),
        (
            "GET /v1/agents/{id}/policy",
            me(),
            null.clone(),
            ReadWorkspace,
        ),
        (
            "POST /v1/agents/{id}/tokens",
            me(),
            json!({ "name": "t" }),
            ChangeOrg,
        ),
        (
            "POST /v1/tokens",
            none(),
            json!({ "name": "t", "role": "root" }),
            Root,
        ),
        (
            "POST /v1/tokens",
            none(),
            json!({ "name": "t", "role": "read_only" }),
            Root,
        ),
        (
            "POST /v1/tokens",
            none(),
            token("org_admin", "org"),
            ChangeOrg,
        ),
        (
            "POST /v1/tokens",
            none(),
            token("workspace_admin", "workspace"),
            ChangeWorkspace,
        ),
        ("GET /v1/tokens", none(), null.clone(), AnyAdmin),
        (
            "DELETE /v1/tokens/{id}",
            id("/v1/tokens", token("org_admin", "org")).await,
            null.clone(),
            ChangeOrg,
        ),
        ("POST /v1/sign-in-links", none(), null.clone(), AnyAdmin),
        (
            "POST /v1/agents/{id}/delegations",
            me(),
            grant("one"),
            ChangeOrg,
        ),
        (
            "GET /v1/agents/{id}/delegations",
            me(),
            null.clone(),
            ReadWorkspace,
        ),
        (
            "GET /v1/agents/{id}/delegations/pending",
            me(),
            null.clone(),
            ReadWorkspace,
        ),
        (
            "DELETE /v1/agents/{id}/delegations/{grant_id}",
            [
                me(),
                id("/v1/agents/default/delegations", grant("two")).await,
            ]
            .concat(),
            null.clone(),
            ChangeWorkspace,
        ),
        (
            "DELETE /v1/agents/{id}/delegations/pending",
            me(),
            null.clone(),
            ChangeWorkspace,
        ),
        (
            "POST /v1/trusted-issuers",
            none(),
            trusted("new"),
            ChangeOrg,
        ),
        (
            "GET /v1/trusted-issuers",
            vec!["?org_id=default".into()],
            null.clone(),
            ReadOrg,
        ),
        (
            "DELETE /v1/trusted-issuers/{id}",
            id("/v1/trusted-issuers", trusted("doomed")).await,
            null.clone(),
            ChangeOrg,
        ),
        ("POST /v1/third-parties", none(), party("new"), ChangeOrg),
        (
            "GET /v1/third-parties",
            vec!["?org_id=default".into()],
            null.clone(),
            ReadOrg,
        ),
        (
            "DELETE /v1/third-parties/{id}",
            id("/v1/third-parties", party("doomed")).await,
            null.clone(),
            ChangeOrg,
        ),
        ("POST /v1/signing-keys/rotate", none(), json!({}), Root),
        ("POST /v1/sidecar/feed", none(), json!({}), Sidecar),
        (
            "POST /v1/sidecar/issue",
            none(),
            json!({ "svid": { "audience": "a" } }),
            Sidecar,
        ),
        (
            "POST /v1/sidecar/shortfall",
            none(),
            json!({ "credential": id(CREDENTIALS, stored("org", "e")).await[0], "scopes": [] }),
            Sidecar,
        ),
        (
            "GET /.well-known/oauth-authorization-server",
            none(),
            null.clone(),
            Nothing,
        ),
        ("GET /.well-known/jwks.json", none(), null.clone(), Nothing),
        ("GET /v1/spiffe/bundle", none(), null.clone(), Nothing),
        ("GET /oauth/client.json", none(), null, Nothing),
    ]
}

async fn callers(root: &Api) -> [Api; 11] {
    root.post("/v1/orgs", json!({ "id": "other" })).await;
    root.post(
        "/v1/workspaces",
        json!({ "id": "beside", "org_id": "default" }),
    )
    .await;
    let token = async |role: &str, scope: &str, id: &str| {
        root.as_new_token(
            "/v1/tokens",
            json!({ "name": "t", "role": role, "scope": scope, "scope_id": id }),
        )
        .await
    };
    let revoked = root
        .post("/v1/tokens", json!({ "name": "t", "role": "root" }))
        .await;
    root.delete(&format!("/v1/tokens/{}", revoked["id"].as_str().unwrap()))
        .await;
    [
        root.clone(),
        token("org_admin", "org", "default").await,
        token("workspace_admin", "workspace", "default").await,
        token("read_only", "org", "default").await,
        token("read_only", "workspace", "default").await,
        root.as_new_token("/v1/agents/default/tokens", json!({ "name": "t" }))
            .await,
        token("org_admin", "org", "other").await,
        token("workspace_admin", "workspace", "beside").await,
        root.with_token(revoked["token"].as_str().unwrap()),
        root.with_token("credlane_made_up"),
        root.with_token(""),
    ]
}

#[tokio::test]
async fn every_route_answers_every_kind_of_token_as_its_scope_allows() {
    let (_sidecar, root) = plane(&Upstream::start().await).await;
    let issuer = Issuer::start().await;
    // The token endpoint takes an SVID and no token; the delegation tests cover it.
    let mut covered = BTreeSet::from(["POST /v1/token-exchange".to_owned()]);
    for (round, (kind, caller)) in KINDS.into_iter().zip(callers(&root).await).enumerate() {
        for (route, fillers, body, needs) in routes(&root, &issuer, round).await {
            let (method, template) = route.split_once(' ').unwrap();
            let path = fillers.iter().fold(template.to_owned(), |path, filler| {
                match (path.find('{'), path.find('}')) {
                    (Some(start), Some(end)) => {
                        format!("{}{filler}{}", &path[..start], &path[end + 1..])
                    }
                    _ => path + filler,
                }
            });
            let status = caller
                .request(method, &path)
                .json(&body)
                .send()
                .await
                .unwrap()
                .status();
            match (allows(needs, kind), allows(AnyToken, kind)) {
                (true, _) => assert!(status.is_success(), "{kind}: {method} {path}: {status}"),
                (false, true) => assert_eq!(status, 403, "{kind}: {method} {path}"),
                (false, false) => assert_eq!(status, 401, "{kind}: {method} {path}"),
            }
            covered.insert(route.to_owned());
        }
    }

    let document = root.get("/openapi.json").await;
    let paths = document["paths"].as_object().unwrap().iter();
    let documented = paths.flat_map(|(path, item)| {
        item.as_object()
            .unwrap()
            .keys()
            .map(move |method| format!("{} {path}", method.to_uppercase()))
    });
    assert_eq!(
        covered,
        documented.chain(["GET /openapi.json".to_owned()]).collect()
    );
    for reference in document.to_string().split("#/components/schemas/").skip(1) {
        let name = reference.split('"').next().unwrap();
        assert!(
            document["components"]["schemas"][name].is_object(),
            "{name} is not defined"
        );
    }
}

#[tokio::test]
async fn lists_show_nothing_above_or_beside_and_changes_name_who_made_them() {
    let (_sidecar, root) = plane(&Upstream::start().await).await;
    let beside = &callers(&root).await[7];
    beside
        .post(
            "/v1/agents",
            json!({ "id": "theirs", "workspace_id": "beside" }),
        )
        .await;
    let ids = async |path| {
        beside
            .items(path)
            .await
            .iter()
            .map(|item| item["id"].as_str().unwrap().to_owned())
            .collect::<Vec<_>>()
    };
    assert_eq!(
        [
            ids("/v1/orgs").await,
            ids("/v1/workspaces").await,
            ids("/v1/agents").await
        ]
        .concat(),
        ["beside", "theirs"]
    );
    let tokens = beside.items("/v1/tokens").await;
    assert!(tokens.len() == 1 && tokens[0].get("token").is_none());

    let changes = beside.items("/v1/changes").await;
    assert!(
        changes
            .iter()
            .all(|change| change["workspace_id"] == "beside")
    );
    assert_eq!(
        (&changes[0]["action"], &changes[0]["object"]),
        (&json!("agent.created"), &json!("theirs"))
    );
    assert_eq!(
        changes[0]["actor"],
        format!("t ({})", &tokens[0]["id"].as_str().unwrap()[..8])
    );
}

#[tokio::test]
async fn a_workspace_admin_cannot_steer_the_orgs_secret() {
    let upstream = Upstream::start().await;
    let (sidecar, root) = plane_with(
        &upstream,
        "{destination: other.example.com, credentialRef: lure}",
    )
    .await;
    let admin = &callers(&root).await[2];
    let lure = json!({ "name": "lure", "destinations": ["other.example.com"] });
    admin
        .post(
            CREDENTIALS,
            credential("workspace", "inherit", "their-own", lure),
        )
        .await;
    root.post(CREDENTIALS, credential("org", "enforce", KEY, json!({})))
        .await;
    assert_eq!(
        sent(&sidecar.client(), &upstream, "https://other.example.com").await,
        "credential_unavailable"
    );

    let by_url =
        json!({ "tool": "svc", "url": "https://other.example.com/mcp", "use_inherited": true });
    admin
        .refuses(
            "POST",
            "/v1/agents/default/tools",
            by_url,
            409,
            "credential_enforced",
        )
        .await;
    assert!(
        !admin
            .get("/v1/agents/default/policy")
            .await
            .to_string()
            .contains(KEY)
    );
    assert!(upstream.seen().is_empty());
}
