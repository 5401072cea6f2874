//! The owner's tables and views.

use fleetkey::import::{Cell, Column, Kind as Type};

use crate::world::*;

fn device() -> Device {
    let mut w = World::new();
    let class = w.class("a");
    w.device(&class)
}

fn one(device: &Device, sql: &str) -> Value {
    device.sql(sql).unwrap().rows.remove(0).remove(0)
}

#[test]
fn repeated_and_overlapping_files_double_no_row() {
    let device = &mut device();
    let first = "day,kwh\n1,5\n2,6\n2,6\n";
    assert_eq!(import(device, first, Existing::Skip).unwrap(), (3, 0));
    assert_eq!(import(device, first, Existing::Skip).unwrap(), (0, 3));
    assert_eq!(import(device, "KWH,day\n6.0,2\n7.5,3\n", Existing::Skip).unwrap(), (1, 1));
    assert_eq!(one(device, "SELECT SUM(kwh) FROM readings"), Value::Real(24.5));
    assert_eq!(import(device, first, Existing::Append).unwrap(), (3, 0));
    assert_fails!(import(device, "day,amps\n1,5\n", Existing::Skip), Error::Invalid(_));
    assert_fails!(import(device, "day,kwh\n4,plenty\n", Existing::Skip), Error::Invalid(_));
    assert_eq!(device.tables()[0].rows, 7);
    import(device, "day,amps\n1,5\n", Existing::Replace).unwrap();
    assert_eq!(one(device, "SELECT COUNT(*) FROM readings"), Value::Integer(1));
}

#[test]
fn a_large_integer_is_never_rounded_to_make_room_for_a_fraction() {
    let huge = (Type::Integer, Cell::Integer((1 << 53) + 1));
    let half = (Type::Real, Cell::Real(0.5));
    let device = &mut device();
    for (table, first, second) in [("a", &huge, &half), ("b", &half, &huge)] {
        let mut add = |(kind, cell): &(Type, Cell)| {
            device.import(table, &[Column::new("n", *kind)], &[vec![cell.clone()]], Existing::Skip)
        };
        add(first).unwrap();
        assert_fails!(add(second), Error::Invalid(why) if why.contains("rounded"));
    }
    assert_eq!(one(device, "SELECT n FROM a"), Value::Integer((1 << 53) + 1));
}

#[test]
fn names_stay_names_and_the_owner_s_sql_cannot_write() {
    let device = &mut device();
    let odd = "x\"; DROP TABLE y; --";
    device
        .import(odd, &[Column::new(odd, Type::Integer)], &[vec![Cell::Integer(1)]], Existing::Skip)
        .unwrap();
    let quoted = format!("\"{}\"", odd.replace('"', "\"\""));
    assert_eq!(one(device, &format!("SELECT {quoted} FROM {quoted}")), Value::Integer(1));
    assert!(device.sql(&format!("DELETE FROM {quoted}")).is_err());
    assert!(device.create_view("v", "SELECT 1; SELECT 2").is_err());
    assert_fails!(device.create_view("sqlite_v", "SELECT 1"), Error::Invalid(_));
}

#[test]
fn a_view_gives_a_querier_less_than_the_table() {
    let mut cast = Cast::new(2);
    let coarse = cast.w.enrol(Terms::querier(name("coarse"), grants(&["rounded"], 1)));
    cast.grid = cast.w.querier(&coarse);
    cast.agree_both();
    cast.fill();
    for device in &mut cast.devices {
        device.create_view("rounded", "SELECT CAST(kwh AS INTEGER) AS kwh FROM readings").unwrap();
    }
    let sum = "SELECT SUM(kwh) FROM rounded";
    assert_eq!(rows(&cast.ask(sum)), [[Value::Integer(2)]]);
    assert_fails!(cast.grid.submit(&cast.w.relay, COUNT_EACH, sized(2)), Error::Sql(_));

    // A view whose table is gone keeps its device from nothing but having data.
    cast.devices[1].drop_table("readings").unwrap();
    let release = cast.ask(sum);
    assert_eq!((rows(&release), release.answers), (&[vec![Value::Integer(1)]][..], 2));
}

#[test]
fn columns_that_sqlite_would_refuse_are_never_stored() {
    let mut device = Cast::new(1).devices.remove(0);
    let mut import = |names: Vec<String>| {
        let columns: Vec<_> = names.iter().map(|name| Column::new(name, Type::Integer)).collect();
        let row = vec![Cell::Integer(1); columns.len()];
        device.import("t", &columns, &[row], Existing::Replace)?;
        device.sql("SELECT COUNT(*) FROM t")
    };
    let numbered = |count| (0..count).map(|n: u32| format!("c{n}")).collect();
    let named = |names: &[&str]| names.iter().map(ToString::to_string).collect();
    for names in [numbered(0), numbered(2001), named(&["a", "A"]), named(&["a\0"])] {
        assert_fails!(import(names), Error::Invalid(why) if !why.contains("SQLite"));
    }
    for names in [numbered(2000), named(&["", "é", "É", "rowid", "\"", "select"])] {
        import(names).unwrap();
    }
}
