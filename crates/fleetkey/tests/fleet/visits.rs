//! What a visit costs on the wire, and that the short way is as safe as the long one.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;

use fleetkey_core::api::{Answer, Board, Enclosure};
use fleetkey_core::{KeyId, Secret, limits};

use crate::by_hand::Insider;
use crate::world::*;

const SMALL: &str = "SELECT COUNT(*), AVG(kwh) FROM readings";

/// The requests of one visit, and their bytes in both directions, HTTP's own included.
fn metered(w: &World, device: &mut Device) -> (Visit, usize, usize) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let upstream = TcpStream::connect(w.url().trim_start_matches("http://")).unwrap();
    let copy = |mut from: &TcpStream, mut to: &TcpStream| {
        let (mut all, mut buffer) = (Vec::<u8>::new(), [0; 4096]);
        while let Ok(length @ 1..) = from.read(&mut buffer) {
            to.write_all(&buffer[..length]).unwrap();
            all.extend(&buffer[..length]);
        }
        let _ = to.shutdown(Shutdown::Write);
        all
    };
    // One connection alone is accepted, so no byte can go by uncounted.
    let proxy = thread::spawn(move || {
        let client = listener.accept().unwrap().0;
        drop(listener);
        thread::scope(|scope| {
            let down = scope.spawn(|| copy(&upstream, &client));
            (copy(&client, &upstream), down.join().unwrap())
        })
    });
    let visit = device.sync(&Relay::new(&url).unwrap()).unwrap();
    assert!(visit.problems.is_empty(), "{:?}", visit.problems);
    let (up, down) = proxy.join().unwrap();
    let requests = up.windows(11).filter(|window| window == b" HTTP/1.1\r\n").count();
    (visit, requests, up.len() + down.len())
}

/// The relay, with `edit` applied to each board and what it encloses.
fn editing(w: &World, edit: impl Fn(&mut Board) + Send + 'static) -> Relay {
    w.through_whole(move |request, line| {
        let mut response = line.send(request)?;
        if request.path.contains("/board") {
            let mut board = Board::from_cbor(&response.body, "board").unwrap();
            edit(&mut board);
            response.body = board.to_cbor();
        }
        Ok(response)
    })
}

fn enclosures(board: &mut Board) -> impl Iterator<Item = &mut Enclosure> {
    board.exchanges.iter_mut().filter_map(|notice| notice.enclosed.as_deref_mut())
}

fn options(size: u64) -> QueryOptions {
    let mut options = QueryOptions::default();
    options.size = Some(size);
    options
}

#[test]
fn a_small_query_takes_two_requests_and_few_bytes() {
    let mut cast = Cast::tended(100);
    cast.grid.submit(&cast.w.relay, SMALL, options(100)).unwrap();
    let (visit, requests, bytes) = metered(&cast.w, &mut cast.devices[0]);
    println!("a device with both keys: {requests} requests, {bytes} bytes");
    assert_eq!((visit.answers, requests), (1, 2));
    assert!(bytes <= 3000, "{bytes}");

    let mut new = cast.w.device(&cast.classes[0]);
    fill(&mut new, 0);
    let (visit, requests, bytes) = metered(&cast.w, &mut new);
    println!("a device that was never online: {requests} requests, {bytes} bytes");
    assert_eq!((visit.keys.len(), visit.answers, requests), (2, 1, 2));
    assert!(bytes <= 5000, "{bytes}");

    let (visit, requests, bytes) = metered(&cast.w, &mut new);
    println!("nothing to do: {requests} request, {bytes} bytes");
    assert_eq!((visit.answers, requests), (0, 1));
    assert!(bytes <= 700, "{bytes}");
}

#[test]
fn a_revocation_a_renewal_new_keys_and_many_queries_take_two_requests() {
    let mut cast = Cast::tended(3);
    let mut sleeper = cast.devices.remove(0);
    cast.w.revoke("c2");
    cast.devices.pop();
    cast.w.pass(DAY);
    cast.renew_all();
    cast.settle();
    let ids: Vec<_> = (0..40).map(|_| cast.submit(COUNT_EACH, 2)).collect();
    let before = sleeper.expires();

    let (visit, requests, _) = metered(&cast.w, &mut sleeper);
    assert_eq!((visit.keys.len(), visit.answers, requests), (2, 40, 2));
    assert!(sleeper.expires() > before);
    assert!(sleeper.answered().iter().all(|answered| answered.sent));
    ids.into_iter().for_each(|id| assert_eq!(counted(&cast.result(id)), [0, 1]));
}

