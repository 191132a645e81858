//! credlane is a sidecar egress proxy that authenticates an AI agent's requests, so that the agent
//! holds no secret. It is used as a program; `docs/architecture.md` maps the modules.

mod app;
mod audit;
mod aws;
mod backoff;
mod calls;
mod cli;
mod clock;
mod config;
mod control;
mod credentials;
mod crypto;
mod dpop;
mod files;
#[cfg(fuzzing)]
pub mod fuzz;
mod helper;
mod identity;
mod lines;
mod log;
mod memory;
mod net;
mod oauth;
mod overload;
mod policy;
mod protocol;
mod provider;
mod proxy;
mod refusal;
#[cfg(target_os = "linux")]
mod sandbox;
mod secret;
mod source;
mod text;

pub use cli::main;
