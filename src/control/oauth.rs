//! The control plane as an OAuth client: MCP discovery, client registration, browser flows, token
//! refresh, and verifying users' tokens.

pub mod clients;
pub mod flow;
pub mod mcp;
pub mod refresh;
pub mod user_tokens;
