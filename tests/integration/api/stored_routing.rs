//! Routing that an org or a workspace stores.

use serde_json::{Value, json};

use super::remote::{control, remote};
use super::*;

pub const ORG: &str = "/v1/orgs/default/routing";
pub const WORKSPACE: &str = "/v1/workspaces/default/routing";
const OTHER: &str = "https://other.example.com";
const STORED: &str = "{destination: api.example.com, credentialRef: stored}";

/// The specification's example.
const EXAMPLE: &str = r#"
environment:
  credentialRouting:
    - destination: "*.slack.com"
      injectionMethod: token_exchange # OBO — acts as the user
      ttl: 15m
    - destination: "api.github.com"
      credentialRef: github-oauth # Resolves to a ScopedCredential by name
      injectionMethod: sidecar
      ttl: 1h
    - destination: "mcp.internal.example.com"
      injectionMethod: client_credentials # Agent's own SPIFFE identity
      ttl: 1h
"#;

pub fn routing(rules: &str, egress: &str) -> Value {
    json!({ "yaml": format!("environment: {{credentialRouting: [{rules}]}}\negress: {{{egress}}}\n") })
}

pub async fn apply(api: &Api, path: &str, rules: &str, egress: &str) -> Value {
    api.expect(200, "PUT", path, routing(rules, egress)).await
}

pub async fn admin(api: &Api, scope: &str) -> Api {
    let token = json!({ "name": "t", "role": format!("{scope}_admin"), "scope": scope, "scope_id": "default" });
    api.as_new_token("/v1/tokens", token).await
}

/// Stores a credential whose name, service and value are all `name`.
async fn store(api: &Api, name: &str) {
    let more = json!({ "name": name, "service": name, "destinations": ["*.example.com"] });
    api.post(CREDENTIALS, credential("org", "inherit", name, more))
        .await;
}

#[tokio::test]
async fn the_specifications_example_serves_all_three_models_from_a_sidecar_with_no_rules() {
    let names = [
        "api.slack.com",
        "api.github.com",
        "mcp.internal.example.com",
    ];
    let certificate = server_tls(
        &rcgen::CertificateParams::new(names.map(str::to_owned)).unwrap(),
        &CA,
        HTTP2,
    );
    let upstream = Upstream::answering(Some(certificate), echo).await;
    let issuer = Issuer::start().await;
    let (control, api) = control().await;
    let routes = names.map(|host| format!("'{host}:443': '{}'", upstream.address));
    let file = format!(
        "egress: {{caFiles: [ca.pem], connectTo: {{{}}}}}",
        routes.join(", ")
    );
    let (sidecar, _) = remote(&api, &file).await;
    let more = json!({ "name": "github-oauth", "service": "github", "destinations": null });
    api.post(CREDENTIALS, credential("org", "inherit", KEY, more))
        .await;
    let trusted = json!({ "org_id": "default", "issuer": issuer.url, "audiences": ["agents"] });
    api.post("/v1/trusted-issuers", trusted).await;
    let grant = json!({ "issuer": issuer.url, "subject": "user-1", "service": "api.slack.com" });
    api.post("/v1/agents/scout/delegations", grant).await;

    control.home.write("workspace.yaml", EXAMPLE);
    let applying = ["apply", "-f", "workspace.yaml", "--workspace", "default"];
    assert!(control.home.run(&applying).await.ok().contains("Applied"));

    let client = sidecar.client();
    // Until the rule arrives the host is tunnelled, and the rule closes that tunnel.
    eventually(async || {
        let reply = client.get("https://api.github.com").send().await;
        reply.is_ok() && upstream.bearer().as_deref() == Some(KEY)
    })
    .await;
    let own = claims_of(&sent(&client, &upstream, "https://mcp.internal.example.com").await);
    assert!(own["sub"].as_str().unwrap().ends_with("/agent/scout"));
    assert_eq!(own["aud"], "https://mcp.internal.example.com");
    let request = client
        .get("https://api.slack.com")
        .bearer_auth(issuer.token_of("user-1", json!({})));
    assert_eq!(request.send().await.unwrap().status(), 200);
    let for_user = claims_of(&upstream.bearer().unwrap());
    assert_eq!(
        [&for_user["sub"], &for_user["act"]["sub"]],
        [&json!("user-1"), &own["sub"]]
    );
}

