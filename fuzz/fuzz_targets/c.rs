//! The C boundary: all that comes in through a callback or an argument. The first byte says which.

#![no_main]

#[allow(unsafe_code, dead_code, reason = "it plays C's part, here and in the library's tests")]
#[path = "../../bindings/c/tests/c/board.rs"]
mod board;

use fleetkey_c::{Status, Value};
use fleetkey_fuzz::sow;
use libfuzzer_sys::fuzz_target;

use self::board::{Board, Network};

macro_rules! fixture {
    ($name:literal) => {
        include_bytes!(concat!("../../bindings/c/tests/fixtures/v1/", $name)).as_slice()
    };
}

fuzz_target!(init: sow(seeds), |data: &[u8]| {
    let Some((kind, data)) = data.split_first() else { return };
    let now = str::from_utf8(fixture!("time")).unwrap().trim().parse().unwrap();
    let mut board = Board::new(fixture!("synthetic.chip").into(), now, replay(fixture!("replies")));
    board.flash = fixture!("flash").into();
    match kind % 5 {
        0 => {
            board.network = replay(data);
            board.sync();
            // Whatever a relay says, the state still opens and the old key is still there.
            assert_eq!(board.open(fixture!("sealed.age")).unwrap(), b"synthetic");
        }
        1 => {
            if let Ok(content) = board.open(data) {
                assert_eq!(content, b"synthetic");
            }
        }
        2 => {
            board.chip_file = data.into();
            board.flash.fill(0xff);
            board.sync();
        }
        3 => {
            for &[low, high, byte] in data.as_chunks().0 {
                let place = usize::from(u16::from_le_bytes([low, high])) % board.flash.len();
                board.flash[place] = byte;
            }
            board.sync();
            if let Ok(content) = board.open(fixture!("sealed.age")) {
                assert_eq!(content, b"synthetic");
            }
        }
        _ => {
            board.rows = data.as_chunks().0.iter().map(value).collect();
            assert_eq!(board.sync().0, Status::FleetkeyOk, "{:?}", board.reports);
        }
    }
});

/// Replies in turn, each a status, a size and a body. An odd size is not announced.
fn replay(script: &[u8]) -> Network {
    let mut script = script.to_vec();
    Box::new(move |_| {
        let (&[a, b, c, d], rest) = script.split_first_chunk()?;
        let size = usize::from(u16::from_le_bytes([c, d]));
        let (body, rest) = rest.split_at(size.min(rest.len()));
        let reply = (u16::from_le_bytes([a, b]), if size % 2 == 1 { 0 } else { size }, body.into());
        script = rest.into();
        Some(reply)
    })
}

fn value(bytes: &[u8; 9]) -> Value {
    let [kind, rest @ ..] = bytes;
    let (integer, real) = (i64::from_le_bytes(*rest), f64::from_le_bytes(*rest));
    let (text, text_size) = (rest.as_ptr().cast(), usize::from(kind >> 5));
    Value { kind: u32::from(kind % 8), integer, real, text, text_size }
}

fn seeds() -> [Vec<u8>; 5] {
    let inputs =
        [fixture!("replies"), fixture!("sealed.age"), fixture!("synthetic.chip"), &[0; 3], &[1; 9]];
    std::array::from_fn(|kind| [&[kind as u8], inputs[kind]].concat())
}
