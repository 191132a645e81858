//! The grants beside client_credentials, what vendors need in them, and how their failures read.

use base64::prelude::*;
use serde_json::{Value, json};

use crate::support::*;
use crate::tokens::{EXCHANGE, OWN, WITH_SECRET, file, start};

const ID_JAG: &str = "urn:ietf:params:oauth:token-type:id-jag";
const JWT_BEARER: &str = "urn:ietf:params:oauth:grant-type:jwt-bearer";

fn with_target(rule: &str) -> String {
    rule.replace(
        '}',
        ", scopes: s, audience: '//pool', resource: 'https://r'}",
    )
}

async fn as_user(sidecar: &Server, token: &str) -> reqwest::Response {
    sidecar
        .client()
        .get(API)
        .bearer_auth(token)
        .send()
        .await
        .unwrap()
}

fn names(form: &Form) -> String {
    let mut names = Vec::from_iter(form.keys().cloned());
    names.sort();
    names.join(" ")
}

/// The one token request that a call causes.
async fn asked_with(provider: &str) -> (Form, String) {
    let upstream = Upstream::start().await;
    let (issuer, sidecar) = start(&upstream, &with_target(OWN), provider).await;
    assert_eq!(sidecar.get(API).await.status(), 200);
    assert_eq!(upstream.bearer().unwrap(), "access-1");
    (issuer.forms().remove(0), issuer.url)
}

#[tokio::test]
async fn the_svid_can_be_the_grant() {
    let (form, issuer) =
        asked_with("grant: jwt_bearer, tokenParameters: {resource: '', tenant: t}").await;
    assert_eq!(names(&form), "assertion audience grant_type scope tenant");
    assert_eq!(form["grant_type"], JWT_BEARER);
    assert_eq!(claims_of(&form["assertion"])["aud"], json!([issuer]));

    let (form, _) = asked_with("grant: jwt_bearer, svidAudience: chosen").await;
    assert_eq!(claims_of(&form["assertion"])["aud"], json!(["chosen"]));
}

#[tokio::test]
async fn entra_and_google_get_the_agents_svid_as_they_want_it() {
    let (form, _) = asked_with("dialect: entra, clientId: app").await;
    assert_eq!(
        names(&form),
        "client_assertion client_assertion_type client_id grant_type scope"
    );
    assert!(form["client_assertion_type"].ends_with(":jwt-bearer"));
    assert_eq!(
        claims_of(&form["client_assertion"])["aud"],
        json!(["api://AzureADTokenExchange"])
    );

    let (form, _) = asked_with("dialect: google_sts").await;
    assert_eq!(
        names(&form),
        "audience grant_type requested_token_type scope subject_token subject_token_type"
    );
    assert!(form["grant_type"].ends_with(":token-exchange"));
    assert_eq!(claims_of(&form["subject_token"])["aud"], json!(["//pool"]));
}

#[tokio::test]
async fn a_key_is_named_by_its_certificates_thumbprint() {
    let upstream = Upstream::start().await;
    let issuer = Issuer::start().await;
    let provider =
        "dialect: entra, clientId: app, privateKeyFrom: {file: k}, certificateFrom: {file: c}";
    let home = Home::with(&file(&upstream, &issuer, &with_target(OWN), provider));
    let pair = rcgen::generate_simple_self_signed(["app".to_owned()]).unwrap();
    home.write("k", pair.signing_key.serialize_pem());
    home.write("c", pair.cert.pem());
    assert_eq!(home.serve().await.get(API).await.status(), 200);

    let header = jsonwebtoken::decode_header(&issuer.forms()[0]["client_assertion"]).unwrap();
    let digest = aws_lc_rs::digest::digest(
        &aws_lc_rs::digest::SHA1_FOR_LEGACY_USE_ONLY,
        pair.cert.der(),
    );
    assert_eq!(header.x5t.unwrap(), BASE64_URL_SAFE_NO_PAD.encode(digest));
}