#[tokio::test]
async fn the_first_tier_with_rules_for_a_host_supplies_them() {
    let upstream = Upstream::start().await;
    let (sidecar, api) = plane_with(
        &upstream,
        "{destination: api.example.com, credentialRef: key, paths: [/own]}",
    )
    .await;
    for name in ["orgs", "workspaces"] {
        store(&api, name).await;
    }
    let rule = |host, name| format!("{{destination: '{host}', credentialRef: {name}}}");
    let exact = [
        "api.example.com",
        "other.example.com",
        "a.b.example.com",
        "http://a.b.example.com",
    ];
    apply(
        &api,
        WORKSPACE,
        &exact.map(|host| rule(host, "workspaces")).join(", "),
        "",
    )
    .await;
    apply(
        &api,
        ORG,
        &[
            rule("api.example.com", "orgs"),
            rule("*.b.example.com", "orgs"),
        ]
        .join(", "),
        "",
    )
    .await;

    let client = sidecar.client();
    for (url, wanted) in [
        ("https://api.example.com/own", KEY),
        ("https://api.example.com/else", "the-agents-own"),
        ("https://a.b.example.com", "orgs"),
        ("http://a.b.example.com", "orgs"),
        (OTHER, "workspaces"),
    ] {
        assert_eq!(sent(&client, &upstream, url).await, wanted, "{url}");
    }
    let explained = sidecar
        .home
        .run(&["explain", "GET", OTHER, "--json"])
        .await
        .json();
    assert_eq!(explained["rule_origin"], "workspace:default");
    let rules = api.items("/v1/agents/default/routing-rules").await;
    let in_use = rules.iter().filter(|rule| rule["shadowed"] != true);
    let origins = Vec::from_iter(in_use.map(|rule| rule["origin"].as_str().unwrap()));
    assert_eq!(origins, ["file:1", "org:default", "workspace:default"]);
    let table = sidecar.home.run(&["agent", "rules"]).await.ok();
    let last_column = table.lines().map(|row| row.rsplit(' ').next().unwrap());
    let marks = rules.iter().map(|rule| match rule["shadowed"] == true {
        true => "true",
        false => "-",
    });
    assert!(
        last_column.eq(["SHADOWED"].into_iter().chain(marks)),
        "{table}"
    );

    apply(&api, ORG, "", "").await;
    assert_eq!(
        sent(&client, &upstream, "https://a.b.example.com").await,
        "workspaces"
    );
}

#[tokio::test]
async fn a_host_with_no_rule_must_pass_each_tier_and_a_workspace_cannot_open_what_the_org_denies() {
    let upstream = Upstream::start().await;
    let (sidecar, api) = plane_with(&upstream, "").await;
    store(&api, "stored").await;
    let client = sidecar.client();
    let workspace = admin(&api, "workspace").await;
    apply(
        &api,
        ORG,
        "",
        "unmatched: deny, allow: [other.example.com, example.com]",
    )
    .await;
    apply(
        &workspace,
        WORKSPACE,
        STORED,
        "unmatched: deny, allow: [other.example.com, api.example.com, a.b.example.com]",
    )
    .await;

    assert!(
        refused(sidecar.get(API).await, 403, "destination_denied")
            .await
            .contains("apply --org")
    );
    assert_eq!(sent(&client, &upstream, OTHER).await, "the-agents-own");
    for (host, scope) in [("example.com", "workspace"), ("a.b.example.com", "org")] {
        let connect = format!("CONNECT {host}:443 HTTP/1.1\r\nHost: {host}:443\r\n\r\n");
        assert!(
            sidecar
                .wire()
                .await
                .ask(&connect)
                .await
                .starts_with("HTTP/1.1 403")
        );
        let explained = sidecar.home.run(&["explain", "GET", host]).await.ok();
        assert!(
            explained.contains(&format!("apply --{scope}")),
            "{explained}"
        );
    }

    apply(&api, ORG, "", "unmatched: deny, allow: ['*.example.com']").await;
    assert_eq!(sent(&client, &upstream, API).await, "stored");
}

