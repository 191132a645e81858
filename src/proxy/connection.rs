//! The agent's open connections, what each holds, and how one is cut.

use std::collections::BTreeMap;
use std::io;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};
use std::task::{Context, Poll};

use parking_lot::Mutex;
use tokio::io::AsyncWrite;
use tokio::task::AbortHandle;
use tokio::time::Instant;
use tokio_util::task::task_tracker::TaskTrackerToken;

use super::Proxy;
use super::ending::Ending;
use crate::memory::Foreign;

const BLOCKED_WRITE_BYTES: usize = 256 * 1024;

#[derive(Default)]
pub struct Connections {
    open: Mutex<BTreeMap<u64, Weak<Connection>>>,
    next_id: AtomicU64,
    requests: AtomicUsize,
}

/// One connection from the agent, counted against the limit and the drain until it is dropped.
pub struct Connection {
    pub proxy: Arc<Proxy>,
    id: u64,
    pub opened_at: Instant,
    /// Whether a request's body has yet to arrive whole. It has a meaning only in HTTP/1.
    pub is_uploading: AtomicBool,
    /// Whether it has become a tunnel or a WebSocket.
    is_relaying: AtomicBool,
    requests: AtomicUsize,
    /// The bytes read from the agent since any were last passed on.
    unpassed: AtomicUsize,
    /// An estimate of the bytes that wait for the agent, or for a tunnel's either end.
    waiting: AtomicUsize,
    tasks: Mutex<Vec<AbortHandle>>,
    uploads: Mutex<Vec<Weak<dyn Upload>>>,
    cut_for: OnceLock<Ending>,
    _drain: TaskTrackerToken,
}

/// Counts bytes as stalled on a connection until it is dropped.
pub struct Waiting(Weak<Connection>, usize);

/// Counts as a request on its connection until it is dropped.
pub struct InUse<'a>(&'a Connection);

/// A request's body that has outlasted its handler.
pub trait Upload: Send + Sync {
    fn abandon(&self);
}

impl Connections {
    pub fn requests(&self) -> usize {
        self.requests.load(Relaxed)
    }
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
            opened_at: Instant::now(),
            is_uploading: false.into(),
            requests: 0.into(),
            unpassed: 0.into(),
            waiting: 0.into(),
            tasks: Mutex::default(),
            uploads: Mutex::default(),
            is_relaying: false.into(),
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

    pub fn begin_request(&self) {
        self.requests.fetch_add(1, Relaxed);
        self.proxy.connections.requests.fetch_add(1, Relaxed);
    }

    pub fn end_request(&self) {
        self.passed_on();
        self.requests.fetch_sub(1, Relaxed);
        self.proxy.connections.requests.fetch_sub(1, Relaxed);
    }

    pub fn in_use(&self) -> InUse<'_> {
        self.begin_request();
        InUse(self)
    }

    pub fn requests(&self) -> usize {
        self.requests.load(Relaxed)
    }

    pub fn received(&self, bytes: usize) {
        self.unpassed.fetch_add(bytes, Relaxed);
    }

    pub fn passed_on(&self) {
        self.unpassed.store(0, Relaxed);
    }

    pub fn waiting(self: &Arc<Self>, bytes: usize) -> Waiting {
        self.waiting.fetch_add(bytes, Relaxed);
        Waiting(Arc::downgrade(self), bytes)
    }

    /// One end of a tunnel or a WebSocket, whose blocked writes count as stalled.
    pub fn watch_writes<W>(self: &Arc<Self>, to: W) -> WatchedWrites<W> {
        self.is_relaying.store(true, Relaxed);
        WatchedWrites {
            to,
            connection: self.clone(),
            blocked: None,
        }
    }

    pub fn stalled_bytes(&self) -> usize {
        self.unpassed.load(Relaxed) + self.waiting.load(Relaxed)
    }

    /// Has `upload` abandoned when the connection closes.
    pub fn adopt(&self, upload: Weak<dyn Upload>) {
        let mut uploads = self.uploads.lock();
        uploads.retain(|upload| upload.strong_count() > 0);
        uploads.push(upload);
    }

    pub fn is_idle(&self) -> bool {
        self.requests() == 0 && !self.is_relaying.load(Relaxed)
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

pub struct WatchedWrites<W> {
    to: W,
    connection: Arc<Connection>,
    blocked: Option<(Waiting, Foreign)>,
}

impl<W: Unpin> WatchedWrites<W> {
    fn watch<T>(&mut self, write: impl FnOnce(Pin<&mut W>) -> Poll<T>) -> Poll<T> {
        let written = write(Pin::new(&mut self.to));
        self.blocked = Foreign::if_blocked(&written)
            .map(|buffers| (self.connection.waiting(BLOCKED_WRITE_BYTES), buffers));
        written
    }
}

impl<W: AsyncWrite + Unpin> AsyncWrite for WatchedWrites<W> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.watch(|to| to.poll_write(context, bytes))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.watch(|to| to.poll_flush(context))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.watch(|to| to.poll_shutdown(context))
    }
}

impl Drop for InUse<'_> {
    fn drop(&mut self) {
        self.0.end_request();
    }
}

impl Drop for Waiting {
    fn drop(&mut self) {
        if let Some(connection) = self.0.upgrade() {
            connection.waiting.fetch_sub(self.1, Relaxed);
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.proxy.connections.open.lock().remove(&self.id);
        self.proxy.audit.metrics.connections.dec();
        for upload in self.uploads.get_mut().iter().filter_map(Weak::upgrade) {
            upload.abandon();
        }
    }
}
