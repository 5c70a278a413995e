//! The measuring engine of `slubmalloc compare` and of the benchmark.

mod contestant;
mod interrupt;
mod launch;
mod lines;
mod plot;
mod process;
mod race;
mod results;
mod server;
mod turns;

pub use contestant::{BACKENDS, Contestant, Libc, Preload};
pub use interrupt::{catch_interrupt, is_interrupted};
pub use lines::{Chart, Line, Scale, Stroke, plot_lines};
pub use plot::{Bar, Panel, plot};
pub use process::Job;
pub use race::Race;
pub use results::{Cell, Figure, Results, Row, Run, geometric_mean, interval};
pub use server::{CPU_SECONDS, Load, SETTLED_RSS};

/// A table with a rule under its header, and all columns but the first on the right.
pub fn table(header: Vec<String>, rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let mut table = comfy_table::Table::new();
    table.load_preset(comfy_table::presets::ASCII_MARKDOWN).set_header(header).add_rows(rows);
    table
        .column_iter_mut()
        .skip(1)
        .for_each(|column| column.set_cell_alignment(comfy_table::CellAlignment::Right));
    table.to_string()
}
