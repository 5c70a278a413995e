//! How to get from a frame to its caller's on x86-64, from the call frame information in
//! `.eh_frame`. It knows what compilers write for ordinary functions, and gives up on anything
//! else.

const RBP: usize = 6;
const RSP: usize = 7;
const RETURN_ADDRESS: usize = 16;

/// What holds at one instruction. The return address is just below the frame's top.
#[derive(Clone, Copy, Default)]
pub struct Rule {
    /// The top, which is the caller's `rsp`, is `offset` above `rbp` or else above `rsp`.
    pub from_rbp: bool,
    pub offset: usize,
    /// How far below the top the caller's `rbp` is; 0 if the register still has it.
    pub saved_rbp: usize,
    pub is_outermost: bool,
    /// The top or `rbp` is given by an expression, or by another register.
    is_unusual: [bool; 2],
}

/// Reads tables that the loader has mapped and that the linker has checked.
#[derive(Clone, Copy)]
struct Reader(usize);

impl Reader {
    fn fixed<T>(&mut self) -> T {
        self.0 += size_of::<T>();
        // SAFETY: see the type; `T` is an integer.
        unsafe { ((self.0 - size_of::<T>()) as *const T).read_unaligned() }
    }

    /// A LEB128 number, and how many bits it had.
    fn leb(&mut self) -> (usize, u32) {
        let (mut value, mut bits) = (0, 0);
        loop {
            let byte: u8 = self.fixed();
            (value, bits) = (value | usize::from(byte & 0x7f).wrapping_shl(bits), bits + 7);
            if byte < 0x80 {
                return (value, bits.min(64));
            }
        }
    }

    fn unsigned(&mut self) -> usize {
        self.leb().0
    }

    fn signed(&mut self) -> isize {
        let (value, bits) = self.leb();
        ((value << (64 - bits)) as isize) >> (64 - bits)
    }

    fn skip_block(&mut self) {
        let len = self.unsigned();
        self.0 += len;
    }

    /// An entry's end, if it has the usual 32-bit length.
    fn end_of_entry(&mut self) -> Option<usize> {
        Some(self.fixed::<u32>()).filter(|&len| len != u32::MAX).map(|len| self.0 + len as usize)
    }
}

/// Signed, four bytes, and relative to where it is stored.
const RELATIVE: u8 = 0x1b;

/// The entry of a function, and an offset in its code.
pub struct Entry {
    start: Reader,
    offset: usize,
}

/// The entry that covers `address`, in the object whose `.eh_frame_hdr` is at `index`.
///
/// # Safety
/// That object stays loaded while the entry is used.
pub unsafe fn entry_for(address: usize, index: usize) -> Option<Entry> {
    let mut header = Reader(index);
    if header.fixed::<[u8; 4]>() != [1, RELATIVE, 0x03, 0x3b] {
        return None;
    }
    let [_, count] = header.fixed::<[u32; 2]>();
    // SAFETY: the header is followed by the sorted starts of the functions, each with its entry.
    let table = unsafe { core::slice::from_raw_parts(header.0 as *const [i32; 2], count as usize) };
    let place = |offset: i32| index.wrapping_add_signed(offset as isize);
    let [start, entry] =
        table[table.partition_point(|row| place(row[0]) <= address).checked_sub(1)?].map(place);
    // Its length, its common entry, and the function's start and length.
    let [_, _, _, len] = Reader(entry).fixed::<[u32; 4]>();
    (address - start < len as usize)
        .then_some(Entry { start: Reader(entry), offset: address - start })
}

/// The same without an index, by a search of the object's `.eh_frame`.
///
/// # Safety
/// As for [`entry_for`].
pub unsafe fn search(address: usize, section: core::ops::Range<usize>) -> Option<Entry> {
    let next = |&entry: &usize| Reader(entry).end_of_entry().filter(|&end| end > entry + 4);
    let mut entries = core::iter::successors(Some(section.start), next)
        .take_while(|entry| entry + 16 <= section.end);
    entries.find_map(|entry| {
        let [_, common, start, len] = Reader(entry).fixed::<[i32; 4]>();
        let offset = address.wrapping_sub((entry + 8).wrapping_add_signed(start as isize));
        (common != 0 && offset < len as u32 as usize)
            .then_some(Entry { start: Reader(entry), offset })
    })
}

