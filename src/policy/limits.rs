//! How much of the proxy an agent or an upstream may hold, and for how long.

use std::time::Duration;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Limits {
    /// Open connections from the agent.
    pub connections: usize,
    /// Requests under way, over all connections.
    pub requests: usize,
    /// The bytes that traffic may hold.
    pub memory: usize,
    /// Applies separately to resolving, to connecting, and to a TLS handshake on either side.
    pub handshake_timeout: Duration,
    /// From a request's first byte to the end of its head.
    pub header_timeout: Duration,
    /// How long a connection from the agent may carry no request.
    pub idle_timeout: Duration,
    /// How long an upstream may take to start its reply. None by default: models think for minutes.
    pub reply_timeout: Option<Duration>,
    /// How long a request is held for an approval. Many clients give up after a minute.
    pub approval_wait: Duration,
}

const DEFAULT_CONNECTIONS: usize = 4096;
/// With the default connections this gives 128 MiB, half of what the shipped manifest allows. The
/// rest is for the program, its policy, the allocator's waste and the kernel's buffers.
const MEMORY_PER_CONNECTION: usize = 32 * 1024;

impl Default for Limits {
    fn default() -> Self {
        Self::for_connections(DEFAULT_CONNECTIONS)
    }
}

impl Limits {
    /// The defaults, which grow when more connections are allowed.
    pub fn for_connections(connections: usize) -> Self {
        let scale = connections.max(DEFAULT_CONNECTIONS);
        Self {
            connections,
            requests: scale,
            memory: scale.saturating_mul(MEMORY_PER_CONNECTION),
            handshake_timeout: Duration::from_secs(10),
            header_timeout: Duration::from_secs(30),
            idle_timeout: Duration::from_secs(10 * 60),
            reply_timeout: None,
            approval_wait: Duration::from_secs(45),
        }
    }
}
