//! What guards the pages. The interop suite drives them in a browser.

use serde_json::json;

use crate::support::*;

const ORG: &str = "/ui/any/orgs/default";

/// The session's cookie, by way of a one-time link.
pub async fn sign_in(api: &Api) -> String {
    let link = api.post("/v1/sign-in-links", json!({})).await["url"]
        .as_str()
        .unwrap()
        .replace(&api.base, "");
    let response = api.request("GET", &link).send().await.unwrap();
    let cookie = response.headers()["set-cookie"].to_str().unwrap();
    let home = response.headers()["location"].to_str().unwrap();
    assert!(
        home.len() > 20 && cookie.ends_with(&format!("Path={home}")),
        "another port could be sent {cookie}"
    );
    assert!(cookie.contains("HttpOnly") && cookie.contains("SameSite"));
    assert_eq!(
        api.request("GET", &link).send().await.unwrap().status(),
        401,
        "a link works once"
    );
    cookie.split(';').next().unwrap().to_owned()
}

pub async fn page(api: &Api, cookie: &str, path: &str) -> reqwest::Response {
    api.request("GET", path)
        .header("cookie", cookie)
        .send()
        .await
        .unwrap()
}

#[tokio::test]
async fn a_page_needs_a_session_and_our_host_and_a_form_needs_its_token() {
    let sidecar = Home::empty().serve().await;
    let api = sidecar.api();
    assert_eq!(
        page(&api, "credlane_session=made-up", ORG).await.headers()["location"],
        "/ui/sign-in"
    );
    let cookie = sign_in(&api).await;
    assert_eq!(
        api.request("GET", ORG)
            .header("cookie", &cookie)
            .header("host", "rebound.example.com")
            .send()
            .await
            .unwrap()
            .status(),
        421
    );
    assert_eq!(
        page(&api.with_token(""), &cookie, "/v1/orgs")
            .await
            .status(),
        401,
        "a cookie is no good for the API"
    );

    let shown = page(&api, &cookie, ORG).await;
    assert!(
        shown.headers()["content-security-policy"]
            .to_str()
            .unwrap()
            .starts_with("default-src 'none'")
    );
    let csrf = between(&shown.text().await.unwrap(), "name=\"csrf\" value=\"");
    for (token, site, status) in [
        ("", "same-origin", 403),
        (&*csrf, "same-site", 403),
        (&*csrf, "same-origin", 303),
    ] {
        let post = api
            .request("POST", &format!("{ORG}/members"))
            .header("cookie", &cookie)
            .header("sec-fetch-site", site);
        assert_eq!(
            post.form(&[("csrf", token), ("id", "made")])
                .send()
                .await
                .unwrap()
                .status(),
            status
        );
    }
}

#[tokio::test]
async fn a_session_has_its_tokens_scope_and_ends_with_it() {
    let sidecar = Home::empty().serve().await;
    let root = sidecar.api();
    let token = root
        .post(
            "/v1/tokens",
            json!({
                "name": "t",
                "role": "read_only",
                "scope": "workspace",
                "scope_id": "default",
            }),
        )
        .await;
    let api = root.with_token(token["token"].as_str().unwrap());
    let cookie = sign_in(&api).await;
    let own = "/ui/any/workspaces/default";
    assert_eq!(page(&api, &cookie, ORG).await.status(), 403);
    let csrf = between(
        &page(&api, &cookie, own).await.text().await.unwrap(),
        "name=\"csrf\" value=\"",
    );
    let post = api
        .request("POST", &format!("{own}/members"))
        .header("cookie", &cookie)
        .form(&[("csrf", &*csrf), ("id", "made")]);
    assert_eq!(post.send().await.unwrap().status(), 403);

    root.delete(&format!("/v1/tokens/{}", token["id"].as_str().unwrap()))
        .await;
    assert_eq!(page(&api, &cookie, own).await.status(), 303);
}

#[tokio::test]
async fn a_refused_secret_does_not_return_to_the_browser() {
    let sidecar = Home::empty().serve().await;
    let api = sidecar.api();
    let cookie = sign_in(&api).await;
    let path = format!("{ORG}/add/github");
    let csrf = between(
        &page(&api, &cookie, &path).await.text().await.unwrap(),
        "name=\"csrf\" value=\"",
    );
    let form = [
        ("csrf", &*csrf),
        ("by", "key"),
        ("sharing_mode", "inherit"),
        ("api_key", &format!("{KEY}\nx")),
        ("client_secret", KEY),
    ];
    let text = api
        .request("POST", &path)
        .header("cookie", &cookie)
        .form(&form)
        .send()
        .await
        .unwrap()
        .text()
        .await
        .unwrap();
    assert!(text.contains("id=\"api_key-error\"") && !text.contains(KEY));
}
