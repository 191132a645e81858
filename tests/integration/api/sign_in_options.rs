//! PKCE, and the parameters that an admin adds to a sign-in.

use serde_json::json;

use super::clients::{asking, at_issuer};
use super::connect::{CONNECTIONS, for_agent, sign_in};
use super::install::TOOLS;
use super::*;

#[tokio::test]
async fn an_admin_can_vouch_for_pkce_that_is_not_listed_and_that_is_remembered() {
    let metadata =
        json!({ "code_challenge_methods_supported": null, "grant_types_supported": null });
    let (issuer, _sidecar, api) = at_issuer(metadata).await;
    let install = api
        .expect(200, "POST", TOOLS, json!({ "tool": "mine" }))
        .await;
    let problem = api
        .refuses("POST", CONNECTIONS, for_agent(), 400, "bad_request")
        .await;
    for reply in [install, problem] {
        assert!(
            reply["detail"].as_str().unwrap().contains("--assume-pkce"),
            "{reply}"
        );
    }
    assert!(issuer.registrations().is_empty());

    for body in [asking(json!({ "pkce": true })), for_agent()] {
        assert_eq!(sign_in(&api, body).await["code_challenge_method"], "S256");
    }
}

#[tokio::test]
async fn only_a_client_with_a_secret_goes_without_pkce() {
    let methods =
        json!({ "token_endpoint_auth_methods_supported": ["none", "client_secret_post"] });
    let (issuer, _sidecar, api) = at_issuer(methods).await;
    let public = asking(json!({ "pkce": false, "client": { "client_id": "public" } }));
    let problem = api
        .refuses("POST", CONNECTIONS, public, 400, "bad_request")
        .await;
    assert_eq!(problem["field"], "pkce");

    let asked = sign_in(&api, asking(json!({ "pkce": false }))).await;
    assert!(!asked.keys().any(|name| name.starts_with("code_challenge")));
    let form = &issuer.forms()[0];
    assert!(form.contains_key("client_secret") && !form.contains_key("code_verifier"));
}

#[tokio::test]
async fn extra_parameters_go_with_the_sign_in_its_refreshes_and_the_next_sign_in() {
    let (issuer, sidecar, api) = at_issuer(json!({})).await;
    issuer.script(|_, number| {
        let life = if number == 1 { 1 } else { 3600 };
        json_reply(200, json!({ "access_token": format!("a-{number}"), "refresh_token": "r", "expires_in": life }))
    });
    let extra = json!({
        "authorization_parameters": { "access_type": "off line&x=y", "resource": "" },
        "token_parameters": { "tenant": "t", "resource": "" },
    });
    let first = sign_in(&api, asking(extra)).await;
    let url = api.items(TOOLS).await[0]["url"].take();
    eventually(async || {
        sidecar.get(url.as_str().unwrap()).await;
        issuer.forms().len() == 2
    })
    .await;
    for asked in [first, sign_in(&api, for_agent()).await] {
        assert_eq!(asked["access_type"], "off line&x=y");
        assert!(!asked.contains_key("resource") && !asked.contains_key("tenant"));
    }
    for form in issuer.forms() {
        assert!(form["tenant"] == "t" && !form.contains_key("resource"));
    }
}

#[tokio::test]
async fn a_parameter_cannot_redirect_or_weaken_a_sign_in() {
    let (issuer, _sidecar, api) = at_issuer(json!({})).await;
    for name in [
        "redirect_uri",
        "State",
        "code-challenge",
        "request_uri",
        "resource",
        "client_id[]",
        "",
    ] {
        for field in ["authorization_parameters", "token_parameters"] {
            let body = asking(json!({ field: { name: "https://elsewhere.example.com" } }));
            api.refuses("POST", CONNECTIONS, body, 400, "bad_request")
                .await;
        }
    }
    assert_eq!(issuer.server.connections(), 0);
}

#[tokio::test]
async fn earlier_scopes_are_kept_unless_they_are_replaced() {
    let (_issuer, _sidecar, api) = at_issuer(json!({})).await;
    sign_in(&api, asking(json!({ "scopes": ["read", "admin"] }))).await;
    for (replace, keeps) in [(false, true), (true, false)] {
        let asked = sign_in(
            &api,
            asking(json!({ "scopes": ["read"], "replace": replace })),
        )
        .await;
        assert_eq!(asked["scope"].contains("admin"), keeps);
    }
}

#[tokio::test]
async fn an_installs_parameters_go_with_each_token_request_of_the_agents_own_client() {
    let (issuer, sidecar, api) = at_issuer(json!({})).await;
    let install = json!({ "tool": "mine", "token_parameters": { "tenant": "t", "resource": "" } });
    let url = api.post(TOOLS, install).await["url"].take();
    assert_eq!(sidecar.get(url.as_str().unwrap()).await.status(), 200);
    assert_eq!(issuer.forms().len(), 2);
    for form in issuer.forms() {
        assert!(form["tenant"] == "t" && !form.contains_key("resource"));
    }
}
