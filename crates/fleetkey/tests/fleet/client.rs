//! Retries and failover.

use std::io::{BufRead, BufReader, Write as _};
use std::net::TcpListener;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crate::world::*;

const BUSY: &str = "HTTP/1.1 503 Busy\r\nretry-after: 7\r\ncontent-length: 0\r\n\r\n";

/// A server on loopback that gives one request this reply, and then stops.
fn once(reply: &'static str) -> (String, JoinHandle<()>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let serving = std::thread::spawn(move || {
        let (mut stream, _) = listener.accept().unwrap();
        BufReader::new(&stream).lines().map(Result::unwrap).find(String::is_empty).unwrap();
        stream.write_all(reply.as_bytes()).unwrap();
    });
    (url, serving)
}

#[test]
fn a_client_moves_past_replicas_that_are_dead_or_busy() {
    let mut cast = Cast::new(1);
    cast.start(Kind::Querier, Mode::Adaptive);
    let ((dead, first), (busy, second)) = (once(""), once(BUSY));
    let relay = Relay::over(Http::new(&[dead, busy, cast.w.url()], None).unwrap());
    assert_eq!(cast.devices[0].sync(&relay.with_patience(Duration::ZERO)).unwrap().shares, 1);
    first.join().and(second.join()).unwrap();
}

#[test]
fn retry_after_is_read_and_obeyed() {
    let mut cast = Cast::new(1);
    let (url, server) = once(BUSY);
    let (busy, mut refused_at) = (Http::new(&[url], None).unwrap(), None);
    let relay = cast.w.through(move |request, line| match refused_at {
        None => {
            let mut response = busy.send(request)?;
            assert_eq!(response.retry_after, Some(Duration::from_secs(7)));
            response.retry_after = Some(Duration::from_millis(300));
            refused_at = Some(Instant::now());
            Ok(response)
        }
        Some(at) => {
            assert!(at.elapsed() >= Duration::from_millis(300));
            line.send(request)
        }
    });
    cast.devices[0].sync(&relay.with_patience(Duration::from_secs(20))).unwrap();
    server.join().unwrap();
}

#[test]
fn a_refusal_or_an_endless_pause_is_not_retried() {
    let mut cast = Cast::new(1);
    let mut attempt = |response: Response| {
        let mut only = Some(response);
        let relay = cast.w.through(move |_, _| Ok(only.take().unwrap()));
        cast.devices[0].sync(&relay.with_patience(Duration::from_secs(20)))
    };
    let problem = br#"{"type": "urn:fleetkey:problem:quota", "detail": "no\u001b[2J"}"#;
    let error = attempt(Response::new(403, problem.into())).unwrap_err();
    assert!(matches!(&error, Error::Refused { status: 403, code, .. } if code == "quota"));
    assert!(!error.to_string().contains('\u{1b}'));
    let mut endless = Response::new(429, Vec::new());
    endless.retry_after = Some(Duration::MAX);
    assert_fails!(attempt(endless), Error::Unreachable { .. });
    assert_fails!(Relay::new("http://user:hunter2@127.0.0.1"), Error::Invalid(why) if !why.contains("hunter2"));
}

#[test]
fn a_wait_that_is_cut_off_had_no_news_and_one_that_fails_says_so() {
    let cast = Cast::new(0);
    let wait = |status: Option<u16>| {
        let relay = cast.w.through(move |_, _| {
            std::thread::sleep(Duration::from_secs(1));
            let hung_up = std::io::ErrorKind::UnexpectedEof.into();
            status.map(|status| Response::new(status, Vec::new())).ok_or(hung_up)
        });
        relay.with_patience(Duration::ZERO).wait_for_news(Default::default(), Duration::MAX)
    };
    wait(Some(504)).and(wait(None)).unwrap();
    assert_fails!(wait(Some(503)), Error::Unreachable { .. });
}
