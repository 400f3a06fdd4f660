//! Line plots as SVG. The legend stands beside the axes, so it never hides a curve.

use std::ops::Range;

use cflashfs::{Error, Result};
use plotters::coord::Shift;
use plotters::prelude::*;

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Drawn = std::result::Result<(), DrawingAreaErrorKind<std::io::Error>>;

const AXES_WIDTH: u32 = 720;
const HEIGHT: u32 = 480;
const FONT: &str = "sans-serif";
/// Okabe and Ito's colours, which colour-blind readers can tell apart.
const COLOURS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
];

/// How values are spread along an axis.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scale {
    Linear,
    /// Points at zero or below are left out.
    Log,
}

impl Scale {
    fn position(self, value: f64) -> f64 {
        match self {
            Self::Linear => value,
            Self::Log => value.log10(),
        }
    }

    fn label(self, position: f64) -> String {
        let value = match self {
            Self::Linear => position,
            Self::Log => 10f64.powf(position),
        };
        // Rounding to four digits drops the noise of floating point.
        let rounded: f64 = format!("{value:.3e}").parse().unwrap_or(value);
        match rounded.abs() {
            ..1e-12 => "0".to_owned(),
            1e-4..1e6 => rounded.to_string(),
            _ => format!("{rounded:e}"),
        }
    }

    /// The range of an axis that holds `positions`, and the most labels that it should have.
    fn span(self, positions: impl Iterator<Item = f64> + Clone) -> (Range<f64>, usize) {
        let low = positions.clone().reduce(f64::min).unwrap_or(0.0);
        let high = positions.reduce(f64::max).unwrap_or(1.0);
        match self {
            Self::Linear if low == high => (low - 1.0..high + 1.0, 10),
            Self::Linear => {
                let margin = (high - low) * 0.03;
                let near_zero = (0.0..high / 3.0).contains(&low);
                let start = if near_zero { 0.0 } else { low - margin };
                (start..high + margin, 10)
            }
            Self::Log => {
                let (low, high) = (low.floor(), high.ceil().max(low.floor() + 1.0));
                (low..high, (high - low) as usize + 1)
            }
        }
    }
}

#[derive(Clone, Debug)]
struct Curve {
    label: String,
    points: Vec<(f64, f64)>,
    colour: RGBColor,
    dashed: bool,
}

/// Curves over one pair of axes.
#[derive(Clone, Debug)]
pub struct Plot {
    name: String,
    title: String,
    x_label: String,
    y_label: String,
    curves: Vec<Curve>,
    pub x_scale: Scale,
    pub y_scale: Scale,
}

