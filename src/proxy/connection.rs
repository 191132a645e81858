//! The agent's open connections, and how one is cut.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};

use parking_lot::Mutex;
use tokio::task::AbortHandle;
use tokio_util::task::task_tracker::TaskTrackerToken;

use super::Proxy;
use super::ending::Ending;

#[derive(Default)]
pub struct Connections {
    open: Mutex<BTreeMap<u64, Weak<Connection>>>,
    next_id: AtomicU64,
}

/// One connection from the agent, counted against the limit and the drain until it is dropped.
pub struct Connection {
    pub proxy: Arc<Proxy>,
    id: u64,
    /// Whether a request's body has yet to arrive whole. It has a meaning only in HTTP/1.
    pub is_uploading: AtomicBool,
    tasks: Mutex<Vec<AbortHandle>>,
    cut_for: OnceLock<Ending>,
    _drain: TaskTrackerToken,
}

impl Connections {
    pub fn count(&self) -> usize {
        self.open.lock().len()
    }

    /// The oldest is first.
    pub fn all(&self) -> Vec<Arc<Connection>> {
        self.open
            .lock()
            .values()
            .filter_map(Weak::upgrade)
            .collect()
    }
}

impl Connection {
    pub fn new(proxy: &Arc<Proxy>) -> Arc<Self> {
        let connections = &proxy.connections;
        let connection = Arc::new(Self {
            proxy: proxy.clone(),
            id: connections.next_id.fetch_add(1, Relaxed),
            is_uploading: false.into(),
            tasks: Mutex::default(),
            cut_for: OnceLock::new(),
            _drain: proxy.clients.token(),
        });
        connections
            .open
            .lock()
            .insert(connection.id, Arc::downgrade(&connection));
        proxy.audit.metrics.connections.inc();
        connection
    }

    /// Runs a task that holds the connection's socket.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let mut tasks = self.tasks.lock();
        let task = tokio::spawn(task).abort_handle();
        if self.cut_for().is_some() {
            task.abort();
        }
        tasks.push(task);
    }

    /// Closes the connection at once. Each request on it is audited with `ending`.
    pub fn cut(&self, ending: Ending) {
        self.cut_for.get_or_init(|| ending);
        self.tasks.lock().iter().for_each(AbortHandle::abort);
    }

    pub fn cut_for(&self) -> Option<Ending> {
        self.cut_for.get().copied()
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.proxy.connections.open.lock().remove(&self.id);
        self.proxy.audit.metrics.connections.dec();
    }
}
