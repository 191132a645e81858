//! SigV4: what is signed again, and what is refused. The interop suite has real clients and servers.

mod hosts;

use aws_lc_rs::{digest, hmac};
use http::request::Parts;
use http_body_util::BodyExt;
use serde_json::json;

use crate::support::*;

const HOSTS: [&str; 6] = [
    "b.s3.amazonaws.com",
    "sts.amazonaws.com",
    "api.ecr.us-east-1.amazonaws.com",
    "bedrock-runtime.us-east-1.amazonaws.com",
    "ssm.us-east-1.amazonaws.com",
    "grafana.us-east-1.amazonaws.com",
];
const S3: &str = "https://b.s3.amazonaws.com";
const STATIC: &str = "accessKeyId: AKIAREAL, services: [s3, bedrock]}, valueFrom: {env: KEY";
const PAYLOAD: &str = "x-amz-content-sha256";

fn hex(bytes: impl AsRef<[u8]>) -> String {
    bytes
        .as_ref()
        .iter()
        .map(|byte| format!("{byte:02x}"))
        .collect()
}

fn sha256_hex(text: &str) -> String {
    hex(digest::digest(&digest::SHA256, text.as_bytes()))
}

/// Checks the signature as AWS's documentation describes it, and returns the key's id.
pub fn verified(head: &Parts, body: &str, secret: &str) -> String {
    let header = |name: &str| {
        head.headers
            .get(name)
            .map(|value| value.to_str().unwrap().to_owned())
    };
    let query = head.uri.query().unwrap_or_default();
    let field = |name: &str| match header("authorization") {
        Some(value) => value
            .split_once(&format!("{name}="))
            .unwrap()
            .1
            .split(',')
            .next()
            .unwrap()
            .to_owned(),
        None => query_of(&format!("?{query}"))[&format!("X-Amz-{name}")].clone(),
    };
    let credential = field("Credential");
    let (id, scope) = credential.split_once('/').unwrap();
    let mut pairs = Vec::from_iter(
        query
            .split('&')
            .filter(|pair| !pair.is_empty() && !pair.contains("Signature=")),
    );
    pairs.sort();
    let signed = field("SignedHeaders");
    let line = |name| {
        format!(
            "{name}:{}\n",
            header(name).or(head.uri.host().map(String::from)).unwrap()
        )
    };
    let is_s3 = scope.contains("/s3/");
    let unstated = if is_s3 && header("authorization").is_none() {
        "UNSIGNED-PAYLOAD".into()
    } else {
        sha256_hex(body)
    };
    let canonical = [
        head.method.to_string(),
        head.uri
            .path()
            .replace('%', if is_s3 { "%" } else { "%25" }),
        pairs.join("&"),
        signed.split(';').map(line).collect(),
        signed.clone(),
        header(PAYLOAD).unwrap_or(unstated),
    ];
    let date = header("x-amz-date").unwrap_or_else(|| field("Date"));
    let text = format!(
        "AWS4-HMAC-SHA256\n{date}\n{scope}\n{}",
        sha256_hex(&canonical.join("\n"))
    );
    let sign = |key: Vec<u8>, text: &str| {
        hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &key), text.as_bytes())
            .as_ref()
            .to_vec()
    };
    let signature = scope
        .split('/')
        .chain([&*text])
        .fold(format!("AWS4{secret}").into(), sign);
    assert_eq!(field("Signature"), hex(signature), "{canonical:?}");
    assert!(signed.contains("host"));
    id.to_owned()
}

pub fn signed(request: reqwest::RequestBuilder, service: &str) -> reqwest::RequestBuilder {
    let fields = "SignedHeaders=accept-encoding;content-type;host;range;x-amz-date, Signature=00";
    let value = format!(
        "AWS4-HMAC-SHA256 Credential={HELD}/20200101/us-east-1/{service}/aws4_request, {fields}"
    );
    let request = request
        .header("authorization", value)
        .header("x-amz-date", "20200101T000000Z");
    request.header("x-amz-security-token", HELD)
}

fn usual_host(service: &str) -> String {
    format!("https://{service}.us-east-1.amazonaws.com")
}