impl Plot {
    /// A plot with linear axes. `name` is the stem of its file.
    pub fn new(name: &str, title: &str, x_label: &str, y_label: &str) -> Self {
        Self {
            name: name.to_owned(),
            title: title.to_owned(),
            x_label: x_label.to_owned(),
            y_label: y_label.to_owned(),
            curves: Vec::new(),
            x_scale: Scale::Linear,
            y_scale: Scale::Linear,
        }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// Adds measured points, as a solid line in the next colour.
    pub fn line(&mut self, label: &str, points: impl IntoIterator<Item = (f64, f64)>) {
        let solid = self.curves.iter().filter(|curve| !curve.dashed).count();
        self.curves.push(Curve {
            label: label.to_owned(),
            points: points.into_iter().collect(),
            colour: COLOURS[solid % COLOURS.len()],
            dashed: false,
        });
    }

    /// Adds a paper's values or a bound, dashed. It has the colour of the line added just before
    /// it, and is black where there is none.
    pub fn reference(&mut self, label: &str, points: impl IntoIterator<Item = (f64, f64)>) {
        let measured = self.curves.last().filter(|curve| !curve.dashed);
        self.curves.push(Curve {
            label: label.to_owned(),
            points: points.into_iter().collect(),
            colour: measured.map_or(BLACK, |curve| curve.colour),
            dashed: true,
        });
    }

    pub fn svg(&self) -> Result<String> {
        let longest = self.curves.iter().map(|c| c.label.chars().count()).max();
        let width = AXES_WIDTH + 60 + 8 * longest.unwrap_or(0) as u32;
        let mut svg = String::new();
        let drawn = self.draw(SVGBackend::with_string(&mut svg, (width, HEIGHT)).into());
        drawn.map_err(|cause| Error::Invalid(format!("cannot plot {}: {cause}", self.name)))?;
        Ok(svg)
    }

    fn positions(&self, curve: &Curve) -> Vec<(f64, f64)> {
        let points = curve.points.iter();
        points
            .map(|&(x, y)| (self.x_scale.position(x), self.y_scale.position(y)))
            .filter(|(x, y)| x.is_finite() && y.is_finite())
            .collect()
    }

    fn draw(&self, page: Area) -> Drawn {
        page.fill(&WHITE)?;
        let body = page.margin(10, 0, 0, 0).titled(&self.title, (FONT, 22))?;
        let (axes, legend) = body.split_horizontally(AXES_WIDTH);
        let all: Vec<_> = self.curves.iter().flat_map(|c| self.positions(c)).collect();
        let (x_range, x_labels) = self.x_scale.span(all.iter().map(|point| point.0));
        let (y_range, y_labels) = self.y_scale.span(all.iter().map(|point| point.1));
        let mut chart = ChartBuilder::on(&axes)
            .margin(16)
            .x_label_area_size(50)
            .y_label_area_size(76)
            .build_cartesian_2d(x_range, y_range)?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(RGBColor(225, 225, 225))
            .label_style((FONT, 17))
            .axis_desc_style((FONT, 18))
            .x_desc(&self.x_label)
            .y_desc(&self.y_label)
            .x_labels(x_labels)
            .y_labels(y_labels)
            .x_label_formatter(&|&x| self.x_scale.label(x))
            .y_label_formatter(&|&y| self.y_scale.label(y))
            .draw()?;
        for (curve, y) in self.curves.iter().zip((24..).step_by(24)) {
            let positions = self.positions(curve);
            let pixels: Vec<_> = positions.iter().map(|p| chart.backend_coord(p)).collect();
            curve.stroke(&page, &pixels)?;
            pixels.iter().try_for_each(|&at| curve.mark(&page, at))?;
            curve.stroke(&legend, &[(0, y), (36, y)])?;
            curve.mark(&legend, (18, y))?;
            legend.draw(&Text::new(curve.label.as_str(), (44, y - 6), (FONT, 17)))?;
        }
        page.present()
    }
}

impl Curve {
    fn stroke(&self, area: &Area, pixels: &[(i32, i32)]) -> Drawn {
        let (pixels, style) = (pixels.to_vec(), self.colour.stroke_width(2));
        match self.dashed {
            true => area.draw(&plotters::element::DashedPathElement::new(
                pixels, 6, 5, style,
            )),
            false => area.draw(&PathElement::new(pixels, style)),
        }
    }

    fn mark(&self, area: &Area, pixel: (i32, i32)) -> Drawn {
        match self.dashed {
            true => area.draw(&Circle::new(pixel, 5, self.colour)),
            false => area.draw(&Circle::new(pixel, 3, self.colour.filled())),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn labels_stay_text_and_points_off_the_scale_are_left_out() {
        let mut plot = Plot::new("p", "Title", "x", "y");
        plot.y_scale = Scale::Log;
        plot.line(
            "a < b",
            [(1.0, 2.0), (2.0, 0.0), (f64::NAN, 1.0), (3.0, 900.0)],
        );
        plot.reference("empty", []);
        let svg = plot.svg().unwrap();
        assert!(svg.contains("a &lt; b") && svg.contains("\n1000\n"));
        // Two points, and a mark for each curve in the legend.
        assert_eq!(svg.matches("<circle").count(), 4);
    }
}
