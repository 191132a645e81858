//! Both ends of the benchmark: the upstream, and the load. `benches/run` drives them.

mod bodies;
mod load;
mod upstream;

use std::sync::Arc;

use clap::Parser;
use rustls::crypto::{CryptoProvider, aws_lc_rs};

const HOST: &str = "api.example.com";

#[derive(Parser)]
enum Rig {
    Upstream(upstream::Upstream),
    Load(load::Load),
    Decode { coding: bodies::Coding },
}

/// One suite and one key exchange, so that every proxy does the same cryptography.
fn crypto() -> Arc<CryptoProvider> {
    Arc::new(CryptoProvider {
        cipher_suites: vec![aws_lc_rs::cipher_suite::TLS13_AES_128_GCM_SHA256],
        kx_groups: vec![aws_lc_rs::kx_group::X25519],
        ..aws_lc_rs::default_provider()
    })
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    match Rig::parse() {
        Rig::Upstream(upstream) => upstream.serve().await,
        Rig::Load(load) => load.run().await,
        Rig::Decode { coding } => coding.decode_in_turns(),
    }
}
