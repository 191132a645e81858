//! Admins' sign-in through OpenID Connect.

use serde_json::{Value, json};

use super::remote::control;
use super::*;

const SSO: &str = "/v1/sso";

pub fn settings(issuer: &Issuer, more: Value) -> Value {
    let mappings = json!([
        { "value": "admins", "role": "root" },
        { "value": "lab", "role": "workspace_admin", "scope": "workspace", "scope_id": "default" },
        { "value": "audit", "role": "read_only" },
    ]);
    overlaid(
        json!({ "issuer": issuer.url, "client_id": "credlane", "mappings": mappings }),
        &more,
    )
}

pub struct Visit {
    pub status: u16,
    pub page: String,
    /// The session's home and cookie.
    pub session: Option<(String, String)>,
}

pub async fn send(request: reqwest::RequestBuilder) -> Visit {
    let response = request.send().await.unwrap();
    let cookies = response.headers().get_all("set-cookie").iter();
    let mut pairs =
        cookies.map(|line| line.to_str().unwrap().split(';').next().unwrap().to_owned());
    let home = response
        .headers()
        .get("location")
        .map(|to| to.to_str().unwrap().to_owned());
    let session = home.zip(pairs.find(|pair| !pair.ends_with('=')));
    Visit {
        status: response.status().as_u16(),
        session,
        page: response.text().await.unwrap(),
    }
}

pub fn get(url: &str, cookie: &str) -> reqwest::RequestBuilder {
    plain_client()
        .build()
        .unwrap()
        .get(url)
        .header("cookie", cookie)
}

/// The URL that the issuer sends the browser back to, and that browser's cookie.
pub async fn start(api: &Api) -> (String, String) {
    let (to_issuer, cookie) = send(get(&format!("{}/ui/sso", api.base), ""))
        .await
        .session
        .unwrap();
    (location(&to_issuer).await, cookie)
}

pub async fn sign_in(api: &Api, issuer: &Issuer, claims: Value) -> Visit {
    issuer.state.lock().id_token = claims;
    let (callback, cookie) = start(api).await;
    send(get(&callback, &cookie)).await
}

#[tokio::test]
async fn only_a_good_id_token_with_a_mapped_value_signs_in() {
    let (_control, api) = control().await;
    let issuer = Issuer::start().await;
    let admins = json!({ "groups": ["other", "admins"] });
    for (claim, claims, is_admitted) in [
        ("groups", admins.clone(), true),
        ("groups", json!({ "groups": "admins" }), true),
        (
            "realm.roles",
            json!({ "realm": { "roles": ["admins"] } }),
            true,
        ),
        (
            "https://a.example/roles",
            json!({ "https://a.example/roles": ["admins"] }),
            true,
        ),
        ("groups", json!({ "groups": ["Admins", "admins2"] }), false),
        ("groups", json!({}), false),
        ("email", json!({ "email": "admins" }), false),
        (
            "email",
            json!({ "email": "admins", "email_verified": true }),
            true,
        ),
        (
            "email",
            json!({ "email": "admins", "email_verified": false }),
            false,
        ),
        (
            "groups",
            overlaid(admins.clone(), &json!({ "nonce": "another" })),
            false,
        ),
        (
            "groups",
            overlaid(admins.clone(), &json!({ "aud": "another" })),
            false,
        ),
        (
            "groups",
            overlaid(admins.clone(), &json!({ "azp": "another" })),
            false,
        ),
        (
            "groups",
            overlaid(admins.clone(), &json!({ "iss": API })),
            false,
        ),
        (
            "groups",
            overlaid(admins.clone(), &json!({ "exp": 1 })),
            false,
        ),
    ] {
        api.expect(
            200,
            "PUT",
            SSO,
            settings(&issuer, json!({ "claim": claim })),
        )
        .await;
        let visit = sign_in(&api, &issuer, claims.clone()).await;
        assert_eq!(
            visit.session.is_some(),
            is_admitted,
            "{claims}: {}",
            visit.page
        );
    }

    issuer.state.lock().id_token = admins;
    let [(callback, _), (_, other_browser)] = [start(&api).await, start(&api).await];
    for cookie in ["", &other_browser] {
        assert_eq!(send(get(&callback, cookie)).await.status, 403);
    }
}

