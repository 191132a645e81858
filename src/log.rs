//! Standard error. Once a process serves requests, writing to it never blocks.

use std::io::{self, Write};
use std::sync::{LazyLock, OnceLock};

use prometheus_client::metrics::counter::Counter;
use prometheus_client::registry::Registry;

use crate::lines::{self, LineWriter, Loss};

static QUEUE: OnceLock<LineWriter> = OnceLock::new();
static LINES_LOST: LazyLock<Counter> = LazyLock::new(Counter::default);

/// Takes whole lines, one write for each.
pub struct Stderr;

impl Write for Stderr {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        match QUEUE.get() {
            Some(queue) => queue.add(|backlog| backlog.extend_from_slice(line)),
            None => io::stderr().write_all(line)?,
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// From now on lines are queued, and dropped if their reader falls too far behind.
pub fn start_queue() -> io::Result<()> {
    let sink = lines::sink_for(io::stderr())?;
    QUEUE.get_or_init(|| LineWriter::start(sink, LINES_LOST.clone(), report));
    Ok(())
}

/// Waits a short time for the queue to be written.
pub fn flush() {
    QUEUE.get().into_iter().for_each(LineWriter::flush);
}

pub fn register_metrics(registry: &mut Registry) {
    let help = "Log lines that could not be written";
    registry.register("log_lines_lost", help, LINES_LOST.clone());
}

fn report(loss: Loss<'_>) {
    if let Loss::Ended { lines } = loss {
        tracing::warn!(lines_lost = lines, "the log is being written again");
    }
}
