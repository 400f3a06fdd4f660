//! Line plots and bar charts as SVG, fit for print: each curve has a mark of its own, so none
//! needs its colour, and the legend stands beside the axes, so it never hides one.

use plotters::coord::Shift;
use plotters::element::DashedPathElement;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

pub use super::axis::Scale;
use super::axis::{Axis, grouped};
use crate::{Error, Result};

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Drawn = std::result::Result<(), DrawingAreaErrorKind<std::io::Error>>;
type Pixel = (i32, i32);

const FONT: &str = "sans-serif";
/// The frame of a line plot, and the height of a row of the legend or of a bar, in pixels.
const WIDTH: i32 = 600;
const HEIGHT: i32 = 370;
const ROW: i32 = 28;
const TOP: i32 = 52;
const GRID: RGBColor = RGBColor(225, 225, 225);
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
/// The corners of each mark. With the four kinds of line, 36 curves differ in black and white.
const MARKS: [&[Pixel]; 9] = [
    &[
        (5, 0),
        (4, 3),
        (2, 5),
        (-2, 5),
        (-4, 3),
        (-5, 0),
        (-4, -3),
        (-2, -5),
        (2, -5),
        (4, -3),
    ],
    &[(0, -7), (6, 4), (-6, 4)],
    &[(-4, -4), (4, -4), (4, 4), (-4, 4)],
    &[(0, 7), (6, -4), (-6, -4)],
    &[(0, -7), (5, 0), (0, 7), (-5, 0)],
    &[(-6, -5), (6, 5), (6, -5), (-6, 5)],
    &[
        (0, -8),
        (2, -2),
        (8, 0),
        (2, 2),
        (0, 8),
        (-2, 2),
        (-8, 0),
        (-2, -2),
    ],
    &[(7, 0), (-4, 6), (-4, -6)],
    &[(-7, 0), (4, 6), (4, -6)],
];

/// Half the length of the strokes that end an interval. They reach past the widest mark, so that
/// they show even if the interval is narrower than it.
const CAP: i32 = 10;

/// A value, perhaps with an interval around it. A plain number converts with `into`.
#[derive(Clone, Copy, Debug)]
pub struct Estimate {
    pub mean: f64,
    pub half_width: Option<f64>,
}

impl From<f64> for Estimate {
    fn from(mean: f64) -> Self {
        Self {
            mean,
            half_width: None,
        }
    }
}

impl Estimate {
    fn ends(self) -> Option<[f64; 2]> {
        self.half_width
            .map(|half| [self.mean - half, self.mean + half])
    }

    /// The values that an axis must hold.
    fn extremes(self) -> [f64; 2] {
        self.ends().unwrap_or([self.mean; 2])
    }
}

#[derive(Clone, Debug)]
struct Curve {
    label: String,
    points: Vec<(f64, Estimate)>,
    /// Chooses its colour and mark.
    style: usize,
    reference: bool,
}

#[derive(Clone, Debug)]
enum Content {
    Curves(Vec<Curve>),
    Bars(Vec<(String, Estimate)>),
}

/// Curves over one pair of axes, or bars along one axis.
#[derive(Clone, Debug)]
pub struct Plot {
    name: String,
    title: String,
    x_label: String,
    y_label: String,
    content: Content,
    pub x_scale: Scale,
    pub y_scale: Scale,
}

/// The rectangle that the axes enclose.
struct Frame {
    left: i32,
    height: i32,
    x: Axis,
}

impl Plot {
    /// A plot for curves, with linear axes. `name` is the stem of its file.
    pub fn new(name: &str, title: &str, x_label: &str, y_label: &str) -> Self {
        Self {
            name: name.to_owned(),
            title: title.to_owned(),
            x_label: x_label.to_owned(),
            y_label: y_label.to_owned(),
            content: Content::Curves(Vec::new()),
            x_scale: Scale::Linear,
            y_scale: Scale::Linear,
        }
    }

