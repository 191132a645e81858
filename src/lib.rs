//! credlane is a sidecar egress proxy that authenticates an AI agent's requests, so that the agent
//! holds no secret. It is used as a program; `docs/architecture.md` maps the modules.

mod app;
mod cli;
mod config;
mod credentials;
mod files;
mod net;
mod policy;
mod proxy;
mod random;

pub use cli::main;
