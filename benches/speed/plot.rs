//! Draws the patterns: time over plain, by size.

use plotters::prelude::*;

use crate::measure::size;
use crate::patterns::Row;
use crate::placement::has_huge_malloc;

/// For the patterns whose rival is an ordinary `Vec`, which come first. They stay apart for colour-blind readers.
const COLOURS: [RGBColor; 7] = [
    RGBColor(86, 180, 233),
    RGBColor(0, 90, 181),
    RGBColor(213, 94, 0),
    RGBColor(230, 159, 0),
    RGBColor(204, 121, 167),
    RGBColor(0, 158, 115),
    RGBColor(90, 90, 90),
];

/// Both axes are in powers of two.
fn points(row: &Row) -> impl Iterator<Item = (i32, f64)> {
    row.cells.iter().map(|cell| (cell.bytes.ilog2() as i32, cell.ratio().median().log2()))
}

pub(crate) fn draw(
    path: &str,
    library: &str,
    rows: &[Row],
) -> Result<(), Box<dyn std::error::Error>> {
    let highest = rows.iter().flat_map(points).map(|(_, y)| y).fold(1.0, f64::max);
    let lowest = rows.iter().flat_map(points).map(|(_, y)| y).fold(-1.0, f64::min);
    let pages = if has_huge_malloc() { "huge" } else { "small" };
    let canvas = SVGBackend::new(path, (640, 420)).into_drawing_area();
    canvas.fill(&WHITE)?;
    let mut chart = ChartBuilder::on(&canvas)
        .caption(format!("Against rsmpi with Vecs on {pages} pages, {library}"), ("sans-serif", 20))
        .margin(12)
        .margin_right(28)
        .x_label_area_size(40)
        .y_label_area_size(50)
        .build_cartesian_2d(3..25, lowest - 0.2..highest + 0.5)?;
    chart
        .configure_mesh()
        .x_labels(12)
        .y_labels(8)
        .max_light_lines(0)
        .label_style(("sans-serif", 15))
        .x_label_formatter(&|power| size(1usize << *power))
        .y_label_formatter(&|power| format!("{:.2}", f64::exp2(*power)))
        .x_desc("message size")
        .y_desc("time relative to plain (lower is faster)")
        .draw()?;
    chart.draw_series(LineSeries::new([(3, 0.0), (25, 0.0)], BLACK))?;
    for (row, colour) in rows.iter().zip(COLOURS) {
        let style = colour.stroke_width(2);
        chart
            .draw_series(LineSeries::new(points(row), style))?
            .label(row.pattern.name)
            .legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], style));
    }
    chart
        .configure_series_labels()
        .position(SeriesLabelPosition::UpperRight)
        .label_font(("sans-serif", 15))
        .background_style(WHITE)
        .draw()?;
    Ok(canvas.present()?)
}
