//! Reading and writing times and ratios.

use std::time::Duration;

/// Each unit in nanoseconds, smallest first.
const UNITS: [(&str, f64); 4] = [("ns", 1.0), ("us", 1e3), ("ms", 1e6), ("s", 1e9)];

const RATES: [(&str, f64); 4] = [("/s", 1.0), ("k/s", 1e3), ("M/s", 1e6), ("G/s", 1e9)];

/// Reads `0`, or a number and a unit such as `1.5us`.
pub fn parse_time(text: &str) -> Result<Duration, String> {
    if text == "0" {
        return Ok(Duration::ZERO);
    }
    let ascii = text.replace(['µ', 'μ'], "u");
    UNITS
        .iter()
        .find_map(|(unit, scale)| {
            Some(ascii.strip_suffix(unit)?.trim().parse::<f64>().ok()? * scale)
        })
        .filter(|nanos| nanos.is_finite() && *nanos >= 0.0)
        .map(|nanos| Duration::from_nanos(nanos.round() as u64))
        .ok_or_else(|| "expected a time in ns, us, ms or s, such as 250ms".into())
}

/// The largest unit of which there is at least one, after rounding to three digits.
fn scaled<'a>(value: f64, units: &[(&'a str, f64)]) -> (f64, &'a str) {
    let (unit, scale) = units
        .iter()
        .rfind(|(_, scale)| value >= scale * 0.9995)
        .unwrap_or(&units[0]);
    (value / scale, unit)
}

/// A setting, exactly: `1.5 us`.
pub fn time(time: Duration) -> String {
    let (value, unit) = scaled(time.as_nanos() as f64, &UNITS);
    format!("{value} {unit}")
}

/// A measured time, to three digits: `1.50 us`.
pub fn nanos(nanos: f64) -> String {
    let (value, unit) = scaled(nanos, &UNITS);
    format!("{} {unit}", digits(value))
}

/// A measured number a second, to three digits: `1.50 M/s`.
pub fn rate(per_second: f64) -> String {
    let (value, unit) = scaled(per_second, &RATES);
    format!("{} {unit}", digits(value))
}

/// A measured number, with fewer decimals as it grows.
pub fn digits(value: f64) -> String {
    let decimals = match value {
        99.95.. => 0,
        9.995.. => 1,
        0.0995.. => 2,
        _ => 3,
    };
    format!("{value:.decimals$}")
}

/// `1 thread`, `2 threads`.
pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_need_a_unit_and_a_real_number() {
        assert_eq!(parse_time("1.5us"), Ok(Duration::from_nanos(1500)));
        assert_eq!(parse_time("2s"), Ok(Duration::from_secs(2)));
        assert_eq!(parse_time("0"), Ok(Duration::ZERO));
        for bad in ["", "5", "ms", "-1ms", "NaNs", "infms", "1m"] {
            assert!(parse_time(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn rounding_carries_into_the_next_unit() {
        assert_eq!(nanos(15.54), "15.5 ns");
        assert_eq!(nanos(999.7), "1.00 us");
        assert_eq!(nanos(69_200.0), "69.2 us");
    }
}
