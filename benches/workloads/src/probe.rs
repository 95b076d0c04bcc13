//! Timing of single waits, which compiles to nothing in the throughput pass.

use std::time::{Duration, Instant};

use hdrhistogram::Histogram;

/// One thread's record of its waits.
pub(crate) trait Probe: Default + Send + 'static {
    type Stamp: Copy + Default + Send;
    fn stamp() -> Self::Stamp;
    fn record(&mut self, since: Self::Stamp);
    fn into_waits(self) -> Option<Histogram<u64>>;
}

#[derive(Default)]
pub(crate) struct Untimed;

impl Probe for Untimed {
    type Stamp = ();

    #[inline(always)]
    fn stamp() {}

    #[inline(always)]
    fn record(&mut self, (): ()) {}

    fn into_waits(self) -> Option<Histogram<u64>> {
        None
    }
}

pub(crate) struct Timed(Histogram<u64>);

/// Sized up front, to 1% and for waits of up to a day, so that recording never allocates.
fn histogram() -> Histogram<u64> {
    Histogram::new_with_max(86_400_000_000_000, 2).expect("the bounds are valid")
}

impl Timed {
    #[inline]
    pub fn add(&mut self, wait: Duration) {
        self.0.saturating_record(wait.as_nanos() as u64);
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl Default for Timed {
    fn default() -> Self {
        Self(histogram())
    }
}

impl Probe for Timed {
    type Stamp = Option<Instant>;

    #[inline]
    fn stamp() -> Self::Stamp {
        Some(Instant::now())
    }

    #[inline]
    fn record(&mut self, since: Self::Stamp) {
        if let Some(since) = since {
            self.add(since.elapsed());
        }
    }

    fn into_waits(self) -> Option<Histogram<u64>> {
        Some(self.0)
    }
}

/// Calls a workload with the probe that the plan asks for, as its last type argument.
macro_rules! probed {
    ($plan:expr, $workload:ident::<$lock:ty>($($argument:expr),*)) => {
        if $plan.time_waits {
            $workload::<$lock, $crate::probe::Timed>($($argument),*)
        } else {
            $workload::<$lock, $crate::probe::Untimed>($($argument),*)
        }
    };
}

pub(crate) use probed;

/// A histogram of waits travels as its values and their counts.
pub(crate) mod waits {
    use hdrhistogram::Histogram;
    use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error};

    type Waits = Option<Histogram<u64>>;

    pub fn serialize<S: Serializer>(waits: &Waits, to: S) -> Result<S::Ok, S::Error> {
        let pairs = |waits: &Histogram<u64>| -> Vec<_> {
            (waits.iter_recorded())
                .map(|step| (step.value_iterated_to(), step.count_at_value()))
                .collect()
        };
        waits.as_ref().map(pairs).serialize(to)
    }

    pub fn deserialize<'a, D: Deserializer<'a>>(from: D) -> Result<Waits, D::Error> {
        let Some(pairs) = Option::<Vec<(u64, u64)>>::deserialize(from)? else {
            return Ok(None);
        };
        let mut waits = super::histogram();
        for (value, count) in pairs {
            waits.record_n(value, count).map_err(D::Error::custom)?;
        }
        Ok(Some(waits))
    }
}
