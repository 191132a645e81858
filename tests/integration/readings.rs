//! Requests that a common server reads otherwise than they are written.

use http_body_util::BodyExt;
use serde_json::json;

use crate::support::*;

const ONLY_POST: &str =
    "{destination: api.example.com, credentialRef: key, methods: [POST, PUT], paths: ['/v1/**']}";
const V1: &str = "https://api.example.com/v1/x";
const FORM: &str = "application/x-www-form-urlencoded";

async fn serve(rules: &str) -> (Upstream, Server) {
    let upstream = Upstream::start().await;
    let sidecar = Home::with(&file_with(&upstream, rules, "")).serve().await;
    (upstream, sidecar)
}

fn multipart(name: &str, value: &str) -> String {
    format!("--b\r\nContent-Disposition: form-data; name={name}\r\n\r\n{value}\r\n--b--\r\n")
}

#[tokio::test]
async fn no_override_brings_a_method_that_the_rule_does_not_list() {
    let (upstream, sidecar) = serve(ONLY_POST).await;
    for client in sidecar.clients() {
        let headers = [
            "X_HTTP_METHOD_OVERRIDE",
            "x-http_method",
            "x.method.override",
        ]
        .map(|name| client.post(V1).header(name, "DELETE"));
        let queries = [
            "_method=DELETE",
            "a=1;%5Fmethod=delete",
            ".method=DELETE",
            "_HttpMethod=DELETE",
            "$httpMethod=DELETE",
            "_method[]=DELETE",
        ]
        .map(|query| client.post(format!("{V1}?{query}")));
        let bodies = [
            (FORM, "a=1&_method=DELETE".to_owned()),
            (FORM, "%5fmethod=delete&a=1".to_owned()),
            (FORM, format!("{}[_method]=DELETE", "+%20".repeat(200))),
            (FORM, format!("_method{}=DELETE", "]".repeat(300))),
            (
                "multipart/form-data; boundary=x-www-form-urlencoded",
                multipart("_method", "DELETE"),
            ),
            (
                "multipart/form-data; boundary=b",
                multipart(
                    &format!("x; a={};\r\n\tname=_method", "a".repeat(300)),
                    "DELETE",
                ),
            ),
            (
                "application/json; a=\"multipart/\"",
                r#"{"_method":"DELETE"}"#.to_owned(),
            ),
            (
                "multipart/form-data; boundary=b",
                multipart("\"_method\"", "DELETE"),
            ),
            (
                "Multipart/Form-Data; boundary=b",
                multipart("_method", "delete"),
            ),
            (
                "application/json",
                r#"{"a": ["\"", {}], "\u005fmethod" : "DELETE"}"#.to_owned(),
            ),
        ]
        .map(|(kind, body)| client.post(V1).header("content-type", kind).body(body));
        let untyped = client.post(V1).body("_method=DELETE");
        for request in headers
            .into_iter()
            .chain(queries)
            .chain(bodies)
            .chain([untyped])
        {
            let detail = refused(request.send().await.unwrap(), 400, "bad_request").await;
            assert!(detail.contains("overrides the method"), "{detail}");
        }
    }
    let unsized_form = http::Request::post(V1).header("content-type", FORM);
    let (sender, body) = piped();
    sender.send(data("_method=DELETE")).await.unwrap();
    drop(sender);
    assert_eq!(
        sidecar
            .http2()
            .await
            .send_request(unsized_form.body(body).unwrap())
            .await
            .unwrap()
            .status(),
        400
    );
    assert_eq!(upstream.connections(), 0);
    let explained = sidecar
        .home
        .run(&["explain", "POST", &format!("{V1}?_method=DELETE"), "--json"])
        .await;
    assert_eq!(explained.json()["refusal"]["code"], "bad_request");
}

