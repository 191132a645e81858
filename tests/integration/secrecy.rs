//! A marker secret goes everywhere that a secret can, and is then searched for everywhere else.

use base64::prelude::*;
use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn the_marker_is_in_no_log_reply_metric_or_file() {
    let issuer = Issuer::start().await;
    let upstream = Upstream::answering(tls(HTTP2), async |request| {
        json_reply(
            401,
            json!(format!("{} {:?}", request.uri(), request.headers())),
        )
    })
    .await;
    let rules = "{destination: api.example.com, credentialRef: key, inject: [{header: x-key}, \
                 {basic: {}}, {query: key}]}, {destination: other.example.com, credentialRef: \
                 stored}, {destination: example.com, injectionMethod: token_exchange}";
    let provider = format!(
        "providers: [{{name: default, issuer: '{}', clientId: c, clientSecretFrom: {{env: KEY}}}}]",
        issuer.url
    );
    let home = Home::with(&(file_with(&upstream, rules, "") + &provider))
        .set("CREDLANE_LOG_LEVEL", "trace");
    let mut sidecar = home.serve().await;
    let api = sidecar.api();
    let mut seen = Vec::new();

    let refresh = json!({
        "refresh_token": KEY, "client_secret": KEY, "client_id": "c",
        "token_endpoint": format!("{}/token", issuer.url)
    });
    let stored = api
        .create(
            CREDENTIALS,
            credential(
                "org",
                "inherit",
                KEY,
                json!({ "destinations": ["other.example.com"], "refresh": refresh }),
            ),
        )
        .await;
    issuer.script(|form, number| match number {
        1..3 => json_reply(
            200,
            json!({ "access_token": format!("{KEY}-{number}"), "refresh_token": KEY }),
        ),
        _ => json_reply(
            400,
            json!({ "error": KEY, "error_description": format!("{form:?}") }),
        ),
    });
    for url in [
        API,
        "https://other.example.com",
        "https://example.com",
        "https://other.example.com",
    ] {
        for client in sidecar.clients() {
            let response = client
                .get(url)
                .header("credlane-user-token", KEY)
                .send()
                .await
                .unwrap();
            seen.push(format!("{:?}", response.headers()) + &response.text().await.unwrap());
        }
    }
    assert!(upstream.seen().len() >= 4 && issuer.forms().len() >= 3);

    seen.push(
        api.call("PATCH", &stored, json!({ "value": format!("{KEY}\n!") }))
            .await
            .1
            .to_string(),
    );
    seen.push(
        api.with_token(KEY)
            .call("GET", "/v1/orgs", json!(null))
            .await
            .1
            .to_string(),
    );
    for path in [
        &stored,
        "/v1/changes",
        "/v1/tokens",
        "/v1/agents/default/policy",
        "/v1/scoped-credentials/effective?agent_id=default",
    ] {
        seen.push(api.get(path).await.to_string());
    }
    for command in [
        &["explain", "GET", API][..],
        &["credential", "list", "--org", "default", "--json"],
        &["env"],
        &["serve", "--help"],
        &["backup", "state/backup"],
    ] {
        seen.push(format!("{:?}", home.run(command).await));
    }
    seen.push(sidecar.status("/metrics").await.text().await.unwrap());
    seen.push(json!(sidecar.audit(8).await).to_string());
    let spellings = [KEY.to_owned(), BASE64_STANDARD.encode(KEY)[..32].to_owned()];
    assert!(spellings.iter().all(|marker| !home.holds("state", marker)));
    sidecar.stop().await;
    seen.push(sidecar.log());

    for text in seen {
        assert!(
            spellings.iter().all(|marker| !text.contains(marker)),
            "{text}"
        );
    }
    assert!(
        !home.holds("state/credlane.db", &api.token),
        "tokens are stored hashed"
    );
}

#[tokio::test]
async fn an_agent_cannot_add_a_series_to_the_metrics() {
    let sidecar = Home::with("egress: {unmatched: deny}").serve().await;
    let series = async || {
        let text = sidecar.status("/metrics").await.text().await.unwrap();
        text.lines()
            .map(|line| line.rsplit_once(' ').unwrap().0.to_owned())
            .collect::<std::collections::BTreeSet<_>>()
    };
    let before = series().await;
    sidecar
        .wire()
        .await
        .ask("ODD http://chosen.example.com/chosen HTTP/1.1\r\n\r\n")
        .await;
    assert_eq!(series().await, before);
    assert!(
        sidecar
            .status("/metrics")
            .await
            .text()
            .await
            .unwrap()
            .contains("credlane_errors_total{code=\"destination_denied\"} 1")
    );
}

#[tokio::test]
async fn a_declared_credential_is_not_written_to_the_database() {
    let upstream = Upstream::start().await;
    let sidecar = sidecar_for(&upstream).await;
    sidecar.get(API).await;
    assert_eq!(upstream.bearer().unwrap(), KEY);
    let credentials = async || {
        sidecar
            .home
            .count("records WHERE kind = 'credential'")
            .await
    };
    assert_eq!(credentials().await, 0);
    sidecar
        .api()
        .post(
            CREDENTIALS,
            credential("org", "inherit", "stored-value", json!({})),
        )
        .await;
    assert_eq!(credentials().await, 1);
}
