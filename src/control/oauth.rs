//! The control plane as an OAuth client: discovery, registration, browser flows and refresh.

pub mod clients;
pub mod discovery;
pub mod flow;
pub mod refresh;
pub mod user_tokens;
