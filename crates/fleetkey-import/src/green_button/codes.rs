//! What the numbers of the ESPI schema mean.

use crate::Cell;

pub(super) type Names = &'static [(i64, &'static str)];

/// Those that a utility's meter measures in.
#[rustfmt::skip]
pub(super) const UNITS: Names = &[
    (2, "m"), (3, "g"), (5, "A"), (6, "K"), (9, "deg"), (23, "degC"), (27, "s"), (29, "V"),
    (30, "ohm"), (31, "J"), (33, "Hz"), (38, "W"), (39, "Pa"), (41, "m2"), (42, "m3"), (43, "m/s"),
    (45, "m3/s"), (61, "VA"), (63, "VAr"), (65, "cos theta"), (71, "VAh"), (72, "Wh"), (73, "VArh"),
    (80, "money"), (82, "L/s"), (104, "V2h"), (105, "A2h"), (106, "Ah"), (107, "Wh/m3"),
    (111, "count"), (119, "ft3"), (120, "ft3 compensated"), (123, "ft3/h compensated"),
    (125, "m3/h"), (126, "m3/h compensated"), (127, "m3/h uncompensated"), (128, "US gal"),
    (129, "US gal/h"), (130, "imp gal"), (131, "imp gal/h"), (132, "BTU"), (133, "BTU/h"),
    (134, "L"), (137, "L/h"), (138, "L/h compensated"), (139, "L/h uncompensated"),
    (140, "Pa gauge"), (141, "psi"), (142, "psi gauge"), (153, "W/VA"), (155, "Pa absolute"),
    (156, "L uncompensated"), (157, "L compensated"), (159, "min"), (160, "h"),
    (166, "m3 uncompensated"), (167, "m3 compensated"), (169, "therm"),
];

pub(super) const DIRECTIONS: Names =
    &[(1, "delivered"), (4, "net"), (19, "received"), (20, "total")];

#[rustfmt::skip]
pub(super) const COMMODITIES: Names = &[
    (1, "electricity"), (2, "electricity"), (4, "air"), (7, "gas"), (8, "propane"), (9, "water"),
    (10, "steam"), (11, "waste water"), (12, "heating fluid"), (13, "cooling fluid"),
];

#[rustfmt::skip]
pub(super) const ACCUMULATIONS: Names = &[
    (1, "bulk"), (2, "continuous cumulative"), (3, "cumulative"), (4, "delta"), (6, "indicating"),
    (9, "summation"), (10, "time delay"), (12, "instantaneous"), (13, "latching"), (14, "bounded"),
];
/// The accumulations whose values are a register's.
pub(super) const RUNNING_TOTALS: [i64; 6] = [1, 2, 3, 9, 13, 14];

pub(super) const QUALIFIERS: Names =
    &[(2, "average"), (8, "maximum"), (9, "minimum"), (12, "normal")];

#[rustfmt::skip]
pub(super) const QUALITIES: Names = &[
    (0, "valid"), (7, "edited"), (8, "estimated"), (9, "interpolated"), (10, "questionable"),
    (11, "derived"), (FORECAST, "forecast"), (13, "mixed"), (14, "raw"), (15, "weather-normalized"),
    (16, "other"), (17, "validated"), (18, "verified"), (19, "revenue"),
];
pub(super) const FORECAST: i64 = 12;

/// From ISO 4217.
#[rustfmt::skip]
pub(super) const CURRENCIES: Names = &[
    (36, "AUD"), (124, "CAD"), (156, "CNY"), (208, "DKK"), (356, "INR"), (392, "JPY"), (578, "NOK"),
    (643, "RUB"), (752, "SEK"), (756, "CHF"), (826, "GBP"), (840, "USD"), (978, "EUR"),
];

pub(super) fn name(names: Names, code: i64) -> Option<&'static str> {
    names.iter().find(|(known, _)| *known == code).map(|(_, name)| *name)
}

pub(super) fn cell(names: Names, code: Option<i64>) -> Cell {
    Cell::text(
        code.map(|code| name(names, code).map_or_else(|| format!("code {code}"), Into::into)),
    )
}
