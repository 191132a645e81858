//! credlane is a sidecar egress proxy that authenticates an AI agent's requests, so that the agent
//! holds no secret. It is used as a program; `docs/architecture.md` maps the modules.

mod app;
mod cli;
mod clock;
mod config;
mod control;
mod credentials;
mod crypto;
mod files;
#[cfg(fuzzing)]
pub mod fuzz;
mod identity;
mod link;
mod net;
mod oauth;
mod policy;
mod proxy;

pub use cli::main;
