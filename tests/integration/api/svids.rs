//! A sidecar signs in with another authority's SVID: its ID, its expiry, and the bundle.

use serde_json::{Value, json};

use super::remote::control;
use super::*;

const ID: &str = "spiffe://example.org/ns/agents/sa/scout";
const SCOUT: &str = "/v1/agents/scout";

struct World {
    spire: Issuer,
    upstream: Upstream,
    control: Server,
    api: Api,
}

impl World {
    /// `bundle` is the flag's value for a bundle at the given URL.
    async fn start(bundle: fn(String) -> String) -> Self {
        let spire = Issuer::start().await;
        let (mut first, api) = control().await;
        api.post(CREDENTIALS, credential("org", "inherit", KEY, json!({})))
            .await;
        api.expect(200, "PATCH", SCOUT, json!({ "spiffe_id": ID }))
            .await;
        first.stop().await;
        publish(&spire, &first.home).await;
        let bundle = bundle(format!("{}/jwks", spire.url));
        let command = first.home.command(&["control", "--spiffe-bundle", &bundle]);
        let control = Server::start(&first.home, command).await;
        let api = control.api();
        let upstream = Upstream::start().await;
        Self {
            spire,
            upstream,
            control,
            api,
        }
    }

    fn svid(&self, id: &str, life: u64) -> String {
        let claims = json!({ "aud": ["credlane-control"], "iat": now(), "exp": now() + life });
        self.spire.token_of(id, claims)
    }

    /// The status of a call that is signed in with `svid`. One that is accepted finds nothing.
    async fn status_with(&self, svid: &str) -> (u16, Value) {
        let body = json!({ "credential": "none", "scopes": [] });
        match self
            .api
            .with_token(svid)
            .call("POST", "/v1/sidecar/shortfall", body)
            .await
        {
            (403, _) => (200, Value::Null),
            (status, problem) => (status, problem),
        }
    }

    async fn sidecar(&self, svid: &str) -> Server {
        let rule = "{destination: api.example.com, credentialRef: stored, ttl: 1h}";
        let file = file_with(&self.upstream, rule, "") + "identity: {jwtSvidFile: svid}";
        let home = Home::with(&file).set("CREDLANE_CONTROL_URL", &self.api.base);
        home.write("svid", svid);
        let sidecar = home.serve().await;
        eventually(async || sidecar.status("/readyz").await.status() == 200).await;
        sidecar
    }

    async fn restart(&mut self) {
        self.control.stop().await;
        let home = self.control.home.clone();
        let command = home.command(&["control", "--spiffe-bundle", "bundle.json"]);
        self.control = Server::start(&home, command).await;
        self.api = self.control.api();
    }

    async fn assert_serves(&self, sidecar: &Server) {
        assert_eq!(sent(&sidecar.client(), &self.upstream, API).await, KEY);
    }
}

fn in_file(_: String) -> String {
    "bundle.json".to_owned()
}

async fn publish(spire: &Issuer, home: &Home) {
    let keys = plain_client()
        .build()
        .unwrap()
        .get(format!("{}/jwks", spire.url));
    home.write(
        "bundle.json",
        keys.send().await.unwrap().bytes().await.unwrap(),
    );
}

#[tokio::test]
async fn an_agent_has_one_spiffe_id_and_only_an_orgs_admin_sets_it() {
    let world = World::start(in_file).await;
    let api = &world.api;
    let usual = "spiffe://credlane.local/agent/scout";
    assert_eq!(api.get(SCOUT).await["spiffe_id"], ID);
    assert_eq!(world.status_with(&world.svid(ID, 60)).await.0, 200);
    for other in [usual, &format!("{ID}/more")] {
        assert_eq!(world.status_with(&world.svid(other, 60)).await.0, 401);
    }

    let rival = |id: &str| json!({ "id": "rival", "workspace_id": "default", "spiffe_id": id });
    for taken in [ID, usual, "spiffe://credlane.local/agent/future"] {
        api.refuses("POST", "/v1/agents", rival(taken), 409, "already_exists")
            .await;
    }
    api.refuses("POST", "/v1/agents", rival("scout"), 400, "bad_request")
        .await;
    api.refuses("PATCH", SCOUT, json!({}), 400, "bad_request")
        .await;
    let role = json!({ "name": "t", "role": "workspace_admin", "scope": "workspace", "scope_id": "default" });
    let lesser = api.as_new_token("/v1/tokens", role).await;
    lesser
        .refuses(
            "POST",
            "/v1/agents",
            rival("spiffe://a/b"),
            403,
            "forbidden",
        )
        .await;
    lesser
        .refuses(
            "PATCH",
            SCOUT,
            json!({ "spiffe_id": null }),
            403,
            "forbidden",
        )
        .await;

    let sidecar = world.sidecar(&world.svid(ID, 600)).await;
    world
        .control
        .home
        .run(&["agent", "update", "scout", "--no-spiffe-id"])
        .await
        .ok();
    eventually(async || sidecar.status("/readyz").await.status() == 503).await;
    assert_eq!(world.status_with(&world.svid(usual, 60)).await.0, 200);
}

