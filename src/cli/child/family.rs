//! The processes above and below this one.

use std::fs;

use rustix::process::{WaitOptions, wait};

/// The pids of this process's live children. If there are some but `/proc` does not list them,
/// returns the single pid 0.
pub fn children() -> Vec<u32> {
    loop {
        match wait(WaitOptions::NOHANG) {
            Ok(Some(_)) => {}
            Ok(None) => break,
            Err(_) => return Vec::new(),
        }
    }
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    let all = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    let children: Vec<_> = all
        .filter(|&pid| parent_of(pid) == Some(std::process::id()))
        .collect();
    if children.is_empty() {
        vec![0]
    } else {
        children
    }
}

/// The pids of this process's ancestors, as far as the system reports them.
pub fn ancestors() -> impl Iterator<Item = u32> {
    std::iter::successors(Some(std::os::unix::process::parent_id()), |&pid| {
        parent_of(pid)
    })
}

pub fn has_stopped_descendant(pid: u32) -> bool {
    let list = fs::read_to_string(format!("/proc/{pid}/task/{pid}/children")).unwrap_or_default();
    list.split_whitespace()
        .filter_map(|child| child.parse().ok())
        .any(|child| is_stopped(child) || has_stopped_descendant(child))
}

pub fn is_stopped(pid: u32) -> bool {
    status_field(pid, "State:").is_some_and(|state| state.starts_with(['T', 't']))
}

fn parent_of(pid: u32) -> Option<u32> {
    status_field(pid, "PPid:")?.parse().ok()
}

fn status_field(pid: u32, name: &str) -> Option<String> {
    let status = fs::read(format!("/proc/{pid}/status")).ok()?;
    String::from_utf8_lossy(&status)
        .lines()
        .find_map(|line| Some(line.strip_prefix(name)?.trim().to_owned()))
}
