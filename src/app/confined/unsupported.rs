//! Stands in for the sandbox on a system that has none.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::process::ExitCode;

use anyhow::bail;
use rustix::process::Pid;
use tokio::net::TcpListener;

use super::sidecar::Sidecar;
use super::{Exports, FileInputs, SandboxSettings, Settings, State};

const ONLY_LINUX: &str = "--sandbox needs Linux; run credlane in a Linux VM, or as another user";

pub enum Confined {}

impl Confined {
    pub fn run_helper(_: &str) -> Option<ExitCode> {
        None
    }

    pub fn start(
        _: &SandboxSettings,
        _: &Settings,
        _: &State,
        _: &FileInputs,
    ) -> anyhow::Result<Self> {
        bail!(ONLY_LINUX)
    }

    pub fn try_out() -> anyhow::Result<Option<&'static str>> {
        bail!(ONLY_LINUX)
    }

    pub fn proxy_listener(&self) -> anyhow::Result<TcpListener> {
        match *self {}
    }

    pub fn furnish(&mut self, _: &Sidecar) -> anyhow::Result<Exports> {
        match *self {}
    }

    pub fn spawn(
        &mut self,
        _: &str,
        _: Vec<OsString>,
        _: BTreeMap<OsString, OsString>,
    ) -> anyhow::Result<Pid> {
        match *self {}
    }
}
