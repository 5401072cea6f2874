//! A table over years: corrections, new columns, pruning, and what a day's import touches.

use std::collections::BTreeMap;

use fleetkey::import::{Cell, Column, Kind as Type};
use proptest::collection::vec;
use proptest::prelude::*;

use crate::world::*;

fn fresh() -> (World, Disk, Device) {
    let (mut w, disk) = (World::new(), Disk::default());
    let class = w.class("a");
    let device = w.device_on(&disk, &class);
    (w, disk, device)
}

fn all(device: &Device, columns: &str) -> Vec<Vec<Value>> {
    device.sql(&format!("SELECT {columns} FROM readings ORDER BY {columns}")).unwrap().rows
}

fn day(number: u64) -> String {
    Time(1_600_000_000 + 86_400 * number).to_string()[..10].into()
}

/// A download has some days of one or two meters, in either order, with or without a last column.
/// Each comes in a month of its own, and so adds a record that later ones may pass over.
#[test]
fn overlapping_and_corrected_downloads_end_as_one_clean_file() {
    let download = (0..40_u64, vec(0..3_u8, 1..8), 1..4_u8, any::<[bool; 2]>());
    let mut w = World::new();
    let class = w.class("a");
    let outcome =
        seeded(60).run(&(vec(download, 1..14), any::<bool>()), |(downloads, is_keyed)| {
            let (disk, mut truth) = (Disk::default(), BTreeMap::new());
            let mut device = w.device_on(&disk, &class);
            for (number, (first, values, meters, [is_backwards, has_note])) in
                downloads.into_iter().enumerate()
            {
                let has_note = has_note && number > 0;
                let mut lines = Vec::new();
                for (meter, (day, value)) in
                    [1, 2].into_iter().filter(|one| meters & one > 0).flat_map(|meter| {
                        (first..).map(day).zip(values.clone()).map(move |reading| (meter, reading))
                    })
                {
                    // With no key nothing is corrected, and downloads only overlap.
                    let line = format!("{},m{meter},{day}", if is_keyed { value } else { meter });
                    lines.push(format!("{line}{}\n", if has_note { ",x" } else { "" }));
                    truth.insert((meter, day), line + "\n");
                }
                if is_backwards {
                    lines.reverse();
                }
                let file = format!(
                    "kwh,meter,day{}\n{}",
                    if has_note { ",note" } else { "" },
                    lines.concat()
                );
                let key: &[&str] = if is_keyed && number == 0 { &["day", "meter"] } else { &[] };
                prop_assert_eq!(
                    import_keyed(&mut device, &file, key).unwrap().total,
                    truth.len() as u64
                );
                device.set_clock(w.clock_off_by(31 * 86_400 * (number as i64 + 1)));
            }
            let mut clean = w.device(&class);
            import_keyed(
                &mut clean,
                &format!("kwh,meter,day\n{}", String::from_iter(truth.into_values())),
                &[],
            )
            .unwrap();
            prop_assert_eq!(
                all(&w.open_device(&disk), "meter, day, kwh"),
                all(&clean, "meter, day, kwh")
            );
            Ok(())
        });
    outcome.unwrap();
}

#[test]
fn a_day_reads_and_writes_no_more_of_a_long_table_than_of_a_short_one() {
    let columns = [("note", Type::Text), ("wh", Type::Integer), ("at", Type::Integer)]
        .map(|(name, kind)| Column::new(name, kind));
    let rows = |from: i64, to: i64| -> Vec<_> {
        (from..to)
            .map(|at| {
                vec![
                    Cell::Text("x".repeat(1000)),
                    Cell::Integer(at * 7919 % 1000),
                    Cell::Integer(at),
                ]
            })
            .collect()
    };
    let (_w, disk, mut device) = fresh();
    device.import("readings", &columns, &rows(0, 5000), Existing::Skip).unwrap();
    let whole = disk.take_written();
    // New rows, then old ones again, and then both.
    for (from, added) in [(5000, 10), (2000, 0), (5005, 5)] {
        disk.take_read();
        let imported =
            device.import("readings", &columns, &rows(from, from + 10), Existing::Skip).unwrap();
        assert_eq!(imported.added, added);
        assert!(disk.take_read() < whole / 6 && disk.take_written() < whole / 12);
    }
}

