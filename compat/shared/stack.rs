//! The backtrace of a waiting thread.
//!
//! Capturing one takes microseconds, and only a deadlock needs it. On x86-64 a waiter therefore only
//! saves the registers that an unwinder starts from. Its frames stay as they are while it waits, so the
//! thread that finds a deadlock can walk them: it captures its own backtrace from under a frame whose
//! unwind table names the waiter as its caller. Elsewhere a waiter captures its backtrace first.

pub use arch::{Mark, marked};

#[cfg(all(target_arch = "x86_64", target_pointer_width = "64"))]
mod arch {
    use std::arch::naked_asm;

    use backtrace::Backtrace;

    /// The address of r15, r14, r13, r12, rbx and rbp, followed by a return address.
    pub struct Mark(usize);

    type Body<'a> = &'a mut dyn FnMut(usize);

    /// Runs `body` with a mark of this place in the stack.
    pub fn marked<T>(mut body: impl FnMut(Mark) -> T) -> T {
        let mut result = None;
        let mut body: Body<'_> = &mut |registers| result = Some(body(Mark(registers)));
        save_and_run(&mut body);
        result.expect("the body has returned")
    }

    impl Mark {
        /// # Safety
        ///
        /// The body that was given this mark does not end before this call does.
        pub unsafe fn backtrace(self) -> Backtrace {
            let mut backtrace = Backtrace::from(Vec::new());
            let mut body: Body<'_> = &mut |_| backtrace = Backtrace::new_unresolved();
            // SAFETY: the caller's promise keeps the frames, and no unwinding leaves that call.
            unsafe { run_under(&mut body, self.0) };
            let mut frames: Vec<_> = backtrace.into();
            // Those before it are this thread's.
            let link = run_under as *const ();
            let is_link =
                |it: &backtrace::BacktraceFrame| it.symbol_address().addr() == link.addr();
            frames.drain(..frames.iter().position(is_link).map_or(0, |index| index + 1));
            frames.into()
        }
    }

    extern "C-unwind" fn run(body: &mut Body<'_>, registers: usize) {
        body(registers);
    }

    /// A panic aborts here, before it can reach the other thread's frames.
    extern "C" fn run_or_abort(body: &mut Body<'_>, registers: usize) {
        body(registers);
    }

    // SAFETY: it keeps the C convention. It changes none of the registers that it saves, so neither it
    // nor an unwinder has to restore them. Seven words align the stack for the call.
    #[unsafe(naked)]
    extern "C-unwind" fn save_and_run(body: &mut Body<'_>) {
        naked_asm!(
            ".cfi_startproc",
            ".irp register, rbp, rbx, r12, r13, r14, r15",
            "push \\register",
            ".cfi_adjust_cfa_offset 8",
            ".endr",
            "mov rsi, rsp",
            "push rax",
            ".cfi_adjust_cfa_offset 8",
            "call {run}",
            "add rsp, 56",
            ".cfi_adjust_cfa_offset -56",
            "ret",
            ".cfi_endproc",
            run = sym run,
        )
    }

    /// Runs `body` on this thread's stack, but to an unwinder it returns where `save_and_run` would.
    // SAFETY: it keeps the C convention. One word aligns the stack for the call.
    #[unsafe(naked)]
    unsafe extern "C" fn run_under(body: &mut Body<'_>, registers: usize) {
        naked_asm!(
            ".cfi_startproc",
            "push rbx",
            ".cfi_adjust_cfa_offset 8",
            ".cfi_offset rbx, -16",
            "mov rbx, rsi",
            ".cfi_remember_state",
            ".cfi_def_cfa rbx, 56",
            ".cfi_offset rbp, -16",
            ".cfi_offset rbx, -24",
            ".cfi_offset r12, -32",
            ".cfi_offset r13, -40",
            ".cfi_offset r14, -48",
            ".cfi_offset r15, -56",
            "call {run}",
            ".cfi_restore_state",
            "pop rbx",
            ".cfi_adjust_cfa_offset -8",
            ".cfi_restore rbx",
            "ret",
            ".cfi_endproc",
            run = sym run_or_abort,
        )
    }
}

#[cfg(not(all(target_arch = "x86_64", target_pointer_width = "64")))]
mod arch {
    use backtrace::Backtrace;

    pub struct Mark(Backtrace);

    /// Runs `body` with a mark of this place in the stack.
    pub fn marked<T>(mut body: impl FnMut(Mark) -> T) -> T {
        body(Mark(Backtrace::new_unresolved()))
    }

    impl Mark {
        /// # Safety
        ///
        /// None is needed on this architecture.
        pub unsafe fn backtrace(self) -> Backtrace {
            self.0
        }
    }
}
