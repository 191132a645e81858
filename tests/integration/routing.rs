//! Which requests get a credential, and in which form.

use base64::prelude::*;
use serde_json::json;

use crate::support::*;

async fn serve(upstream: &Upstream, rules: &str) -> Server {
    Home::with(&file_with(upstream, rules, "")).serve().await
}

#[tokio::test]
async fn the_key_replaces_every_value_that_the_agent_sent() {
    let upstream = Upstream::start().await;
    let sidecar = sidecar_for(&upstream).await;
    for client in sidecar.clients() {
        let request = client
            .get(API)
            .bearer_auth("one")
            .header("authorization", "Bearer two");
        assert_eq!(
            request
                .header("credlane-user-token", "user")
                .send()
                .await
                .unwrap()
                .status(),
            200
        );
        assert_eq!(upstream.bearer().unwrap(), KEY);
        assert!(upstream.header("credlane-user-token").is_empty());
    }
}

#[tokio::test]
async fn each_form_lands_in_its_place() {
    let upstream = Upstream::start().await;
    let forms = [
        ("header", "{header: x-api-key}"),
        ("prefix", "{header: Authorization, prefix: Token}"),
        ("password", "{basic: {username: git}}"),
        ("user", "{basic: {}}"),
        ("both", "[{query: key}, {header: x-two, prefix: 'k='}]"),
    ];
    let rules = forms.map(|(path, form)| {
        format!(
            "{{destination: api.example.com, credentialRef: key, paths: [/{path}], inject: \
             {form}}}"
        )
    });
    let sidecar = Home::with(&file_with(&upstream, &rules.join(","), ""))
        .set("KEY", "a&b=c+d/e f")
        .serve()
        .await;
    let basic = |pair: &str| format!("Basic {}", BASE64_STANDARD.encode(pair));

    for (path, header, expected) in [
        ("header", "x-api-key", "a&b=c+d/e f".to_owned()),
        ("prefix", "authorization", "Token a&b=c+d/e f".to_owned()),
        ("password", "authorization", basic("git:a&b=c+d/e f")),
        ("user", "authorization", basic("a&b=c+d/e f:")),
        (
            "both?a=%7e+1&key=mine&k%65y=again&z",
            "x-two",
            "k=a&b=c+d/e f".to_owned(),
        ),
    ] {
        sidecar.get(&format!("{API}/{path}")).await;
        assert_eq!(upstream.header(header), [expected]);
    }
    assert_eq!(
        upstream.last().uri.query(),
        Some("a=%7e+1&z&key=a%26b%3Dc%2Bd%2Fe%20f")
    );

    let request = sidecar
        .client()
        .get(format!("{API}/header"))
        .header("x_api_key", "mine");
    request
        .bearer_auth("credlane-placeholder")
        .send()
        .await
        .unwrap();
    assert!(upstream.header("x_api_key").is_empty() && upstream.bearer().is_none());
}

#[tokio::test]
async fn the_most_specific_rule_that_fits_wins() {
    let upstream = Upstream::start().await;
    let rule = |rest: &str, mark: &str| {
        format!("{{{rest}, credentialRef: key, inject: {{header: x-rule, prefix: '{mark} '}}}}")
    };
    let rules = [
        rule("destination: '*.example.com'", "wide"),
        rule("destination: '*.b.example.com'", "narrow"),
        rule(
            "destination: API.Example.com., methods: [post], paths: ['/v1/**']",
            "exact",
        ),
    ];
    let sidecar = serve(&upstream, &rules.join(",")).await;
    for (method, url, expected) in [
        ("POST", "api.example.com/v1/a/b", Some("exact")),
        ("POST", "api.example.com./%761/a", Some("exact")),
        ("GET", "api.example.com/v1/a", Some("wide")),
        ("POST", "api.example.com/v10/a", Some("wide")),
        ("GET", "a.b.example.com", Some("narrow")),
        ("GET", "example.com", None),
    ] {
        sidecar
            .client()
            .request(method.parse().unwrap(), format!("https://{url}"))
            .send()
            .await
            .unwrap();
        assert_eq!(
            upstream.header("x-rule").pop(),
            expected.map(|mark| format!("{mark} {KEY}")),
            "{url}"
        );
    }
}

#[tokio::test]
async fn a_path_rule_refuses_paths_that_servers_disagree_on() {
    let upstream = Upstream::start().await;
    let sidecar = serve(
        &upstream,
        "{destination: api.example.com, credentialRef: key, methods: [GET], paths: ['/v1/**']}",
    )
    .await;
    let mut wire = sidecar.secure_wire("http/1.1").await;
    for path in [
        "/v1/../admin",
        "/v1/%2e%2E/admin",
        "/v1/%252e%252e/x",
        "/v1//x",
        "/v1/a%2Fb",
        "/v1/a%5cb",
        "/v1/..;/x",
    ] {
        let reply = wire
            .ask(&format!(
                "GET {path} HTTP/1.1\r\nHost: api.example.com\r\n\r\n"
            ))
            .await;
        assert!(
            reply.starts_with("HTTP/1.1 400") && reply.contains("ambiguous_path"),
            "{path}: {reply}"
        );
    }
    let overriding = sidecar
        .client()
        .get(format!("{API}/v1/x"))
        .header("x-http-method-override", "DELETE");
    refused(overriding.send().await.unwrap(), 400, "bad_request").await;
    assert_eq!(upstream.connections(), 0);
}

