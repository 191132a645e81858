//! The real binary, over real sockets on loopback. One module a topic.

#![allow(
    clippy::unwrap_used,
    clippy::panic,
    reason = "a test fails by panicking"
)]

mod support;

mod admin;
mod api;
mod architecture;
mod aws;
mod calls;
mod certificates;
mod commands;
mod compression;
mod config;
mod damage;
mod differential;
mod doctor;
mod dpop;
mod echoes;
mod egress;
mod endings;
mod exposure;
mod faults;
mod forms;
mod framing;
mod grants;
mod help;
mod inherited;
#[cfg(target_os = "linux")]
mod jobs;
mod key_routes;
mod limits;
mod logs;
mod memory;
mod minted;
#[cfg(target_os = "linux")]
mod multiplied;
mod pages;
mod ranges;
mod readings;
mod refusals;
mod reload;
mod retries;
mod routing;
mod run;
mod scrubbing;
mod secrecy;
mod services;
mod socks;
mod sources;
mod status;
mod storage;
mod tokens;
mod transparency;
mod trust;
mod unsent;
