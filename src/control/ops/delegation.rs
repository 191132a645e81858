//! Delegation: which user lets which agent act where, and the token service that honours it.

pub mod approvals;
pub mod grants;
pub mod pending;
pub mod token_service;
pub mod trust;
pub mod user_connections;
