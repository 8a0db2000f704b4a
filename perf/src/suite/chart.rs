//! Draws the suite's results as charts in SVG. It measures nothing.

use std::path::Path;

use anyhow::Result;
use plotters::prelude::*;

use super::Comparison;
use crate::wire::Report;

const FONT: (&str, u32) = ("sans-serif", 14);
const MET: RGBColor = RGBColor(0, 114, 178);
const SHORT: RGBColor = RGBColor(213, 94, 0);
const LINES: [RGBColor; 5] =
    [RGBColor(90, 90, 90), MET, RGBColor(86, 180, 233), RGBColor(0, 158, 115), SHORT];

/// Delivered against offered. A level end means that overload costs nothing.
pub(super) fn throughput(report: &Report, path: &Path) -> Result<()> {
    let area = SVGBackend::new(path, (760, 420)).into_drawing_area();
    area.fill(&WHITE)?;
    let points = || report.contenders.iter().flat_map(|(_, figures)| &figures.ladder);
    let [right, top] =
        [0, 1].map(|axis| points().map(|point| point[axis] / 1e3).fold(1.0, f64::max) * 1.05);
    let mut chart = ChartBuilder::on(&area)
        .margin(16)
        .x_label_area_size(44)
        .y_label_area_size(60)
        .build_cartesian_2d(0.0..right, 0.0..top)?;
    let whole = |value: &f64| format!("{value:.0}");
    chart
        .configure_mesh()
        .max_light_lines(0)
        .label_style(FONT)
        .x_label_formatter(&whole)
        .y_label_formatter(&whole)
        .x_desc("Offered, kpps")
        .y_desc("Delivered, kpps")
        .draw()?;
    for (kind, figures) in &report.contenders {
        let style = LINES[*kind as usize].stroke_width(2);
        let mut line: Vec<_> =
            [[0.0; 2]].iter().chain(&figures.ladder).map(|[x, y]| (x / 1e3, y / 1e3)).collect();
        line.sort_by(|a, b| a.0.total_cmp(&b.0));
        chart
            .draw_series(LineSeries::new(line, style))?
            .label(kind.name())
            .legend(move |(x, y)| PathElement::new([(x, y), (x + 18, y)], style));
    }
    chart
        .configure_series_labels()
        .position(SeriesLabelPosition::UpperLeft)
        .background_style(WHITE)
        .label_font(FONT)
        .draw()?;
    Ok(area.present()?)
}

/// A bar for each target. It passes the line if the target is met.
pub(super) fn targets(comparisons: &[Comparison], path: &Path) -> Result<()> {
    /// In pixels: where bars start, the length of one that just meets its target, and a row.
    const LEFT: i32 = 400;
    const UNIT: f64 = 140.0;
    const ROW: i32 = 22;
    let bars: Vec<_> =
        comparisons.iter().filter_map(|one| Some((one, one.attainment()?))).collect();
    let bottom = ROW * (bars.len() as i32 + 1);
    let area = SVGBackend::new(path, (760, bottom as u32 + 10)).into_drawing_area();
    area.fill(&WHITE)?;
    for ((comparison, attainment), y) in bars.into_iter().zip((ROW..).step_by(ROW as usize)) {
        let end = LEFT + (attainment.min(2.0) * UNIT) as i32;
        let colour = if attainment >= 1.0 { MET } else { SHORT };
        area.draw(&Text::new(
            format!("{} / {}", comparison.work, comparison.against),
            (8, y + 4),
            FONT,
        ))?;
        area.draw(&Rectangle::new([(LEFT, y + 2), (end, y + ROW - 3)], colour.filled()))?;
        area.draw(&Text::new(
            format!("{:.2}×", comparison.ratio),
            (end.max(LEFT + UNIT as i32) + 6, y + 4),
            FONT,
        ))?;
    }
    let line = LEFT + UNIT as i32;
    area.draw(&PathElement::new([(line, ROW), (line, bottom)], BLACK))?;
    area.draw(&Text::new("target", (line - 18, 6), FONT))?;
    Ok(area.present()?)
}
