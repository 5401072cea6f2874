//! What a device's table declares, which the querier cannot know.

use fleetkey_tally::internal::Collation;
use rusqlite::Connection;

use crate::expr::Name;
use crate::sandbox;

/// A column's preferred type, which SQLite applies to whatever it is compared with.
/// The numbers are bits in a partial's encoding.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Affinity {
    Blob = 1,
    Text = 2,
    Numeric = 4,
    Integer = 8,
    Real = 16,
}

/// A table or view.
pub(crate) struct Schema {
    columns: Vec<(Name, Affinity)>,
    is_view: bool,
}

impl Schema {
    /// Reads the columns of `table`, if it exists, and readies `db` to run it if it is a view.
    pub fn load(db: &Connection, table: &Name) -> rusqlite::Result<Option<Self>> {
        let is_view = !db.table_exists(Some("main"), &table.0)?;
        if is_view {
            sandbox::prepare_for_anything(db)?;
        }
        let mut statement = db.prepare(&format!("PRAGMA main.table_xinfo({table})"))?;
        let columns = statement.query_map([], |row| {
            let declared: String = row.get(2)?;
            Ok((Name(row.get(1)?), Affinity::declared(&declared)))
        })?;
        let columns = columns.collect::<Result<Vec<_>, _>>()?;
        Ok((!columns.is_empty()).then_some(Self { columns, is_view }))
    }

    /// A column's name as declared, and its affinity.
    pub fn column<'a>(&'a self, name: &'a Name) -> Option<(&'a Name, Affinity)> {
        match self.columns.iter().find(|(declared, _)| declared == name) {
            Some((declared, affinity)) => Some((declared, *affinity)),
            None => (name.is_rowid() && !self.is_view).then_some((name, Affinity::Integer)),
        }
    }

    /// Each column's name as declared, and its affinity.
    pub fn columns(&self) -> &[(Name, Affinity)] {
        &self.columns
    }

    /// The collation that `column` declares, unless it is none of SQLite's own.
    pub fn collation(
        &self,
        db: &Connection,
        table: &Name,
        column: &Name,
    ) -> rusqlite::Result<Option<Collation>> {
        if self.is_view {
            return probe_collation(db, &format!("SELECT {column} AS c FROM main.{table}"))
                .map(Some);
        }
        let (_, declared, ..) = db.column_metadata(Some("main"), &table.0, &column.0)?;
        let declared = declared.as_ref().map_or(&b"BINARY"[..], |name| name.to_bytes());
        Ok(Collation::ALL
            .into_iter()
            .find(|known| declared.eq_ignore_ascii_case(known.sql().as_bytes())))
    }
}

/// The collation of the column `c` of `select`. SQLite keeps no record of it, but a compound takes
/// that of its first part.
pub(crate) fn probe_collation(db: &Connection, select: &str) -> rusqlite::Result<Collation> {
    let probe = format!("SELECT c = 'A', c = 'a ' FROM ({select} WHERE 0 UNION ALL SELECT 'a')");
    db.query_row(&probe, [], |row| {
        Ok(match (row.get(0)?, row.get(1)?) {
            (true, _) => Collation::NoCase,
            (_, true) => Collation::RTrim,
            (false, false) => Collation::Binary,
        })
    })
}

impl Affinity {
    pub const ALL: [Self; 5] = [Self::Blob, Self::Text, Self::Numeric, Self::Integer, Self::Real];

    /// That of a column, whose type may be left out.
    pub fn declared(type_name: &str) -> Self {
        if type_name.is_empty() { Self::Blob } else { Self::of(type_name) }
    }

    /// SQLite's rule for a type's name.
    pub fn of(type_name: &str) -> Self {
        let name = type_name.to_ascii_uppercase();
        let has = |parts: &[&str]| parts.iter().any(|part| name.contains(part));
        if has(&["INT"]) {
            Self::Integer
        } else if has(&["CHAR", "CLOB", "TEXT"]) {
            Self::Text
        } else if has(&["BLOB"]) {
            Self::Blob
        } else if has(&["REAL", "FLOA", "DOUB"]) {
            Self::Real
        } else {
            Self::Numeric
        }
    }

    /// The affinity for a column that devices declare with each of `bits`. Where they disagree it
    /// is one that changes no value into an unequal one.
    pub fn common(bits: u8) -> Self {
        const NUMBERS: u8 =
            Affinity::Numeric as u8 | Affinity::Integer as u8 | Affinity::Real as u8;
        match Self::ALL.into_iter().find(|affinity| *affinity as u8 == bits) {
            Some(agreed) => agreed,
            None if bits != 0 && bits & !NUMBERS == 0 => Self::Numeric,
            None => Self::Blob,
        }
    }

    pub fn sql(self) -> &'static str {
        match self {
            Self::Blob => "BLOB",
            Self::Text => "TEXT",
            Self::Numeric => "NUMERIC",
            Self::Integer => "INTEGER",
            Self::Real => "REAL",
        }
    }
}
