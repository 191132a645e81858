//! Writes lines in batches on a thread of its own, so that no request waits for a disk or a reader.

use std::io::{self, Write};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;
use std::{fs, thread};

use parking_lot::{Condvar, Mutex};
use prometheus_client::metrics::counter::Counter;

const BATCH_TIME: Duration = Duration::from_millis(10);
/// Beyond this the sink is stuck, and lines are counted instead of kept.
const MAX_BACKLOG_BYTES: usize = 4 * 1024 * 1024;
/// A pipe takes this much at once, so two logs that share a pipe do not tear each other's lines.
const ATOMIC_WRITE_BYTES: usize = 4096;

pub type Sink = Box<dyn Write + Send>;

pub struct LineWriter(Arc<Shared>);

/// What the owner of a writer is told when its sink fails or recovers.
pub enum Loss<'a> {
    Began(&'a io::Error),
    Ended { lines: usize },
}

struct Shared {
    backlog: Mutex<Backlog>,
    filled: Condvar,
    written: Condvar,
    lost_total: Counter,
    report: fn(Loss<'_>),
}

#[derive(Default)]
struct Backlog {
    bytes: Vec<u8>,
    writing: bool,
    /// Lines lost since the last successful write.
    lost: usize,
}

/// A standard stream without std's lock, which a stalled write would hold against every thread.
pub fn sink_for(stream: impl AsFd) -> io::Result<Sink> {
    let descriptor = stream.as_fd().try_clone_to_owned()?;
    Ok(Box::new(fs::File::from(descriptor)))
}

impl LineWriter {
    pub fn start(sink: Sink, lost_total: Counter, report: fn(Loss<'_>)) -> Self {
        let shared = Arc::new(Shared {
            backlog: Mutex::default(),
            filled: Condvar::new(),
            written: Condvar::new(),
            lost_total,
            report,
        });
        let for_thread = shared.clone();
        thread::spawn(move || for_thread.write_to(sink));
        Self(shared)
    }

    /// `append` adds one line, with its line feed.
    pub fn add(&self, append: impl FnOnce(&mut Vec<u8>)) {
        let mut backlog = self.0.backlog.lock();
        if backlog.bytes.len() > MAX_BACKLOG_BYTES {
            drop(backlog);
            return self.0.lose(1, &io::Error::other("it is not keeping up"));
        }
        append(&mut backlog.bytes);
        self.0.filled.notify_one();
    }

    /// Waits, for two seconds at most, until every line so far is written.
    pub fn flush(&self) {
        let is_busy = |backlog: &mut Backlog| backlog.writing || !backlog.bytes.is_empty();
        self.0
            .written
            .wait_while_for(&mut self.0.backlog.lock(), is_busy, Duration::from_secs(2));
    }
}

impl Shared {
    fn write_to(&self, mut sink: Sink) {
        let mut is_torn = false;
        loop {
            let mut backlog = self.backlog.lock();
            self.filled
                .wait_while(&mut backlog, |backlog| backlog.bytes.is_empty());
            let batch = std::mem::take(&mut backlog.bytes);
            backlog.writing = true;
            drop(backlog);

            // A failed write may have left half a line, so start a new one.
            let mut separator: &[u8] = if is_torn { b"\n" } else { b"" };
            let mut unwritten = &batch[..];
            let result = write_lines(&mut sink, &mut separator)
                .and_then(|()| write_lines(&mut sink, &mut unwritten));
            is_torn = result.is_err();
            match result {
                Err(error) => self.lose(memchr::memchr_iter(b'\n', unwritten).count(), &error),
                Ok(()) => self.recover(),
            }
            drop(batch);
            self.backlog.lock().writing = false;
            self.written.notify_all();
            thread::sleep(BATCH_TIME);
        }
    }

    fn lose(&self, lines: usize, error: &io::Error) {
        self.lost_total.inc_by(lines as u64);
        let mut backlog = self.backlog.lock();
        let is_first = backlog.lost == 0;
        backlog.lost += lines;
        // The report may be a line for this very writer.
        drop(backlog);
        if is_first {
            (self.report)(Loss::Began(error));
        }
    }

    fn recover(&self) {
        let lines = std::mem::take(&mut self.backlog.lock().lost);
        if lines > 0 {
            (self.report)(Loss::Ended { lines });
        }
    }
}

/// Writes `lines`, and leaves in it whatever could not be written.
fn write_lines(sink: &mut Sink, lines: &mut &[u8]) -> io::Result<()> {
    while !lines.is_empty() {
        let piece = &lines[..lines.len().min(ATOMIC_WRITE_BYTES)];
        let last = memchr::memrchr(b'\n', piece).unwrap_or(piece.len() - 1);
        match sink.write(&piece[..=last]) {
            Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
            Ok(written) => *lines = &lines[written..],
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            // Node makes the streams that it shares with us non-blocking.
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => thread::sleep(BATCH_TIME),
            Err(error) => return Err(error),
        }
    }
    Ok(())
}