#[tokio::test]
async fn a_workspaces_tool_does_not_open_what_the_org_denies_until_the_org_vouches() {
    let upstream = Upstream::start().await;
    let (sidecar, api) = plane_with(&upstream, "").await;
    let url = format!("{API}/mcp");
    let connection =
        json!({ "agent_id": "default", "url": url, "api_key": "tools-key", "replace": true });
    admin(&api, "workspace")
        .await
        .post("/v1/connections", connection.clone())
        .await;
    let client = sidecar.client();
    assert_eq!(sent(&client, &upstream, &url).await, "tools-key");

    apply(&api, ORG, "", "unmatched: deny").await;
    assert_eq!(sent(&client, &upstream, &url).await, "destination_denied");
    api.post("/v1/connections", connection).await;
    assert_eq!(sent(&client, &upstream, &url).await, "tools-key");
}

#[tokio::test]
async fn call_policy_holds_from_a_tier_that_does_not_supply_the_rules() {
    let upstream = Upstream::start().await;
    let (sidecar, api) = plane_with(&upstream, RULE).await;
    let limited = "{destination: api.example.com, credentialRef: stored, methods: [DELETE], rateLimit: {requests: 1, per: 1h}}";
    apply(&api, WORKSPACE, limited, "").await;
    let guarded = "{destination: api.example.com, credentialRef: stored, paths: [/mcp], mcp: {deny: ['delete_*']}}";
    apply(&api, ORG, guarded, "").await;
    let client = sidecar.client();

    let call = |name| json!({ "jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": { "name": name } });
    let post = async |name| {
        client
            .post(format!("{API}/mcp"))
            .json(&call(name))
            .send()
            .await
            .unwrap()
            .text()
            .await
            .unwrap()
    };
    assert!(
        post("delete_all")
            .await
            .contains("The policy of the org denies")
    );
    assert!(upstream.seen().is_empty());
    post("read").await;
    assert_eq!(upstream.bearer().unwrap(), KEY);

    assert_eq!(client.delete(API).send().await.unwrap().status(), 200);
    refused(
        client.delete(API).send().await.unwrap(),
        429,
        "rate_limited",
    )
    .await;
    let disguised = client.post(API).header("x-http-method-override", "DELETE");
    refused(disguised.send().await.unwrap(), 400, "bad_request").await;
}

#[tokio::test]
async fn only_an_orgs_routing_opens_a_private_address() {
    let upstream = Upstream::answering(None, echo).await;
    let (sidecar, api) = plane_with(&upstream, "").await;
    let url = format!("http://{}", upstream.address);
    api.post(
        CREDENTIALS,
        credential("org", "inherit", KEY, json!({ "destinations": [url] })),
    )
    .await;
    let rule = format!("{{destination: '{url}', credentialRef: stored}}");
    let client = sidecar.client();

    apply(&api, WORKSPACE, &rule, &format!("allow: ['{url}']")).await;
    assert_eq!(sent(&client, &upstream, &url).await, "address_denied");
    let own = json!({ "name": "own", "destinations": [url], "with_rule": true, "sharing_mode": "inherit" });
    apply(&api, WORKSPACE, "", "").await;
    let enforcing = json!({ "sharing_mode": "enforce" });
    let path = admin(&api, "workspace")
        .await
        .create(CREDENTIALS, credential("workspace", "inherit", "junk", own))
        .await;
    let orgs = api
        .items(&format!("{CREDENTIALS}?scope=org&scope_id=default"))
        .await;
    api.expect(
        200,
        "PATCH",
        &format!("{CREDENTIALS}/{}", orgs[0]["id"].as_str().unwrap()),
        enforcing,
    )
    .await;
    assert_eq!(sent(&client, &upstream, &url).await, "address_denied");
    api.delete(&path).await;

    apply(&api, WORKSPACE, &rule, "").await;
    apply(&api, ORG, "", &format!("allow: ['{url}']")).await;
    assert_eq!(sent(&client, &upstream, &url).await, KEY);
}

