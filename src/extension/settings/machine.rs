//! What the defaults are derived from.

pub fn cores() -> i32 {
    std::thread::available_parallelism().map_or(1, |cores| cores.get().min(1024) as i32)
}

/// What the kernel lets all processes allocate, if it is set not to overcommit.
fn commit_limit() -> Option<u64> {
    let read = |path| std::fs::read_to_string(path).ok();
    (read("/proc/sys/vm/overcommit_memory")?.trim() == "2").then_some(())?;
    let figures = read("/proc/meminfo")?;
    let kilobytes = figures.lines().find_map(|line| line.strip_prefix("CommitLimit:"))?;
    Some(kilobytes.trim().trim_end_matches(" kB").parse::<u64>().ok()? << 10)
}

/// What `ulimit -v` and `ulimit -d` let one process allocate.
fn process_limits() -> impl Iterator<Item = u64> {
    [libc::RLIMIT_AS, libc::RLIMIT_DATA].into_iter().filter_map(|resource| {
        let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
        // SAFETY: the call fills the structure.
        (unsafe { libc::getrlimit(resource, &mut limit) } == 0).then_some(limit.rlim_cur)
    })
}

/// The machine's memory, or less if the server's control group, its resource limits or the kernel allow less.
pub fn memory() -> u64 {
    // SAFETY: takes any name.
    let physical = unsafe { libc::sysconf(libc::_SC_PHYS_PAGES) * libc::sysconf(libc::_SC_PAGESIZE) } as u64;
    let own = std::fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let own = own.lines().find_map(|line| line.strip_prefix("0::/")).unwrap_or_default();
    let groups = std::path::Path::new(own).ancestors().map(|group| group.join("memory.max"));
    let files = groups.chain(["memory/memory.limit_in_bytes".into()]);
    let limit = |file| {
        std::fs::read_to_string(std::path::Path::new("/sys/fs/cgroup").join(file)).ok()?.trim().parse().ok()
    };
    files.filter_map(limit).chain(commit_limit()).chain(process_limits()).fold(physical, u64::min)
}

/// The size of a core's second-level cache. One that is reported larger is shared.
pub fn private_cache() -> u64 {
    let size = std::fs::read_to_string("/sys/devices/system/cpu/cpu0/cache/index2/size").unwrap_or_default();
    size.trim().trim_end_matches('K').parse().unwrap_or(1024u64).clamp(256, 2048) << 10
}

/// The size of the file system that holds the data directory, which is the current one.
pub fn disk() -> Option<u64> {
    // SAFETY: all zeros are a valid `statvfs`, which the call fills.
    unsafe {
        let mut disk = std::mem::zeroed();
        (libc::statvfs(c".".as_ptr(), &mut disk) == 0)
            .then_some(disk.f_blocks * disk.f_frsize)
            .filter(|&size| size > 0)
    }
}
