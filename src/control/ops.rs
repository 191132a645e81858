//! The operations, one module for each topic. The API and the pages both call these.

pub mod activity;
pub mod agents;
pub mod approvals;
pub mod catalog;
mod clock_steps;
pub mod connections;
pub mod credentials;
pub mod delegation;
pub mod effective;
pub mod feed;
mod periodic;
pub mod readiness;
pub mod routing;
pub mod scopes;
pub mod sidecar;
pub mod sso;
pub mod sweeper;
pub mod tool_list;
pub mod tool_policies;
pub mod tools;
pub mod upgrade;
pub mod webhooks;