    /// A labelled bar from zero for each row that has a value.
    pub fn bars(
        name: &str,
        title: &str,
        value_label: &str,
        rows: impl IntoIterator<Item = (String, impl Into<Estimate>)>,
    ) -> Self {
        let rows = rows.into_iter().map(|(label, value)| (label, value.into()));
        let rows = rows.filter(|row: &(_, Estimate)| row.1.mean.is_finite());
        Self {
            content: Content::Bars(rows.collect()),
            ..Self::new(name, title, value_label, "")
        }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// Adds measured points, as a solid line with the next mark.
    pub fn line(
        &mut self,
        label: &str,
        points: impl IntoIterator<Item = (f64, impl Into<Estimate>)>,
    ) {
        self.add(label, points, false);
    }

    /// Adds a paper's values or a bound, dashed and with hollow marks. It takes the style of a
    /// line that was added just before it.
    pub fn reference(&mut self, label: &str, points: impl IntoIterator<Item = (f64, f64)>) {
        self.add(label, points, true);
    }

    fn add(
        &mut self,
        label: &str,
        points: impl IntoIterator<Item = (f64, impl Into<Estimate>)>,
        reference: bool,
    ) {
        let Content::Curves(curves) = &mut self.content else {
            return;
        };
        let style = curves.last().map_or(0, |last| {
            last.style + usize::from(last.reference || !reference)
        });
        curves.push(Curve {
            label: label.to_owned(),
            points: points.into_iter().map(|(x, y)| (x, y.into())).collect(),
            style,
            reference,
        });
    }

    pub fn svg(&self) -> Result<String> {
        let mut svg = String::new();
        let drawn = match &self.content {
            Content::Curves(curves) => self.draw_curves(&mut svg, curves),
            Content::Bars(rows) => self.draw_bars(&mut svg, rows),
        };
        drawn.map_err(|cause| Error::Invalid(format!("cannot plot {}: {cause}", self.name)))?;
        Ok(svg)
    }

    fn visible(&self, curve: &Curve) -> Vec<(f64, Estimate)> {
        let shown = |&(x, y): &(f64, Estimate)| {
            let on_scale = |y| self.y_scale.position(y).is_finite();
            self.x_scale.position(x).is_finite() && y.extremes().into_iter().all(on_scale)
        };
        curve.points.iter().copied().filter(shown).collect()
    }

    /// Starts the picture with its title and its x axis. `right` and `tall` are what else needs room.
    fn page<'a>(
        &self,
        svg: &'a mut String,
        frame: &Frame,
        right: i32,
        tall: i32,
    ) -> std::result::Result<Area<'a>, DrawingAreaErrorKind<std::io::Error>> {
        let bottom = TOP + frame.height;
        let width = (frame.left + WIDTH + right).max(widest([self.title.as_str()]) * 5 / 4 + 20);
        let size = (width as u32, (bottom + 66).max(TOP + tall) as u32);
        let page: Area = SVGBackend::with_string(svg, size).into();
        page.fill(&WHITE)?;
        write(&page, &self.title, (width / 2, 24), 22, HPos::Center)?;
        for (value, label) in &frame.x.ticks {
            let x = frame.across(*value);
            page.draw(&PathElement::new([(x, TOP), (x, bottom + 5)], GRID))?;
            write(&page, label, (x, bottom + 18), 19, HPos::Center)?;
        }
        write(
            &page,
            &self.x_label,
            (frame.left + WIDTH / 2, bottom + 46),
            20,
            HPos::Center,
        )?;
        Ok(page)
    }

    fn draw_curves(&self, svg: &mut String, curves: &[Curve]) -> Drawn {
        let (xs, ys): (Vec<_>, Vec<_>) = curves.iter().flat_map(|c| self.visible(c)).unzip();
        let ys: Vec<f64> = ys.into_iter().flat_map(Estimate::extremes).collect();
        let (mut x, y) = (
            Axis::fitting(self.x_scale, &xs),
            Axis::fitting(self.y_scale, &ys),
        );
        if self.x_scale == Scale::Log {
            x.tick_at(&xs);
        }
        let left = 50 + widest(y.ticks.iter().map(|tick| tick.1.as_str()));
        let frame = Frame {
            left,
            height: HEIGHT,
            x,
        };
        let down = |value| TOP + ((1.0 - y.share(value)) * f64::from(HEIGHT)).round() as i32;
        let legend = 84 + widest(curves.iter().map(|curve| curve.label.as_str()));
        let page = self.page(svg, &frame, legend, ROW * curves.len() as i32 + 10)?;
        for (value, label) in &y.ticks {
            let y = down(*value);
            page.draw(&PathElement::new([(left - 5, y), (left + WIDTH, y)], GRID))?;
            write(&page, label, (left - 9, y), 19, HPos::Right)?;
        }
        let upright = (FONT, 20).into_font().transform(FontTransform::Rotate270);
        let upright = TextStyle::from(upright).pos(Pos::new(HPos::Center, VPos::Center));
        page.draw_text(&self.y_label, &upright, (20, TOP + HEIGHT / 2))?;
        frame.outline(&page)?;
        for (curve, y) in curves.iter().zip((TOP + 10..).step_by(ROW as usize)) {
            let points = self.visible(curve);
            for &(x, y) in &points {
                if let Some(ends) = y.ends() {
                    let ends = ends.map(|y| (frame.across(x), down(y)));
                    draw_interval(&page, ends, (CAP, 0), curve.colour())?;
                }
            }
            let pixels: Vec<_> = points
                .iter()
                .map(|(x, y)| (frame.across(*x), down(y.mean)))
                .collect();
            curve.stroke(&page, &pixels)?;
            // On a dense curve, marks would hide the line.
            let mut marked = pixels.iter().step_by(pixels.len().div_ceil(24).max(1));
            marked.try_for_each(|&at| curve.mark(&page, at))?;
            let x = left + WIDTH + 20;
            curve.stroke(&page, &[(x, y), (x + 44, y)])?;
            curve.mark(&page, (x + 22, y))?;
            write(&page, &curve.label, (x + 52, y), 19, HPos::Left)?;
        }
        page.present()
    }

    fn draw_bars(&self, svg: &mut String, rows: &[(String, Estimate)]) -> Drawn {
        let values: Vec<f64> = rows.iter().map(|row| row.1.mean).chain([0.0]).collect();
        let extremes: Vec<f64> = rows
            .iter()
            .flat_map(|row| row.1.extremes())
            .chain([0.0])
            .collect();
        let decimals = match values.iter().copied().fold(0.0, f64::max) {
            _ if values.iter().all(|value| value.fract() == 0.0) => 0,
            1000.0.. => 0,
            100.0.. => 1,
            1.0.. => 2,
            largest => (2.0 - largest.log10().floor()).clamp(0.0, 12.0) as usize,
        };
        let shown: Vec<_> = values
            .iter()
            .map(|value| grouped(&format!("{value:.decimals$}")))
            .collect();
        let frame = Frame {
            left: 24 + widest(rows.iter().map(|row| row.0.as_str())),
            height: ROW * rows.len() as i32 + 12,
            x: Axis::fitting(Scale::Linear, &extremes),
        };
        let page = self.page(
            svg,
            &frame,
            20 + widest(shown.iter().map(String::as_str)),
            0,
        )?;
        for (n, (label, value)) in rows.iter().enumerate() {
            let (y, end) = (TOP + 6 + ROW * n as i32 + ROW / 2, frame.across(value.mean));
            let corners = [(frame.across(0.0), y - 9), (end, y + 9)];
            page.draw(&Rectangle::new(corners, COLOURS[0].filled()))?;
            write(&page, label, (frame.left - 9, y), 19, HPos::Right)?;
            if let Some(ends) = value.ends() {
                draw_interval(&page, ends.map(|x| (frame.across(x), y)), (0, CAP), BLACK)?;
            }
            let end = frame.across(value.extremes()[1]);
            write(&page, &shown[n], (end + 6, y), 19, HPos::Left)?;
        }
        frame.outline(&page)?;
        page.present()
    }
}

