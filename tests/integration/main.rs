//! The real binary, over real sockets on loopback. One module a topic.

#![allow(clippy::unwrap_used, clippy::panic, reason = "a test fails by panicking")]

mod support;

mod api;
mod commands;
mod config;
mod egress;
mod framing;
mod reload;
mod routing;
mod run;
mod tokens;
mod transparency;
