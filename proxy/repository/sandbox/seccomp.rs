//! Refuses the system calls that lead out of a sandbox past Landlock.
//!
//! Landlock does not govern Multipath TCP, UDP or Unix sockets, nor the calls by which a process
//! sets the limits or the priority of another of the same user. Before Linux 6.2 it does not govern
//! truncation. And a process that left its group would not be killed with it.

use std::collections::BTreeMap;
use std::env::consts::ARCH;
use std::sync::LazyLock;

use seccompiler::{
    BackendError, BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition,
    SeccompFilter, SeccompRule,
};

/// The filter is empty on a processor that the library does not know.
static FILTER: LazyLock<BpfProgram> = LazyLock::new(|| compile().unwrap_or_default());

/// Both bits of the access mode: Linux opens such a file for neither reading nor writing.
const NO_ACCESS: i32 = 3;
/// On x86-64, each call has a second number, which has this bit set.
const X32_BIT: i64 = 0x4000_0000;

struct RefusedCall {
    number: libc::c_long,
    when: When,
}

enum When {
    Always,
    /// The arguments at these positions name another process, unless they are all 0.
    AimedAtAnotherProcess(&'static [u8]),
    /// `O_TRUNC` empties even a file that is not opened for writing.
    TruncatingWithoutWriting {
        flags_position: u8,
    },
}

const fn refuse(number: libc::c_long, when: When) -> RefusedCall {
    RefusedCall { number, when }
}

const REFUSED_CALLS: &[RefusedCall] = &[
    refuse(libc::SYS_socket, When::Always),
    refuse(libc::SYS_socketpair, When::Always),
    refuse(libc::SYS_io_uring_setup, When::Always),
    refuse(libc::SYS_ioprio_set, When::Always),
    refuse(libc::SYS_prlimit64, When::AimedAtAnotherProcess(&[0])),
    refuse(libc::SYS_setpriority, When::AimedAtAnotherProcess(&[0, 1])),
    refuse(libc::SYS_sched_setaffinity, When::AimedAtAnotherProcess(&[0])),
    refuse(libc::SYS_sched_setattr, When::AimedAtAnotherProcess(&[0])),
    refuse(libc::SYS_sched_setscheduler, When::AimedAtAnotherProcess(&[0])),
    refuse(libc::SYS_setsid, When::Always),
    refuse(libc::SYS_setpgid, When::Always),
    refuse(libc::SYS_truncate, When::Always),
    // The flags of `openat2` are in memory, where a filter cannot look.
    refuse(libc::SYS_openat2, When::Always),
    refuse(libc::SYS_openat, When::TruncatingWithoutWriting { flags_position: 2 }),
    #[cfg(target_arch = "x86_64")]
    refuse(libc::SYS_open, When::TruncatingWithoutWriting { flags_position: 1 }),
];

pub fn filter() -> &'static BpfProgram {
    &FILTER
}

/// Returns the filter as the kernel reads it, an array of `struct sock_filter`, for a worker to
/// install.
pub fn filter_bytes() -> Vec<u8> {
    let mut bytes = Vec::new();
    for instruction in filter() {
        bytes.extend(instruction.code.to_ne_bytes());
        bytes.extend([instruction.jt, instruction.jf]);
        bytes.extend(instruction.k.to_ne_bytes());
    }
    bytes
}

fn compile() -> Result<BpfProgram, BackendError> {
    let mut rules = BTreeMap::<i64, _>::new();
    for call in REFUSED_CALLS {
        // A `c_long` has only 32 bits on some processors.
        let number: i64 = call.number as _;
        rules.insert(number, call.when.rules()?);
        rules.insert(number | X32_BIT, When::Always.rules()?);
    }
    let refusal = SeccompAction::Errno(libc::EACCES as u32);
    SeccompFilter::new(rules, SeccompAction::Allow, refusal, ARCH.try_into()?)?.try_into()
}

impl When {
    /// A call is refused if any of these rules matches it, or if there are none.
    fn rules(&self) -> Result<Vec<SeccompRule>, BackendError> {
        match *self {
            Self::Always => Ok(Vec::new()),
            Self::AimedAtAnotherProcess(positions) => {
                positions.iter().map(|&position| rule(position, SeccompCmpOp::Ne, 0)).collect()
            }
            Self::TruncatingWithoutWriting { flags_position } => {
                let truncates_in_mode = |mode: i32| {
                    let masked = SeccompCmpOp::MaskedEq((libc::O_TRUNC | NO_ACCESS) as u64);
                    rule(flags_position, masked, (libc::O_TRUNC | mode) as u64)
                };
                Ok(vec![truncates_in_mode(libc::O_RDONLY)?, truncates_in_mode(NO_ACCESS)?])
            }
        }
    }
}

/// Makes a rule that compares the low 32 bits of one argument with `value`.
fn rule(position: u8, comparison: SeccompCmpOp, value: u64) -> Result<SeccompRule, BackendError> {
    let condition = SeccompCondition::new(position, SeccompCmpArgLen::Dword, comparison, value)?;
    SeccompRule::new(vec![condition])
}
