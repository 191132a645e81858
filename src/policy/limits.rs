//! How much of the proxy an agent or an upstream may hold, and for how long.

use std::time::Duration;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Limits {
    /// Open connections from the agent.
    pub connections: usize,
    /// Requests under way, over all connections.
    pub requests: usize,
    /// The bytes that traffic may hold, if the file says. See [`Self::memory_within`].
    pub memory: Option<usize>,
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
        Self {
            connections,
            requests: connections.max(DEFAULT_CONNECTIONS),
            memory: None,
            handshake_timeout: Duration::from_secs(10),
            header_timeout: Duration::from_secs(30),
            idle_timeout: Duration::from_secs(10 * 60),
            reply_timeout: None,
            approval_wait: Duration::from_secs(45),
        }
    }

    /// The bytes that traffic may hold in a container that has this much. A large container does not
    /// raise the default, since the agent may share it.
    pub fn memory_within(&self, container_bytes: usize) -> usize {
        let scale = self.connections.max(DEFAULT_CONNECTIONS);
        let usual = scale.saturating_mul(MEMORY_PER_CONNECTION);
        self.memory.unwrap_or(usual.min(container_bytes / 2))
    }
}