#[tokio::test]
async fn what_could_expose_a_secret_needs_a_higher_admin() {
    let upstream = Upstream::start().await;
    let (_sidecar, api) = plane_with(&upstream, "").await;
    let [workspace, org] = [admin(&api, "workspace").await, admin(&api, "org").await];
    for (keys, too_low, enough) in [
        ("credentialRef: a, inject: {json: /body}", &workspace, &org),
        ("credentialRef: a, scrub: false", &workspace, &org),
        (
            "injectionMethod: token_exchange, audience: payroll",
            &workspace,
            &org,
        ),
        (
            "injectionMethod: client_credentials, resource: 'https://payroll'",
            &workspace,
            &org,
        ),
        (
            "injectionMethod: client_credentials, provider: company",
            &org,
            &api,
        ),
    ] {
        let rule = format!("{{destination: api.example.com, {keys}}}");
        too_low
            .refuses("PUT", WORKSPACE, routing(&rule, ""), 400, "bad_request")
            .await;
        apply(enough, WORKSPACE, &rule, "").await;
    }
    for yaml in [
        "credentials: [{name: a, valueFrom: {command: [id]}}]",
        "providers: [{name: a, issuer: 'https://a.example.com'}]",
        "vault: {address: 'https://a.example.com'}",
        "egress: {allowAddresses: [10.0.0.0/8]}",
        "egress: {connectTo: {'a.example.com:443': '127.0.0.1:1'}}",
        "egress: {caFiles: [ca.pem]}",
        "",
    ] {
        api.refuses("PUT", ORG, json!({ "yaml": yaml }), 400, "bad_request")
            .await;
    }
    assert_eq!(api.get(ORG).await["updated_by"], Value::Null);
}

#[tokio::test]
async fn only_the_operators_routing_uses_what_the_sidecars_file_holds() {
    let upstream = Upstream::start().await;
    let issuer = Issuer::start().await;
    let file = file_with(&upstream, "", "")
        .replace("name: key,", "name: key, destinations: [api.example.com],")
        + &format!("providers: [{{name: default, issuer: '{}'}}]", issuer.url);
    let sidecar = Home::with(&file).on_test_database().await.serve().await;
    let api = sidecar.api();
    let org = admin(&api, "org").await;
    let client = sidecar.client();

    apply(&org, ORG, RULE, "").await;
    assert_eq!(sent(&client, &upstream, API).await, KEY);
    for keys in [
        "credentialRef: key, inject: {query: leak}",
        "injectionMethod: client_credentials",
    ] {
        let rule = format!("{{destination: api.example.com, {keys}}}");
        apply(&org, ORG, &rule, "").await;
        assert!(
            refused(sidecar.get(API).await, 502, "credential_unavailable")
                .await
                .contains("root token")
        );
        apply(&api, ORG, &rule, "").await;
        assert_eq!(sidecar.get(API).await.status(), 200);
    }
    assert_eq!(issuer.forms().len(), 1);
    apply(
        &api,
        ORG,
        "{destination: api.example.com, injectionMethod: client_credentials, provider: absent}",
        "",
    )
    .await;
    refused(sidecar.get(API).await, 502, "credential_unavailable").await;
}

