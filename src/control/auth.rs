//! Authentication and authorization: tokens, sessions, SVIDs and signing keys.

pub mod access;
pub mod admin_token;
pub mod foreign_svids;
pub mod principal;
pub mod sessions;
pub mod signing;
pub mod subscriber;
pub mod tokens;
