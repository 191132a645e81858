//! The memory limit at which the kernel would kill this process, in either version of cgroups.

use std::fs;
use std::path::Path;

/// The lowest limit of its group and of those above it. `usize::MAX` if there is none.
pub fn limit() -> usize {
    let groups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let limits = groups.lines().filter_map(|line| {
        let (controllers, group) = line.split_once(':')?.1.split_once(":/")?;
        if controllers.is_empty() {
            return lowest("/sys/fs/cgroup", group, "memory.max");
        }
        controllers.split(',').find(|name| *name == "memory")?;
        lowest("/sys/fs/cgroup/memory", group, "memory.limit_in_bytes")
    });
    limits.min().unwrap_or(usize::MAX)
}

/// A container may have its own group at `mount`, though `group` is the host's path. Then only the
/// last folder that is tried exists.
fn lowest(mount: &str, group: &str, file: &str) -> Option<usize> {
    let limit_of = |group: &Path| {
        let text = fs::read_to_string(Path::new(mount).join(group).join(file)).ok()?;
        text.trim().parse().ok()
    };
    Path::new(group).ancestors().filter_map(limit_of).min()
}