impl Frame {
    fn across(&self, value: f64) -> i32 {
        self.left + (self.x.share(value) * f64::from(WIDTH)).round() as i32
    }

    fn outline(&self, page: &Area) -> Drawn {
        let (left, bottom) = (self.left, TOP + self.height);
        page.draw(&PathElement::new(
            [(left, TOP), (left, bottom), (left + WIDTH, bottom)],
            BLACK,
        ))
    }
}

/// A line between the `ends`, with a stroke across each that reaches `cap` to either side.
fn draw_interval(page: &Area, ends: [Pixel; 2], cap: Pixel, colour: RGBColor) -> Drawn {
    let [one, other] = ends.map(|(x, y)| [(x - cap.0, y - cap.1), (x + cap.0, y + cap.1)]);
    [ends, one, other]
        .into_iter()
        .try_for_each(|line| page.draw(&PathElement::new(line, colour)))
}

/// About the pixels that the longest of some labels takes. The viewer chooses the font.
fn widest<'a>(labels: impl IntoIterator<Item = &'a str>) -> i32 {
    let longest = labels.into_iter().map(|label| label.chars().count()).max();
    9 * longest.unwrap_or(0) as i32
}

fn write(page: &Area, text: &str, at: Pixel, size: u32, anchor: HPos) -> Drawn {
    let style = TextStyle::from((FONT, size)).pos(Pos::new(anchor, VPos::Center));
    // XML has no place for control characters.
    page.draw_text(&text.replace(char::is_control, " "), &style, at)
}

