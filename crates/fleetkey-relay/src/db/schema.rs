//! Versioned migrations.

use fleetkey_core::trust::Bulletin;
use fleetkey_core::{FleetId, Wire};

use super::{Access, Database, Sql, args};
use crate::Error;

const MIGRATIONS: [&str; 4] =
    [include_str!("1.sql"), include_str!("2.sql"), include_str!("3.sql"), include_str!("4.sql")];

/// The newest schema that this build knows.
pub const SCHEMA: u64 = MIGRATIONS.len() as u64;

/// Brings the database up to [`SCHEMA`], or refuses it and alters nothing.
///
/// All of it happens under the writers' lock, so replicas that start together take turns.
pub fn migrate(database: &Database, fleet: FleetId) -> Result<(), Error> {
    let sql = &mut *database.connect()?;
    sql.begin(Access::Write)?;
    let found = inspect(sql, fleet)?;
    for migration in MIGRATIONS.iter().skip(found as usize) {
        match database {
            Database::Sqlite(_) => sql.script(migration)?,
            Database::Postgres(_) => sql.script(&migration.replace("BLOB", "BYTEA"))?,
        }
    }
    if found == 0 {
        sql.execute("INSERT INTO relay VALUES (0, ?1, 0, 0)", &[args(&[&fleet])])?;
        sql.execute(
            "INSERT INTO bulletin VALUES (?1)",
            &[args(&[&Bulletin::default().to_cbor()])],
        )?;
    }
    if found < SCHEMA {
        sql.execute("UPDATE relay SET schema_version = ?1", &[args(&[&SCHEMA])])?;
    }
    sql.script("COMMIT")?;
    if let Database::Sqlite(_) = database {
        // This writes to the file, so it waits until the file is known to be ours.
        sql.script("PRAGMA journal_mode = WAL")?;
    }
    Ok(())
}

/// The schema of this fleet's database; 0 if it is empty.
fn inspect(sql: &mut dyn Sql, fleet: FleetId) -> Result<u64, Error> {
    let tables = sql.tables()?;
    if tables.is_empty() {
        return Ok(0);
    }
    if !tables.iter().any(|table| table == "relay") {
        return Err(Error::NotARelay);
    }
    let found = sql.one("SELECT schema_version FROM relay", &[])?;
    if found > SCHEMA {
        return Err(Error::NewerSchema { found, known: SCHEMA });
    }
    if sql.one::<FleetId>("SELECT fleet FROM relay", &[])? != fleet {
        return Err(Error::OtherFleet);
    }
    Ok(found)
}