fn file(upstream: &Recorder, settings: &str) -> String {
    format!(
        "environment: {{credentialRouting: [{{destination: '*.amazonaws.com', credentialRef: aws}}]}}\n\
         credentials: [{{name: aws, kind: aws, aws: {{{settings}}}}}]\n{}",
        upstream.egress()
    )
}

async fn start(settings: &str) -> (Recorder, Server) {
    let upstream = Recorder::start(&HOSTS).await;
    let sidecar = Home::with(&file(&upstream, settings)).serve().await;
    (upstream, sidecar)
}

fn last_key_id(upstream: &Recorder, secret: &str) -> String {
    assert!(!upstream.text().contains(secret) && !upstream.text().contains(HELD));
    verified(&upstream.server.last(), &upstream.body(), secret)
}

fn presigned(key_id: &str, date: &str) -> String {
    format!(
        "{S3}/a%20b?X-Amz-Algorithm=AWS4-HMAC-SHA256&X-Amz-Credential={key_id}%2F20200101%2Fus-east-1%2Fs3%2Faws4_request\
         &X-Amz-Date={date}&X-Amz-Expires=600&X-Amz-SignedHeaders=host&X-Amz-Signature=00&versionId=1"
    )
}

#[tokio::test]
async fn a_request_is_signed_again_as_its_service_reads_it() {
    let (upstream, sidecar) = start(STATIC).await;
    for client in sidecar.clients() {
        let model =
            client.post("https://bedrock-runtime.us-east-1.amazonaws.com/model/a%3A0/invoke");
        let object = client
            .put(format!("{S3}/a%20b//%C3%A9?partNumber=1"))
            .header(PAYLOAD, "UNSIGNED-PAYLOAD");
        let ranged = client
            .get(S3)
            .header("range", "bytes=500-600")
            .header("accept-encoding", "xz, gzip");
        for request in [
            signed(model.json(&json!({ "a": 1 })), "bedrock"),
            signed(object.body("abc"), "s3"),
            signed(ranged, "s3"),
        ] {
            assert_eq!(request.send().await.unwrap().status(), 200);
            assert_eq!(last_key_id(&upstream, KEY), "AKIAREAL");
        }
    }
    assert_eq!(sidecar.audit(1).await[0]["decision"], "injected");
    let explained = sidecar.home.run(&["explain", "GET", S3]).await.ok();
    assert!(
        explained.contains("an AWS signature for s3, bedrock"),
        "{explained}"
    );
}

#[tokio::test]
async fn an_upload_streams_unless_it_has_to_be_hashed() {
    let upstream = Upstream::start().await;
    let file = file_with(&upstream, RULE, "").replace(
        "valueFrom: {env: KEY",
        &format!("kind: aws, aws: {{{STATIC}"),
    );
    let sidecar = Home::with(&file).serve().await;
    let head = signed(sidecar.client().put(API), "s3")
        .header(PAYLOAD, "STREAMING-UNSIGNED-PAYLOAD-TRAILER");
    let mut request = http::Request::put(API);
    *request.headers_mut().unwrap() = head.build().unwrap().headers().clone();
    let (sender, mut reply) = sidecar.open_stream(request).await;
    sender.send(data("a piece\n")).await.unwrap();
    assert_eq!(
        in_time(reply.frame())
            .await
            .unwrap()
            .unwrap()
            .into_data()
            .unwrap(),
        "a piece\n"
    );

    let large = signed(sidecar.client().post(API), "bedrock").body(vec![b'x'; 17 << 20]);
    refused(large.send().await.unwrap(), 413, "too_large").await;
}

#[tokio::test]
async fn a_presigned_url_is_signed_again_briefly_and_its_signature_is_not_echoed() {
    let upstream = Recorder::answering(&HOSTS, |head, _| {
        http::Response::new(full(head.uri.to_string()))
    })
    .await;
    let sidecar = Home::with(&file(&upstream, STATIC)).serve().await;
    let echoed = sidecar
        .get(&presigned(HELD, "29990101T000000Z"))
        .await
        .text()
        .await
        .unwrap();
    assert_eq!(last_key_id(&upstream, KEY), "AKIAREAL");
    assert!(
        echoed.contains("X-Amz-Expires=60&") && echoed.contains(&"*".repeat(64)),
        "{echoed}"
    );

    sidecar.get(&presigned(HELD, "20200101T000000Z")).await;
    assert_eq!(
        query_of(&upstream.target())["X-Amz-Date"],
        "20200101T000000Z"
    );
}