#[tokio::test]
async fn check_refuses_what_cannot_work() {
    let key = "clientId: a, privateKeyFrom: {file: k}";
    for (provider, rest, expected) in [
        ("dialect: entra", "", "`entra` needs `clientId`"),
        (
            &format!("dialect: entra, {key}"),
            "",
            "add `certificateFrom`",
        ),
        (
            "dialect: entra, clientId: a",
            "",
            "no token without `scopes`",
        ),
        ("dialect: google_sts", "", "no token without `audience`"),
        (
            "dialect: google_sts, grant: client_credentials",
            "",
            "does not have this grant",
        ),
        (
            "dialect: google_sts, actor: access_token",
            "",
            "does not take this actor",
        ),
        (
            "dialect: entra, clientId: a, grant: jwt_bearer",
            "",
            "does not have this grant",
        ),
        (
            "dialect: entra, clientId: a, clientAuth: none",
            "",
            "needs the client to authenticate",
        ),
        ("svidAudience: ' '", "", "an SVID needs an audience"),
        ("grant: id_jag", "", "needs `identityProvider`"),
        (
            "grant: id_jag, identityProvider: default",
            "",
            "declare the users' identity provider",
        ),
        (
            "identityProvider: default",
            "",
            "only `grant: id_jag` uses this",
        ),
        ("certificateFrom: {file: c}", "", "does not use this"),
        (
            "tokenParameters: {client_secret: s}",
            "",
            "credlane sets `client_secret` itself",
        ),
        (
            "clientAuth: spiffe_x509",
            "identity: {jwtSvidFile: f}",
            "only from `identity.workloadApi`",
        ),
        (
            "",
            "identity: {spiffeId: 'spiffe://example.org'}",
            "write a SPIFFE ID such as",
        ),
    ] {
        let text = format!(
            "environment: {{credentialRouting: [{OWN}]}}\n\
             providers: [{{name: default, issuer: 'https://i.example.com', {provider}}}]\n{rest}"
        );
        Home::with(&text).run(&["check"]).await.failed(2, expected);
    }
}

/// A sidecar that gets assertions from the first issuer, and redeems them at the second.
async fn with_id_jag(upstream: &Upstream) -> (Issuer, Issuer, Server) {
    let identity_provider = Issuer::start().await;
    let issuer = Issuer::start().await;
    let provider = format!(
        "grant: id_jag, identityProvider: corp, {WITH_SECRET}}}, \
         {{name: corp, issuer: '{}', clientId: app, clientAuth: none, \
         tokenParameters: {{audience: for-its-other-rules}}",
        identity_provider.url
    );
    let rule = EXCHANGE.replace('}', ", scopes: s, resource: 'https://r'}");
    let sidecar = Home::with(&file(upstream, &issuer, &rule, &provider))
        .serve()
        .await;
    identity_provider.script(|form, _| match &*form["subject_token"] {
        "forged" => json_reply(400, json!({ "error": "invalid_grant" })),
        "misread" => json_reply(200, json!({ "access_token": "the-idps-own", "token_type": "Bearer" })),
        _ => json_reply(
            200,
            json!({ "access_token": "the-assertion", "token_type": "N_A", "issued_token_type": ID_JAG }),
        ),
    });
    (identity_provider, issuer, sidecar)
}

#[tokio::test]
async fn an_id_token_goes_only_to_the_identity_provider_and_its_assertion_is_redeemed() {
    let upstream = Upstream::start().await;
    let (identity_provider, issuer, sidecar) = with_id_jag(&upstream).await;
    let token = identity_provider.token_of("user-1", json!({}));
    for _ in 0..2 {
        assert_eq!(as_user(&sidecar, &token).await.status(), 200);
    }
    assert_eq!(upstream.bearer().unwrap(), "access-1");
    assert_eq!(sidecar.audit(1).await[0]["user"], "user-1");
    let explained = sidecar.home.run(&["explain", "GET", API, "--json"]).await;
    assert_eq!(explained.json()["identity_provider"], "corp");

    let ([first], [second]) = (&identity_provider.forms()[..], &issuer.forms()[..]) else {
        panic!()
    };
    let expected = json!({
        "grant_type": "urn:ietf:params:oauth:grant-type:token-exchange",
        "requested_token_type": ID_JAG,
        "subject_token": token,
        "subject_token_type": "urn:ietf:params:oauth:token-type:id_token",
        "audience": issuer.url,
        "resource": "https://r",
        "scope": "s",
        "client_id": "app",
    });
    assert_eq!(json!(first), expected);
    assert_eq!(
        names(second),
        "Authorization assertion grant_type resource scope"
    );
    assert_eq!(
        [&second["grant_type"], &second["assertion"]],
        [JWT_BEARER, "the-assertion"]
    );
}

