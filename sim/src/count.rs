//! Counts as people type them, in a flag or in an environment variable.

/// Reads a whole number such as `5000`, `100_000`, `100,000`, `20k`, `2m` or `1e6`.
///
/// This is public only so that `wreckon-cli` reads its flags alike. It is not part of the API.
#[doc(hidden)]
#[must_use]
pub fn parse_count(text: &str) -> Option<u64> {
    let lower = text.trim().to_ascii_lowercase();
    let (digits, zeros) = match lower.split_once('e') {
        Some((digits, zeros)) => (digits, zeros.parse().ok()?),
        None => match (lower.strip_suffix('k'), lower.strip_suffix('m')) {
            (Some(digits), _) => (digits, 3),
            (_, Some(digits)) => (digits, 6),
            _ => (lower.as_str(), 0),
        },
    };
    // A comma is a decimal point to many, so it counts only between groups of three.
    let grouped = digits.split(',').skip(1).all(|group| group.len() == 3);
    let number = digits.replace(['_', ','], "").parse::<u64>().ok().filter(|_| grouped)?;
    number.checked_mul(10_u64.checked_pow(zeros)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_are_read_as_people_type_them() {
        for text in ["100000", "100_000", "100,000", "100k", " 100K ", "1e5"] {
            assert_eq!(parse_count(text), Some(100_000), "{text}");
        }
        for text in ["", "-1", "1,5", "1.5", "many", "1e99", "99999999999999999999"] {
            assert_eq!(parse_count(text), None, "{text}");
        }
    }
}