impl Curve {
    fn colour(&self) -> RGBColor {
        COLOURS[self.style % COLOURS.len()]
    }

    fn stroke(&self, area: &Area, pixels: &[Pixel]) -> Drawn {
        let (pixels, style) = (pixels.to_vec(), self.colour().stroke_width(2));
        let dash = match (self.reference, self.style / MARKS.len() % 2) {
            (false, 0) => return area.draw(&PathElement::new(pixels, style)),
            (false, _) => 14,
            (true, 0) => 6,
            (true, _) => 2,
        };
        area.draw(&DashedPathElement::new(pixels, dash, 4, style))
    }

    fn mark(&self, area: &Area, (x, y): Pixel) -> Drawn {
        // A hollow mark is larger, so that it shows around a measured point in the same place.
        let halves = if self.reference { 3 } else { 2 };
        let corners = MARKS[self.style % MARKS.len()].iter();
        let mut corners: Vec<_> = corners
            .map(|(dx, dy)| (x + dx * halves / 2, y + dy * halves / 2))
            .collect();
        if !self.reference {
            return area.draw(&Polygon::new(corners, self.colour().filled()));
        }
        corners.push(corners[0]);
        area.draw(&PathElement::new(corners, self.colour()))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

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
        assert!(svg.contains("a &lt; b") && svg.contains("\n100\n"));
        // Two points, and the legend.
        assert_eq!(svg.matches("<polygon").count(), 3);
    }

    #[test]
    fn curves_through_one_point_have_different_marks() {
        let mut plot = Plot::new("p", "Title", "x", "y");
        (0..9).for_each(|_| plot.line("line", [(1.0, 1.0)]));
        let svg = plot.svg().unwrap();
        let marks = svg.lines().filter(|line| line.starts_with("<polygon"));
        let corners = marks.map(|line| line.split_once("points=").unwrap().1);
        assert_eq!(corners.collect::<BTreeSet<_>>().len(), 2 * 9);
    }

    #[test]
    fn an_interval_is_three_strokes_and_widens_the_axis() {
        let strokes = |half_width| {
            let value = Estimate {
                mean: 50.0,
                half_width,
            };
            let mut plot = Plot::new("p", "T", "x", "y");
            plot.line("line", [(1.0, value)]);
            let svg = plot.svg().unwrap();
            let thin = r##"stroke="#0072B2" stroke-width="1""##;
            (svg.matches(thin).count(), svg.contains("\n80\n"))
        };
        assert_eq!(
            [strokes(None), strokes(Some(30.0))],
            [(0, false), (3, true)]
        );
    }

    #[test]
    fn bars_show_their_values_and_none_is_needed() {
        let rows = [("a&b", 12345.0), ("none", f64::NAN), ("c", 0.0)];
        let bars = |n| Plot::bars("p", "T", "v", rows[..n].iter().map(|r| (r.0.into(), r.1)));
        let svg = bars(3).svg().unwrap();
        assert!(svg.contains("a&amp;b") && svg.contains("\n12,345\n") && !svg.contains("\nnone\n"));
        assert!(!bars(0).svg().unwrap().contains("NaN"));
    }
}
