//! Testing memory for zeroes. `memcmp` would do, but under musl it goes a byte at a time.

use core::ops::Range;

/// The bytes that are read between two tests.
const STRIDE: usize = 256;

#[cfg(target_arch = "x86_64")]
static USES_AVX2: super::plain::Plain<bool> = super::plain::Plain::zero();

/// Has [`is_zero`] use the processor's wide vectors from now on, if it has any. Under a hypervisor
/// asking takes as long as a start-up, so it is for a process that is going to test much.
pub fn use_wide_vectors() {
    #[cfg(target_arch = "x86_64")]
    USES_AVX2.set(super::arch::has_avx2());
}

/// # Safety
/// The bytes are readable, and nothing writes to them meanwhile.
#[inline(always)]
pub unsafe fn is_zero(bytes: Range<usize>) -> bool {
    // SAFETY: the caller's promise, and the processor has been asked.
    unsafe {
        #[cfg(target_arch = "x86_64")]
        if USES_AVX2.get() && bytes.end - bytes.start >= STRIDE {
            return is_zero_with_avx2(bytes);
        }
        is_zero_anywhere(bytes)
    }
}

/// The bits that are set in any of some aligned units of 16 bytes.
pub struct Units(Vector);

#[cfg(target_arch = "x86_64")]
type Vector = core::arch::x86_64::__m128i;
#[cfg(target_arch = "aarch64")]
type Vector = core::arch::aarch64::uint32x4_t;

impl Units {
    #[inline(always)]
    pub fn none() -> Units {
        // SAFETY: integers.
        Units(unsafe { core::mem::zeroed() })
    }

    /// # Safety
    /// As for [`is_zero`].
    #[inline(always)]
    pub unsafe fn add(&mut self, unit: usize) {
        #[cfg(target_arch = "aarch64")]
        use core::arch::aarch64::vorrq_u32 as or;
        #[cfg(target_arch = "x86_64")]
        use core::arch::x86_64::_mm_or_si128 as or;
        // SAFETY: the caller's promise, and every processor of the kind has the instruction.
        self.0 = unsafe { or(self.0, *(unit as *const Vector)) };
    }

    #[inline(always)]
    pub fn are_zero(self) -> bool {
        // SAFETY: integers.
        unsafe { core::mem::transmute::<Vector, u128>(self.0) == 0 }
    }
}

/// Whether `test` holds at each stride of `bytes`, which have one or more. The last may overlap.
#[inline(always)]
fn all_strides(bytes: Range<usize>, test: impl Fn(usize) -> bool) -> bool {
    let (mut at, last) = (bytes.start, bytes.end - STRIDE);
    while at < last {
        if !test(at) {
            return false;
        }
        at += STRIDE;
    }
    test(last)
}

/// # Safety
/// As for [`is_zero`].
#[inline(never)]
unsafe fn is_zero_anywhere(bytes: Range<usize>) -> bool {
    if bytes.len() < STRIDE {
        // SAFETY: the caller's promise.
        let bytes = unsafe { core::slice::from_raw_parts(bytes.start as *const u8, bytes.len()) };
        return bytes.iter().fold(0, |all, byte| all | byte) == 0;
    }
    all_strides(bytes, |at| {
        // SAFETY: the caller's promise.
        let words = unsafe { (at as *const [u64; STRIDE / 8]).read_unaligned() };
        words.iter().fold(0, |all, word| all | word) == 0
    })
}

/// # Safety
/// As for [`is_zero`]. There is a stride or more, and the processor has AVX2.
#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2")]
unsafe fn is_zero_with_avx2(bytes: Range<usize>) -> bool {
    use core::arch::x86_64::{__m256i, _mm256_or_si256, _mm256_setzero_si256, _mm256_testz_si256};
    all_strides(bytes, |at| {
        // SAFETY: the caller's promise.
        let vectors = unsafe { (at as *const [__m256i; STRIDE / 32]).read_unaligned() };
        let all = vectors.into_iter().fold(_mm256_setzero_si256(), |a, b| _mm256_or_si256(a, b));
        _mm256_testz_si256(all, all) != 0
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_byte_shows_only_inside_the_range() {
        let check = || {
            for (len, at) in [0, 1, 255, 256, 257, 512, 600]
                .into_iter()
                .flat_map(|len| (0..610).map(move |at| (len, at)))
            {
                let mut bytes = [0u8; 610];
                bytes[at] = 1;
                let start = bytes.as_ptr() as usize + 3;
                // SAFETY: a part of the array.
                let found = unsafe { is_zero(start..start + len) };
                assert_eq!(found, !(3..3 + len).contains(&at), "{len} {at}");
            }
        };
        check();
        use_wide_vectors();
        check();
    }
}
