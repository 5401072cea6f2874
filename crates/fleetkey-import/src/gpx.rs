//! Reads GPX into one row for each point of a track.

use jiff::Timestamp;

use crate::error::{bounded, quote};
use crate::xml::{self, Tag, Visitor};
use crate::{Cell, Error, Grain, Kind, MAX_ITEMS, Sheet};

const COLUMNS: [(&str, Kind); 7] = [
    ("track", Kind::Text),
    ("time", Kind::Text),
    ("lat", Kind::Real),
    ("lon", Kind::Real),
    ("ele", Kind::Real),
    ("metres", Kind::Real),
    ("seconds", Kind::Real),
];
/// The Earth's mean radius.
const RADIUS_METRES: f64 = 6_371_008.8;

#[derive(Clone, Copy, Default)]
struct Point {
    lat: f64,
    lon: f64,
    ele: Option<f64>,
    time: Option<Timestamp>,
}

#[derive(Default)]
struct Tracks {
    rows: Vec<Vec<Cell>>,
    name: Option<String>,
    point: Point,
    /// The one before, in the same segment.
    previous: Option<Point>,
    plans: usize,
}

pub(crate) fn read(text: &str, sheet: &mut Sheet) -> Result<(), Error> {
    let mut tracks = Tracks::default();
    xml::walk(text, &mut tracks)?;
    if tracks.rows.is_empty() {
        return Err(Error::new("the GPX file has no track points; export a recorded track"));
    }
    let is_timed = tracks.rows.iter().all(|row| row[1] != Cell::Null);
    sheet.fill(
        &COLUMNS,
        if is_timed { &["time", "lat", "lon"] } else { &[] },
        Grain::Steps { seconds: "seconds" },
        tracks.rows,
    );
    sheet.notes.push("GPX: time is in UTC; metres and seconds are since the point before".into());
    if tracks.plans > 0 {
        sheet.notes.push(format!("skipped {} waypoint(s) and point(s) of routes", tracks.plans));
    }
    Ok(())
}

impl Visitor for Tracks {
    fn open(&mut self, _: &[String], tag: &Tag, _: usize) -> Result<(), String> {
        match tag.name() {
            "trk" => (self.name, self.previous) = (None, None),
            "trkseg" => self.previous = None,
            "wpt" | "rtept" => self.plans += 1,
            "trkpt" if self.rows.len() >= MAX_ITEMS => {
                return Err(format!("more than {MAX_ITEMS} points; export a shorter period"));
            }
            "trkpt" => {
                let degrees = |name, most| number(name, &tag.attribute(name)?, most);
                let (lat, lon) = (degrees("lat", 90.0)?, degrees("lon", 180.0)?);
                self.point = Point { lat, lon, ..Point::default() };
            }
            _ => {}
        }
        Ok(())
    }

    fn close(&mut self, parents: &[String], name: &str, text: &str) -> Result<(), String> {
        match (parents.last().map_or("", String::as_str), name) {
            (_, "trkpt") => self.add_point(),
            _ if text.is_empty() => {}
            ("trk", "name") => self.name = Some(bounded(text)?),
            ("trkpt", "ele") => self.point.ele = Some(number(name, text, 1e9)?),
            ("trkpt", "time") => {
                // The format has every time in UTC, and some writers leave the Z out.
                let time = text.parse().or_else(|_| format!("{text}Z").parse());
                let bad = |_| format!("{} in <time> is not a time; correct the file", quote(text));
                self.point.time = Some(time.map_err(bad)?);
            }
            _ => {}
        }
        Ok(())
    }
}

impl Tracks {
    fn add_point(&mut self) {
        let (point, previous) = (self.point, self.previous.replace(self.point));
        let seconds = || Some(point.time?.duration_since(previous?.time?).as_secs_f64());
        let real = |value: Option<f64>| value.map_or(Cell::Null, Cell::Real);
        self.rows.push(vec![
            Cell::text(self.name.as_deref()),
            Cell::text(point.time),
            Cell::Real(point.lat),
            Cell::Real(point.lon),
            real(point.ele),
            real(previous.map(|previous| metres(previous, point))),
            real(seconds()),
        ]);
    }
}

/// Along a great circle, to the centimetre, so that every machine's sines give the same row.
fn metres(from: Point, to: Point) -> f64 {
    let haversine = |degrees: f64| (degrees.to_radians() / 2.0).sin().powi(2);
    let narrowing = from.lat.to_radians().cos() * to.lat.to_radians().cos();
    let share = haversine(to.lat - from.lat) + narrowing * haversine(to.lon - from.lon);
    (200.0 * RADIUS_METRES * share.clamp(0.0, 1.0).sqrt().asin()).round() / 100.0
}

fn number(name: &str, text: &str, most: f64) -> Result<f64, String> {
    let number = text.parse().ok().filter(|number: &f64| number.abs() <= most);
    number.ok_or_else(|| format!("{} is no valid {name}; correct the file", quote(text)))
}