#[tokio::test]
async fn what_cannot_be_signed_is_refused_with_the_fix_and_an_unsigned_request_passes() {
    let (upstream, sidecar) = start(STATIC).await;
    let client = sidecar.client();
    let chunked =
        signed(client.put(S3), "s3").header(PAYLOAD, "STREAMING-AWS4-HMAC-SHA256-PAYLOAD");
    for (request, expected) in [
        (chunked, "payload signing off"),
        (
            client.get(format!("{S3}/a?AWSAccessKeyId={HELD}&Signature=a")),
            "`s3v4`",
        ),
        (
            client.get(S3).header(
                "authorization",
                "AWS4-ECDSA-P256-SHA256 Credential=a/b/s3/aws4_request",
            ),
            "SigV4a",
        ),
        (
            signed(client.get(format!("{S3}/?{}", "!".repeat(30_000))), "s3"),
            "longer than 20 KiB",
        ),
    ] {
        let detail = refused(request.send().await.unwrap(), 400, "bad_request").await;
        assert!(detail.contains(expected), "{detail}");
    }
    let detail = refused(
        signed(client.get(S3), "dynamodb").send().await.unwrap(),
        403,
        "destination_denied",
    )
    .await;
    assert!(detail.contains("`dynamodb`") && upstream.server.seen().is_empty());

    assert_eq!(sidecar.get(S3).await.status(), 200);
    assert_eq!(upstream.header("authorization"), "");
}

