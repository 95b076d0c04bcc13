//! A histogram of latencies in nanoseconds. It is plain data, so a run can hand it to its parent.

/// Buckets for each doubling, which makes a percentile good to about 2%.
const STEPS: usize = 32;
const DOUBLINGS: usize = 40;

#[derive(Clone, Copy)]
pub struct Latencies {
    buckets: [u32; STEPS * DOUBLINGS],
    pub longest: u64,
}

impl Default for Latencies {
    fn default() -> Self {
        Self {
            buckets: [0; _],
            longest: 0,
        }
    }
}

impl Latencies {
    pub fn record(&mut self, nanos: u64) {
        let bucket = ((nanos as f64).log2() * STEPS as f64).round() as usize;
        self.buckets[bucket.min(self.buckets.len() - 1)] += 1;
        self.longest = self.longest.max(nanos);
    }

    pub fn add(&mut self, other: &Self) {
        for (sum, count) in self.buckets.iter_mut().zip(other.buckets) {
            *sum += count;
        }
        self.longest = self.longest.max(other.longest);
    }

    /// The least latency such that `percent` of the recorded time went on none longer.
    pub fn percentile_of_time(&self, percent: u64) -> f64 {
        let length = |bucket: usize| (bucket as f64 / STEPS as f64).exp2();
        let times =
            (self.buckets.iter().enumerate()).map(|(i, &count)| length(i) * f64::from(count));
        let mut left = times.clone().sum::<f64>() * percent as f64 / 100.0;
        let below = times.take_while(|time| {
            left -= time;
            left > 0.0
        });
        length(below.count())
    }

    /// The latency that `percent` of the records do not exceed.
    pub fn percentile(&self, percent: u64) -> f64 {
        let total: u64 = self.buckets.iter().copied().map(u64::from).sum();
        let mut seen = 0;
        let below = self.buckets.iter().take_while(|&&count| {
            seen += u64::from(count);
            seen * 100 < total * percent
        });
        (below.count() as f64 / STEPS as f64).exp2()
    }
}
