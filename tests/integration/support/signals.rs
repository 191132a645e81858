//! Gives the programs that tests start the same signal dispositions, however the tests were started.

use std::sync::{Arc, Once};

use rustix::process::Signal;

/// `nohup` ignores SIGHUP, a script's `&` ignores SIGINT and SIGQUIT, and children inherit that.
/// A handler that does nothing has the same effect on us, but is reset to the default on exec.
pub fn keep_ignored_signals_from_children() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
        let ignored = status
            .lines()
            .find_map(|line| line.strip_prefix("SigIgn:"))
            .map_or(0, |mask| u64::from_str_radix(mask.trim(), 16).unwrap());
        for signal in [Signal::HUP, Signal::INT, Signal::QUIT].map(Signal::as_raw) {
            if ignored & (1 << (signal - 1)) != 0 {
                signal_hook::flag::register(signal, Arc::default()).unwrap();
            }
        }
    });
}