#[test]
fn daily_imports_share_a_record_a_month_and_a_prune_frees_them() {
    let (w, disk, mut device) = fresh();
    let records = || disk.files().keys().filter(|name| name.starts_with("record")).count();
    for number in 0..59 {
        import_keyed(&mut device, &format!("day,kwh\n{},1\n", day(number)), &[]).unwrap();
        w.pass(DAY);
    }
    assert_eq!(records(), 2);
    assert_eq!(device.prune("readings", None, Time(1_600_000_000 + 86_400 * 40)).unwrap(), 40);
    assert_eq!((records(), device.tables()[0].rows), (1, 19));
    assert_eq!(all(&device, "day")[0], [Value::Text(day(40))]);
}

#[test]
fn a_table_gains_columns_but_a_file_may_not_lose_its_first_ones() {
    let (_w, _, mut device) = fresh();
    for (file, added) in
        [("n,kwh\n1,5\n2,6\n", 2), ("cost,kwh,n\n60,6,2\n70,7,3\n", 1), ("n,kwh\n3,7\n4,8\n", 1)]
    {
        assert_eq!(import_keyed(&mut device, file, &[]).unwrap().added, added);
    }
    let [null, sixty, seventy] =
        [Value::Null, Value::Integer(60), Value::Integer(70)].map(|one| vec![one]);
    assert_eq!(
        device.sql("SELECT cost FROM readings").unwrap().rows,
        [null.clone(), sixty, seventy, null]
    );
    for file in ["n,kwh,cost,temp\n5,1,1,1\n", "n,kwh,temp\n6,1,2\n"] {
        assert_eq!(import_keyed(&mut device, file, &[]).unwrap().added, 1);
    }
    assert_eq!(
        all(&device, "n, cost, temp")[5],
        [Value::Integer(6), Value::Null, Value::Integer(2)]
    );
    for file in ["n\n5\n", "n,cost\n5,1\n", "n,kwh,price\n5,1,1\n"] {
        assert_fails!(import_keyed(&mut device, file, &[]), Error::Invalid(why) if why.contains("not the table's"));
    }
}

#[test]
fn a_key_replaces_nothing_that_it_cannot_name() {
    let (_w, _, mut device) = fresh();
    import_keyed(&mut device, "meter,kwh\na,1\na,2\n,3\n", &[]).unwrap();
    // The older rows have only a part of this key, and the last has none.
    let imported =
        import_keyed(&mut device, "meter,kwh,serial\na,4,1\n,5,\n", &["meter", "serial"]).unwrap();
    assert_eq!((imported.replaced, imported.clashing, imported.total), (0, 1, 5));
    let imported = import_keyed(&mut device, "meter,kwh,serial\n,6,\n", &[]).unwrap();
    assert_eq!((imported.replaced, imported.total), (0, 6));
}

/// A download has whole days at one length of interval, and each day's use is the download's number.
#[test]
fn downloads_at_any_resolution_count_each_day_once() {
    let download = (0..30_u64, 1..5_u64, prop::sample::select(&[60, 240, 720, 1440][..]));
    let mut w = World::new();
    let class = w.class("a");
    let outcome = seeded(40).run(&vec(download, 1..14), |downloads| {
        let (mut device, mut truth) = (w.device(&class), BTreeMap::new());
        for (number, (first, days, minutes)) in (1..).zip(downloads) {
            let values = format!("{},", number * minutes).repeat(1440 / minutes as usize);
            let mut file = format!("100,NEM12\n200,N1,E1,1,E1,N1,M1,WH,{minutes},\n");
            for day in (first..first + days).map(day) {
                file += &format!("300,{},{values}A\n", day.replace('-', ""));
                truth.insert(day, number * 1440);
            }
            let sheet = fleetkey::import::read(file.as_bytes(), &Default::default()).unwrap();
            prop_assert_eq!(
                device.import_sheet("readings", &sheet, Existing::Skip).unwrap().clashing,
                0
            );
            device.set_clock(w.clock_off_by(31 * 86_400 * number));
        }
        let sums =
            device.sql("SELECT date(start), SUM(value) FROM readings GROUP BY 1").unwrap().rows;
        let truth =
            truth.into_iter().map(|(day, sum)| vec![Value::Text(day), Value::Real(sum as f64)]);
        prop_assert_eq!(sums, truth.collect::<Vec<_>>());
        Ok(())
    });
    outcome.unwrap();
}
