//! An object cache: messages keep their buffers between uses. `cargo run --example cache`

use slubmalloc::{Cache, Error};

#[derive(Default)]
struct Message {
    text: String,
}

fn main() -> Result<(), Error> {
    let cache = Cache::<Message>::new("message")?;
    for words in ["a fairly long first message", "short"] {
        let mut message = cache.alloc()?;
        message.text.clear();
        message.text.push_str(words);
        println!("{:?} in a buffer of {} bytes", message.text, message.text.capacity());
    }
    println!("reaped {} bytes", cache.reap());
    Ok(())
}
