//! A quick walk up the stack on x86-64. The rule for each return address is worked out once and
//! remembered in one word, so a frame costs two loads.

use super::frame_rules;
use crate::os::clib::FIND_OBJECT;
use crate::os::elf;
use crate::os::plain::{Plain, Zeroed};
use crate::page::meta;
use core::arch::asm;
use once_cell::race::OnceRef;

/// A slot is chosen by this many low bits of the address, and holds the other 32 over the rule.
const INDEX_BITS: u32 = 15;

// A rule is the offset of the frame's top, over these flags and the place of `rbp` in words.
const SAVED_RBP: u32 = 0x3f;
const FROM_RBP: u32 = 0x40;
const OUTERMOST: u32 = 0x80;
const UNKNOWN: u32 = 0x100;
const OFFSET_SHIFT: u32 = 9;

static RULES: OnceRef<'static, [Plain<u64>; 1 << INDEX_BITS]> = OnceRef::new();
/// Where the loader is, and how many objects it had unloaded when the rules were last forgotten.
static LOADER: [Plain<usize>; 2] = Zeroed::ZERO;
static UNLOADS: Plain<u64> = Plain::zero();

pub fn set_up() {
    // SAFETY: reads the auxiliary vector.
    if let Some(loader) = elf::object_at(unsafe { libc::getauxval(libc::AT_BASE) } as usize) {
        LOADER[0].set(loader.bias);
        LOADER[1].set(loader.end());
    }
    FIND_OBJECT.in_libc();
    meta::new().map(|rules| RULES.set(rules));
}

/// The `.eh_frame_hdr` of the object at `address`.
fn frame_index(address: usize) -> Option<usize> {
    let Some(find) = FIND_OBJECT.in_libc() else {
        return Some(elf::object_at(address)?.segment(libc::PT_GNU_EH_FRAME)?.start);
    };
    // From glibc 2.35, and without a lock. The fifth word of the result is the index.
    let mut found = [0; 12];
    // SAFETY: it writes within `found`.
    (unsafe { find(address, &mut found) } == 0).then_some(found[4]).filter(|&index| index != 0)
}

#[cold]
#[inline(never)]
fn work_out(return_address: usize) -> u32 {
    let call = return_address - 1;
    let Some(index) = frame_index(call) else { return OUTERMOST };
    // SAFETY: the object is on this thread's stack.
    match unsafe { frame_rules::at(call, index) } {
        Some(rule) if rule.is_outermost => OUTERMOST,
        Some(rule) if rule.offset < 1 << 22 && rule.saved_rbp / 8 <= SAVED_RBP as usize => {
            (rule.offset as u32) << OFFSET_SHIFT
                | (rule.saved_rbp / 8) as u32
                | if rule.from_rbp { FROM_RBP } else { 0 }
        }
        _ => UNKNOWN,
    }
}

/// Another object may come to lie where an unloaded one was, but not before the loader has
/// allocated.
#[cold]
#[inline(never)]
fn forget_if_unloaded(rules: &[Plain<u64>]) {
    let unloads = elf::unloads();
    if unloads != Some(UNLOADS.get()) {
        rules.iter().for_each(|rule| rule.set(0));
        UNLOADS.set(unloads.unwrap_or(0));
    }
}

/// Fills `frames` with the return addresses that are not to be `skipped`, and counts them. `None`
/// if the stack has a frame that only a full unwinder can pass.
#[inline(always)]
pub fn walk(frames: &mut [usize], skipped: impl Fn(usize) -> bool) -> Option<usize> {
    let rules = RULES.get()?;
    let (mut address, mut sp, mut bp): (usize, usize, usize);
    // SAFETY: reads three registers. The address stands for a return address, just past an
    // instruction.
    unsafe {
        asm!("mov rdx, rbp", "mov rcx, rsp", "lea rax, [rip]",
            out("rdx") bp, out("rcx") sp, out("rax") address, options(nomem, nostack, preserves_flags));
    }
    let mut len = 0;
    while len < frames.len() {
        let slot = &rules[address % rules.len()];
        let mut entry = slot.get();
        if entry >> 32 != (address >> INDEX_BITS) as u64 {
            entry = ((address >> INDEX_BITS) as u64) << 32 | u64::from(work_out(address));
            slot.set(entry);
        }
        let rule = entry as u32;
        if rule & (OUTERMOST | UNKNOWN) != 0 {
            if rule & UNKNOWN != 0 {
                return None;
            }
            break;
        }
        let top = (if rule & FROM_RBP != 0 { bp } else { sp })
            .wrapping_add((rule >> OFFSET_SHIFT) as usize);
        if top.wrapping_sub(sp + 8) > 1 << 26 {
            break;
        }
        // SAFETY: the compiler's own tables say that these words are in the frame.
        unsafe {
            if rule & SAVED_RBP != 0 {
                bp = *((top - 8 * (rule & SAVED_RBP) as usize) as *const usize);
            }
            (address, sp) = (*((top - 8) as *const usize), top);
        }
        if address >> INDEX_BITS == 0 {
            break;
        }
        frames[len] = address;
        len += usize::from(!skipped(address));
    }
    if frames.first().is_some_and(|first| (LOADER[0].get()..LOADER[1].get()).contains(first)) {
        forget_if_unloaded(rules);
    }
    Some(len)
}