#[tokio::test]
async fn a_person_picks_one_of_several_roles_once_and_new_settings_sign_them_out() {
    let (control, api) = control().await;
    let issuer = Issuer::start().await;
    let maps = [
        "--map",
        "lab=workspace_admin:default",
        "--map",
        "cn=audit=read_only",
    ];
    let set = [
        &["sso", "set", "--issuer", &issuer.url, "--client-id", "c"],
        &maps[..],
    ]
    .concat();
    let shown = control
        .home
        .run_with_input(&[&set[..], &["--client-secret"]].concat(), KEY)
        .await
        .ok();
    assert!(
        shown.contains("/ui/sso/callback") && !shown.contains(KEY),
        "{shown}"
    );

    let claims = json!({ "groups": ["lab", "cn=audit"], "email": "a@example.com" });
    issuer.state.lock().id_token = claims;
    let (callback, browser) = start(&api).await;
    let chooser = send(get(&callback, &browser)).await;
    let form = format!(
        "role=0&ticket={}",
        between(&chooser.page, "name=\"ticket\" value=\"")
    );
    let choose = |browser: &str| {
        send(
            api.request("POST", "/ui/sso/choose")
                .header("cookie", browser)
                .body(form.clone()),
        )
    };
    assert_eq!(choose("credlane_sso=another").await.status, 401);
    let (home, cookie) = choose(&browser).await.session.unwrap();
    assert_eq!(choose(&browser).await.status, 401);
    let visit = async |path: &str| send(get(&format!("{}{home}{path}", api.base), &cookie)).await;
    assert!(
        visit("/workspaces/default")
            .await
            .page
            .contains("a@example.com (sso user-1)")
    );
    assert_eq!(visit("/orgs/default").await.status, 403);

    control.home.run(&set).await.ok();
    assert_eq!(api.get(SSO).await["client_auth"], "client_secret_basic");
    assert_eq!(visit("/workspaces/default").await.status, 303);
}

#[tokio::test]
async fn a_token_that_expires_leaves_nothing_that_outlives_it() {
    let (_control, api) = control().await;
    let issuer = Issuer::start().await;
    let brief = json!({ "name": "t", "role": "root", "expires_in": 100 });
    let brief = api.as_new_token("/v1/tokens", brief).await;
    brief
        .refuses("PUT", SSO, settings(&issuer, json!({})), 403, "forbidden")
        .await;
    let other = api
        .create("/v1/tokens", json!({ "name": "t", "role": "root" }))
        .await;
    brief
        .refuses(
            "DELETE",
            &format!("{other}?keep_minted=true"),
            Value::Null,
            403,
            "forbidden",
        )
        .await;

    let sidecar = brief
        .as_new_token("/v1/agents/scout/tokens", json!({ "name": "t" }))
        .await;
    let wanted = json!({ "svid": { "audience": "other" } });
    let svid = sidecar
        .expect(200, "POST", "/v1/sidecar/issue", wanted)
        .await;
    let claims = claims_of(svid["secret"].as_str().unwrap());
    assert!(claims["exp"].as_u64().unwrap() <= now() + 100, "{claims}");
}

#[tokio::test]
async fn a_mapping_gives_nothing_in_a_scope_that_later_takes_the_name() {
    let (_control, api) = control().await;
    let issuer = Issuer::start().await;
    api.expect(200, "PUT", SSO, settings(&issuer, json!({})))
        .await;
    assert!(
        sign_in(&api, &issuer, json!({ "groups": ["lab"] }))
            .await
            .session
            .is_some()
    );
    for path in ["/v1/agents/scout", "/v1/workspaces/default"] {
        api.delete(path).await;
    }
    api.post(
        "/v1/workspaces",
        json!({ "id": "default", "org_id": "default" }),
    )
    .await;
    assert_eq!(
        sign_in(&api, &issuer, json!({ "groups": ["lab"] }))
            .await
            .status,
        403
    );
}

#[tokio::test]
async fn few_made_up_codes_reach_the_provider_and_good_ones_are_not_counted() {
    let (control, api) = control().await;
    let issuer = Issuer::start().await;
    api.expect(200, "PUT", SSO, settings(&issuer, json!({})))
        .await;
    issuer.state.lock().id_token = json!({ "groups": ["admins"] });
    let client = plain_client().build().unwrap();
    let call_back = async |(callback, cookie): &(String, String)| {
        send(client.get(callback).header("cookie", cookie)).await
    };
    let mut started = Vec::new();
    for _ in 0..100 {
        started.push(start(&api).await);
    }
    for honest in started.drain(..30) {
        assert!(call_back(&honest).await.session.is_some());
    }
    issuer.state.lock().forms.clear();
    issuer.script(|_, _| json_reply(400, json!({ "error": "invalid_grant" })));

    let repeated = started.pop().unwrap();
    for _ in 0..30 {
        call_back(&repeated).await;
    }
    assert_eq!(issuer.forms().len(), 3);

    let began = std::time::Instant::now();
    let visits = futures_util::future::join_all(started.iter().map(&call_back)).await;
    let allowed = 3 + 20 + began.elapsed().as_secs() as usize;
    assert!(issuer.forms().len() <= allowed);
    let limited = visits.iter().position(|visit| visit.status == 503).unwrap();
    assert!(visits[limited].page.contains("Too many sign-ins"));
    assert!(control.metric("limit_hits_total{limit=\"sign_ins\"}").await > 0.0);

    // The limit lifts, and the sign-in that it stopped goes on.
    let before = issuer.forms().len();
    eventually(async || call_back(&started[limited]).await.status != 503).await;
    assert_eq!(issuer.forms().len(), before + 1);
}
