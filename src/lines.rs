//! Writes audit lines in batches on a thread of its own, so that no request waits for a disk.

use std::io::{self, Write};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use prometheus_client::metrics::counter::Counter;

use crate::audit::AuditLine;

const BATCH_TIME: Duration = Duration::from_millis(10);
/// Beyond this the sink is stuck, and lines are counted instead of kept.
const MAX_BACKLOG_BYTES: usize = 8 * 1024 * 1024;

pub struct Writer(Arc<Shared>);

#[derive(Default)]
struct Shared {
    backlog: Mutex<Backlog>,
    filled: Condvar,
    written: Condvar,
}

#[derive(Default)]
struct Backlog {
    bytes: Vec<u8>,
    writing: bool,
    /// Lines lost since the last successful write.
    lost: usize,
    /// Lines lost in total.
    lost_total: Counter,
}

impl Writer {
    pub fn start(sink: Box<dyn Write + Send>, lost_total: Counter) -> Self {
        let shared = Arc::new(Shared {
            backlog: Mutex::new(Backlog {
                lost_total,
                ..Backlog::default()
            }),
            ..Shared::default()
        });
        let for_thread = shared.clone();
        thread::spawn(move || for_thread.write_to(sink));
        Self(shared)
    }

    pub fn add(&self, line: &AuditLine) {
        let mut backlog = self.0.backlog.lock();
        if backlog.bytes.len() > MAX_BACKLOG_BYTES {
            return backlog.lose(1, &io::Error::other("it is not keeping up"));
        }
        if serde_json::to_writer(&mut backlog.bytes, line).is_ok() {
            backlog.bytes.push(b'\n');
        }
        self.0.filled.notify_one();
    }

    pub fn flush(&self) {
        let is_busy = |backlog: &mut Backlog| backlog.writing || !backlog.bytes.is_empty();
        self.0
            .written
            .wait_while_for(&mut self.0.backlog.lock(), is_busy, Duration::from_secs(2));
    }
}

impl Shared {
    fn write_to(&self, mut sink: Box<dyn Write + Send>) {
        let mut batch = Vec::new();
        let mut torn = false;
        loop {
            let mut backlog = self.backlog.lock();
            self.filled
                .wait_while(&mut backlog, |backlog| backlog.bytes.is_empty());
            std::mem::swap(&mut backlog.bytes, &mut batch);
            backlog.writing = true;
            drop(backlog);

            // A failed write may have left half a line, so start a new one.
            let separator: &[u8] = if torn { b"\n" } else { b"" };
            let result = sink
                .write_all(separator)
                .and_then(|()| sink.write_all(&batch))
                .and_then(|()| sink.flush());
            torn = result.is_err();

            let mut backlog = self.backlog.lock();
            match result {
                Err(error) => backlog.lose(memchr::memchr_iter(b'\n', &batch).count(), &error),
                Ok(()) if backlog.lost > 0 => {
                    tracing::warn!(
                        lines_lost = std::mem::take(&mut backlog.lost),
                        "the audit log is being written again"
                    );
                }
                Ok(()) => {}
            }
            backlog.writing = false;
            self.written.notify_all();
            drop(backlog);
            batch.clear();
            thread::sleep(BATCH_TIME);
        }
    }
}

impl Backlog {
    fn lose(&mut self, lines: usize, error: &io::Error) {
        if self.lost == 0 {
            tracing::error!(
                %error,
                "cannot write the audit log; requests go on, and their lines are lost"
            );
        }
        self.lost += lines;
        self.lost_total.inc_by(lines as u64);
    }
}