#[tokio::test]
async fn an_svid_never_passes_to_a_later_agent_with_the_same_spiffe_id() {
    let world = World::start(in_file).await;
    let earlier = world.svid(ID, 600);
    world.api.delete(SCOUT).await;
    let heir = json!({ "id": "heir", "workspace_id": "default", "spiffe_id": ID });
    world.api.post("/v1/agents", heir).await;
    assert_eq!(world.status_with(&earlier).await.0, 401);
    eventually(async || world.status_with(&world.svid(ID, 60)).await.0 == 200).await;
}

#[tokio::test]
async fn a_missing_or_stale_bundle_is_an_outage_and_a_withdrawn_key_is_not() {
    let world = World::start(in_file).await;
    let home = &world.control.home;
    let sidecar = world.sidecar(&world.svid(ID, 3)).await;
    let old = world.svid(ID, 600);
    world.spire.rotate_key();
    let new = world.svid(ID, 600);
    sidecar.home.write("svid", &new);
    sidecar.logs("may be out of date").await;
    world.assert_serves(&sidecar).await;

    std::fs::remove_file(home.path("bundle.json")).unwrap();
    let (status, problem) = world.status_with(&old).await;
    assert_eq!((status, &problem["code"]), (503, &json!("not_ready")));
    world.assert_serves(&sidecar).await;

    publish(&world.spire, home).await;
    sidecar.logs("the control plane is back").await;
    assert_eq!(world.status_with(&old).await.0, 401);
}

#[tokio::test]
async fn a_bundle_endpoint_is_followed_and_is_not_flooded() {
    let world = World::start(|url| url).await;
    let old = world.svid(ID, 600);
    assert_eq!(world.status_with(&old).await.0, 200);
    let sidecar = world.sidecar(&old).await;

    let stranger = Issuer::start()
        .await
        .token_of(ID, json!({ "aud": "credlane-control" }));
    let started = std::time::Instant::now();
    let before = world.spire.server.seen().len();
    for _ in 0..50 {
        assert_eq!(world.status_with(&stranger).await.0, 503);
    }
    let fetches = (world.spire.server.seen().len() - before) as u64;
    assert!(fetches <= started.elapsed().as_secs() / 2 + 1, "{fetches}");

    world.spire.rotate_key();
    eventually(async || world.status_with(&world.svid(ID, 60)).await.0 == 200).await;
    eventually(async || sidecar.status("/readyz").await.status() == 503).await;

    let plain = ["control", "--spiffe-bundle", "http://spire.example.com"];
    Home::empty().run(&plain).await.failed(2, "the https URL");
}

#[tokio::test]
async fn an_svid_is_renewed_without_a_word() {
    let world = World::start(in_file).await;
    let brief = world.svid(ID, 4);
    let sidecar = world.sidecar(&brief).await;
    let warnings = || sidecar.log().matches("\"WARN\"").count();
    let before = warnings();
    sidecar.home.write("svid", world.svid(ID, 600));
    eventually(async || world.status_with(&brief).await.0 == 401).await;

    // A write makes the control plane end the expired feed, so this arrives on the next one.
    let own = json!({ "name": "nearer" });
    world
        .api
        .post(
            CREDENTIALS,
            credential("workspace", "inherit", "nearer-key", own),
        )
        .await;
    eventually(async || sent(&sidecar.client(), &world.upstream, API).await == "nearer-key").await;
    assert_eq!(warnings(), before, "{}", sidecar.log());
}

#[tokio::test]
async fn an_svid_that_is_refused_for_its_times_revokes_nothing() {
    let world = World::start(in_file).await;
    let sidecar = world.sidecar(&world.svid(ID, 3)).await;
    let ahead = json!({ "aud": "credlane-control", "nbf": now() + 300 });
    sidecar.home.write("svid", world.spire.token_of(ID, ahead));
    sidecar.logs("not valid yet").await;
    world.assert_serves(&sidecar).await;
}

