//! Draws the send sweep.

use plotters::prelude::*;

use crate::measure::size;
use crate::sweep::{CONTENDERS, GUARDED, Row};

/// For the first five contenders. They stay apart for colour-blind readers.
const COLOURS: [RGBColor; 5] = [
    RGBColor(90, 90, 90),
    RGBColor(230, 159, 0),
    RGBColor(204, 121, 167),
    RGBColor(0, 158, 115),
    RGBColor(0, 90, 181),
];

pub(crate) fn draw(
    path: &str,
    library: &str,
    rows: &[Row],
) -> Result<(), Box<dyn std::error::Error>> {
    let canvas = SVGBackend::new(path, (560, 380)).into_drawing_area();
    canvas.fill(&WHITE)?;
    let mut chart = ChartBuilder::on(&canvas)
        .caption(format!("Send and acknowledgement, {library}"), ("sans-serif", 20))
        .margin(12)
        .margin_right(28)
        .x_label_area_size(40)
        .y_label_area_size(50)
        .build_cartesian_2d(3..26, -1.5..3.0)?;
    chart
        .configure_mesh()
        .x_labels(7)
        .y_labels(5)
        .max_light_lines(0)
        .label_style(("sans-serif", 15))
        .x_label_formatter(&|power| size(1usize << *power))
        .y_label_formatter(&|power| format!("{}", f64::exp2(*power)))
        .x_desc("message size")
        .y_desc("time relative to plain (lower is faster)")
        .draw()?;
    for (index, colour) in COLOURS.into_iter().enumerate() {
        let style = colour.stroke_width(if index == GUARDED { 3 } else { 2 });
        let points = rows.iter().map(|(len, samples)| {
            (len.ilog2() as i32, samples[index].over(&samples[0]).median().log2())
        });
        let series = chart.draw_series(LineSeries::new(points, style))?;
        series
            .label(CONTENDERS[index])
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
