//! The flags that every command shares.

use std::net::SocketAddr;
use std::path::PathBuf;

use crate::policy::Slug;

/// A mistake in how credlane was called, which exits with status 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Usage(pub String);

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

#[derive(Clone, clap::Args)]
#[command(next_help_heading = "Common options")]
pub struct Settings {
    /// The YAML file [default: ./credlane.yaml if present]
    #[arg(short, long, global = true, env = "CREDLANE_CONFIG", value_name = "FILE")]
    pub config: Option<PathBuf>,

    /// The private state folder [default: ~/.local/state/credlane]
    #[arg(long, global = true, env = "CREDLANE_STATE_DIR", value_name = "DIR")]
    pub state_dir: Option<PathBuf>,

    /// Where to write ca.pem and bundle.pem for the agent [default: <state>/trust]
    #[arg(long, global = true, env = "CREDLANE_TRUST_DIR", value_name = "DIR")]
    pub trust_dir: Option<PathBuf>,

    /// The agent's id [default: the file's, else "default"]
    #[arg(long, global = true, env = "CREDLANE_AGENT", value_name = "ID")]
    pub agent: Option<Slug>,

    /// The proxy's address
    #[arg(long, global = true, env = "CREDLANE_LISTEN", value_name = "ADDRESS", value_parser = address, default_value = "127.0.0.1:8421")]
    pub listen: SocketAddr,

    /// A file, `-` or `off` [default: `-` for serve, `off` for run]
    #[arg(long, global = true, env = "CREDLANE_AUDIT_LOG", value_name = "FILE")]
    pub audit_log: Option<PathBuf>,

    /// error, warn, info, debug or trace [default: info for servers, else warn]
    #[arg(long, global = true, env = "CREDLANE_LOG_LEVEL", value_name = "LEVEL")]
    pub log_level: Option<tracing::Level>,

    /// The form of the log on standard error
    #[arg(long, global = true, env = "CREDLANE_LOG_FORMAT", value_name = "FORM", default_value = "text")]
    pub log_format: LogFormat,

    /// Report as JSON
    #[arg(long, global = true, env = "CREDLANE_JSON", value_parser = clap::builder::FalseyValueParser::new())]
    pub json: bool,
}

fn address(text: &str) -> Result<SocketAddr, &'static str> {
    text.replace("localhost:", "127.0.0.1:")
        .parse()
        .or(Err("write an IP address and a port, such as 127.0.0.1:8421"))
}
