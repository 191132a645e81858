//! Tries every route with every kind of token. The routes are those of `/openapi.json`, so a new
//! one is tried as soon as it exists. If it takes a body, `sweep.yaml` must have an example.

mod targets;

use std::collections::{BTreeMap, BTreeSet};

use futures_util::future::join_all;
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::Value;

use self::targets::{ABSENT, Targets};
use super::World;
use super::state::{Caller, Proof};
use super::steps::LEVELS;
use crate::support::*;

const EXAMPLES: &str = concat!(
    env!("CARGO_MANIFEST_DIR"),
    "/tests/integration/api/model/sweep.yaml"
);

pub struct Sweep {
    requests: Vec<Request>,
    pages: Vec<String>,
    /// The requests and pages that have been seen to get past parsing, by name.
    reached: Mutex<BTreeSet<String>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Examples {
    routes: BTreeMap<String, Vec<Example>>,
    pages: Vec<String>,
}

/// `sweep.yaml` describes the fields.
#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Example {
    changes: Option<String>,
    body: Value,
    form: Value,
    harmless: Value,
    only_refused: bool,
}

struct Request {
    method: String,
    template: String,
    /// Its query's parameters, each with whether it is always given.
    parameters: Vec<(String, bool)>,
    is_public: bool,
    example: Example,
}

impl Sweep {
    pub async fn of(api: &Api) -> Self {
        let description = api.get("/openapi.json").await;
        let text = std::fs::read_to_string(EXAMPLES).unwrap();
        let Examples { mut routes, pages } = serde_saphyr::from_str(&text).unwrap();
        check_every_ask_has_an_example(&description, &routes["POST /v1/sidecar/issue"]);
        let mut requests = Vec::new();
        for (template, methods) in description["paths"].as_object().unwrap() {
            for (method, operation) in methods.as_object().unwrap() {
                let method = method.to_uppercase();
                let route = format!("{method} {template}");
                let of_read = (method == "GET").then(|| vec![Example::default()]);
                let examples = routes.remove(&route).or(of_read);
                let examples = examples.unwrap_or_else(|| panic!("add `{route}` to {EXAMPLES}"));
                requests.extend(examples.into_iter().map(|example| Request {
                    method: method.clone(),
                    template: template.clone(),
                    parameters: query_parameters(&method, operation),
                    is_public: operation.get("security").is_some(),
                    example,
                }));
            }
        }
        Self {
            requests,
            pages,
            reached: Mutex::default(),
        }
    }

    /// Leaves the model's state as it is.
    pub async fn run(&self, world: &mut World) {
        let targets = Targets::pick(world);
        let callers = one_of_each_kind(world);
        let world = &*world;
        let sweeps = callers
            .into_iter()
            .map(|at| self.run_as(world, &world.model.callers[at], &targets));
        join_all(sweeps).await;
    }

    /// A request that was always turned away at the door has shown nothing.
    pub fn check_coverage(&self) {
        let reached = self.reached.lock();
        let names = self
            .requests
            .iter()
            .map(Request::name)
            .chain(self.pages.clone());
        let missed = Vec::from_iter(names.filter(|name| !reached.contains(name)));
        assert!(missed.is_empty(), "these never worked: {missed:#?}");
    }

    async fn run_as(&self, world: &World, caller: &Caller, targets: &Targets) {
        let targets = targets.with_svid_of(world, caller).await;
        let is_sidecar = caller.is_alive && caller.role == "sidecar";
        for request in &self.requests {
            // These can return a value, so a sidecar tries them on every credential that there is.
            if is_sidecar
                && request
                    .example
                    .body
                    .to_string()
                    .contains("<scoped-credentials>")
            {
                for credential in &world.model.credentials {
                    self.try_route(world, caller, request, &targets.with_credential(credential))
                        .await;
                }
            } else {
                self.try_route(world, caller, request, &targets).await;
            }
        }
        if caller.is_browser() {
            for page in &self.pages {
                self.try_page(world, caller, page, &targets).await;
            }
        }
    }

    async fn try_route(
        &self,
        world: &World,
        caller: &Caller,
        request: &Request,
        targets: &Targets,
    ) {
        let Request {
            method,
            template,
            example,
            ..
        } = request;
        let refusals = request.refusals_for(caller, targets);
        let is_disarmed = refusals.is_empty() && example.changes.is_some();
        if is_disarmed && example.only_refused {
            return;
        }
        let mut path = targets.path(template);
        let mut body = example.body.clone();
        if is_disarmed && method == "DELETE" && template.ends_with('}') {
            path = format!("{}/{ABSENT}", path.rsplit_once('/').unwrap().0);
        } else if is_disarmed && body.is_object() {
            body = overlaid(body, &example.harmless);
        }

        let mut sending = match caller.is_browser() {
            true => world
                .root
                .with_token("")
                .request(method, &path)
                .header("cookie", &caller.secret),
            false => world.root.with_token(&caller.secret).request(method, &path),
        };
        sending = sending.query(&targets.query(&request.parameters));
        if !body.is_null() {
            sending = sending.json(&targets.fill_in(&body));
        } else if !example.form.is_null() {
            sending = sending.form(&targets.fill_in(&example.form));
        }
        let (status, text) = read(in_time(sending.send()).await.unwrap()).await;

        let what = || {
            format!(
                "{}: {method} {path} {body}: {status} {text}",
                caller.describe()
            )
        };
        let leaks = world.model.leaks_to(caller, &text);
        assert!(leaks.is_empty(), "{leaks:?} went to {}", what());
        assert!(
            refusals.is_empty() || refusals.contains(&status),
            "{}",
            what()
        );
        assert!(
            status < 500 || text.contains("credential_unavailable"),
            "{}",
            what()
        );
        // A write is well formed if an admin of another scope is told that it may not.
        let is_reached = match example.changes {
            Some(_) => status == 403 && caller.role != "sidecar",
            None => status < 300,
        };
        if is_reached {
            self.reached.lock().insert(request.name());
        }
    }

