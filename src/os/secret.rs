//! Numbers that a program's data cannot know.

use super::plain::{Plain, Zeroed};

#[repr(align(64))]
struct Secrets([Plain<usize>; 4]);

/// The first two are for marks and seals. Those lie in freed blocks, where a program can read them, so the
/// others must not follow from them.
static SECRETS: Secrets = Secrets(Zeroed::ZERO);

/// The two halves of a product, folded together.
#[inline(always)]
pub fn fold(a: usize, b: usize) -> usize {
    let product = a as u128 * b as u128;
    product as usize ^ (product >> 64) as usize
}

/// Draws them from the random bytes that the kernel gives each process. libc makes its stack canary of
/// those, so they are well stirred first.
pub fn set_up() {
    // SAFETY: the entry is the address of 16 bytes.
    let given = unsafe { (libc::getauxval(libc::AT_RANDOM) as *const [u8; 16]).as_ref() };
    let given = given.map_or(&raw const SECRETS as u128, |&bytes| u128::from_ne_bytes(bytes));
    let mut state = [given as usize, (given >> 64) as usize];
    for secret in &SECRETS.0 {
        for _ in 0..4 {
            let stirred = fold(state[0] ^ 0x9e37_79b9_7f4a_7c15, state[1] ^ 0xd1b5_4a32_d192_ed03);
            state = [state[1], state[0].wrapping_add(stirred)];
        }
        // No address, small number or zero is then a mark.
        secret.set((state[0] ^ state[1]) & !(1 << 62) | 1 << 63);
    }
}

#[inline(always)]
pub fn for_marks() -> usize {
    // SAFETY: it is written before the first block exists.
    unsafe { SECRETS.0[0].get_own() }
}

#[inline(always)]
pub fn for_seals() -> usize {
    // SAFETY: as above.
    unsafe { SECRETS.0[1].get_own() }
}

/// A hash of `value` under the other secrets.
#[inline(always)]
pub fn hash(value: usize) -> usize {
    // SAFETY: as above.
    unsafe { fold(value ^ SECRETS.0[2].get_own(), SECRETS.0[3].get_own()) }
}
