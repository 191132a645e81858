//! The flags that every command shares.

use std::net::SocketAddr;
use std::path::PathBuf;

use url::Url;

use crate::secret::Secret;
use crate::text::Slug;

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
    #[arg(
        short,
        long,
        global = true,
        env = "CREDLANE_CONFIG",
        value_name = "FILE"
    )]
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
    #[arg(
        long,
        global = true,
        env = "CREDLANE_LISTEN",
        value_name = "ADDRESS",
        value_parser = address,
        default_value = "127.0.0.1:8421"
    )]
    pub listen: SocketAddr,

    /// The address of the API and the pages
    #[arg(
        long,
        global = true,
        env = "CREDLANE_CONTROL_LISTEN",
        value_name = "ADDRESS",
        value_parser = address,
        default_value = "127.0.0.1:8422"
    )]
    pub control_listen: SocketAddr,

    /// The address of /healthz, /readyz and /metrics
    #[arg(
        long,
        global = true,
        env = "CREDLANE_STATUS_LISTEN",
        value_name = "ADDRESS",
        value_parser = address,
        default_value = "127.0.0.1:8423"
    )]
    pub status_listen: SocketAddr,

    /// A control plane elsewhere; sign in with CREDLANE_CONTROL_TOKEN or, as a sidecar, an SVID
    #[arg(long, global = true, env = "CREDLANE_CONTROL_URL", value_name = "URL")]
    pub control_url: Option<Url>,

    /// Allow the control plane's API over plain HTTP beyond loopback
    #[arg(
        long,
        global = true,
        env = "CREDLANE_ALLOW_PLAIN_HTTP",
        value_parser = clap::builder::BoolishValueParser::new()
    )]
    pub allow_plain_http: bool,

    /// PostgreSQL in place of the state folder's SQLite; keep a password in the variable, not the
    /// flag
    #[arg(
        long,
        global = true,
        env = "CREDLANE_DATABASE_URL",
        hide_env_values = true,
        value_name = "URL",
        value_parser = |url: &str| Ok::<_, String>(Secret::new(url))
    )]
    pub database_url: Option<Secret>,

    /// The master key, if not in CREDLANE_MASTER_KEY [default: <state>/master.key]
    #[arg(
        long,
        global = true,
        env = "CREDLANE_MASTER_KEY_FILE",
        value_name = "FILE"
    )]
    pub master_key_file: Option<PathBuf>,

    /// A file, `-` or `off` [default: `-` for serve, `off` for run]
    #[arg(long, global = true, env = "CREDLANE_AUDIT_LOG", value_name = "FILE")]
    pub audit_log: Option<PathBuf>,

    /// error, warn, info, debug or trace [default: info for servers, else warn]
    #[arg(long, global = true, env = "CREDLANE_LOG_LEVEL", value_name = "LEVEL")]
    pub log_level: Option<tracing::Level>,

    /// The form of the log on standard error
    #[arg(
        long,
        global = true,
        env = "CREDLANE_LOG_FORMAT",
        value_name = "FORM",
        default_value = "text"
    )]
    pub log_format: LogFormat,

    /// Report as JSON
    #[arg(
        long,
        global = true,
        env = "CREDLANE_JSON",
        value_parser = clap::builder::FalseyValueParser::new()
    )]
    pub json: bool,
}

fn address(text: &str) -> Result<SocketAddr, &'static str> {
    text.replace("localhost:", "127.0.0.1:").parse().or(Err(
        "write an IP address and a port, such as 127.0.0.1:8421",
    ))
}
