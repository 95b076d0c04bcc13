//! What things cost.
//!
//! By default, `near` and `far` are from <https://github.com/nviennot/core-to-core-latency>,
//! for two Xeon Platinum 8375C of 32 cores each. `atomic`, `pause`, `clock`, `syscall`, `switch`,
//! `wake_up` and `membarrier` are rough measurements on a two-CPU virtual machine. The rest are
//! estimates.

/// Virtual time, in picoseconds.
pub type Time = u64;
pub const NANOSECOND: Time = 1_000;

macro_rules! costs {
    ($($name:ident = $nanos:literal, $meaning:literal;)*) => {
        #[derive(Clone, Copy, Debug)]
        pub struct Costs {
            $(#[doc = $meaning] pub $name: Time,)*
        }

        impl Costs {
            pub const DEFAULT: Self = Self { $($name: ($nanos * NANOSECOND as f64) as Time,)* };

            /// Each cost's name, value and meaning.
            pub fn each(&mut self) -> Vec<(&'static str, &mut Time, &'static str)> {
                vec![$((stringify!($name), &mut self.$name, $meaning),)*]
            }
        }
    };
}

costs! {
    plain = 0.3, "a load or a store in the CPU's own cache";
    atomic = 2.1, "a locked instruction there, or a fence";
    near = 51.0, "a cache line's move within a socket";
    far = 108.0, "its move between sockets";
    hold = 8.0, "how long a CPU keeps a line that the next has asked for, on average";
    pause = 30.0, "a pause instruction";
    clock = 30.0, "a reading of the clock";
    syscall = 200.0, "entering and leaving the kernel";
    bucket = 40.0, "the work under a futex bucket's lock";
    enqueue = 500.0, "what a waker pays for each thread";
    kick = 2500.0, "what it pays on top to rouse an idle CPU";
    wake_up = 15000.0, "from then until that CPU runs";
    switch = 800.0, "a context switch";
    slice = 3e6, "a time slice";
    timer_slack = 50e3, "how late a timer fires";
    membarrier = 10e3, "a heavy fence, if another CPU is busy";
    interrupt = 2000.0, "what each busy CPU loses to it";
}

/// How CPUs are grouped. A run with more CPUs than a socket has gets two sockets.
#[derive(Clone, Copy)]
pub struct Topology {
    /// The CPUs in a socket.
    pub socket: usize,
    /// Whether each two CPUs are one core.
    pub siblings: bool,
}

#[derive(Clone, Copy)]
pub struct Model {
    pub name: &'static str,
    pub topology: Topology,
    pub costs: Costs,
}

/// The default costs, but for these, in nanoseconds.
macro_rules! but {
    ($($name:ident = $nanos:literal),*) => {
        Costs { $($name: ($nanos * NANOSECOND as f64) as Time,)* ..Costs::DEFAULT }
    };
}

/// The first is the default.
pub const MACHINES: [Model; 3] = [ICE_LAKE, GRAVITON2, BROADWELL];

const ICE_LAKE: Model = Model {
    name: "ice-lake",
    topology: Topology {
        socket: 32,
        siblings: false,
    },
    costs: Costs::DEFAULT,
};

/// Its pause is `yield`, which takes a cycle. `sim fit` gives the other costs.
pub const GRAVITON2: Model = Model {
    name: "graviton2",
    topology: Topology {
        socket: 64,
        siblings: false,
    },
    costs: but!(
        pause = 0.4,
        plain = 1.5,
        atomic = 6.8,
        near = 51.0,
        hold = 31.4,
        syscall = 328.6
    ),
};

/// Two Xeon E5-2680 v4. The first three costs are estimates, and `sim fit` gives the others.
pub const BROADWELL: Model = Model {
    name: "broadwell",
    topology: Topology {
        socket: 28,
        siblings: true,
    },
    costs: but!(
        atomic = 7.0,
        near = 40.0,
        pause = 4.0,
        far = 131.5,
        syscall = 102.1
    ),
};

/// A kind of machine, by what its wake-ups cost.
#[derive(Clone, Copy)]
pub struct Host {
    pub name: &'static str,
    /// In nanoseconds.
    kick: u64,
    wake_up: u64,
}

/// Fitted so that a hand-off through the baseline's condvar takes about 7 us and 25 us.
pub const HOSTS: [Host; 2] = [
    Host {
        name: "cheap",
        kick: 1_500,
        wake_up: 5_000,
    },
    Host {
        name: "dear",
        kick: 8_000,
        wake_up: 22_000,
    },
];

impl Host {
    /// `costs`, with this host's wake-ups.
    pub fn costs(self, costs: Costs) -> Costs {
        Costs {
            kick: self.kick * NANOSECOND,
            wake_up: self.wake_up * NANOSECOND,
            ..costs
        }
    }
}