#[tokio::test]
async fn each_hop_of_an_id_jag_fails_as_itself() {
    let upstream = Upstream::start().await;
    let (_identity_provider, issuer, sidecar) = with_id_jag(&upstream).await;
    refused(
        as_user(&sidecar, "forged").await,
        401,
        "user_token_rejected",
    )
    .await;
    refused(
        as_user(&sidecar, "misread").await,
        502,
        "token_request_failed",
    )
    .await;
    assert!(
        issuer.forms().is_empty(),
        "an access token went on as an assertion"
    );

    issuer.script(|_, _| json_reply(400, json!({ "error": "invalid_grant" })));
    refused(
        as_user(&sidecar, "sound").await,
        502,
        "token_request_failed",
    )
    .await;
    assert_eq!(upstream.connections(), 0);
}

#[tokio::test]
async fn a_servers_description_is_logged_short_and_masked_and_the_agent_gets_none_of_it() {
    const USER: &str = "user-token-4b1d77c0e9";
    let upstream = Upstream::start().await;
    let provider = format!("actor: none, {WITH_SECRET}");
    let (issuer, sidecar) = start(&upstream, EXCHANGE, &provider).await;
    issuer.script(|form, _| {
        let quoted = [
            KEY,
            &USER[3..19],
            &form["Authorization"],
            &"unseen".repeat(6),
        ]
        .join(" ");
        let words = format!(
            "exchange\u{1b}is\noff: {quoted} end {}",
            "more ".repeat(9999)
        );
        json_reply(
            400,
            json!({ "error": "invalid_request", "error_description": words }),
        )
    });
    let detail = refused(as_user(&sidecar, USER).await, 401, "user_token_rejected").await;
    assert!(detail.contains("Either the user's token") && detail.contains("this client exchange"));
    assert!(!detail.contains("is off"), "{detail}");

    sidecar.logs("description").await;
    let log = sidecar.log();
    let line: Value = serde_json::from_str(
        log.lines()
            .find(|line| line.contains("description"))
            .unwrap(),
    )
    .unwrap();
    let description = line["description"].as_str().unwrap();
    assert!(
        description.starts_with("exchange is off: * * Basic * * end more"),
        "{description}"
    );
    assert!(description.len() <= 200);
}

#[tokio::test]
async fn a_short_or_accented_client_secret_is_masked_in_a_description_too() {
    for secret in ["s3cret", "pässwörd-1"] {
        let upstream = Upstream::start().await;
        let issuer = Issuer::start().await;
        issuer.script(move |form, _| {
            let words = format!("got {} and {secret} end", form["Authorization"]);
            json_reply(
                401,
                json!({ "error": "invalid_client", "error_description": words }),
            )
        });
        let provider = "clientId: a, clientSecretFrom: {env: SHORT}";
        let home = Home::with(&file(&upstream, &issuer, OWN, provider)).set("SHORT", secret);
        let sidecar = home.serve().await;
        refused(sidecar.get(API).await, 502, "token_request_failed").await;
        sidecar.logs("description").await;
        assert!(
            sidecar.log().contains("got Basic * and * end"),
            "{}",
            sidecar.log()
        );
    }
}

#[tokio::test]
async fn a_refused_svid_is_told_with_its_age_and_another_id_is_never_sent() {
    let upstream = Upstream::start().await;
    let issuer = Issuer::start().await;
    issuer.script(|_, _| json_reply(401, json!({ "error": "invalid_client" })));
    let identity = "identity: {jwtSvidFile: svid, spiffeId: 'spiffe://example.org/ns/a/sa/b'}";
    let home = Home::with(&(file(&upstream, &issuer, OWN, "") + identity));
    let detail_for = async |id: &str| {
        let times = json!({ "aud": issuer.url, "iat": now() - 1000, "exp": now() + 2600 });
        home.write("svid", issuer.token_of(id, times));
        refused(
            home.serve().await.get(API).await,
            502,
            "token_request_failed",
        )
        .await
    };
    let detail = detail_for("spiffe://example.org/other").await;
    assert!(
        detail.contains("only as spiffe://example.org/other"),
        "{detail}"
    );
    assert!(issuer.forms().is_empty());

    let detail = detail_for("spiffe://example.org/ns/a/sa/b").await;
    assert!(
        detail.contains("the SVID was 10") && detail.contains("default_jwt_svid_ttl"),
        "{detail}"
    );
}

#[tokio::test]
async fn an_svid_is_for_the_issuer_as_its_metadata_spells_it() {
    let upstream = Upstream::start().await;
    let (issuer, sidecar) = start(&upstream, OWN, "").await;
    let spelled = format!("{}/", issuer.url);
    issuer.state.lock().metadata = json!({ "issuer": spelled });
    assert_eq!(sidecar.get(API).await.status(), 200);
    assert_eq!(
        claims_of(&issuer.forms()[0]["client_assertion"])["aud"],
        json!([spelled])
    );
}