#[tokio::test]
async fn the_usual_variables_serve_every_call_but_those_that_hand_out_keys() {
    let upstream = Recorder::start(&HOSTS).await;
    let home = Home::with(&upstream.egress())
        .set("AWS_ACCESS_KEY_ID", "ASIAREAL")
        .set("AWS_SECRET_ACCESS_KEY", KEY);
    let (_child, client, variables) = agent(
        &home.set("AWS_SESSION_TOKEN", "the-session"),
        &["--service", "aws"],
    )
    .await;
    for name in [
        "AWS_ACCESS_KEY_ID",
        "AWS_SECRET_ACCESS_KEY",
        "AWS_SESSION_TOKEN",
    ] {
        assert_eq!(variables[name], HELD);
    }
    let sts = |target: &str, body: &str| {
        client
            .post(format!("https://sts.amazonaws.com{target}"))
            .body(body.to_owned())
    };
    let harmless = "Action=GetCallerIdentity";
    assert_eq!(
        signed(sts("/", harmless), "sts")
            .send()
            .await
            .unwrap()
            .status(),
        200
    );
    assert_eq!(last_key_id(&upstream, KEY), "ASIAREAL");
    assert_eq!(upstream.header("x-amz-security-token"), "the-session");

    let ecr = client
        .post("https://api.ecr.us-east-1.amazonaws.com")
        .body("{}");
    for request in [
        signed(sts("/", "Action=GetSessionToken"), "sts"),
        signed(sts("/", "Action=AssumeRole"), "sts").header(PAYLOAD, "UNSIGNED-PAYLOAD"),
        signed(sts("/?Action=GetFederationToken", harmless), "sts"),
        signed(sts("/", &format!("{harmless}&%61ction=AssumeRole")), "sts"),
        signed(sts("/", harmless), "sts").header("x-amz-target", "X.AssumeRole"),
        signed(sts("/", harmless), "sts").header("content-encoding", "gzip"),
        signed(sts("/", "Action=AssumeRole"), "STS"),
        signed(sts("/", "Action=AssumeRole"), "s3"),
        signed(
            client
                .post("https://iam.amazonaws.com")
                .body("Action=CreateAccessKey"),
            "iam",
        ),
        signed(
            ecr.header(
                "x-amz-target",
                "AmazonEC2ContainerRegistry_V20150921.GetAuthorizationToken",
            ),
            "ecr",
        ),
        signed(
            client.get("https://b.s3express-use1-az4.us-east-1.amazonaws.com/?session"),
            "s3express",
        ),
        signed(
            client.get(usual_host("athena") + "/sessions/x/endpoint"),
            "athena",
        ),
        signed(
            client
                .post(usual_host("ecs"))
                .header("x-amz-target", "A.ExecuteCommand")
                .body("{}"),
            "ecs",
        ),
    ] {
        refused(request.send().await.unwrap(), 403, "destination_denied").await;
    }
    assert_eq!(upstream.server.seen().len(), 1);

    let named_like_a_call = client
        .post(usual_host("ssm"))
        .body(r#"{"Name": "/getAccessTokenUrl"}"#);
    for request in [
        signed(
            client.get(format!("{S3}/a%3Fsession%3Fb?prefix=session&a=b")),
            "s3",
        ),
        signed(
            named_like_a_call.header("x-amz-target", "AmazonSSM.PutParameter"),
            "ssm",
        ),
    ] {
        assert_eq!(request.send().await.unwrap().status(), 200);
    }
    let long_names = (0..24).fold(
        client.get(presigned(HELD, "29990101T000000Z")),
        |request, number| request.header(format!("x-amz-{number}{}", "!".repeat(1000)), "a"),
    );
    refused(long_names.send().await.unwrap(), 400, "bad_request").await;

    let handed_out = presigned("AKIATHEIRS", "29990101T000000Z");
    client.get(&handed_out).send().await.unwrap();
    assert!(handed_out.ends_with(&upstream.target()));
}

#[tokio::test]
async fn no_services_own_keys_are_handed_out() {
    let (upstream, sidecar) = start(&STATIC.replace("s3, bedrock", "'*'")).await;
    let client = sidecar.client();
    let post = |service, path| signed(client.post(usual_host(service) + path), service).send();
    for (service, path) in [
        ("grafana", "/workspaces/g-1/apikeys"),
        ("grafana", "/workspaces/g-1/serviceaccounts/2/tokens"),
        ("credentialbroker", "/GetApiKey"),
        ("credentialbroker", "/oauth2/token"),
        ("apigateway", "/apikeys"),
        ("appsync", "/v1/apis/a/apikeys"),
        ("ivs", "/CreateStreamKey"),
    ] {
        let reply = post(service, path).await.unwrap();
        let detail = refused(reply, 403, "destination_denied").await;
        assert!(detail.contains("could hand out keys"), "{detail}");
    }
    assert_eq!(post("grafana", "/workspaces").await.unwrap().status(), 200);
    assert_eq!(upstream.server.seen().len(), 1);
}

#[tokio::test]
async fn a_signature_holds_only_for_the_body_that_was_checked() {
    let (upstream, sidecar) = start(&STATIC.replace("s3", "sts")).await;
    let client = sidecar.client();
    let checked = "Action=GetCallerIdentity";
    let (own, other) = (sha256_hex(checked), sha256_hex("Action=GetSessionToken"));
    let sts = || signed(client.post("https://sts.amazonaws.com"), "sts").body(checked);
    for request in [
        sts().header(PAYLOAD, &own),
        sts().header(PAYLOAD, &other),
        sts().header(PAYLOAD, &own).header(PAYLOAD, &other),
        sts().header(PAYLOAD, "UNSIGNED-PAYLOAD"),
        sts().header(PAYLOAD, "STREAMING-UNSIGNED-PAYLOAD-TRAILER"),
    ] {
        assert_eq!(request.send().await.unwrap().status(), 200);
        assert_eq!(upstream.header(PAYLOAD), own);
        last_key_id(&upstream, KEY);
    }

    let url = presigned(HELD, "29990101T000000Z")
        .replace("b.s3.amazonaws.com/a%20b", "sts.amazonaws.com/")
        .replace("%2Fs3%2F", "%2Fsts%2F");
    let request = client.post(url + "&X-Amz-Content-Sha256=UNSIGNED-PAYLOAD");
    assert_eq!(request.body(checked).send().await.unwrap().status(), 200);
    assert!(!upstream.text().contains("UNSIGNED"));
    last_key_id(&upstream, KEY);
}

#[tokio::test]
async fn a_signature_holds_only_for_the_body_that_call_policy_read() {
    let upstream = Recorder::start(&HOSTS).await;
    let with_policy = "credentialRef: aws, graphql: {allow: [addNote]}";
    let text = file(&upstream, STATIC).replace("credentialRef: aws", with_policy);
    let sidecar = Home::with(&text).serve().await;
    let request = signed(
        sidecar.client().post(usual_host("bedrock-runtime")),
        "bedrock",
    )
    .header(PAYLOAD, sha256_hex(r#"{"query":"mutation { dropAll }"}"#))
    .json(&json!({ "query": "mutation { addNote }" }));
    assert_eq!(request.send().await.unwrap().status(), 200);
    assert_eq!(upstream.header(PAYLOAD), sha256_hex(&upstream.body()));
    last_key_id(&upstream, KEY);
}

#[tokio::test]
async fn an_operator_can_name_a_call_that_hands_out_keys() {
    let (_upstream, sidecar) = start(&STATIC.replace("s3", "'sts:Assume*'")).await;
    for (action, status) in [
        ("AssumeRole", 200),
        ("GetCallerIdentity", 200),
        ("GetSessionToken", 403),
    ] {
        let request = sidecar
            .client()
            .post("https://sts.amazonaws.com")
            .body(format!("Action={action}"));
        assert_eq!(
            signed(request, "sts").send().await.unwrap().status(),
            status
        );
    }
}

#[tokio::test]
async fn a_session_token_is_scrubbed_where_s3_quotes_it_in_hexadecimal() {
    let upstream = Recorder::answering(&HOSTS, |head, _| {
        let token = head.headers["x-amz-security-token"].as_bytes();
        let pairs = Vec::from_iter(token.iter().map(|byte| hex([*byte])));
        http::Response::builder()
            .status(403)
            .body(full(pairs.join(" ")))
            .unwrap()
    })
    .await;
    let home = Home::with(&upstream.egress())
        .set("AWS_ACCESS_KEY_ID", "ASIAREAL")
        .set("AWS_SECRET_ACCESS_KEY", KEY)
        .set("AWS_SESSION_TOKEN", "the-session");
    let (_child, client, _) = agent(&home, &["--service", "aws"]).await;
    let reply = signed(client.get(S3), "s3").send().await.unwrap();
    assert_eq!(reply.text().await.unwrap(), "*".repeat(32));
}

#[tokio::test]
async fn the_usual_variables_do_not_read_what_a_source_reads() {
    let upstream = Recorder::start(&HOSTS).await;
    let source =
        "credentials: [{name: a, valueFrom: {command: [aws, secretsmanager, get-secret-value]}}]\n";
    let home = Home::with(&(source.to_owned() + &upstream.egress()))
        .set("AWS_ACCESS_KEY_ID", "AKIAREAL")
        .set("AWS_SECRET_ACCESS_KEY", KEY);
    let (_child, client, _) = agent(&home, &["-c", "credlane.yaml", "--service", "aws"]).await;
    for (service, status) in [("secretsmanager", 403), ("ssm", 403), ("s3", 200)] {
        let reply = signed(
            client.get(if service == "s3" {
                S3.into()
            } else {
                usual_host(service)
            }),
            service,
        )
        .send()
        .await
        .unwrap();
        assert_eq!(reply.status(), status, "{service}");
    }
}

/// STS, and an S3 that echoes the session token.
pub async fn with_sts() -> Recorder {
    Recorder::answering(&HOSTS, |head, body| {
        let echo = format!("{:?}", head.headers.get("x-amz-security-token").map(|token| token.to_str()));
        let keys = "<Credentials><AccessKeyId>ASIAROLE</AccessKeyId><SecretAccessKey>role/secret+key</SecretAccessKey>\
                    <SessionToken>role/session+token=</SessionToken><Expiration>2999-01-01T00:00:00Z</Expiration>";
        match body {
            "" => http::Response::new(full(echo)),
            _ if body.contains("role%2Fagents") => http::Response::new(full(keys)),
            _ => http::Response::builder().status(403).body(full("<Code>AccessDenied</Code>")).unwrap(),
        }
    })
    .await
}

#[tokio::test]
async fn a_role_is_assumed_once_with_the_svid_and_its_session_token_is_scrubbed() {
    let upstream = with_sts().await;
    let role = |name| format!("roleArn: 'arn:aws:iam::1:role/{name}', services: [s3]");
    let sidecar = Home::with(&file(&upstream, &role("agents"))).serve().await;
    for _ in 0..2 {
        let echoed = signed(sidecar.client().get(S3), "s3")
            .send()
            .await
            .unwrap()
            .text()
            .await
            .unwrap();
        assert!(echoed.contains(&"*".repeat(19)), "{echoed}");
        assert_eq!(last_key_id(&upstream, "role/secret+key"), "ASIAROLE");
    }
    let [asked, _, _] = &upstream.bodies()[..] else {
        panic!()
    };
    let asked = query_of(&format!("?{asked}"));
    assert_eq!(asked["RoleSessionName"], "credlane-default");
    assert_eq!(
        claims_of(&asked["WebIdentityToken"])["aud"],
        json!(["sts.amazonaws.com"])
    );

    let sidecar = Home::with(&file(&upstream, &role("other"))).serve().await;
    let reply = signed(sidecar.client().get(S3), "s3").send().await.unwrap();
    assert!(
        refused(reply, 502, "token_request_failed")
            .await
            .contains("403 AccessDenied")
    );
}

#[tokio::test]
async fn a_command_can_print_the_keys_as_the_aws_cli_does() {
    let upstream = Recorder::start(&HOSTS).await;
    let home = Home::with(&file(
        &upstream,
        "services: [s3]}, valueFrom: {command: [cat, keys]",
    ));
    let keys = json!({ "Version": 1, "AccessKeyId": "ASIACLI", "SecretAccessKey": KEY, "SessionToken": "t", "Expiration": "2999-01-01T00:00:00+00:00" });
    home.write("keys", format!("{keys:#}"));
    let sidecar = home.set("CREDLANE_CONFIG", "credlane.yaml").serve().await;
    signed(sidecar.client().get(S3), "s3").send().await.unwrap();
    assert_eq!(last_key_id(&upstream, KEY), "ASIACLI");
}

#[tokio::test]
async fn an_aws_key_is_never_sent_as_a_value() {
    let upstream = Recorder::start(&HOSTS).await;
    let text = file(&upstream, STATIC);
    let as_header = text.replace(
        "credentialRef: aws",
        "credentialRef: aws, inject: [{header: a}, {header: b, credentialRef: aws}]",
    );
    let sidecar = Home::with(&as_header).serve().await;
    refused(sidecar.get(S3).await, 502, "credential_unavailable").await;
    assert!(upstream.server.seen().is_empty());
}

#[tokio::test]
async fn check_says_what_is_wrong_with_an_aws_credential() {
    let upstream = Recorder::start(&HOSTS).await;
    let role = "roleArn: 'arn:aws:iam::1:role/a', services: [s3]";
    for (settings, expected) in [
        ("accessKeyId: A}, valueFrom: {env: KEY", "list the services"),
        (
            "services: [s3]}, valueFrom: {env: KEY",
            "add `aws.accessKeyId`",
        ),
        ("roleArn: agents, services: [s3]", "write an ARN"),
        (&format!("{role}, accessKeyId: A"), "not both"),
        (
            &format!("{role}}}, valueFrom: {{env: KEY"),
            "is assumed with the agent's SVID",
        ),
        (
            &format!("{role}}}, google: {{"),
            "only `kind: google_service_account`",
        ),
    ] {
        Home::with(&file(&upstream, settings))
            .run(&["check"])
            .await
            .failed(2, expected);
    }
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_body_is_searched_for_its_action_in_little_memory() {
    let (_upstream, sidecar) = start(&STATIC.replace("s3, bedrock", "ssm")).await;
    let mut body = vec![0xff; 3 * 1024 * 1024];
    body.extend(b"&Action=StartSession");
    let request = signed(sidecar.client().post(usual_host("ssm")).body(body), "ssm");
    let reply = crate::multiplied::within(18, &sidecar, request.send()).await;
    refused(reply.unwrap(), 403, "destination_denied").await;
}