#[test]
fn more_than_a_board_or_an_upload_holds_is_answered_once_all_the_same() {
    let (mut cast, disk) = (Cast::tended(1), Disk::default());
    let count = limits::ANSWERS_TOGETHER + 6;
    let mut large = options(2);
    large.answer_size = limits::MAX_ANSWER_BYTES as u32;
    (0..2).for_each(|_| _ = cast.grid.submit(&cast.w.relay, COUNT_EACH, large).unwrap());
    (0..count).for_each(|_| _ = cast.submit(COUNT_EACH, 2));

    // The link is too slow for the large answers, which were asked for first.
    let slow = cast.w.through_whole(|request, line| match request.body.len() {
        0..=limits::ANSWERS_BYTES => line.send(request),
        _ => Err(lost()),
    });
    let mut device = cast.w.device_on(&disk, &cast.classes[0]);
    assert!(device.sync(&slow).is_err());
    assert_eq!(device.answered().iter().filter(|answered| answered.sent).count(), count);
    assert_eq!(cast.w.sync(&mut device).answers, 2);
    drop(device);
    let mut reopened = cast.w.open_device(&disk);
    assert_eq!(reopened.answered().iter().filter(|answered| answered.sent).count(), count + 2);
    assert_eq!(cast.w.sync(&mut reopened).answers, 0);
}

#[test]
fn the_last_to_answer_merges_in_the_same_visit() {
    let mut cast = Cast::tended(2);
    cast.submit(COUNT_EACH, 2);
    assert_eq!(cast.w.sync(&mut cast.devices[0]).releases, 0);
    assert_eq!(cast.w.sync(&mut cast.devices[1]).releases, 1);
}

#[test]
fn answers_leave_before_any_merging() {
    let mut cast = Cast::tended(2);
    let [_, other] = [2, 9].map(|size| cast.submit(COUNT_EACH, size));
    let closed = cast.submit(COUNT_EACH, 1);
    let no_merging = cast.w.cut_at("POST", &*format!("{closed}/lease").leak());
    assert!(cast.devices[0].sync(&no_merging).is_err());
    assert!(cast.devices[1].sync(&no_merging).is_err());
    assert!(
        cast.devices[1].answered().iter().any(|answered| answered.id == other && answered.sent)
    );
}

#[test]
fn a_stranger_gets_nothing_enclosed() {
    let cast = Cast::tended(1);
    let enclosed = |party: KeyId| {
        let (_, body) =
            cast.w.http("GET", &format!("/v1/board?party={party}&has=0.0.0."), &[], None);
        enclosures(&mut Board::from_cbor(&body, "board").unwrap()).count()
    };
    let class = Insider::new(&cast.w, &cast.classes[0]).party.id();
    assert_eq!((enclosed(class), enclosed(KeyId([1; 16]))), (2, 0));
}

#[test]
fn what_is_enclosed_is_checked_like_what_is_fetched() {
    let mut cast = Cast::tended(1);
    (0..2).for_each(|_| _ = cast.submit(COUNT_EACH, 9));
    let visit = |edit: fn(&mut Board)| {
        cast.w.device(&cast.classes[0]).sync(&editing(&cast.w, edit)).unwrap()
    };
    let honest = visit(|_| ());
    assert_eq!((honest.keys.len(), honest.answers, honest.problems.len()), (2, 2, 0));

    let swapped_queries = visit(|board| {
        let [a, b] = &mut board.queries[..] else { panic!() };
        std::mem::swap(&mut a.posting, &mut b.posting);
    });
    assert_eq!(swapped_queries.answers, 0);
    assert_reports!(swapped_queries.problems, Error::Protocol(Protocol::Replayed { .. }));

    let forgeries: [fn(&mut Board); 3] = [
        |board| {
            let [a, b] = &mut board.exchanges[..] else { panic!() };
            std::mem::swap(&mut a.enclosed, &mut b.enclosed);
        },
        |board| {
            let slots = enclosures(board).map(|one| one.delivery.as_mut().unwrap().slot.as_mut());
            slots.for_each(|proven| proven.unwrap().slot.locked[0] ^= 1);
        },
        |board| {
            enclosures(board)
                .for_each(|one| one.leader = Some(one.announcement.credential.clone()));
        },
    ];
    for (forgery, keys) in forgeries.into_iter().zip([0, 0, 1]) {
        let refused = visit(forgery);
        // The queries then fetch the genuine keys by their own routes.
        assert_eq!((refused.keys.len(), refused.answers), (keys, 2));
        assert_reports!(refused.problems, Error::Protocol(_));
    }
}

