//! A service's key is kept from the requests that would bring the agent a key of its own.

use serde_json::json;

use crate::minted::key_file;
use crate::support::*;

const ROTATE: &str = "POST gitlab.com/api/v4/personal_access_tokens/self/rotate";

/// Each service, the requests that get no key, and requests like them that do.
const SERVICES: [(&str, &[&str], &[&str]); 18] = [
    (
        "gitlab",
        &[
            ROTATE,
            "POST gitlab.com/api/v4/projects/team%2Fapp/access_tokens",
            "POST gitlab.com/api/v4/groups/1/access_tokens/self/rotate",
            "POST gitlab.com/api/v4/projects/1/deploy_tokens",
            "POST gitlab.com/api/v4/user/runners",
            "POST gitlab.com/below/a-root/api/v4/user/runners",
        ],
        &[
            "GET gitlab.com/api/v4/personal_access_tokens/self",
            "DELETE gitlab.com/api/v4/projects/1/access_tokens/2",
            "POST gitlab.com/api/v4/projects/team%2Fapp/repository/files/docs%2Faccess_tokens",
            "POST gitlab.com/api/v4/projects/1/repository/files/src%2Fapi%2Fv4%2Frunners.rb",
            "GET gitlab.com/api/v4/projects?_method=POST",
        ],
    ),
    (
        "github",
        &[
            "POST api.github.com/repos/o/r/actions/runners/registration-token",
            "POST api.github.com/user/keys",
            "POST api.github.com/api/v3/user/keys",
        ],
        &[
            "GET api.github.com/user/keys",
            "PUT api.github.com/repos/o/r/contents/keys",
            "PUT api.github.com/repos/o/r/contents/src/user/keys.ts",
            "PUT api.github.com/repos/o/r/contents/app/applications/web/token/index.ts",
            "PATCH api.github.com/repos/o/r/git/refs/heads/user/keys",
        ],
    ),
    (
        "perplexity",
        &["POST api.perplexity.ai/generate_auth_token"],
        &["POST api.perplexity.ai/chat/completions"],
    ),
    (
        "vercel",
        &["POST api.vercel.com/v3/user/tokens"],
        &["GET api.vercel.com/v6/user/tokens"],
    ),
    (
        "npm",
        &["POST registry.npmjs.org/-/npm/v1/tokens"],
        &["PUT registry.npmjs.org/tokens"],
    ),
    (
        "crates-io",
        &["PUT crates.io/api/v1/me/tokens"],
        &["PUT crates.io/api/v1/crates/new"],
    ),
    (
        "openai",
        &[
            "POST api.openai.com/v1/organization/admin_api_keys",
            "POST eu.api.openai.com/v1/organization/projects/p/service_accounts",
        ],
        &["POST api.openai.com/v1/realtime/client_secrets"],
    ),
    (
        "claude-code",
        &["POST api.anthropic.com/api/oauth/claude_cli/create_api_key"],
        &["POST api.anthropic.com/v1/messages/count_tokens"],
    ),
    (
        "openrouter",
        &["POST openrouter.ai/api/v1/keys"],
        &["GET openrouter.ai/api/v1/key"],
    ),
    (
        "mistral",
        &["POST api.mistral.ai/v1/admin/api-keys"],
        &["POST api.mistral.ai/v1/chat/completions"],
    ),
    (
        "fireworks",
        &["POST api.fireworks.ai/v1/accounts/a/users/u/apiKeys"],
        &["POST api.fireworks.ai/v1/accounts/a/users/u/apiKeys:delete"],
    ),
    (
        "slack",
        &["GET slack.com/api/tooling.tokens.rotate"],
        &["POST slack.com/api/auth.test"],
    ),
    (
        "discord",
        &["POST discord.com/api/v10/channels/1/webhooks"],
        &["POST discord.com/api/v10/channels/1/messages"],
    ),
    (
        "telegram",
        &["GET api.telegram.org/bot1:x/getManagedBotToken"],
        &["GET api.telegram.org/bot1:x/getMe"],
    ),
    (
        "stripe",
        &["POST api.stripe.com/v2/iam/api_keys"],
        &["POST api.stripe.com/v2/core/accounts"],
    ),
    (
        "cloudflare",
        &[
            "POST api.cloudflare.com/client/v4/user/tokens",
            "PUT api.cloudflare.com/client/v4/accounts/a/tokens/t/value",
        ],
        &["GET api.cloudflare.com/client/v4/user/tokens/verify"],
    ),
    (
        "datadog",
        &[
            "POST api.datadoghq.com/api/v2/current_user/application_keys",
            "GET api.datadoghq.com/api/v1/api_key",
            "GET api.datadoghq.com/api/v2/api_keys/1",
        ],
        &["GET api.datadoghq.com/api/v2/api_keys"],
    ),
    (
        "sentry",
        &["POST sentry.io/api/0/organizations/o/org-auth-tokens/"],
        &["POST sentry.io/api/0/organizations/o/releases/"],
    ),
];

