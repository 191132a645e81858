//! Standard error. Once a process serves requests, writing to it never blocks.

use std::fmt;
use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{LazyLock, OnceLock};
use std::time::Duration;

use prometheus_client::metrics::counter::Counter;
use prometheus_client::registry::Registry;
use rustix::termios::{LocalModes, OutputModes, tcgetattr};
use tracing::field::Field;
use tracing_subscriber::fmt::format::Writer;

use crate::lines::{self, LineWriter, Loss, Sink};
use crate::text::inert;

const TERMINAL_CHECK_INTERVAL: Duration = Duration::from_millis(50);

static IS_TERMINAL_SHARED: AtomicBool = AtomicBool::new(false);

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

/// The same, for lines of JSON.
pub struct JsonStderr;

impl Write for JsonStderr {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        Stderr.write_all(&inert::json(line)).map(|()| line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Writes a field of the text log. Whatever its value, it cannot start a line or drive the terminal.
pub fn write_field(to: &mut Writer<'_>, field: &Field, value: &dyn fmt::Debug) -> fmt::Result {
    let value = inert::line(&format!("{value:?}"));
    match field.name() {
        "message" => to.write_str(&value),
        name => write!(to, "{name}={value}"),
    }
}

/// Holds lines back while a full-screen program has the terminal.
struct Deferring(Sink);

impl Write for Deferring {
    fn write(&mut self, lines: &[u8]) -> io::Result<usize> {
        let is_raw = || {
            tcgetattr(io::stderr()).is_ok_and(|mode| !mode.local_modes.contains(LocalModes::ICANON))
        };
        while IS_TERMINAL_SHARED.load(Ordering::Relaxed) && is_raw() {
            std::thread::sleep(TERMINAL_CHECK_INTERVAL);
        }
        // A program that was killed may have left the terminal raw.
        let mode = tcgetattr(io::stderr());
        if mode.is_ok_and(|mode| !mode.output_modes.contains(OutputModes::OPOST)) {
            let text = String::from_utf8_lossy(lines).replace('\n', "\r\n");
            return self.0.write_all(text.as_bytes()).map(|()| lines.len());
        }
        self.0.write(lines)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

/// Says whether another program may be drawing on the terminal.
pub fn share_terminal(is_shared: bool) {
    IS_TERMINAL_SHARED.store(is_shared, Ordering::Relaxed);
}

/// From now on lines are queued, and dropped if their reader falls too far behind.
pub fn start_queue() -> io::Result<()> {
    let sink = Box::new(Deferring(lines::sink_for(io::stderr())?));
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
