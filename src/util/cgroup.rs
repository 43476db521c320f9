//! Reads the memory limit of a container.

use std::path::Path;

/// Returns the memory limits of this process's cgroup and its ancestors, under cgroup v1 or v2. `read` returns the text of a
/// file.
pub fn cgroup_limits(read: impl Fn(&str) -> Option<String>) -> Vec<u64> {
    let mut limits = Vec::new();
    for line in read("/proc/self/cgroup").unwrap_or_default().lines() {
        let (root, file, group) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            [_, "", group] => ("/sys/fs/cgroup", "memory.max", group),
            [_, "memory", group] => ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", group),
            _ => continue,
        };
        for group in Path::new(group).ancestors() {
            let folder = format!("{root}{}", group.display());
            let read_in_group = |file| read(&format!("{}/{file}", folder.trim_end_matches('/'))).unwrap_or_default();
            limits.extend(read_in_group(file).trim().parse::<u64>());
            // Under v1, only this shows the limit of an ancestor that the container cannot see, as on ECS.
            let statistics = read_in_group("memory.stat");
            let inherited = statistics.lines().find_map(|line| line.strip_prefix("hierarchical_memory_limit "));
            limits.extend(inherited.and_then(|limit| limit.parse::<u64>().ok()));
        }
    }
    limits
}

#[cfg(test)]
mod tests {
    use super::*;

    fn smallest_limit(files: &[(&str, &str)]) -> Option<u64> {
        let read = |path: &str| files.iter().find(|(name, _)| *name == path).map(|(_, text)| text.to_string());
        cgroup_limits(read).into_iter().min()
    }

    #[test]
    fn the_limit_of_an_ancestor_counts_under_both_versions() {
        let v1 = [
            ("/proc/self/cgroup", "5:cpu:/ecs/task/app\n4:memory:/ecs/task/app\n"),
            ("/sys/fs/cgroup/memory/memory.limit_in_bytes", "9223372036854771712\n"),
            ("/sys/fs/cgroup/memory/memory.stat", "cache 0\nhierarchical_memory_limit 536870912\ntotal_rss 7\n"),
        ];
        assert_eq!(smallest_limit(&v1), Some(536_870_912));
        let v2 = [
            ("/proc/self/cgroup", "0::/pod/app\n"),
            ("/sys/fs/cgroup/pod/app/memory.max", "max\n"),
            ("/sys/fs/cgroup/pod/memory.max", "1000\n"),
        ];
        assert_eq!(smallest_limit(&v2), Some(1000));
    }
}
