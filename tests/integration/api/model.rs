//! The control plane against a naive model of it, under seeded random steps by callers of every
//! role.
//!
//! Set CREDLANE_TEST_SEED to replay one run, or to try another.

mod checks;
mod state;
mod steps;

use std::collections::BTreeMap;

use self::state::Model;
use super::*;

const STEPS: usize = 90;
const FILE: &str = "org: o0\nworkspace: w0\nagent: a0\n";
/// Each service's host. The file declares a credential for the second, and limits it.
const SERVICES: [(&str, &str); 2] = [("s0", "api.example.com"), ("key", "other.example.com")];
const RULE: &str = "{destination: other.example.com, credentialRef: key, paths: [/file]}";

struct World {
    random: fastrand::Rng,
    model: Model,
    server: Server,
    root: Api,
    upstream: Upstream,
    issuer: Issuer,
    /// How often each kind of step was allowed.
    allowed: BTreeMap<&'static str, usize>,
}

async fn run(seed: u64) -> BTreeMap<&'static str, usize> {
    let upstream = Upstream::start().await;
    let home = Home::with(&(file_with(&upstream, RULE, "") + FILE))
        .on_test_database()
        .await;
    let server = home.serve().await;
    let mut world = World {
        random: fastrand::Rng::with_seed(seed),
        model: Model::default(),
        root: server.api(),
        server,
        upstream,
        issuer: Issuer::start().await,
        allowed: BTreeMap::new(),
    };
    world.begin().await;
    for step in 0..STEPS {
        print!("seed {seed}, step {step}: ");
        world.step().await;
        world.check().await;
    }
    world.allowed
}

#[tokio::test]
async fn no_caller_reads_beyond_its_scope_or_its_life_and_every_view_agrees_with_the_wire() {
    if let Ok(seed) = std::env::var("CREDLANE_TEST_SEED") {
        run(seed.parse().unwrap()).await;
        return;
    }
    let runs = futures_util::future::join_all([1, 2, 3].map(run)).await;
    for kind in steps::KINDS {
        assert!(
            runs.iter().any(|allowed| allowed.contains_key(kind)),
            "no seed ever did `{kind}`"
        );
    }
}
