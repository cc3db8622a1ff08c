//! Prints the patterns: a line for each target, and then all of them as a table.

use super::timing::{Cell, Row};
use crate::measure::{say, size};

pub(super) fn print(rows: &[Row], sizes: &[usize]) {
    for Row { pattern, cells } in rows {
        for cell in cells {
            cell.comparison().report(
                format_args!("{} {}: guarded / plain", pattern.name, size(cell.bytes)),
                pattern.target(cell.bytes),
            );
        }
    }
    if sizes.len() > 1 {
        say("\nA step, guarded / plain; * is a missed target");
        grid(rows, sizes, |row, cell| {
            let is_met = row.pattern.target(cell.bytes).is_met_by(&cell.ratio());
            format!("{:.2}{}", cell.ratio().median(), if is_met { ' ' } else { '*' })
        });
        say("\nA plain step in the same rounds, in microseconds");
        grid(rows, sizes, |_, cell| format!("{:.2} ", cell.comparison().rival.micros()));
    }
}

fn grid(rows: &[Row], sizes: &[usize], entry: impl Fn(&Row, &Cell) -> String) {
    let heads: String = sizes.iter().map(|&bytes| format!("{:>9} ", size(bytes))).collect();
    say(format!("{:<14}{heads}", "").trim_end());
    for row in rows {
        let mut line = format!("{:<14}", row.pattern.name);
        for &bytes in sizes {
            let cell = row.cells.iter().find(|cell| cell.bytes == bytes);
            line += &format!("{:>10}", cell.map(|cell| entry(row, cell)).unwrap_or_default());
        }
        say(line.trim_end());
    }
}
