//! Sealed files.

use std::collections::HashSet;
use std::io::Write as _;

use age_core::format::{FileKey, Stanza};

use crate::world::*;

const CHUNK: usize = 64 << 10;

/// A recipient of some other program's.
struct Stranger;

impl age::Recipient for Stranger {
    fn wrap_file_key(
        &self,
        _: &FileKey,
    ) -> Result<(Vec<Stanza>, HashSet<String>), age::EncryptError> {
        Ok((
            vec![Stanza { tag: "other".into(), args: Vec::new(), body: vec![0; 32] }],
            HashSet::new(),
        ))
    }
}

fn fleet() -> Cast {
    Cast::in_world(World::with(Suite::X25519, true), 1)
}

#[test]
fn files_of_any_size_come_back_whole() {
    let mut cast = fleet();
    for size in [0, 1, 16 << 10, CHUNK - 1, CHUNK, CHUNK + 1, 3 * CHUNK] {
        let content: Vec<u8> = (0..size).map(|i| (i % 251) as u8).collect();
        assert!(open(&mut cast.devices[0], &seal(&cast.grid, &content), None).unwrap() == content);
    }
}

#[test]
fn a_cut_altered_or_extended_file_is_refused() {
    let mut cast = fleet();
    let sealed = seal(&cast.grid, b"a new tariff");
    for place in 0..sealed.len() {
        let mut altered = sealed.clone();
        altered[place] ^= 1 << (place % 8);
        assert!(open(&mut cast.grid, &altered, None).is_err(), "altered at {place}");
        assert!(open(&mut cast.grid, &sealed[..place], None).is_err(), "cut at {place}");
    }
    assert!(open(&mut cast.grid, &[&sealed[..], b"x"].concat(), None).is_err());

    // Whole chunks, each with its tag, are missed too.
    let long = seal(&cast.grid, &vec![0; 2 * CHUNK]);
    assert!(open(&mut cast.grid, &long[..long.len() - CHUNK - 16], None).is_err());
}

#[test]
fn other_files_are_told_apart() {
    let mut cast = fleet();
    let mut refusal =
        |bytes: &[u8]| open(&mut cast.devices[0], bytes, None).unwrap_err().to_string();
    let recipient = Stranger;
    let encryptor = age::Encryptor::with_recipients(std::iter::once(&recipient as _)).unwrap();
    let mut foreign = encryptor.wrap_output(Vec::new()).unwrap();
    foreign.write_all(b"hello").unwrap();
    assert!(refusal(&foreign.finish().unwrap()).contains("open it with age"));
    assert!(refusal(b"meter,kwh\n").contains("not a sealed file"));
    assert!(refusal(&seal(&fleet().grid, b"theirs")).contains("another fleet"));

    let mut newer = seal(&cast.grid, b"ours");
    let version = newer.windows(11).position(|text| text == b"fleetkey 1 ").unwrap() + 9;
    newer[version] = b'2';
    assert!(refusal(&newer).contains("upgrade fleetkey"));
}

#[test]
fn an_endless_header_is_refused() {
    let endless = std::io::Read::chain(&b"age-encryption.org/v1\n-> "[..], std::io::repeat(b'a'));
    assert_fails!(SealedFile::read(endless), Error::Invalid(why) if why.contains("16 KiB"));
}
