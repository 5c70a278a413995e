//! A quick walk up the stack on x86-64. The rule for each return address is worked out once and
//! remembered in one word, so a frame costs two loads. That is only for the objects that the process
//! has started with. Another may be unloaded, and a rebuilt one may come to lie in its place.

use super::frame_rules;
use super::stack_memory::StackMemory;
use crate::os::arch::Registers;
use crate::os::clib::{self, FIND_OBJECT, is_musl};
use crate::os::plain::{Plain, zeroed_struct};
use crate::os::{elf, keeping_errno, symbols};
use crate::page::meta;
use once_cell::race::OnceRef;

/// A slot is chosen by this many low bits of the address, and holds the other 32 over the rule.
const INDEX_BITS: u32 = 15;

// A rule is the offset of the frame's top, over these flags and the place of `rbp` in words.
const SAVED_RBP: u32 = 0x3f;
const FROM_RBP: u32 = 0x40;
const OUTERMOST: u32 = 0x80;
const UNKNOWN: u32 = 0x100;
/// The code is musl's, which has neither rules nor frame pointers.
const BARE: u32 = 0x200;
/// Stands in a slot for a rule that is worked out each time.
const PASSING: u32 = 0x400;
const OFFSET_SHIFT: u32 = 11;
/// For code without rules, such as a compiler generates at run time.
const FRAME_POINTER: u32 = 16 << OFFSET_SHIFT | FROM_RBP | 2;

zeroed_struct! {
    struct Tables {
        rules: [Plain<u64>; 1 << INDEX_BITS],
        // Where the first objects start and end, then zeroes.
        lasting: [[Plain<usize>; 2]; 512],
    }
}

static TABLES: OnceRef<'static, Tables> = OnceRef::new();

/// Unless it is `at_start`, only the objects up to glibc's loader are known to have been there then.
pub fn set_up(at_start: bool) {
    // SAFETY: reads the auxiliary vector.
    let loader = unsafe { libc::getauxval(libc::AT_BASE) } as usize;
    FIND_OBJECT.in_libc();
    let Some(tables) = meta::new::<Tables>() else { return };
    let mut places = tables.lasting.iter();
    elf::find(|object| {
        let Some([start, end]) = places.next() else { return Some(()) };
        start.set(object.segment(libc::PT_LOAD)?.start);
        end.set(object.end());
        (!at_start && !is_musl() && (loader == 0 || object.bias == loader)).then_some(())
    });
    _ = TABLES.set(tables);
}

impl Tables {
    fn lasts(&self, address: usize) -> bool {
        let objects = self.lasting.iter().map(|[start, end]| start.get()..end.get());
        objects.take_while(|object| object.end != 0).any(|object| object.contains(&address))
    }

    #[inline(always)]
    fn rule(&self, return_address: usize) -> u32 {
        let entry = self.rules[return_address % self.rules.len()].get();
        if entry >> 32 == (return_address >> INDEX_BITS) as u64 && entry as u32 != PASSING {
            return entry as u32;
        }
        self.new_rule(return_address, entry)
    }

    #[inline(never)]
    fn new_rule(&self, return_address: usize, entry: u64) -> u32 {
        let (rule, key) = (work_out(return_address), ((return_address >> INDEX_BITS) as u64) << 32);
        if entry != key | u64::from(PASSING) {
            // musl unloads nothing.
            let lasts = self.lasts(return_address) || is_musl() && rule != FRAME_POINTER;
            let kept = if lasts { rule } else { PASSING };
            self.rules[return_address % self.rules.len()].set(key | u64::from(kept));
        }
        rule
    }

