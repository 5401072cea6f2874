//! The compact codec against minicbor's derived one, which the release used.

use fleetkey_core::api::{About, Batch, Board, Delivery, ExchangeNotice, QueryNotice};
use fleetkey_core::{Digest, Error, ExchangeId, Time, Wire};
use minicbor::bytes::ByteVec;
use minicbor::{Decode, Encode};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngAlgorithm, TestRng, TestRunner};

/// [`ExchangeNotice`], without its enclosure.
#[derive(Debug, Encode, Decode)]
struct Notice {
    #[cbor(n(0), with = "minicbor::bytes")]
    id: [u8; 32],
    #[n(1)]
    epoch: u32,
    #[n(2)]
    wants_share: bool,
    #[n(3)]
    lead: Lead,
    #[n(4)]
    round: Lead,
    #[cbor(n(5), with = "minicbor::bytes")]
    header: Option<[u8; 32]>,
    #[n(6)]
    lapses: Option<u64>,
    #[n(7)]
    closed: Option<u64>,
}

#[derive(Debug, Encode, Decode)]
#[cbor(index_only)]
enum Lead {
    #[n(0)]
    No,
    #[n(1)]
    Possible,
    #[n(2)]
    Due,
}

#[test]
fn both_accept_refuse_and_write_alike() {
    let mut notice = ExchangeNotice::default();
    (notice.id, notice.header) = (ExchangeId([0x18; 32]), Some(Digest([0xf6; 32])));
    (notice.epoch, notice.closed) = (70_000, Some(Time(9)));
    let genuine = notice.to_cbor();
    let indefinite = [&[0x9f], &genuine[1..], &[0xff]].concat();

    let edits = prop::collection::vec((0..genuine.len(), any::<u8>()), 0..3);
    let config = Config { cases: 20_000, failure_persistence: None, ..Config::default() };
    let mut runner =
        TestRunner::new_with_rng(config, TestRng::deterministic_rng(RngAlgorithm::ChaCha));
    let checked =
        runner.run(&(any::<bool>(), edits, 0..2 * genuine.len()), |(is_open, edits, end)| {
            let mut bytes = if is_open { indefinite.clone() } else { genuine.clone() };
            edits.into_iter().for_each(|(place, byte)| bytes[place] = byte);
            bytes.truncate(end);
            match (ExchangeNotice::from_cbor(&bytes, ""), Notice::from_cbor(&bytes, "")) {
                (Ok(ours), Ok(theirs)) => prop_assert_eq!(ours.to_cbor(), theirs.to_cbor()),
                (Err(_), Err(_)) => {}
                // `Round` has a fourth variant, and the ninth field is known here.
                (Ok(ours), Err(_)) => prop_assert_eq!(ours.round.to_cbor(), [3]),
                (Err(_), Ok(_)) => prop_assert!(bytes[0] > 0x88, "{:x?}", bytes),
            }
            Ok(())
        });
    checked.unwrap();
}

#[test]
fn later_fields_are_skipped_and_missing_ones_are_refused() {
    let grown = minicbor::to_vec((1, 2, 3, 4, ("later", [5, 6]))).unwrap();
    assert_eq!(About::from_cbor(&grown, "").unwrap().more_pages, 4);
    let short = minicbor::to_vec((1, 2, 3)).unwrap();
    assert_eq!(About::from_cbor(&short, "x"), Err(Error::Malformed { what: "x" }));

    let header_alone = minicbor::to_vec((ByteVec::from(vec![7]),)).unwrap();
    assert_eq!(Delivery::from_cbor(&header_alone, "").unwrap().slot, None);
}

#[test]
fn a_length_is_not_believed() {
    let mut board = Board::default();
    board.queries = vec![QueryNotice::default()];
    let whole = board.to_cbor();
    for end in 0..whole.len() {
        assert_eq!(Board::from_cbor(&whole[..end], "x"), Err(Error::Truncated { what: "x" }));
    }
    let mut vast = Batch::default().to_cbor();
    vast.splice(vast.len() - 1.., [0x9b, 0x7f, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff]);
    assert_eq!(Batch::from_cbor(&vast, "x"), Err(Error::Truncated { what: "x" }));
}
