//! System call filters. They bind the calling thread, and those it starts, for good.

use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W, c_long, sock_filter};

/// From here on a system call kills the process with SIGSYS. Use it inside `process::isolated`.
///
/// Left open are exiting, writing a panic message, and the clock, which not every machine can
/// read from user space.
pub fn forbid_syscalls() {
    allow_only(&[
        libc::SYS_exit_group,
        libc::SYS_write,
        libc::SYS_clock_gettime,
    ]);
}

/// The numbers of the futex call and of reading the clock. A 32-bit target has two of each.
pub const FUTEX_AND_CLOCK: &[c_long] = &[
    libc::SYS_futex,
    libc::SYS_clock_gettime,
    #[cfg(target_pointer_width = "32")]
    422,
    #[cfg(target_pointer_width = "32")]
    403,
];

/// From here on all but `calls` kill the process with SIGSYS.
pub fn allow_only(calls: &[c_long]) {
    install(
        calls,
        libc::SECCOMP_RET_ALLOW,
        libc::SECCOMP_RET_KILL_PROCESS,
    );
}

/// From here on each of `calls` kills the process with SIGSYS.
pub fn forbid(calls: &[c_long]) {
    install(
        calls,
        libc::SECCOMP_RET_KILL_PROCESS,
        libc::SECCOMP_RET_ALLOW,
    );
}

/// From here on each of `calls` fails with `errno`.
pub fn refuse(calls: &[c_long], errno: i32) {
    install(
        calls,
        libc::SECCOMP_RET_ERRNO | errno as u32,
        libc::SECCOMP_RET_ALLOW,
    );
}

/// From here on one operation of the futex call fails with `errno`.
pub fn refuse_futex_operation(operation: i32, errno: i32) {
    let low_half = if cfg!(target_endian = "big") { 4 } else { 0 };
    let second_argument = std::mem::offset_of!(libc::seccomp_data, args) + 8 + low_half;
    let private = (operation | libc::FUTEX_PRIVATE_FLAG) as u32;
    load(vec![
        op(BPF_LD | BPF_W | BPF_ABS, CALL_NUMBER, 0),
        op(BPF_JMP | BPF_JEQ | BPF_K, libc::SYS_futex as u32, 3),
        op(BPF_LD | BPF_W | BPF_ABS, second_argument as u32, 0),
        op(BPF_JMP | BPF_JEQ | BPF_K, private, 1),
        op(BPF_RET | BPF_K, libc::SECCOMP_RET_ERRNO | errno as u32, 0),
        op(BPF_RET | BPF_K, libc::SECCOMP_RET_ALLOW, 0),
    ]);
}

const CALL_NUMBER: u32 = std::mem::offset_of!(libc::seccomp_data, nr) as u32;

/// One instruction. A failed comparison skips `jf` others.
fn op(code: u32, k: u32, jf: u8) -> sock_filter {
    sock_filter {
        code: code as u16,
        jt: 0,
        jf,
        k,
    }
}

fn install(calls: &[c_long], if_listed: u32, otherwise: u32) {
    let mut filter = vec![op(BPF_LD | BPF_W | BPF_ABS, CALL_NUMBER, 0)];
    for &call in calls {
        filter.push(op(BPF_JMP | BPF_JEQ | BPF_K, call as u32, 1));
        filter.push(op(BPF_RET | BPF_K, if_listed, 0));
    }
    filter.push(op(BPF_RET | BPF_K, otherwise, 0));
    load(filter);
}

fn load(filter: Vec<sock_filter>) {
    // Leaked, as freeing it might make a system call.
    let filter = filter.leak();
    let program = libc::sock_fprog {
        len: filter.len() as u16,
        filter: filter.as_mut_ptr(),
    };
    nix::sys::prctl::set_no_new_privs().unwrap();
    let mode = libc::c_ulong::from(libc::SECCOMP_MODE_FILTER);
    // SAFETY: `program` describes `filter`, and both outlive the call.
    let result = unsafe { libc::prctl(libc::PR_SET_SECCOMP, mode, &raw const program) };
    nix::errno::Errno::result(result).expect("this test needs seccomp filters");
}
