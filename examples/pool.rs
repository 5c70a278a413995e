//! A pool over the offsets of a buffer, which keeps all of it safe. `cargo run --example pool`

use slubmalloc::{BestFit, Error, Pool};

fn main() -> Result<(), Error> {
    let mut window = vec![0u8; 64 << 10];
    let pool = Pool::new(8)?; // units of 256 bytes
    pool.add(0, 0x8000_0000, window.len())?;

    let packet = pool.alloc_with(1500, &BestFit).ok_or(Error::OutOfMemory)?;
    window[packet..][..1500].fill(0xff);
    println!("offset {packet} is physical {:#x}", pool.virt_to_phys(packet).ok_or(Error::Invalid)?);
    println!("{} of {} bytes are free", pool.avail(), pool.size());
    pool.free(packet, 1500)
}