    /// The place of the first word from `sp` up that looks like a return address into code with
    /// rules.
    #[cold]
    fn scan(&self, stack: &mut StackMemory, sp: usize) -> Option<usize> {
        const MOST_WORDS: usize = 128;
        let follows_a_call = |address: usize| {
            // SAFETY: the bytes are in an object's code.
            let code = unsafe { *((address - 6) as *const [u8; 6]) };
            let is_indirect = |at: usize| code[at] == 0xff && code[at + 1] & 0x38 == 0x10;
            code[1] == 0xe8 || [0, 3, 4].into_iter().any(is_indirect)
        };
        let is_return = |address: usize| {
            self.lasts(address.wrapping_sub(6))
                && self.rule(address) & BARE == 0
                && self.rule(address) != FRAME_POINTER
                && follows_a_call(address)
        };
        (sp..).step_by(8).take(MOST_WORDS).find(|&at| stack.word(at).is_some_and(is_return))
    }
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

/// The `musl-gcc` wrapper links programs without an index of their rules.
fn without_index(call: usize) -> Option<frame_rules::Entry> {
    let has_none = |object: &elf::Object| object.segment(libc::PT_GNU_EH_FRAME).is_none();
    let object = is_musl().then(|| elf::object_at(call))?.filter(has_none)?;
    // SAFETY: musl unloads nothing.
    unsafe { frame_rules::search(call, keeping_errno(|| symbols::section(object, c".eh_frame"))?) }
}

fn work_out(return_address: usize) -> u32 {
    let call = return_address - 1;
    // SAFETY: the object is on this thread's stack.
    let found = frame_index(call).and_then(|index| unsafe { frame_rules::entry_for(call, index) });
    let is_bare = || is_musl() && clib::libc().is_some_and(|libc| libc.contains(call));
    let Some(entry) = found.or_else(|| if is_bare() { None } else { without_index(call) }) else {
        return if is_bare() { BARE } else { FRAME_POINTER };
    };
    match entry.rule() {
        Some(rule) if rule.is_outermost => OUTERMOST,
        Some(rule)
            if rule.offset < 1 << (u32::BITS - OFFSET_SHIFT)
                && rule.saved_rbp / 8 <= SAVED_RBP as usize =>
        {
            (rule.offset as u32) << OFFSET_SHIFT
                | (rule.saved_rbp / 8) as u32
                | if rule.from_rbp { FROM_RBP } else { 0 }
        }
        _ => UNKNOWN,
    }
}

/// Fills `frames` with the return addresses above `from` that are not to be `skipped`, and counts
/// them. It is an error if they end at a frame that only a full unwinder can pass.
#[inline(always)]
pub fn walk(
    from: Registers,
    frames: &mut [usize],
    skipped: impl Fn(usize) -> bool,
) -> Result<usize, usize> {
    let tables = TABLES.get().ok_or(0usize)?;
    let Registers { mut address, mut sp, frame: mut bp } = from;
    // A function that calls no other may keep `rbp` below its `rsp`.
    let (mut stack, mut len) = (StackMemory::above(sp.saturating_sub(128)), 0);
    while len < frames.len() {
        let rule = tables.rule(address);
        let mut top = (if rule & FROM_RBP != 0 { bp } else { sp })
            .wrapping_add((rule >> OFFSET_SHIFT) as usize);
        if rule & (OUTERMOST | UNKNOWN | BARE) != 0 {
            if rule & UNKNOWN != 0 {
                return Err(len);
            }
            let Some(at) = (rule == BARE).then(|| tables.scan(&mut stack, sp)).flatten() else {
                break;
            };
            top = at + 8;
        }
        if rule & SAVED_RBP != 0 {
            bp = stack.word(top.wrapping_sub(8 * (rule & SAVED_RBP) as usize)).unwrap_or(0);
        }
        let is_code = |address: &usize| (1..1 << 32).contains(&(address >> INDEX_BITS));
        match stack.word(top.wrapping_sub(8)).filter(is_code) {
            Some(caller) if top > sp => (address, sp) = (caller, top),
            _ => break,
        }
        frames[len] = address;
        len += usize::from(!skipped(address));
    }
    Ok(len)
}