#[tokio::test]
async fn an_override_deep_in_an_upload_breaks_it_off() {
    let (outcomes, mut outcome) = tokio::sync::mpsc::unbounded_channel();
    let upstream = Upstream::answering(tls(HTTP1), move |request| {
        let outcomes = outcomes.clone();
        async move {
            outcomes
                .send(request.into_body().collect().await.is_ok())
                .unwrap();
            json_reply(200, json!({}))
        }
    })
    .await;
    let sidecar = Home::with(&file_with(&upstream, ONLY_POST, ""))
        .serve()
        .await;
    let form = format!("a={}&_method=DELETE", "x".repeat(1_000_000));
    let request = sidecar
        .client()
        .post(V1)
        .header("content-type", FORM)
        .body(form);
    refused(request.send().await.unwrap(), 400, "bad_request").await;
    assert_eq!(in_time(outcome.recv()).await, Some(false));
}

#[tokio::test]
async fn what_only_looks_like_an_override_passes_unchanged() {
    let (upstream, sidecar) = serve(ONLY_POST).await;
    let client = sidecar.client();
    for (kind, body) in [
        (
            FORM,
            "_method=put&payment_method=card&text=_method%3DDELETE".to_owned(),
        ),
        (FORM, "x".repeat(300_000)),
        (
            "multipart/form-data; boundary=b",
            multipart("\"file\"", "_method=DELETE"),
        ),
        (
            "application/json",
            json!({ "a": "_method", "b": "DELETE", "c": { "_method": "DELETE" } }).to_string(),
        ),
        (
            "application/json",
            json!({ "prompt": r#"{"_method": "DELETE"}"# }).to_string(),
        ),
        ("text/plain", "_method=DELETE".to_owned()),
    ] {
        let reply = client
            .post(V1)
            .header("content-type", kind)
            .body(body.clone())
            .send()
            .await
            .unwrap();
        assert_eq!(reply.text().await.unwrap(), body);
        assert_eq!(upstream.bearer().unwrap(), KEY);
    }
    let without_a_key = client
        .post(format!("{API}/public?_method=DELETE"))
        .send()
        .await
        .unwrap();
    assert!(without_a_key.status() == 200 && upstream.bearer().is_none());
}

#[tokio::test]
async fn a_header_cannot_carry_the_key_to_another_path() {
    let (upstream, sidecar) = serve(ONLY_POST).await;
    let post = |name, path| sidecar.client().post(V1).header(name, path).send();
    for (name, path) in [
        ("x-original-url", "/admin"),
        ("X_Rewrite_URL", "https://api.example.com/admin?/v1/"),
    ] {
        refused(post(name, path).await.unwrap(), 400, "ambiguous_path").await;
    }
    assert_eq!(upstream.connections(), 0);
    assert_eq!(post("x-original-url", "/v1/y").await.unwrap().status(), 200);
}

#[tokio::test]
async fn an_override_in_the_frame_that_ends_a_stream_is_found() {
    let upstream = Upstream::answering(tls(HTTP2), async |request| {
        json_reply(200, json!(request.into_body().collect().await.is_ok()))
    })
    .await;
    let sidecar = Home::with(&file_with(&upstream, ONLY_POST, ""))
        .serve()
        .await;
    let (mut client, connection) = h2::client::handshake(sidecar.secure_wire("h2").await.0)
        .await
        .unwrap();
    tokio::spawn(connection);
    let (response, mut body) = client
        .send_request(http::Request::post(V1).body(()).unwrap(), false)
        .unwrap();
    body.send_data("_method=DELETE".into(), true).unwrap();
    assert!(
        in_time(response)
            .await
            .unwrap()
            .headers()
            .contains_key("credlane-error")
    );
}

#[tokio::test]
async fn a_path_must_fit_its_rule_also_if_an_encoded_question_mark_ends_it() {
    let (upstream, sidecar) = serve(
        "{destination: api.example.com, credentialRef: key, paths: ['/v1/*/public', '/v2/**']}",
    )
    .await;
    for path in ["v1/secret%3F/public", "v1/secret%2523/public"] {
        refused(
            sidecar.get(&format!("{API}/{path}")).await,
            400,
            "ambiguous_path",
        )
        .await;
    }
    sidecar.get(&format!("{API}/v2/why%3F")).await;
    assert_eq!(
        (upstream.seen().len(), upstream.bearer().unwrap()),
        (1, KEY.to_owned())
    );
}

#[tokio::test]
async fn a_request_cannot_slip_past_a_narrow_rule_into_a_wide_one() {
    let rules = format!(
        "{{destination: api.example.com, injectionMethod: token_exchange, paths: [/admin, \
         '/Users/**']}}, {{destination: api.example.com, injectionMethod: token_exchange, \
         methods: [DELETE]}}, {RULE}"
    );
    let (upstream, sidecar) = serve(&rules).await;
    let mut wire = sidecar.secure_wire("http/1.1").await;
    for (start, outcome) in [
        ("GET /admin", "user_token_required"),
        ("GET /ADMIN", "ambiguous_path"),
        ("GET /admin/", "ambiguous_path"),
        ("GET /%2561dmin", "ambiguous_path"),
        ("GET /users/1", "ambiguous_path"),
        ("delete /x", "ambiguous_path"),
        ("POST /x?_method=DELETE", "bad_request"),
        ("POST /x?_method=TRACE", "bad_request"),
        ("POST /Other/?_method=PUT", "200 OK"),
    ] {
        let reply = wire
            .ask(&format!(
                "{start} HTTP/1.1\r\nHost: api.example.com\r\n\r\n"
            ))
            .await;
        assert!(reply.contains(outcome), "{start}: {reply}");
    }
    assert_eq!(upstream.seen().len(), 1);
}

#[tokio::test]
async fn the_agents_own_key_is_removed_under_either_scheme_and_any_spelling_of_its_place() {
    let upstream = Upstream::answering(None, echo).await;
    let file = format!(
        "egress: {{connectTo: {{'api.example.com:80': '{}'}}}}",
        upstream.address
    );
    let sidecar = Home::with(&file).serve().await;
    let places = json!({ "inject": [{ "header": "x-api-key" }, { "query": "api_key" }] });
    sidecar
        .api()
        .post(CREDENTIALS, credential("org", "enforce", KEY, places))
        .await;
    let target = "/?api_key=1&API_KEY=2&api.key=3&api_key[]=4&kept=5";
    for (mut wire, origin) in [
        (sidecar.wire().await, "http://api.example.com"),
        (sidecar.tunnel("api.example.com:80").await, ""),
    ] {
        let own = "X-Api-Key: 1\r\nX_Api_Key: 2\r\nX.Api.Key: 3";
        wire.ask(&format!(
            "GET {origin}{target} HTTP/1.1\r\nHost: api.example.com\r\n{own}\r\n\r\n"
        ))
        .await;
        let arrived = upstream.last();
        assert_eq!(arrived.uri.query(), Some("kept=5"));
        assert_eq!(Vec::from_iter(arrived.headers.keys()), ["host"]);
    }
}

#[tokio::test]
async fn each_header_that_overrides_a_path_is_held_to_the_rule() {
    let (upstream, sidecar) = serve(ONLY_POST).await;
    for name in [
        "X-Original-URL",
        "X-Original-URI",
        "X-Rewrite-URL",
        "x.original.uri",
    ] {
        let post = |path| sidecar.client().post(V1).header(name, path).send();
        refused(post("/admin").await.unwrap(), 400, "ambiguous_path").await;
        assert_eq!(post("/v1/y").await.unwrap().status(), 200, "{name}");
    }
    assert_eq!(upstream.seen().len(), 4);
}

#[tokio::test]
async fn an_override_at_the_end_of_64_kib_is_refused_before_anything_is_sent() {
    let (upstream, sidecar) = serve(ONLY_POST).await;
    let ending = "&_method=DELETE";
    let form = "x".repeat(64 * 1024 - ending.len()) + ending;
    for client in sidecar.clients() {
        let request = client
            .post(V1)
            .header("content-type", FORM)
            .body(form.clone());
        refused(request.send().await.unwrap(), 400, "bad_request").await;
    }
    assert_eq!(upstream.connections(), 0);
}

#[tokio::test]
async fn a_final_dot_does_not_slip_past_a_narrow_rule() {
    let narrow = "{destination: api.example.com, injectionMethod: token_exchange, paths: [/admin]}";
    let (upstream, sidecar) = serve(&format!("{narrow}, {RULE}")).await;
    refused(
        sidecar.get(&format!("{API}/admin.")).await,
        400,
        "ambiguous_path",
    )
    .await;
    assert_eq!(upstream.connections(), 0);
    assert_eq!(sidecar.get(&format!("{API}/other.")).await.status(), 200);
}