#[tokio::test]
async fn a_withdrawal_is_seen_whatever_the_files_time_and_is_known_after_a_restart() {
    let mut world = World::start(in_file).await;
    let old = world.svid(ID, 600);
    assert_eq!(world.status_with(&old).await.0, 200);
    let path = world.control.home.path("bundle.json");
    let modified = path.metadata().unwrap().modified().unwrap();
    world.spire.rotate_key();
    publish(&world.spire, &world.control.home).await;
    std::fs::File::open(path)
        .unwrap()
        .set_modified(modified)
        .unwrap();
    assert_eq!(world.status_with(&old).await.0, 401);

    world.restart().await;
    assert_eq!(world.status_with(&old).await.0, 401);
    assert_eq!(world.status_with(&world.svid(ID, 60)).await.0, 200);
}

#[tokio::test]
async fn a_bundle_endpoint_that_loses_its_keys_withdraws_nothing() {
    let world = World::start(|url| url).await;
    let known = world.svid(ID, 600);
    assert_eq!(world.status_with(&known).await.0, 200);
    world.spire.state.lock().publishes_keys = false;
    world.spire.rotate_key();
    eventually(async || {
        assert_eq!(world.status_with(&world.svid(ID, 60)).await.0, 503);
        world.control.log().contains("a bundle that has keys")
    })
    .await;
    assert_eq!(world.status_with(&known).await.0, 200);
}

#[tokio::test]
async fn an_id_that_was_given_up_takes_no_svid_to_its_next_holder() {
    let world = World::start(in_file).await;
    let earlier = world.svid(ID, 600);
    let set = async |path: &str, id: Option<&str>| {
        world
            .api
            .expect(200, "PATCH", path, json!({ "spiffe_id": id }))
            .await
    };
    set(SCOUT, None).await;
    set(SCOUT, Some(ID)).await;
    assert_eq!(world.status_with(&earlier).await.0, 200);

    set(SCOUT, None).await;
    let heir = json!({ "id": "heir", "workspace_id": "default", "spiffe_id": ID });
    world.api.post("/v1/agents", heir).await;
    assert_eq!(world.status_with(&earlier).await.0, 401);
}

#[tokio::test]
async fn a_sidecar_takes_nothing_from_another_org_than_its_file_names() {
    let world = World::start(in_file).await;
    let home = Home::with("org: acme\nidentity: {jwtSvidFile: svid}")
        .set("CREDLANE_CONTROL_URL", &world.api.base);
    home.write("svid", world.svid(ID, 600));
    let sidecar = home.serve().await;
    sidecar.logs("acme").await;
    assert_eq!(sidecar.status("/readyz").await.status(), 503);

    let api = world.api.with_token(&world.svid(ID, 60));
    for (expected, status) in [("default/scout", 200), ("acme/", 403), ("/other", 403)] {
        let request = api
            .request("POST", "/v1/sidecar/issue")
            .header("credlane-expected-agent", expected);
        let reply = request
            .json(&json!({ "token": { "destination": API, "scopes": [], "rejected": false } }))
            .send()
            .await;
        assert_eq!(reply.unwrap().status(), status, "{expected}");
    }
}

#[tokio::test]
async fn the_token_endpoint_tells_an_unknown_key_from_an_unreadable_bundle() {
    let world = World::start(in_file).await;
    let stranger = Issuer::start().await.token_of(ID, json!({}));
    let jwt = "urn:ietf:params:oauth:token-type:jwt";
    let form = json!({
        "grant_type": "urn:ietf:params:oauth:grant-type:token-exchange",
        "resource": API,
        "subject_token": "unread",
        "subject_token_type": jwt,
        "client_assertion": stranger,
        "client_assertion_type": "urn:ietf:params:oauth:client-assertion-type:jwt-spiffe",
    });
    let error = async || {
        let url = format!("{}/v1/token-exchange", world.api.base);
        let reply = plain_client()
            .build()
            .unwrap()
            .post(url)
            .form(&form)
            .send()
            .await;
        reply.unwrap().json::<Value>().await.unwrap()["error"].take()
    };
    assert_eq!(error().await, "invalid_client");
    std::fs::remove_file(world.control.home.path("bundle.json")).unwrap();
    assert_eq!(error().await, "temporarily_unavailable");
}