impl Entry {
    pub fn rule(self) -> Option<Rule> {
        let mut own = self.start;
        let own_end = own.end_of_entry()?;
        let mut common = Reader(own.0 - own.fixed::<u32>() as usize);
        own.fixed::<[u32; 2]>();
        own.skip_block();
        let common_end = common.end_of_entry()?;
        if !skip_common_header(&mut common)? {
            return None;
        }
        let initial = run(common, common_end, usize::MAX, Rule::default())?;
        run(own, own_end, self.offset, initial).filter(|rule| rule.is_unusual == [false; 2])
    }
}

/// Passes the header of a common entry, and says whether it is the usual one.
fn skip_common_header(common: &mut Reader) -> Option<bool> {
    common.fixed::<[u8; 5]>();
    // SAFETY: the augmentation is a C string.
    let letters = unsafe { core::ffi::CStr::from_ptr(common.0 as *const _) }.to_bytes();
    common.0 += letters.len() + 1;
    let factors = (common.unsigned(), common.signed(), common.unsigned());
    // A signal's frame has an S. The encoding of addresses is the last byte of the augmentation's
    // data.
    let is_usual = matches!(letters, b"zR" | b"zPLR") && factors == (1, -8, RETURN_ADDRESS);
    if is_usual {
        common.skip_block();
    }
    Some(is_usual && Reader(common.0 - 1).fixed::<u8>() == RELATIVE)
}

/// Follows instructions up to `end`, or until they pass `target` bytes into the function.
fn run(mut code: Reader, end: usize, target: usize, initial: Rule) -> Option<Rule> {
    let (mut rule, mut location, mut remembered, mut depth) = (initial, 0, [initial; 4], 0);
    let set_base = |rule: &mut Rule, register: usize| {
        (rule.from_rbp, rule.is_unusual[0]) = (register == RBP, register != RBP && register != RSP);
    };
    // `below` is where the register is saved; `None` if that cannot be said so simply.
    let save = |rule: &mut Rule, register: usize, below: Option<usize>| match register {
        RBP => (rule.saved_rbp, rule.is_unusual[1]) = (below.unwrap_or(0), below.is_none()),
        RETURN_ADDRESS if below != Some(8) => rule.is_unusual[0] = true,
        _ => {}
    };
    while code.0 < end && location <= target {
        let byte: u8 = code.fixed();
        let low = usize::from(byte & 0x3f);
        match byte {
            0x40..0x80 => location += low,
            0x02 => location += usize::from(code.fixed::<u8>()),
            0x03 => location += usize::from(code.fixed::<u16>()),
            0x04 => location += code.fixed::<u32>() as usize,
            0x80..0xc0 => save(&mut rule, low, Some(8 * code.unsigned())),
            0x05 => save(&mut rule, code.unsigned(), Some(8 * code.unsigned())),
            0x11 => save(&mut rule, code.unsigned(), usize::try_from(8 * code.signed()).ok()),
            0xc0.. if low == RBP => save(&mut rule, RBP, Some(0)),
            0x06 | 0x08 => save(&mut rule, code.unsigned(), Some(0)),
            0x07 => rule.is_outermost |= code.unsigned() == RETURN_ADDRESS,
            0x09 => {
                save(&mut rule, code.unsigned(), None);
                code.unsigned();
            }
            0x10 | 0x16 => {
                save(&mut rule, code.unsigned(), None);
                code.skip_block();
            }
            0x0a => (*remembered.get_mut(depth)?, depth) = (rule, depth + 1),
            0x0b => (rule, depth) = (remembered[depth.checked_sub(1)?], depth - 1),
            0x0c => {
                set_base(&mut rule, code.unsigned());
                rule.offset = code.unsigned();
            }
            0x0d => set_base(&mut rule, code.unsigned()),
            0x0e => rule.offset = code.unsigned(),
            0x0f => {
                rule.is_unusual[0] = true;
                code.skip_block();
            }
            0x2e => _ = code.unsigned(),
            0x00 | 0xc0.. => {}
            _ => return None,
        }
    }
    Some(rule)
}
