//! Cost against fleet size as an SVG: a device and a leader side by side, on one log-log scale.

use std::fmt::{self, Write};

use anyhow::Result;

use crate::report::{Unit, commas};
use crate::scaling::Point;

const WIDTH: f64 = 880.0;
const HEIGHT: f64 = 440.0;
const TOP: f64 = 84.0;
const BOTTOM: f64 = 380.0;
const PANEL_WIDTH: f64 = 270.0;
const PANEL_LEFTS: [f64; 2] = [76.0, 516.0];
const LINE_HEIGHT: f64 = 15.0;
const INK: &str = "#24292f";

struct Series {
    name: String,
    /// From Okabe and Ito's palette, which readers with colour blindness can tell apart.
    colour: &'static str,
    dashes: &'static str,
    seconds: fn(&Point) -> f64,
}

/// The powers of ten at the ends of an axis.
#[derive(Clone, Copy)]
struct Decades(i32, i32);

struct Chart {
    svg: String,
    series: [Series; 3],
    sizes: Decades,
    times: Decades,
}

pub fn draw(devices: &[Point], leaders: &[Point], classes: usize) -> Result<String> {
    let series =
        |name: &str, colour, dashes, seconds| Series { name: name.into(), colour, dashes, seconds };
    let series = [
        series("mls-rs", "#d55e00", "none", |point| point.mls),
        series(&format!("fleetkey, {classes} classes"), "#0072b2", "none", |point| point.classed),
        series("fleetkey, one class per device", "#009e73", "7 6", |point| point.each),
    ];
    let points = || devices.iter().chain(leaders);
    let mut chart = Chart {
        svg: String::new(),
        sizes: Decades::around(points().map(|point| point.devices as f64)),
        times: Decades::around(points().flat_map(|point| [point.mls, point.classed, point.each])),
        series,
    };
    chart.open()?;
    chart.panel(PANEL_LEFTS[0], "A new device gets the key", devices)?;
    chart.panel(PANEL_LEFTS[1], "The leader keys the fleet", leaders)?;
    Ok(chart.svg + "</svg>\n")
}

impl Chart {
    /// The canvas and the legend.
    fn open(&mut self) -> fmt::Result {
        let svg = &mut self.svg;
        writeln!(
            svg,
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{HEIGHT}" viewBox="0 0 {WIDTH} {HEIGHT}" font-family="sans-serif" font-size="13">"#
        )?;
        writeln!(svg, "<title>Time to a key against fleet size, for fleetkey and mls-rs</title>")?;
        writeln!(svg, r#"<rect width="{WIDTH}" height="{HEIGHT}" fill="white"/>"#)?;
        for (series, x) in self.series.iter().zip([170.0, 300.0, 520.0]) {
            series.stroke(svg, &[(x, 22.0), (x + 34.0, 22.0)])?;
            text(svg, (x + 42.0, 26.0), "start", INK, &series.name)?;
        }
        Ok(())
    }

    fn panel(&mut self, left: f64, title: &str, points: &[Point]) -> fmt::Result {
        let Self { svg, series, sizes, times } = self;
        let (right, middle) = (left + PANEL_WIDTH, left + PANEL_WIDTH / 2.0);
        let x = |devices: f64| left + PANEL_WIDTH * sizes.place(devices);
        let y = |seconds: f64| BOTTOM - (BOTTOM - TOP) * times.place(seconds);

        writeln!(svg, r#"<g font-size="15" font-weight="bold">"#)?;
        text(svg, (middle, TOP - 18.0), "middle", INK, title)?;
        writeln!(svg, "</g>")?;
        text(svg, (middle, BOTTOM + 44.0), "middle", INK, "devices in the fleet")?;
        for size in sizes.ticks() {
            rule(svg, (x(size), TOP), (x(size), BOTTOM))?;
            text(svg, (x(size), BOTTOM + 22.0), "middle", INK, &commas(size.round() as usize))?;
        }
        for time in times.ticks() {
            rule(svg, (left, y(time)), (right, y(time)))?;
            let label = Unit::Seconds.show(time).replace(".00 ", " ").replace(".0 ", " ");
            text(svg, (left - 10.0, y(time) + 4.0), "end", INK, &label)?;
        }

        let mut ends = Vec::new();
        for series in series.iter() {
            let place = |point: &Point| (x(point.devices as f64), y((series.seconds)(point)));
            let places: Vec<_> = points.iter().map(place).collect();
            series.stroke(svg, &places)?;
            for (x, y) in places {
                let colour = series.colour;
                writeln!(svg, r#"<circle cx="{x:.1}" cy="{y:.1}" r="3.5" fill="{colour}"/>"#)?;
            }
            ends.extend(points.last().map(|point| ((series.seconds)(point), series.colour)));
        }
        // Each line ends in its figure. One that would cover the one above it moves down.
        ends.sort_by(|a, b| b.0.total_cmp(&a.0));
        let mut baseline = 0.0;
        for (seconds, colour) in ends {
            baseline = f64::max(y(seconds) + 4.0, baseline + LINE_HEIGHT);
            text(svg, (right + 10.0, baseline), "start", colour, &Unit::Seconds.show(seconds))?;
        }
        Ok(())
    }
}

impl Series {
    fn stroke(&self, svg: &mut String, places: &[(f64, f64)]) -> fmt::Result {
        let Self { colour, dashes, .. } = self;
        let points: Vec<_> = places.iter().map(|(x, y)| format!("{x:.1},{y:.1}")).collect();
        let points = points.join(" ");
        writeln!(
            svg,
            r#"<polyline points="{points}" fill="none" stroke="{colour}" stroke-width="2.5" stroke-dasharray="{dashes}"/>"#
        )
    }
}

impl Decades {
    fn around(values: impl Iterator<Item = f64>) -> Self {
        values.map(f64::log10).fold(Self(i32::MAX, i32::MIN), |Self(low, high), power| {
            Self(low.min(power.floor() as i32), high.max(power.ceil() as i32))
        })
    }

    fn ticks(self) -> impl Iterator<Item = f64> {
        (self.0..=self.1).map(|power| 10_f64.powi(power))
    }

    /// From 0 at the low end to 1 at the high end.
    fn place(self, value: f64) -> f64 {
        (value.log10() - f64::from(self.0)) / f64::from(self.1 - self.0)
    }
}

fn rule(svg: &mut String, (x1, y1): (f64, f64), (x2, y2): (f64, f64)) -> fmt::Result {
    writeln!(svg, r##"<path d="M{x1:.1} {y1:.1}L{x2:.1} {y2:.1}" stroke="#d8dee4"/>"##)
}

fn text(
    svg: &mut String,
    (x, y): (f64, f64),
    anchor: &str,
    fill: &str,
    words: &str,
) -> fmt::Result {
    writeln!(
        svg,
        r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}" fill="{fill}">{words}</text>"#
    )
}
