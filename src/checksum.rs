//! CRC32C, the checksum of everything that the engine writes.

/// The checksum of `bytes`, continued from `crc`. A checksum of its own starts from 0.
#[inline]
pub(crate) fn crc32c(crc: u32, bytes: &[u8]) -> u32 {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("sse4.2") && is_x86_feature_detected!("pclmulqdq") {
        #[expect(unsafe_code, reason = "instructions that not every processor has")]
        // SAFETY: this processor has the two features that the function needs.
        return unsafe { x86_64::crc32c(crc, bytes) };
    }
    crc32c::crc32c_append(crc, bytes)
}

/// The checksum of `words` in little-endian order, continued from `crc`.
#[inline]
pub(crate) fn crc32c_of_words(crc: u32, words: [u64; 4]) -> u32 {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("sse4.2") {
        #[expect(unsafe_code, reason = "an instruction that not every processor has")]
        // SAFETY: this processor has the one feature that the function needs.
        return unsafe { x86_64::of_words(crc, words[0], words[1], words[2], words[3]) };
    }
    crc32c::crc32c_append(crc, words.map(u64::to_le_bytes).as_flattened())
}

/// The `crc32c` crate spends as long on aligning and dividing a short input as on summing it, and
/// each record has two such inputs.
///
/// The processor can work on three sums at a time. So the input is cut into three lanes, and their
/// sums are then joined, by moving each past the lanes that follow it.
#[cfg(target_arch = "x86_64")]
mod x86_64 {
    use std::arch::x86_64::{
        _mm_clmulepi64_si128, _mm_crc32_u8, _mm_crc32_u64, _mm_cvtsi64_si128, _mm_cvtsi128_si64,
    };

    /// The lengths that a lane may have, in words. A shorter one would not repay the joining.
    const LANE_MIN: usize = 4;
    const LANE_MAX: usize = 64;
    const POLYNOMIAL: u32 = 0x82F6_3B78;

    /// Entry `n` is x^(64n + 31) modulo the polynomial, with its bits in the checksum's order.
    static POWERS: [u32; 2 * LANE_MAX] = {
        let (mut powers, mut bits) = ([0; _], 0);
        let mut power = 1;
        while bits < 64 * powers.len() {
            if bits % 64 == 0 {
                powers[bits / 64] = power;
            }
            power = (power >> 1) ^ if power & 1 == 1 { POLYNOMIAL } else { 0 };
            bits += 1;
        }
        powers
    };

    /// The words come one by one, so that they stay in registers.
    #[target_feature(enable = "sse4.2")]
    #[expect(clippy::cast_possible_truncation, reason = "the instruction clears the upper half")]
    pub(super) fn of_words(crc: u32, a: u64, b: u64, c: u64, d: u64) -> u32 {
        let add = |sum, word| _mm_crc32_u64(sum, word);
        !(add(add(add(add(u64::from(!crc), a), b), c), d) as u32)
    }

    /// What `sum` becomes after so many `words` of zeros.
    #[target_feature(enable = "sse4.2,pclmulqdq")]
    fn after_zeros(sum: u64, words: usize) -> u64 {
        let [sum, power] = [sum.cast_signed(), POWERS[words - 1].into()];
        let product = _mm_clmulepi64_si128::<0>(_mm_cvtsi64_si128(sum), _mm_cvtsi64_si128(power));
        _mm_crc32_u64(0, _mm_cvtsi128_si64(product).cast_unsigned())
    }

    #[target_feature(enable = "sse4.2,pclmulqdq")]
    #[expect(clippy::cast_possible_truncation, reason = "the instruction clears the upper half")]
    pub(super) fn crc32c(crc: u32, bytes: &[u8]) -> u32 {
        let add = |sum, word: &[u8; 8]| _mm_crc32_u64(sum, u64::from_le_bytes(*word));
        let ((mut words, rest), mut sum) = (bytes.as_chunks(), u64::from(!crc));
        while words.len() >= 3 * LANE_MIN {
            let (lane, mut sums) = (LANE_MAX.min(words.len() / 3), [sum, 0, 0]);
            let (a, b, c) = (&words[..lane], &words[lane..][..lane], &words[2 * lane..][..lane]);
            for index in 0..lane {
                sums = [add(sums[0], &a[index]), add(sums[1], &b[index]), add(sums[2], &c[index])];
            }
            sum = after_zeros(sums[0], 2 * lane) ^ after_zeros(sums[1], lane) ^ sums[2];
            words = &words[3 * lane..];
        }
        let sum = words.iter().fold(sum, add);
        !rest.iter().fold(sum as u32, |sum, byte| _mm_crc32_u8(sum, *byte))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_length_and_alignment_gives_the_standard_checksum() {
        assert_eq!(crc32c(0, b"123456789"), 0xE306_9283);
        let words = [1, u64::MAX, 3 << 40, 4];
        assert_eq!(
            crc32c_of_words(9, words),
            crc32c(9, words.map(u64::to_le_bytes).as_flattened())
        );
        let bytes: Vec<u8> = (0..=250).cycle().step_by(7).take(3300).collect();
        for (start, end) in (0..9).flat_map(|start| (start..3300).map(move |end| (start, end))) {
            let part = &bytes[start..end];
            assert_eq!(crc32c(77, part), crc32c::crc32c_append(77, part));
        }
    }
}
