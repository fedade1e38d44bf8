//! The process's real limits: how it shares out its file descriptors, so that no kind of connection can starve another,
//! and how much load its descriptors and memory can carry.

use std::path::Path;
use std::sync::LazyLock;

use rustix::process::{Resource, getrlimit};

/// For the store, the runtimes, the listeners and the log.
const KEPT_BACK: u64 = 48;
/// A source and a target, and as many again while they reconnect.
const DESCRIPTORS_PER_LOAD: u64 = 4;
/// About twice what a passthrough relay takes.
const BYTES_PER_LOAD: u64 = 2 << 20;
/// For an idle service and a day's close.
const BYTES_KEPT_BACK: u64 = 96 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Descriptors {
    /// Connections to the API.
    pub api: usize,
    /// Connections to ingest that have not yet shown a key.
    pub ingest_greetings: usize,
    /// What is left for sources and outputs.
    pub tasks: u64,
}

impl Descriptors {
    pub fn of_process() -> Self {
        Self::within(getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX))
    }

    pub fn within(limit: u64) -> Self {
        let (api, ingest_greetings) = ((limit / 8).clamp(8, 4096), (limit / 16).clamp(4, 256));
        let tasks = limit.saturating_sub(KEPT_BACK + api + ingest_greetings);
        Self { api: api as usize, ingest_greetings: ingest_greetings as usize, tasks }
    }
}

/// How much load a node takes on, and what holds it to that.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Capacity {
    pub load: u32,
    pub limited_by: &'static str,
}

impl Capacity {
    pub fn of_process(wanted: u32) -> Self {
        Self::within(wanted, Descriptors::of_process().tasks, memory_bytes())
    }

    fn within(wanted: u32, descriptors: u64, memory_bytes: u64) -> Self {
        let limits = [
            (descriptors / DESCRIPTORS_PER_LOAD, "open files (ulimit -n)"),
            (memory_bytes.saturating_sub(BYTES_KEPT_BACK) / BYTES_PER_LOAD, "memory"),
        ];
        let mut capacity = Self { load: wanted, limited_by: "the capacity setting" };
        for (load, limited_by) in limits {
            if load < u64::from(capacity.load) {
                capacity = Self { load: load as u32, limited_by };
            }
        }
        capacity
    }
}

pub fn memory_bytes() -> u64 {
    static MEMORY: LazyLock<u64> = LazyLock::new(memory_limit);
    *MEMORY
}

/// The least of the machine's memory, the limits of the process's control groups, and what its own limits leave it.
fn memory_limit() -> u64 {
    let read = |path: &str| std::fs::read_to_string(path).unwrap_or_default();
    let status = read("/proc/self/status");
    // These two count what is mapped and not only what is used, and the libraries alone map a great deal.
    let left = |resource, used| Some(getrlimit(resource).current?.saturating_sub(bytes_in(&status, used).unwrap_or(0)));
    let limits = [
        bytes_in(&read("/proc/meminfo"), "MemTotal:"),
        cgroup_limit(Path::new("/sys/fs/cgroup"), &read("/proc/self/cgroup")),
        left(Resource::As, "VmSize:"),
        left(Resource::Data, "VmData:"),
    ];
    limits.into_iter().flatten().min().unwrap_or(u64::MAX)
}

/// Reads a line such as `MemTotal: 1024 kB`.
fn bytes_in(text: &str, label: &str) -> Option<u64> {
    let value = text.lines().find_map(|line| line.strip_prefix(label))?;
    value.split_whitespace().next()?.parse::<u64>().ok().map(|kib| kib << 10)
}

/// `membership` is the text of `/proc/self/cgroup`. A group is also bound by every group above it.
fn cgroup_limit(root: &Path, membership: &str) -> Option<u64> {
    let limit_of = |line: &str| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        let (top, file) = match controllers {
            "" => (root.to_owned(), "memory.max"),
            _ if controllers.split(',').any(|name| name == "memory") => (root.join("memory"), "memory.limit_in_bytes"),
            _ => return None,
        };
        let groups = Path::new(group.trim_start_matches('/')).ancestors();
        groups.filter_map(|group| std::fs::read_to_string(top.join(group).join(file)).ok()?.trim().parse().ok()).min()
    };
    membership.lines().filter_map(limit_of).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tightest_limit_sets_the_capacity() {
        let capacity = |descriptors, mib: u64| Capacity::within(400, descriptors, mib << 20);
        assert_eq!(capacity(u64::MAX, 4096), Capacity { load: 400, limited_by: "the capacity setting" });
        assert_eq!(capacity(56, 4096), Capacity { load: 14, limited_by: "open files (ulimit -n)" });
        assert_eq!(capacity(1000, 256), Capacity { load: 80, limited_by: "memory" });
    }

    #[test]
    fn a_limit_on_a_group_above_counts_in_either_version_of_cgroups() {
        let root = tempfile::tempdir().unwrap();
        for (file, limit) in
            [("a/b/memory.max", "max"), ("a/memory.max", "700"), ("memory/memory.limit_in_bytes", "900")]
        {
            crate::disk::write_whole(&root.path().join(file), format!("{limit}\n").as_bytes()).unwrap();
        }
        let limits =
            ["0::/a/b", "4:cpu:/a\n3:memory:/docker/x", "0::/other"].map(|groups| cgroup_limit(root.path(), groups));
        assert_eq!(limits, [Some(700), Some(900), None]);
    }
}