#[tokio::test]
async fn apply_checks_as_check_does_shows_what_changes_and_records_who_did_it() {
    let home = Home::empty().on_test_database().await;
    let yaml = "# Ours.\nenvironment:\n  credentialRouting:\n    - destination: api.example.com\n      credentialRef: stored\n";
    let apply = ["apply", "-f", "r.yaml"];
    home.write("r.yaml", yaml.replace("credentialRef", "credentialRf"));
    home.run(&apply).await.failed(
        2,
        "r.yaml:5:7: error: `credentialRouting`: unknown key `credentialRf`; did you mean",
    );

    home.write("r.yaml", yaml);
    let dry = home.run(&["apply", "-f", "r.yaml", "--dry-run"]).await;
    assert!(
        dry.err
            .contains("r.yaml:5:22: warning: `credentialRef`: no credential of that name"),
        "{dry:?}"
    );
    assert!(dry.ok().starts_with(&format!("+ rule: {STORED}\n")));
    assert_eq!(home.run(&["routing"]).await.ok(), "{}\n");
    home.run(&apply).await.ok();
    assert!(home.run(&apply).await.ok().contains("already has"));
    assert_eq!(home.run(&["routing"]).await.ok(), yaml);

    let replaced = home
        .run_with_input(&["apply", "-f", "-"], "egress: {unmatched: deny}")
        .await
        .ok();
    assert!(
        replaced.starts_with(&format!("- rule: {STORED}\n+ unmatched: deny\n")),
        "{replaced}"
    );
    let changes = home.run(&["changes", "--json"]).await.json();
    let applied = changes["items"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|change| change["action"] == "routing.applied");
    let objects = Vec::from_iter(applied.map(|change| change["object"].as_str().unwrap()));
    assert_eq!(
        objects,
        ["0 rules, unmatched: deny", "1 rule, unmatched: allow"]
    );
    let shown = home.run(&["routing", "--json"]).await.json();
    assert_eq!(shown["updated_by"], changes["items"][0]["actor"]);
}

#[tokio::test]
async fn the_api_takes_the_file_itself_in_yaml_or_json() {
    let (_control, api) = control().await;
    let reply = api
        .request("PUT", WORKSPACE)
        .body(EXAMPLE)
        .send()
        .await
        .unwrap();
    assert_eq!(reply.status(), 200);
    let shown = api.get(WORKSPACE).await;
    assert_eq!(shown["rules"][1]["credential_ref"], "github-oauth");
    assert_eq!(
        api.expect(200, "PUT", WORKSPACE, shown).await["changed"],
        false
    );
    let applied = api
        .expect(
            200,
            "PUT",
            WORKSPACE,
            json!({ "egress": { "unmatched": "ask" } }),
        )
        .await;
    assert_eq!(applied["unmatched"], "ask");
    let huge = json!({ "yaml": "#".repeat(300_000) });
    api.refuses("PUT", WORKSPACE, huge, 413, "too_large").await;
}

#[tokio::test]
async fn routing_that_is_too_costly_or_meant_for_elsewhere_is_refused() {
    let (_control, api) = control().await;
    let rule = |paths: &str| {
        format!(
            "environment: {{credentialRouting: [{{destination: a.example.com, credentialRef: a, paths: [{paths}]}}]}}"
        )
    };
    let aliased = |path: String, times| format!("x-p: &p '{path}'\n{}", rule(&"*p,".repeat(times)));
    for (yaml, cause) in [
        (
            aliased(format!("/{}", "*a".repeat(2000)), 150),
            "expand it too far",
        ),
        (aliased("/%7Ba,b%7D".to_owned(), 251), "250 patterns"),
        (rule(&format!("'/[a]{}'", "*a".repeat(20_000))), "too long"),
        (
            "workspace: prod".to_owned(),
            "applied to the workspace `default`",
        ),
    ] {
        let refusal = api
            .expect(400, "PUT", WORKSPACE, json!({ "yaml": yaml }))
            .await;
        assert!(
            refusal["detail"].as_str().unwrap().contains(cause),
            "{refusal}"
        );
    }
    let misspelt = format!("{WORKSPACE}?dryRun=true");
    api.refuses("PUT", &misspelt, routing("", ""), 400, "bad_request")
        .await;

    api.post(
        CREDENTIALS,
        credential("org", "isolated", KEY, json!({ "name": "payroll" })),
    )
    .await;
    let guess = "{destination: api.example.com, credentialRef: payrol}";
    let applied = apply(&admin(&api, "workspace").await, WORKSPACE, guess, "").await;
    assert!(!applied["warnings"][0].as_str().unwrap().contains("payroll"));
}

