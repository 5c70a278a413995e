//! A process's threads, as the kernel shows them.

use super::memory;
use std::collections::BTreeMap;

#[derive(Clone)]
pub struct Task {
    /// As we see it. In a container, the process knows it by another.
    pub id: i32,
    pub name: String,
    pub is_sandboxed: bool,
}

/// The threads by their ids inside the process. The first is also under 0.
pub fn tasks(pid: u32) -> BTreeMap<u64, Task> {
    let mut found = BTreeMap::new();
    for id in memory::tasks(pid).into_iter().flatten() {
        let read = |name: &str| {
            std::fs::read(format!("/proc/{pid}/task/{id}/{name}"))
                .map(|bytes| String::from_utf8_lossy(&bytes).into_owned())
        };
        let (Ok(status), Ok(name)) = (read("status"), read("comm")) else { continue };
        let last_of = |key: &str| {
            status
                .lines()
                .find_map(|line| line.strip_prefix(key))?
                .split_whitespace()
                .last()?
                .parse::<u64>()
                .ok()
        };
        let name = name.strip_suffix('\n').unwrap_or(&name).into();
        let task =
            Task { id, name, is_sandboxed: last_of("Seccomp:").is_some_and(|mode| mode != 0) };
        found.extend((id as u32 == pid).then(|| (0, task.clone())));
        found.insert(last_of("NSpid:").unwrap_or(id as u64), task);
    }
    found
}