#[test]
fn an_answer_that_the_relay_passes_over_goes_again_alone() {
    let mut cast = Cast::tended(1);
    (0..3).for_each(|_| _ = cast.submit(COUNT_EACH, 9));
    let garbles: [fn(&mut Vec<Answer>); 4] = [
        |answers| answers[1].token = Secret::new([0; 32]),
        |answers| _ = answers[2].sealed.pop(),
        |answers| answers.clear(),
        |answers| {
            answers[0].sealed.clear();
            *answers = vec![answers[0].clone(); limits::ANSWERS_TOGETHER + 1];
        },
    ];
    for (garble, expected) in garbles.into_iter().zip([1, 1, 3, 3]) {
        let singles = Arc::new(AtomicUsize::new(0));
        let counter = singles.clone();
        let relay = cast.w.through_whole(move |request, line| {
            counter.fetch_add(request.path.contains("/answers/").into(), SeqCst);
            if !request.path.ends_with("/answers") {
                return line.send(request);
            }
            let mut answers = Vec::<Answer>::from_cbor(request.body, "answers").unwrap();
            let token = format!("{:?}", answers[0].token.expose_secret());
            assert!(!format!("{request:?}{answers:?}").contains(token.trim_matches(['[', ']'])));
            garble(&mut answers);
            let (mut request, body) = (request.clone(), answers.to_cbor());
            request.body = &body;
            line.send(&request)
        });
        let visit = cast.w.device(&cast.classes[0]).sync(&relay).unwrap();
        assert_eq!((visit.answers, visit.problems.len(), singles.load(SeqCst)), (3, 0, expected));
    }
}

#[test]
fn answers_are_not_read_without_a_token() {
    let mut cast = Cast::new(1);
    let [own, _] = cast.agree_both();
    let id = cast.submit(COUNT_EACH, 1);
    let key = Insider::new(&cast.w, &cast.classes[0]).querier_key(&cast.w, own);
    let token = cast.w.query(id).token(&key).unwrap();
    let body = vec![Answer::new(id, token.clone(), Default::default(), vec![0; 512])].to_cbor();
    let post = |token| cast.w.http("POST", &format!("/v1/queries/{id}/answers"), &body, token).0;
    let wrong = Secret::new([0; 32]);
    assert_eq!([post(None), post(Some(&wrong)), post(Some(&token))], [401, 401, 200]);
}

#[test]
fn only_an_answer_of_bounded_length_is_padded_less() {
    let mut cast = Cast::tended(1);
    let mut size = |sql: &str, pad_fully| {
        let mut options = options(1);
        options.pad_fully = pad_fully;
        let id = cast.grid.submit(&cast.w.relay, sql, options).unwrap();
        cast.w.query(id).posting().bounds.answer_size
    };
    assert_eq!((size(SMALL, false), size(SMALL, true)), (256, 4096));
    let sums = (0..5).map(|n| format!("SUM(kwh + {n})")).collect::<Vec<_>>().join(", ");
    assert_eq!(size(&format!("SELECT {sums} FROM readings"), false), 512);
    for sql in [COUNT_EACH, "SELECT MAX(kwh) FROM readings", "SELECT MEDIAN(kwh) FROM readings"] {
        assert_eq!(size(sql, false), 4096);
    }
}
