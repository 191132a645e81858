//! Who is calling: tokens, sessions and SVIDs, and the keys that sign them.

pub mod access;
pub mod admin_token;
pub mod principal;
pub mod sessions;
pub mod signing;
pub mod subscriber;
pub mod tokens;