fn host_of(request: &str) -> &str {
    request.split([' ', '/']).nth(1).unwrap()
}

fn build(client: &reqwest::Client, request: &str) -> reqwest::RequestBuilder {
    let (method, url) = request.split_once(' ').unwrap();
    client.request(method.parse().unwrap(), format!("https://{url}"))
}

async fn has_key(client: &reqwest::Client, upstream: &Recorder, request: &str) -> bool {
    let reply = build(client, request).send().await.unwrap();
    assert_eq!(reply.status(), 200, "{request}");
    upstream.text().contains(KEY)
}

#[tokio::test]
async fn no_service_is_sent_its_key_where_it_would_hand_out_another() {
    let requests = SERVICES
        .iter()
        .flat_map(|(_, kept, sent)| kept.iter().chain(*sent));
    let mut hosts = Vec::from_iter(requests.map(|request| host_of(request)));
    hosts.sort();
    hosts.dedup();
    let upstream = Recorder::start(&hosts).await;
    let listed = Home::empty().run(&["services", "--json"]).await.json();
    let mut home = Home::with(&upstream.egress()).set("DD_APP_KEY", KEY);
    for service in listed["items"].as_array().unwrap() {
        if SERVICES.iter().any(|(name, ..)| service["name"] == *name) {
            home = home.set(service["variables"][0].as_str().unwrap(), KEY);
        }
    }
    let names = SERVICES.map(|(name, ..)| name).join(",");
    let (_child, client, _) = agent(&home, &["--service", &names]).await;
    for (_, kept, sent) in SERVICES {
        for request in kept {
            assert!(!has_key(&client, &upstream, request).await, "{request}");
        }
        for request in sent {
            assert!(has_key(&client, &upstream, request).await, "{request}");
        }
    }
}

#[tokio::test]
async fn a_google_token_is_kept_from_the_calls_that_make_or_show_a_key() {
    let kept = [
        "GET apikeys.googleapis.com/v2/projects/p/locations/global/keys/k/keyString",
        "POST apikeys.googleapis.com/google.api.apikeys.v2.ApiKeys/GetKeyString",
        "POST apikeys.googleapis.com/v2/projects/p/locations/global/keys",
        "GET apikeys.googleapis.com/v2/operations/akmf.1",
        "POST iam.googleapis.com/v1/projects/p/serviceAccounts/a@p.iam.gserviceaccount.com/keys",
        "POST iam.googleapis.com/v1/projects/p/serviceAccounts/a@p.iam.gserviceaccount.com:signJwt",
        "POST iam.googleapis.com/v1/projects/p/locations/global/oauthClients/c/credentials",
        "POST storage.googleapis.com/?Action=CreateAccessKey",
    ];
    let sent = [
        "GET apikeys.googleapis.com/v2/projects/p/locations/global/keys",
        "GET iam.googleapis.com/v1/projects/p/serviceAccounts",
        "GET storage.googleapis.com/bucket/keyString",
    ];
    let hosts =
        ["apikeys", "iam", "storage", "oauth2"].map(|name| format!("{name}.googleapis.com"));
    let upstream = Recorder::answering(&hosts.each_ref().map(String::as_str), |_, _| {
        json_reply(200, json!({ "access_token": KEY, "expires_in": 3599 }))
    })
    .await;
    let home = Home::with(&upstream.egress()).set("GOOGLE_APPLICATION_CREDENTIALS", "account.json");
    home.write("account.json", key_file());
    let (_child, client, _) = agent(&home, &["--service", "google"]).await;
    for request in kept {
        assert!(!has_key(&client, &upstream, request).await, "{request}");
    }
    for request in sent {
        assert!(has_key(&client, &upstream, request).await, "{request}");
    }
}

