//! What a client says and does when something stands between it and the relay.

use std::io::{self, BufRead, BufReader, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::thread;

use crate::services::{certify, nginx};
use crate::world::{World, eventually};

const ONCE: &str = "device sync --home a1 --retry-for 0s";

#[test]
#[ignore = "needs nginx"]
fn what_a_proxy_answers_is_put_down_to_the_proxy() {
    let world = World::fleet("");
    let cases = [
        ("301 https://relay.test$uri", "it redirects to https://relay.test/301; if that"),
        ("403", "does not let this client through"),
        ("413", "must allow 64 MiB"),
        ("429", "limits how often"),
        ("502", "no relay to pass the request to"),
        ("504", "did not answer in time"),
    ];
    let places = cases.map(|(reply, _)| format!("location /{} {{ return {reply}; }}", &reply[..3]));
    let site = format!("server {{ listen 127.0.0.1:PORT; {} }}", places.concat());
    let (_nginx, port) = nginx(&world, &site);
    for (reply, cause) in cases {
        let status = &reply[..3];
        let said =
            world.fails(&format!("{ONCE} --relay http://127.0.0.1:{port}/{status}"), cause).err;
        assert!(said.contains(&format!("a proxy or another server answered {status}")), "{said}");
        // Only what may pass is tried again.
        assert_eq!(said.contains("gave up"), ["429", "502", "504"].contains(&status), "{said}");
    }
}

#[test]
#[ignore = "needs nginx"]
fn a_proxy_that_cuts_idle_requests_ends_no_wait() {
    let world = World::fleet("");
    let pass = format!("proxy_pass {}; proxy_read_timeout 2s;", world.url());
    let (_nginx, port) =
        nginx(&world, &format!("server {{ listen 127.0.0.1:PORT; location / {{ {pass} }} }}"));
    let through = format!("--relay http://127.0.0.1:{port} --retry-for 0s");
    world.give("a1", 1);
    world.give("b1", 2);
    let ask = "query run 'SELECT SUM(kwh) AS kwh FROM readings' --size 3 --format csv --home grid";
    let mut asking = world.spawn("ask", &format!("{ask} {through}"));
    let _device = world.spawn("a1", &format!("device run --home a1 {through}"));
    eventually(|| {
        world.sync(&["b1"]);
        let log = world.text("nginx.log");
        let cut = |path| log.lines().any(|line| line.contains("timed out") && line.contains(path));
        cut("/status?wait") && cut("/v1/board")
    });
    world.device("b", "b2");
    world.give("b2", 4);
    eventually(|| {
        world.sync(&["b1", "b2"]);
        asking.0.try_wait().unwrap().is_some()
    });
    assert_eq!(world.text("ask.out").replace('\r', ""), "kwh\n7\n", "{}", world.text("ask.err"));
    assert!(!world.text("a1.err").contains("answered 504"));
}

#[test]
fn a_proxy_in_the_environment_is_used_and_is_blamed_when_it_fails() {
    let mut world = World::fleet("");
    let (proxy, relay) =
        (TcpListener::bind("127.0.0.1:0").unwrap(), world.url().replace("http://", ""));
    let address = proxy.local_addr().unwrap();
    // It hangs up on its first client, and takes the second to the relay whatever it asks for.
    let serving = thread::spawn(move || {
        drop(proxy.accept());
        let (mut client, _) = proxy.accept().unwrap();
        let lines = BufReader::new(&client).lines().map(Result::unwrap);
        let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
        client.write_all(b"HTTP/1.1 200 OK\r\n\r\n").unwrap();
        let relay = TcpStream::connect(relay).unwrap();
        thread::scope(|scope| {
            scope.spawn(|| io::copy(&mut &relay, &mut &client));
            let _ = io::copy(&mut &client, &mut &relay);
            relay.shutdown(Shutdown::Both).unwrap();
        });
        head[0].clone()
    });
    world.set("http_proxy", &format!("http://me:sesame@{address}"));
    world.set("no_proxy", "other.test");
    let line = format!("{ONCE} --relay http://relay.test:7420");
    assert!(
        !world
            .fails(&line, &format!("the proxy {address}, from http_proxy"))
            .err
            .contains("sesame")
    );
    world.ok(&line);
    assert_eq!(serving.join().unwrap(), "CONNECT relay.test:7420 HTTP/1.1");
}

#[test]
#[ignore = "needs openssl"]
fn https_takes_the_private_ca_that_the_manual_shows_and_no_other() {
    let mut world = World::fleet("");
    certify(&world, |recipe| format!("{recipe}\nmv tls-ca.pem other.pem\n{recipe}"));
    let https = world.url().replace("http", "https");
    world.fails(&format!("{ONCE} --relay {https}"), "http or https");

    world.kill_relay();
    world.start_relay_with("--tls-cert chain.pem --tls-key key.pem");
    world.ok(&format!("{ONCE} --relay-ca tls-ca.pem"));
    world.fails(ONCE, "--relay-ca");
    let http = world.url().replace("https", "http");
    world.fails(&format!("{ONCE} --relay {http}"), "http or https");

    world.set("CURL_CA_BUNDLE", "");
    world.set("SSL_CERT_FILE", "tls-ca.pem");
    world.ok(ONCE);
    world.fails(&format!("{ONCE} --relay-ca other.pem"), "--relay-ca");
    world.set("SSL_CERT_FILE", "absent.pem");
    world.fails(ONCE, "correct SSL_CERT_FILE");
}
