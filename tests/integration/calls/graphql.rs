//! Call policy on GraphQL mutations.

use super::*;

const GRAPHQL: &str = "https://api.example.com/graphql";
const POLICY: &str = "graphql: {allow: [addComment, {name: close, when: {/input/repo: ['acme/*'], /input/state: DONE}}], ask: [merge]}";

#[tokio::test]
async fn a_mutations_root_fields_are_found_through_aliases_fragments_and_variables() {
    let (upstream, sidecar) = start(&rule(POLICY)).await;
    let close =
        "mutation($r: String = \"acme/a\") { close(input: {repo: $r, state: DONE}) { id } }";
    let two = "query A { viewer } mutation B { drop }";
    let mut sent = 0;
    for (query, more, expected) in [
        ("{ drop { id } }", json!({}), "sent"),
        (
            "# mutation { drop }\nquery { a(b: \"mutation { drop }\") }",
            json!({}),
            "sent",
        ),
        (
            "mutation { drop: addComment(body: \"\"\"a\"\"\") { drop } __typename }",
            json!({}),
            "sent",
        ),
        ("{ a(s: \"\u{2028}\") } # a\r\n", json!({}), "sent"),
        (
            &format!(
                "{} fragment F on M {{ {} }}",
                "mutation{...F}".repeat(4000),
                "__typename ".repeat(20_000)
            ),
            json!({}),
            "too_large",
        ),
        (close, json!({}), "sent"),
        (close, json!({ "variables": { "r": "acme/b" } }), "sent"),
        (two, json!({ "operationName": "A" }), "sent"),
        (two, json!({ "operationName": "B" }), "call_denied"),
        (two, json!({}), "call_denied"),
        (
            close,
            json!({ "variables": { "r": "evil/b" } }),
            "call_denied",
        ),
        (
            close,
            json!({ "variables": r#"{"r": "evil/b"}"# }),
            "call_denied",
        ),
        (close, json!({ "variables": { "r": null } }), "call_denied"),
        ("mutation { addComment: drop }", json!({}), "call_denied"),
        (
            "#\n,mutation{addComment drop@skip(if:true)}",
            json!({}),
            "call_denied",
        ),
        (
            "mutation { ...A } fragment A on M { ...A ... { ... on M { drop } } }",
            json!({}),
            "call_denied",
        ),
        (
            "mutation { addComment merge }",
            json!({}),
            "approval_required",
        ),
        (
            "mutation { ...A } fragment A on M { addComment } fragment A on M { drop }",
            json!({}),
            "bad_request",
        ),
        ("mutation { ...Stored }", json!({}), "bad_request"),
        (
            "mutation { close(input: {repo: \"acme/a\", repo: \"b\", state: DONE}) }",
            json!({}),
            "bad_request",
        ),
        (
            "mutation { addComment #\u{2028} drop\n}",
            json!({}),
            "bad_request",
        ),
        (
            "mutation { addComment(a: \"\\ud800\") }",
            json!({}),
            "bad_request",
        ),
        ("mutation { addComment", json!({}), "bad_request"),
        (
            "{ a }",
            json!({ "Query": "mutation { drop }" }),
            "bad_request",
        ),
        ("{ a }", json!({ "documentId": "stored" }), "bad_request"),
        (
            "{ a }",
            json!({ "extensions": { "persistedQuery": { "sha256Hash": "other" } } }),
            "bad_request",
        ),
        (
            &format!("{}{}", "{a".repeat(5000), "}".repeat(5000)),
            json!({}),
            "too_large",
        ),
        (
            &format!(
                "mutation($a: A) {{ addComment(a: [{}]) }}",
                "$a ".repeat(99)
            ),
            json!({ "variables": { "a": "x".repeat(1 << 20) } }),
            "too_large",
        ),
    ] {
        let body = overlaid(json!({ "query": query }), &more);
        assert_eq!(
            outcome(&post(&sidecar, GRAPHQL, &body).await),
            expected,
            "{query:.200}"
        );
        sent += usize::from(expected == "sent");
    }
    assert_eq!(upstream.bodies().len(), sent);
}

#[tokio::test]
async fn a_mutation_is_found_however_it_is_sent() {
    let (upstream, sidecar) = start(&rule(POLICY)).await;
    let client = sidecar.client();
    let in_url = |query: &str| format!("{GRAPHQL}?{query}");
    let denied = "query=mutation%7Bdrop%7D";
    let typed = |kind: &str, body: &str| {
        client
            .post(GRAPHQL)
            .header("content-type", kind)
            .body(body.to_owned())
    };
    let form = "application/x-www-form-urlencoded";
    for (request, expected) in [
        (client.get(in_url(denied)), "call_denied"),
        (client.post(in_url(denied)), "call_denied"),
        (
            client.get(in_url(&format!("query=%7Ba%7D&{denied}"))),
            "bad_request",
        ),
        (client.get(in_url("doc_id=1")), "bad_request"),
        (
            client.post(in_url(denied)).json(&json!({ "query": "{a}" })),
            "bad_request",
        ),
        (
            client
                .post(GRAPHQL)
                .json(&json!([{ "query": "{a}" }, { "query": "mutation{drop}" }])),
            "call_denied",
        ),
        (
            typed("application/graphql", "mutation{drop}"),
            "call_denied",
        ),
        (typed(form, denied), "bad_request"),
        (
            typed(form, r##"{"query": "{a}#&query=mutation{drop}&"}"##),
            "bad_request",
        ),
        (typed(form, r#"{"query": "{a}"}"#), "sent"),
        (client.get(in_url("query=%7Ba%7D")), "sent"),
    ] {
        assert_eq!(outcome(&request.send().await.unwrap()), expected);
    }
    assert_eq!(upstream.bodies().len(), 2);

    let reply = post(&sidecar, GRAPHQL, &json!({ "query": "mutation { drop }" })).await;
    assert_eq!(reply.status(), 403);
    let problem: Value = reply.json().await.unwrap();
    assert_eq!(
        [&problem["message"], &problem["errors"][0]["message"]],
        [&problem["detail"]; 2]
    );
    assert!(
        sidecar
            .audit(12)
            .await
            .iter()
            .any(|line| line["call"] == "drop")
    );
}