async fn gitlab(upstream: &Recorder, rule: &str, credential: &str) -> Server {
    let file = format!(
        "environment: {{credentialRouting: [{{destination: gitlab.com, credentialRef: gitlab, {rule}}}]}}\n\
         credentials: [{{name: gitlab, valueFrom: {{env: KEY}}, {credential}}}]\n{}",
        upstream.egress()
    );
    Home::with(&file).serve().await
}

#[tokio::test]
async fn no_spelling_or_override_gets_the_key_there() {
    let upstream = Recorder::start(&["gitlab.com"]).await;
    let sidecar = gitlab(&upstream, "", "").await;
    for path in [
        "/api/v4/personal_access_tokens/self/rotate/",
        "/api/v4/personal_access_tokens/self/rotate.json",
        "/api/v4/personal_access_tokens/self/%72otate",
        "/api/v4/personal_access_tokens/self/%2572otate",
        "/api/v4/personal_access_tokens/self%2Frotate",
        "/api/v4/personal_access_tokens/self/rotate%3F/../x",
        "/api/v4/personal_access_tokens/self/rotate;x",
        "/API/v4//personal_access_tokens/self/x/../ROTATE",
        "/api/v4/projects/a%2fb/x/../access_tokens",
        "/api/v4/projects/1%3F/access_tokens",
    ] {
        let request = format!(
            "POST http://gitlab.com{path} HTTP/1.1\r\nHost: gitlab.com\r\nContent-Length: 0\r\n\r\n"
        );
        let reply = sidecar.wire().await.ask(&request).await;
        assert!(reply.starts_with("HTTP/1.1 200"), "{reply}");
        assert!(!upstream.text().contains(KEY), "{path}");
    }
    sidecar.logs("could hand out a new key").await;

    let client = sidecar.client();
    let path = &ROTATE["POST gitlab.com".len()..];
    for request in [
        build(&client, &ROTATE.replace("POST", "GET")).header("x-http-method-override", "POST"),
        build(&client, &(ROTATE.replace("POST", "GET") + "?_method=post")),
        build(&client, "POST gitlab.com/api/v4/markdown").header("x-original-url", path),
    ] {
        refused(request.send().await.unwrap(), 400, "bad_request").await;
    }
}

#[tokio::test]
async fn a_rule_allows_it_by_spelling_out_the_path_or_by_its_own_form() {
    let upstream = Recorder::start(&["gitlab.com"]).await;
    let own_form = "inject: {header: private-token}";
    for (rule, credential, is_sent) in [
        (
            "paths: ['/api/**', '/api/v4/projects/*/access_tokens']",
            "",
            false,
        ),
        ("", own_form, false),
        (
            "paths: ['/api/v4/personal_access_tokens/*/rotate']",
            "",
            true,
        ),
        (own_form, "", true),
    ] {
        let sidecar = gitlab(&upstream, rule, credential).await;
        let found = has_key(&sidecar.client(), &upstream, ROTATE).await;
        assert_eq!(found, is_sent, "{rule} {credential}");
    }
}

#[tokio::test]
async fn a_workspaces_admin_cannot_allow_it_for_the_orgs_key() {
    let upstream = Recorder::start(&["gitlab.com"]).await;
    let home = Home::with(&upstream.egress());
    let sidecar = home.serve().await;
    let create = ["credential", "create", "gitlab", "--org", "default"];
    home.run_with_input(&create, KEY).await.ok();
    let routing = "environment: {credentialRouting: [{destination: gitlab.com, credentialRef: gitlab, \
                   paths: [/api/v4/personal_access_tokens/self/rotate]}]}";
    let root = sidecar.api();
    let token = json!({ "name": "t", "role": "workspace_admin", "scope": "workspace", "scope_id": "default" });
    let admin = root.as_new_token("/v1/tokens", token).await;
    for (api, is_sent) in [(&admin, false), (&root, true)] {
        let body = json!({ "yaml": format!("{routing} # {is_sent}") });
        api.expect(200, "PUT", "/v1/workspaces/default/routing", body)
            .await;
        assert_eq!(has_key(&sidecar.client(), &upstream, ROTATE).await, is_sent);
    }
}
