//! What the targets share. A panic in a target is a finding, so they unwrap and index freely.

#[path = "../../crates/fleetkey-core/tests/protocol/by_hand.rs"]
pub mod by_hand;
#[allow(unused, reason = "only its fixtures are built here, not its tests")]
#[path = "../../crates/fleetkey-core/tests/protocol/query.rs"]
pub mod query;
#[path = "../../crates/fleetkey-core/tests/protocol/world.rs"]
pub mod world;

use std::{env, fs, path::Path};

/// Writes `seeds` into the folder that `FUZZ_SEEDS` names, if it names one.
pub fn sow<S: IntoIterator<Item = Vec<u8>>>(seeds: impl FnOnce() -> S) {
    let Some(folder) = env::var_os("FUZZ_SEEDS") else { return };
    for (number, seed) in seeds().into_iter().enumerate() {
        fs::write(Path::new(&folder).join(format!("seed-{number}")), seed).unwrap();
    }
}

/// The text of each file in a folder under `crates/`, in the order of their names.
pub fn files(folder: &str) -> Vec<String> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../crates").join(folder);
    let mut paths: Vec<_> = folder.read_dir().unwrap().map(|file| file.unwrap().path()).collect();
    paths.sort();
    paths.iter().filter(|path| path.is_file()).map(|p| fs::read_to_string(p).unwrap()).collect()
}

/// Roughly, the string literals in a folder of Rust or JSON. A stray one is a harmless seed.
pub fn literals(folder: &str) -> Vec<String> {
    let text = files(folder).concat().replace("\\\n", "");
    let (mut rest, mut found) = (text.as_str(), Vec::new());
    while let Some(start) = rest.find('"') {
        let mut stream = serde_json::Deserializer::from_str(&rest[start..]).into_iter::<String>();
        found.extend(stream.next().and_then(Result::ok));
        rest = &rest[start + stream.byte_offset().max(1)..];
    }
    found.sort();
    found.dedup();
    found
}

/// The value, if there is one. An error must be safe to print.
pub fn accepted<T>(result: Result<T, impl ToString>) -> Option<T> {
    result.inspect_err(|error| assert_printable(&error.to_string())).ok()
}

/// No message may steer a terminal.
pub fn assert_printable(message: &str) {
    assert!(!message.contains(char::is_control), "{message:?}");
}

/// Joins two inputs into one, for [`halves`] to part.
pub fn pair(first: &[u8], second: &[u8]) -> Vec<u8> {
    [first, SEPARATOR, second].concat()
}

/// The input before and after its first separator; with none, the whole of it twice.
pub fn halves(data: &[u8]) -> (&[u8], &[u8]) {
    match data.windows(SEPARATOR.len()).position(|window| window == SEPARATOR) {
        Some(at) => (&data[..at], &data[at + SEPARATOR.len()..]),
        None => (data, data),
    }
}

const SEPARATOR: &[u8] = b"~|~|";
