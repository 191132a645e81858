//! The control plane against a naive model of it, under seeded random steps by callers of every
//! role.
//!
//! Set CREDLANE_TEST_SEED for one long run, with every route tried after each step.

mod checks;
mod marks;
mod state;
mod steps;
mod sweep;
mod vendor;

use std::collections::HashMap;

use parking_lot::Mutex;
use serde_json::Value;

use self::state::Model;
use self::steps::KINDS;
use self::sweep::Sweep;
use self::vendor::Vendor;
use super::*;

const STEPS: usize = 55;
const FILE: &str = "org: o0\nworkspace: w0\nagent: a0\nlimits: {approvalWait: 0}\n";
/// Each service's host. The file declares a credential for the second, and limits it.
const SERVICES: [(&str, &str); 2] = [("s0", "api.example.com"), ("key", "other.example.com")];
const RULE: &str = "{destination: other.example.com, credentialRef: key, paths: [/file]}";
/// The host that stored routing and call policy are about.
const ROUTED: &str = "a.b.example.com";

struct World {
    random: fastrand::Rng,
    model: Model,
    server: Server,
    root: Api,
    vendor: Vendor,
    issuer: Issuer,
    /// An MCP server that takes the issuer's tokens.
    protected: Upstream,
    /// What `explain` said, by the URL and the policy that it was asked about.
    explained: Mutex<HashMap<String, Value>>,
    /// How many times the checks have run.
    checks: usize,
}

impl World {
    async fn start(seed: u64) -> Self {
        let vendor = Vendor::start().await;
        let home = Home::with(&(file_with(vendor.server(), RULE, "") + FILE))
            .on_test_database()
            .await;
        let server = home.serve().await;
        let issuer = Issuer::start().await;
        let mut world = Self {
            random: fastrand::Rng::with_seed(seed),
            model: Model::default(),
            root: server.api(),
            server,
            vendor,
            protected: mcp_server(Some(&issuer)).await,
            issuer,
            explained: Mutex::default(),
            checks: 0,
        };
        world.begin().await;
        world
    }
}

async fn run(seed: u64, steps: usize, is_swept: bool) {
    let mut world = World::start(seed).await;
    let sweep = Sweep::of(&world.root).await;
    for step in 0..steps {
        print!("seed {seed}, step {step}: ");
        // If a refused step changed anything, the next check finds it.
        if world.step().await {
            world.check().await;
        }
        if is_swept {
            sweep.run(&mut world).await;
        }
    }
    world.check().await;
    world.check_output();
}

#[tokio::test]
async fn no_caller_reads_beyond_its_scope_or_its_life_and_every_view_agrees_with_the_wire() {
    match std::env::var("CREDLANE_TEST_SEED") {
        Ok(seed) => run(seed.parse().unwrap(), 3 * STEPS, true).await,
        Err(_) => {
            tokio::join!(run(1, STEPS, false), run(2, STEPS, false));
        }
    }
}

/// A sweep is about 700 requests, so this takes each kind of step once.
#[tokio::test]
async fn after_each_kind_of_step_no_route_gives_any_token_what_it_may_not_have() {
    let mut world = World::start(4).await;
    let sweep = Sweep::of(&world.root).await;
    world.store_each_kind().await;
    for (kind, _) in KINDS {
        world.step_of(kind).await;
        world.enrol_each_kind().await;
        sweep.run(&mut world).await;
        world.check().await;
    }
    world.check_output();
    sweep.check_coverage();
}
