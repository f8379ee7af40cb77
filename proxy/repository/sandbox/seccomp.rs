//! Refuses the system calls that lead out of a sandbox past Landlock.
//!
//! Landlock does not govern Multipath TCP, UDP or Unix sockets, nor the calls by which a process
//! sets the limits or the priority of another of the same user. Before Linux 6.2 it does not govern
//! truncation. And a process that left its group would not be killed with it.

use std::sync::LazyLock;

use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter,
    SeccompRule,
};

/// Empty on a processor that the library does not know.
static FILTER: LazyLock<BpfProgram> = LazyLock::new(|| compile().unwrap_or_default());

/// Each with the arguments that name another process unless they are 0. With none, it is refused.
const REFUSED: &[(i64, &[u8])] = &[
    (libc::SYS_socket as _, &[]),
    (libc::SYS_socketpair as _, &[]),
    (libc::SYS_io_uring_setup as _, &[]),
    (libc::SYS_ioprio_set as _, &[]),
    (libc::SYS_prlimit64 as _, &[0]),
    (libc::SYS_setpriority as _, &[0, 1]),
    (libc::SYS_sched_setaffinity as _, &[0]),
    (libc::SYS_sched_setattr as _, &[0]),
    (libc::SYS_sched_setscheduler as _, &[0]),
    (libc::SYS_setsid as _, &[]),
    (libc::SYS_setpgid as _, &[]),
    (libc::SYS_truncate as _, &[]),
    // Its flags are in memory, where a filter cannot look.
    (libc::SYS_openat2 as _, &[]),
];
/// Each with the position of its flags. `O_TRUNC` empties even a file that is not opened for writing.
const OPENING: &[(i64, u8)] = &[
    (libc::SYS_openat as _, 2),
    #[cfg(target_arch = "x86_64")]
    (libc::SYS_open, 1),
];
/// Both bits of the access mode: Linux opens such a file for neither reading nor writing.
const NO_ACCESS: i32 = 3;
/// On x86-64, a call also has a number with this bit set.
const X32: i64 = 0x4000_0000;

fn compile() -> Result<BpfProgram, seccompiler::BackendError> {
    let is_not_zero = |position: &u8| {
        let condition =
            SeccompCondition::new(*position, SeccompCmpArgLen::Dword, SeccompCmpOp::Ne, 0)?;
        SeccompRule::new(vec![condition])
    };
    let truncates_in_mode = |position, mode| {
        let mask = SeccompCmpOp::MaskedEq((libc::O_TRUNC | NO_ACCESS) as u64);
        let flags = (libc::O_TRUNC | mode) as u64;
        SeccompRule::new(vec![SeccompCondition::new(
            position,
            SeccompCmpArgLen::Dword,
            mask,
            flags,
        )?])
    };
    let mut rules = std::collections::BTreeMap::new();
    for &(number, places) in REFUSED {
        rules.insert(number, places.iter().map(is_not_zero).collect::<Result<_, _>>()?);
    }
    for &(number, position) in OPENING {
        let modes = [libc::O_RDONLY, NO_ACCESS].map(|mode| truncates_in_mode(position, mode));
        rules.insert(number, modes.into_iter().collect::<Result<_, _>>()?);
    }
    let twins: Vec<_> = rules.keys().map(|number| (number | X32, Vec::new())).collect();
    rules.extend(twins);
    let refusal = SeccompAction::Errno(libc::EACCES as u32);
    SeccompFilter::new(rules, SeccompAction::Allow, refusal, std::env::consts::ARCH.try_into()?)?
        .try_into()
}

pub fn filter() -> &'static BpfProgram {
    &FILTER
}

/// The filter's instructions, for a worker to install.
pub fn instructions() -> Vec<(u16, u8, u8, u32)> {
    FILTER.iter().map(|one| (one.code, one.jt, one.jf, one.k)).collect()
}
