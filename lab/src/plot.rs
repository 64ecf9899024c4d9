//! SVG plots: one or more panels, one above the other.

use std::path::Path;

use anyhow::Result;
use plotters::prelude::*;

/// Okabe and Ito's colours, which stay apart for colour-blind readers.
const COLOURS: [RGBColor; 4] =
    [RGBColor(0, 114, 178), RGBColor(213, 94, 0), RGBColor(0, 158, 115), RGBColor(204, 121, 167)];
/// More would only make the file larger.
const MAX_POINTS: usize = 400;
const FONT: &str = "sans-serif";

pub struct Series {
    pub name: String,
    pub points: Vec<(f64, f64)>,
    pub style: Style,
}

pub enum Style {
    Line,
    /// For samples with gaps, which a line would hide.
    Dots,
    /// A line, with half the height of an error bar for each point.
    Intervals(Vec<f64>),
}

pub struct Panel {
    pub title: &'static str,
    pub x_label: &'static str,
    pub y_label: &'static str,
    pub series: Vec<Series>,
}

fn range(values: impl Iterator<Item = f64>, headroom: f64) -> std::ops::Range<f64> {
    let (low, high) =
        values.fold((f64::MAX, f64::MIN), |(low, high), value| (low.min(value), high.max(value)));
    let span = (high - low).max(1e-9);
    low - span * 0.02..high + span * headroom
}

pub fn draw(path: &Path, panels: &[Panel]) -> Result<()> {
    let page = SVGBackend::new(path, (760, 320 * panels.len() as u32)).into_drawing_area();
    page.fill(&WHITE)?;
    for (panel, area) in panels.iter().zip(page.split_evenly((panels.len(), 1))) {
        let xs = panel.series.iter().flat_map(|series| &series.points).map(|(x, _)| *x);
        let ys = panel.series.iter().flat_map(|series| {
            series.points.iter().enumerate().flat_map(|(at, (_, y))| {
                let half =
                    if let Style::Intervals(halves) = &series.style { halves[at] } else { 0.0 };
                [y - half, y + half]
            })
        });
        let mut builder = ChartBuilder::on(&area);
        builder
            .caption(panel.title, (FONT, 20))
            .margin(12)
            .x_label_area_size(42)
            .y_label_area_size(76);
        // The headroom is for the legend.
        let mut chart = builder.build_cartesian_2d(
            range(xs, 0.02),
            range(ys, 0.1 + 0.1 * panel.series.len() as f64),
        )?;
        let mut mesh = chart.configure_mesh();
        mesh.x_desc(panel.x_label)
            .y_desc(panel.y_label)
            .label_style((FONT, 15))
            .y_labels(6)
            .max_light_lines(0)
            .draw()?;
        for (series, colour) in panel.series.iter().zip(COLOURS) {
            let points = series
                .points
                .iter()
                .copied()
                .step_by(series.points.len().div_ceil(MAX_POINTS).max(1));
            if let Style::Intervals(halves) = &series.style {
                let bar = |((x, y), half): ((f64, f64), &f64)| {
                    ErrorBar::new_vertical(x, y - half, y, y + half, colour.filled(), 8)
                };
                chart.draw_series(points.clone().zip(halves).map(bar))?;
            }
            let drawn = match series.style {
                Style::Dots => {
                    chart.draw_series(points.map(|point| Circle::new(point, 1, colour.filled())))?
                }
                Style::Line | Style::Intervals(_) => {
                    chart.draw_series(LineSeries::new(points, colour.stroke_width(2)))?
                }
            };
            drawn.label(&series.name).legend(move |(x, y)| {
                Rectangle::new([(x, y - 2), (x + 18, y + 2)], colour.filled())
            });
        }
        let mut legend = chart.configure_series_labels();
        legend
            .position(SeriesLabelPosition::UpperLeft)
            .label_font((FONT, 15))
            .background_style(WHITE.mix(0.9))
            .draw()?;
    }
    Ok(page.present()?)
}

/// A median, with the quartiles around it.
pub struct Bar {
    pub name: String,
    pub quartiles: [f64; 3],
    pub is_ours: bool,
}

/// Horizontal bars, the first at the top.
pub fn draw_bars(path: &Path, title: &str, unit: &str, bars: &[Bar]) -> Result<()> {
    let page = SVGBackend::new(path, (760, 110 + 30 * bars.len() as u32)).into_drawing_area();
    page.fill(&WHITE)?;
    let longest = bars.iter().map(|bar| bar.quartiles[2]).fold(1e-9, f64::max);
    let rows = bars.len() as f64;
    let mut builder = ChartBuilder::on(&page);
    builder.caption(title, (FONT, 20)).margin(12).margin_left(250).x_label_area_size(42);
    let mut chart = builder.build_cartesian_2d(0.0..longest * 1.12, 0.0..rows)?;
    chart
        .configure_mesh()
        .disable_y_mesh()
        .x_desc(unit)
        .label_style((FONT, 15))
        .max_light_lines(0)
        .draw()?;
    for (row, Bar { name, quartiles: [low, median, high], is_ours }) in bars.iter().enumerate() {
        let y = rows - row as f64 - 0.5;
        let colour = if *is_ours { COLOURS[0] } else { RGBColor(160, 160, 160) };
        chart.draw_series([Rectangle::new(
            [(0.0, y - 0.35), (*median, y + 0.35)],
            colour.filled(),
        )])?;
        chart.draw_series([PathElement::new([(*low, y), (*high, y)], BLACK)])?;
        let left = chart.backend_coord(&(0.0, y));
        let right = chart.backend_coord(&(*high, y));
        page.draw(&Text::new(name.as_str(), (12, left.1 - 7), (FONT, 16)))?;
        page.draw(&Text::new(format!("{median:.2}"), (right.0 + 6, right.1 - 7), (FONT, 15)))?;
    }
    Ok(page.present()?)
}