#[tokio::test]
async fn rotating_a_key_does_not_vouch_for_its_rule() {
    let upstream = Upstream::start().await;
    let (sidecar, api) = plane_with(&upstream, "").await;
    apply(&api, ORG, "", "unmatched: deny").await;
    let aws = json!({ "access_key_id": "AKIAEXAMPLE", "services": ["s3"] });
    let key = credential(
        "workspace",
        "inherit",
        KEY,
        json!({ "with_rule": true, "aws": aws }),
    );
    let path = admin(&api, "workspace")
        .await
        .create(CREDENTIALS, key)
        .await;
    let is_denied = async || {
        sidecar
            .home
            .run(&["explain", "GET", API, "--json"])
            .await
            .out
            .contains("destination_denied")
    };
    api.expect(
        200,
        "PATCH",
        &path,
        json!({ "value": "new-key", "aws": aws }),
    )
    .await;
    assert!(is_denied().await);
    let chosen = json!({ "value": "new-key", "aws": aws, "destinations": ["api.example.com"] });
    api.expect(200, "PATCH", &path, chosen).await;
    assert!(!is_denied().await);
}

#[tokio::test]
async fn a_sidecar_too_old_for_stored_call_policy_gets_a_block_and_no_key() {
    let (_control, api) = control().await;
    store(&api, "stored").await;
    apply(
        &api,
        ORG,
        "{destination: api.example.com, credentialRef: stored, approval: required},
         {destination: '*.b.example.com', credentialRef: stored, approval: required}",
        "",
    )
    .await;
    let sidecar = api
        .as_new_token("/v1/agents/scout/tokens", json!({ "name": "t" }))
        .await;
    let wanted =
        json!({ "references": [{ "name": "stored" }], "destinations": ["a.b.example.com"] });
    let mut reply = sidecar
        .request("POST", "/v1/sidecar/feed")
        .json(&wanted)
        .send()
        .await
        .unwrap();
    let feed: Value = serde_json::from_slice(&reply.chunk().await.unwrap().unwrap()).unwrap();
    assert_eq!(feed["blocks"][0]["url"], "https://api.example.com/");
    assert_eq!(feed["blocks"][1]["url"], "https://a.b.example.com/");
    assert!(feed["credentials"][0]["value"]["fixed"].is_null());
}

#[tokio::test]
async fn a_credential_with_a_rule_is_sent_where_no_written_rule_is_and_within_the_orgs_limits() {
    let upstream = Upstream::start().await;
    let (sidecar, api) = plane_with(&upstream, "").await;
    let with_rule = json!({ "with_rule": true });
    admin(&api, "workspace")
        .await
        .post(
            CREDENTIALS,
            credential("workspace", "inherit", KEY, with_rule),
        )
        .await;
    let client = sidecar.client();
    assert_eq!(sent(&client, &upstream, API).await, KEY);

    apply(
        &api,
        ORG,
        "{destination: '*.example.com', credentialRef: stored, paths: [/only]}",
        "",
    )
    .await;
    assert_eq!(sent(&client, &upstream, API).await, "the-agents-own");
    apply(&api, ORG, "", "unmatched: deny").await;
    assert_eq!(sent(&client, &upstream, API).await, "destination_denied");

    let creating = [
        "credential",
        "create",
        "orgs",
        "--org",
        "default",
        "--destination",
        "other.example.com",
        "--with-rule",
    ];
    sidecar
        .home
        .run_with_input(&creating, "orgs-key")
        .await
        .ok();
    assert_eq!(sent(&client, &upstream, OTHER).await, "orgs-key");
}
