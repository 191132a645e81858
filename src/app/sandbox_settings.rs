//! The flags of `run --sandbox`.

use std::num::NonZeroU16;
use std::path::PathBuf;

use super::{Settings, Usage};
use crate::policy::{Origin, SandboxEgress};

#[derive(Clone, Default, clap::Args)]
pub struct SandboxSettings {
    /// Confine the command: it can read no key, and its only way out is credlane (Linux)
    #[arg(
        long = "sandbox",
        env = "CREDLANE_SANDBOX",
        value_parser = clap::builder::BoolishValueParser::new()
    )]
    pub is_on: bool,
    /// Let the confined command reach this port on this machine's loopback
    #[arg(long, value_name = "PORT", value_delimiter = ',', value_parser = port)]
    pub forward: Vec<u16>,
    /// Let this machine reach this port of the confined command's, on loopback
    #[arg(long, value_name = "PORT", value_delimiter = ',', value_parser = port)]
    pub publish: Vec<u16>,
    /// Hide this file or folder too from the confined command
    #[arg(long, value_name = "PATH")]
    pub hide: Vec<PathBuf>,
    /// Bring back a file, folder or socket that the sandbox hides
    #[arg(long, value_name = "PATH")]
    pub share: Vec<PathBuf>,
}

impl SandboxSettings {
    /// None unless the command is to be confined.
    pub fn egress(&self, settings: &Settings) -> Result<Option<SandboxEgress>, Usage> {
        let has_ports = !self.forward.is_empty() || !self.publish.is_empty();
        let has_paths = !self.hide.is_empty() || !self.share.is_empty();
        if !self.is_on && (has_ports || has_paths) {
            return Err(Usage(
                "--forward, --publish, --hide and --share need --sandbox".into(),
            ));
        }
        let remote = settings.control_url.as_ref();
        let control_plane = remote.and_then(|url| Some(Origin::of(url).ok()?.endpoint));
        Ok(self.is_on.then_some(SandboxEgress { control_plane }))
    }
}

fn port(text: &str) -> Result<u16, &'static str> {
    text.parse()
        .map(NonZeroU16::get)
        .or(Err("a port is a number from 1 to 65535"))
}