#[tokio::test]
async fn plain_requests_to_a_ruled_host_travel_over_tls() {
    let upstream = Upstream::start().await;
    let sidecar = sidecar_for(&upstream).await;
    let request = |target: &str| format!("GET {target} HTTP/1.1\r\nHost: api.example.com\r\n\r\n");
    for (mut wire, target) in [
        (sidecar.wire().await, "http://api.example.com/plain"),
        (sidecar.wire().await, "https://api.example.com/axios"),
        (sidecar.tunnel("api.example.com:80").await, "/undici"),
    ] {
        assert!(wire.ask(&request(target)).await.starts_with("HTTP/1.1 200"));
        assert!(target.ends_with(upstream.last().uri.path()));
        assert_eq!(upstream.bearer().unwrap(), KEY);
    }
}

#[tokio::test]
async fn clear_text_carries_a_credential_only_when_the_rule_says_http() {
    let upstream = Upstream::answering(None, echo).await;
    let url = format!("http://{}/", upstream.address);
    let sidecar = serve(
        &upstream,
        &format!(
            "{{destination: '{}', credentialRef: key}}",
            upstream.address
        ),
    )
    .await;
    refused(sidecar.get(&url).await, 502, "upstream_tls").await;
    assert!(upstream.seen().is_empty());

    serve(
        &upstream,
        &format!("{{destination: '{url}', credentialRef: key}}"),
    )
    .await
    .get(&url)
    .await;
    assert_eq!(upstream.bearer().unwrap(), KEY);
}

#[tokio::test]
async fn a_request_is_never_sent_without_its_credential() {
    let upstream = Upstream::start().await;
    let rules = format!("{RULE}, {{destination: other.example.com, credentialRef: later}}");
    let sidecar = Home::with(&file_with(&upstream, &rules, ""))
        .set("KEY", "")
        .serve()
        .await;
    assert!(
        refused(sidecar.get(API).await, 502, "credential_unavailable")
            .await
            .contains("KEY is not set")
    );
    assert!(
        refused(
            sidecar.get("https://other.example.com").await,
            502,
            "credential_unavailable"
        )
        .await
        .contains("`later`")
    );
    assert_eq!(upstream.connections(), 0);
}

#[tokio::test]
async fn declared_credentials_go_through_the_cascade() {
    let upstream = Upstream::start().await;
    for (org_mode, expected) in [
        ("inherit", KEY),
        ("isolated", KEY),
        ("enforce", "the-org-key"),
    ] {
        let org = format!(
            "credentials: [{{name: org, service: key, scope: org, sharingMode: {org_mode}, \
             valueFrom: {{env: ORG}}}}, "
        );
        let home = Home::with(&file_with(&upstream, RULE, "").replace("credentials: [", &org));
        home.set("ORG", "the-org-key").serve().await.get(API).await;
        assert_eq!(upstream.bearer().unwrap(), expected);
    }
}

#[tokio::test]
async fn trace_is_refused_and_redirects_go_back_to_the_agent() {
    let upstream = Upstream::answering(tls(HTTP2), async |_| {
        let reply = http::Response::builder()
            .status(302)
            .header("location", "https://other.example.com/");
        reply
            .header("credlane-error", "forged")
            .body(full(""))
            .unwrap()
    })
    .await;
    let sidecar = sidecar_for(&upstream).await;
    refused(
        sidecar
            .client()
            .request(http::Method::TRACE, API)
            .send()
            .await
            .unwrap(),
        400,
        "bad_request",
    )
    .await;
    let response = sidecar.get(API).await;
    assert_eq!(
        (response.status().as_u16(), upstream.seen().len()),
        (302, 1)
    );
    assert!(!response.headers().contains_key("credlane-error"));
}

#[tokio::test]
async fn each_request_and_tunnel_gets_one_audit_line() {
    let upstream = Upstream::start().await;
    let file = file_with(
        &upstream,
        RULE,
        "unmatched: deny, allow: [other.example.com]",
    );
    let sidecar = Home::with(&format!("agent: scout\n{file}")).serve().await;
    sidecar
        .get(&format!("{API}/me?private=1"))
        .await
        .text()
        .await
        .unwrap();
    let mut line = sidecar.audit(1).await.remove(0);
    assert!(humantime::parse_rfc3339(line["time"].take().as_str().unwrap()).is_ok());
    assert!(line["duration_ms"].take().is_number());
    assert_eq!(
        line,
        json!({
            "time": null,
            "agent": "scout",
            "user": null,
            "method": "GET",
            "host": "api.example.com",
            "port": 443,
            "path": "/me",
            "decision": "injected",
            "rule": "api.example.com",
            "injection_method": "sidecar",
            "credential": "key",
            "status": 200,
            "error": null,
            "duration_ms": null,
        })
    );

    drop(sidecar.tunnel("other.example.com:443").await);
    assert_eq!(sidecar.audit(2).await[1]["decision"], "tunnelled");
    sidecar.get("http://example.com/").await;
    let lines = sidecar.audit(3).await;
    assert_eq!(
        (lines.len(), &lines[2]["decision"], &lines[2]["error"]),
        (3, &json!("refused"), &json!("destination_denied"))
    );
}

#[tokio::test]
async fn a_declared_credential_goes_only_to_its_destinations() {
    let upstream = Upstream::start().await;
    let file = file_with(
        &upstream,
        "{destination: '*.example.com', credentialRef: key}",
        "",
    );
    let bound = file.replace("name: key,", "name: key, destinations: [api.example.com],");
    let sidecar = Home::with(&bound).serve().await;
    refused(
        sidecar.get("https://other.example.com").await,
        502,
        "credential_unavailable",
    )
    .await;
    assert_eq!(upstream.connections(), 0);
    sidecar.get(API).await;
    assert_eq!(upstream.bearer().unwrap(), KEY);
}
