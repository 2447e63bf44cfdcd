//! Counts and durations, as people type them.

use std::time::Duration;

/// A count above zero, such as `5000`, `100_000`, `100,000`, `20k`, `2m` or `1e6`.
pub(crate) fn count(text: &str) -> Result<u64, String> {
    wreckon_sim::parse_count(text)
        .filter(|&count| count > 0)
        .ok_or_else(|| "write a whole number above 0, such as 5000, 100_000 or 2m".to_owned())
}

fn at_most<T: TryFrom<u64>>(text: &str, max: u64) -> Result<T, String> {
    let count = Some(count(text)?).filter(|&count| count <= max);
    count.and_then(|count| count.try_into().ok()).ok_or_else(|| format!("the limit is {max}"))
}

pub(crate) fn jobs(text: &str) -> Result<usize, String> {
    at_most(text, 1024)
}

pub(crate) fn rounds(text: &str) -> Result<u32, String> {
    at_most(text, 100)
}

pub(crate) fn steps(text: &str) -> Result<u32, String> {
    at_most(text, 999_999)
}

/// A time above zero, such as `90s`, `5m`, `1h 30m`, or a bare number of seconds.
pub(crate) fn duration(text: &str) -> Result<Duration, String> {
    let seconds = text.trim().parse().ok().and_then(|it| Duration::try_from_secs_f64(it).ok());
    seconds
        .or_else(|| humantime::parse_duration(text).ok())
        .filter(|time| !time.is_zero())
        .ok_or_else(|| "write a time above 0, such as 90s, 5m or 8h".to_owned())
}

/// A disk with sectors of so many bytes.
pub(crate) fn sector_size(text: &str) -> Result<wreckon_sim::DiskSettings, String> {
    let bytes = u32::try_from(count(text)?).ok();
    let disk = bytes.and_then(|bytes| wreckon_sim::DiskSettings::new().sector_size(bytes).ok());
    disk.ok_or_else(|| "it must be a power of two from 1 to 65536".to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_count_is_above_zero() {
        assert_eq!(count("20k"), Ok(20_000));
        assert!(count("0").is_err());
    }

    #[test]
    fn durations_are_read_as_people_type_them() {
        for text in ["90", "90s", "1m30s", "1m 30s", "1.5m", "90000ms"] {
            assert_eq!(duration(text), Ok(Duration::from_secs(90)), "{text}");
        }
        for text in ["", "0", "0s", "-5", "soon", "inf"] {
            assert!(duration(text).is_err(), "{text}");
        }
    }
}
