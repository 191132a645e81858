//! How much of the proxy an agent or an upstream may hold, and for how long.

use std::time::Duration;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Limits {
    /// Open connections from the agent.
    pub connections: usize,
    /// Applies separately to resolving, to connecting, and to a TLS handshake on either side.
    pub handshake_timeout: Duration,
    /// From a request's first byte to the end of its head.
    pub header_timeout: Duration,
    /// How long a connection from the agent may carry no request.
    pub idle_timeout: Duration,
    /// How long an upstream may take to start its reply. None by default: models think for minutes.
    pub reply_timeout: Option<Duration>,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            connections: 4096,
            handshake_timeout: Duration::from_secs(10),
            header_timeout: Duration::from_secs(30),
            idle_timeout: Duration::from_secs(10 * 60),
            reply_timeout: None,
        }
    }
}
