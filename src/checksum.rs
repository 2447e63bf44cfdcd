//! CRC32C, the checksum of everything that the engine writes.

/// The checksum of `bytes`, continued from `crc`. A checksum of its own starts from 0.
#[inline]
pub(crate) fn crc32c(crc: u32, bytes: &[u8]) -> u32 {
    #[cfg(target_arch = "x86_64")]
    if bytes.len() < x86_64::LONG && is_x86_feature_detected!("sse4.2") {
        #[expect(unsafe_code, reason = "an instruction that not every processor has")]
        // SAFETY: this processor has the one feature that the function needs.
        return unsafe { x86_64::of_short_input(crc, bytes) };
    }
    crc32c::crc32c_append(crc, bytes)
}

/// The `crc32c` crate spends as long on aligning and dividing a short input as on summing it, and
/// each record has two such inputs.
#[cfg(target_arch = "x86_64")]
mod x86_64 {
    use std::arch::x86_64::{_mm_crc32_u8, _mm_crc32_u64};

    /// From this length on, the crate sums three parts of its input at once.
    pub(super) const LONG: usize = 1024;

    #[target_feature(enable = "sse4.2")]
    #[expect(clippy::cast_possible_truncation, reason = "the instruction clears the upper half")]
    pub(super) fn of_short_input(crc: u32, bytes: &[u8]) -> u32 {
        let (words, rest) = bytes.as_chunks();
        let words = words.iter().map(|word| u64::from_le_bytes(*word));
        let crc = words.fold(u64::from(!crc), |crc, word| _mm_crc32_u64(crc, word));
        !rest.iter().fold(crc as u32, |crc, byte| _mm_crc32_u8(crc, *byte))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_length_and_alignment_gives_the_standard_checksum() {
        assert_eq!(crc32c(0, b"123456789"), 0xE306_9283);
        let bytes: Vec<u8> = (0..=255).cycle().step_by(7).take(1100).collect();
        for (start, end) in (0..9).flat_map(|start| (start..1100).map(move |end| (start, end))) {
            let part = &bytes[start..end];
            assert_eq!(crc32c(77, part), crc32c::crc32c_append(77, part));
        }
    }
}
