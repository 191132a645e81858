//! A wall clock that a test can set, for the processes of one home.

use super::Home;

impl Home {
    pub fn with_own_clock(self) -> Self {
        self.write("clock.c", include_str!("clock.c"));
        let compiled = std::process::Command::new("cc")
            .args(["-shared", "-fPIC", "-o", "clock.so", "clock.c"])
            .current_dir(self.path(""))
            .status();
        assert!(compiled.unwrap().success());
        let [library, shift] = ["clock.so", "clock"].map(|name| self.path(name));
        self.set("LD_PRELOAD", library.to_str().unwrap())
            .set("CLOCK_SHIFT", shift.to_str().unwrap())
    }

    /// Puts the clock this many seconds from the true time.
    pub fn shift_clock(&self, seconds: i64) {
        std::os::unix::fs::symlink(seconds.to_string(), self.path("clock.new")).unwrap();
        std::fs::rename(self.path("clock.new"), self.path("clock")).unwrap();
    }
}