    async fn try_page(&self, world: &World, caller: &Caller, page: &str, targets: &Targets) {
        let place = &targets.shown;
        let below = format!(
            "/ui/any/{}/{}",
            LEVELS[place.len() - 1],
            place[place.len() - 1]
        );
        let path = targets.fill(&page.replace("<place>", &below));
        let anonymous = world.root.with_token("");
        let (status, text) =
            read(crate::pages::page(&anonymous, &caller.secret, &path).await).await;

        let what = format!("{}: {path}: {status}", caller.describe());
        let leaks = world.model.leaks_to(caller, &text);
        assert!(leaks.is_empty(), "{leaks:?} went to {what}");
        let may_read =
            caller.is_alive && (place.starts_with(&caller.scope) || !page.contains("<place>"));
        assert!(status < 500 && (may_read || status != 200), "{what}");
        if status == 200 {
            self.reached.lock().insert(page.to_owned());
        }
    }
}

impl Request {
    fn name(&self) -> String {
        format!("{} {} {}", self.method, self.template, self.example.body)
    }

    /// The statuses of which `caller` must get one, or none if it may make this request.
    fn refusals_for(&self, caller: &Caller, targets: &Targets) -> &'static [u16] {
        let is_for_sidecars = self.template.starts_with("/v1/sidecar/");
        let may_touch = match &self.example.changes {
            Some(collection) => caller.may_change(targets.owner(collection)),
            None => targets
                .owner_in(&self.template)
                .is_none_or(|owner| owner.starts_with(&caller.scope)),
        };
        if self.is_public {
            &[]
        } else if !caller.is_alive || caller.is_browser() {
            &[401]
        } else if is_for_sidecars != (caller.role == "sidecar") {
            &[401, 403]
        } else if !may_touch {
            &[403, 404]
        } else {
            &[]
        }
    }
}

/// A write is given all of them, so that no default aims it at something else.
fn query_parameters(method: &str, operation: &Value) -> Vec<(String, bool)> {
    let all = operation["parameters"].as_array().into_iter().flatten();
    all.filter(|parameter| parameter["in"] == "query")
        .map(|parameter| {
            (
                parameter["name"].as_str().unwrap().to_owned(),
                method != "GET" || parameter["required"] == true,
            )
        })
        .collect()
}

/// One route takes every kind of request for a secret, so its kinds count as routes do.
fn check_every_ask_has_an_example(description: &Value, examples: &[Example]) {
    for ask in description["components"]["schemas"]["Ask"]["oneOf"]
        .as_array()
        .unwrap()
    {
        let kind = ask["required"][0].as_str().unwrap();
        let has_one = examples
            .iter()
            .any(|example| example.body.get(kind).is_some());
        assert!(has_one, "add an example of `{kind}` to {EXAMPLES}");
    }
}

/// A live caller for each role's token and for each other proof, and a dead one.
fn one_of_each_kind(world: &mut World) -> Vec<usize> {
    let mut kinds = BTreeMap::<_, Vec<_>>::new();
    for (at, caller) in world.model.callers.iter().enumerate() {
        let role = (!caller.is_browser()).then_some(caller.role);
        let proof = match caller.proof {
            Proof::AdminToken => Proof::Token,
            other => other,
        };
        let kind = caller.is_alive.then_some((proof, role));
        kinds.entry(kind).or_default().push(at);
    }
    let picked = kinds
        .into_values()
        .map(|alike| world.pick(alike.into_iter()));
    picked.flatten().collect()
}

/// The status, and the headers and body as one text. Of a feed, it reads the first line.
async fn read(mut response: reqwest::Response) -> (u16, String) {
    let is_feed = response
        .headers()
        .get("content-type")
        .is_some_and(|kind| kind == "application/x-ndjson");
    let mut bytes = Vec::new();
    for value in response.headers().values() {
        bytes.extend_from_slice(value.as_bytes());
        bytes.push(b' ');
    }
    while let Some(chunk) = in_time(response.chunk()).await.unwrap() {
        bytes.extend_from_slice(&chunk);
        if is_feed && chunk.contains(&b'\n') {
            break;
        }
    }
    (
        response.status().as_u16(),
        String::from_utf8(bytes).unwrap(),
    )
}
