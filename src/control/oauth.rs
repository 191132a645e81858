//! The control plane as an OAuth client: mcp, registration, browser flows and refresh.

pub mod clients;
pub mod flow;
pub mod mcp;
pub mod refresh;
pub mod user_tokens;
