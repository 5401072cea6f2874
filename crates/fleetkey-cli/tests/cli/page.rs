//! The status page, as a browser makes it out.

use fleetkey::authority::Terms;
use fleetkey::storage::Folder;
use fleetkey::{Algorithm, Authority, Keys, Request};

use crate::services::{Replica, curl};
use crate::world::{World, eventually};

const HOSTILE: &str = "<script>document.title=1</script>";

/// Three synthetic classes, of which `c` never visits and soon expires, and an open query.
fn fleet() -> (World, Replica) {
    let mut world = World::fleet("");
    world.kill_relay();
    let relay = Replica::start(&world, "relay", "relay.db", "");
    world.use_relay(relay.url.clone());
    world.ok(&format!(
        "authority add-querier odd --home ca --out odd --allow '{HOSTILE}' --allow '<script>'"
    ));
    world.give("a1", 1);
    eventually(|| {
        world.sync(&["a1", "b1"]);
        world.ok("querier sync --home grid");
        world.run("query submit 'SELECT COUNT(*) FROM readings' --size 5 --home grid").code == 0
    });
    world.sync(&["a1"]);
    world.ok("authority add-class c --home ca --out c.class --valid-for 10d");
    world.ok("authority publish --home ca");
    (world, relay)
}

/// The document after Chromium has parsed it and run whatever it would.
fn browse(world: &World, url: &str) -> String {
    let ran = world.shell(&format!(
        "((EUID)) || root=--no-sandbox
         chromium --headless --disable-gpu --disable-quic --no-first-run --disable-sync $root \
           --disable-background-networking --disable-component-update --no-proxy-server \
           --host-resolver-rules='MAP * ~NOTFOUND, EXCLUDE 127.0.0.1' \
           --user-data-dir=$(mktemp -dp .) --dump-dom '{url}'"
    ));
    assert_eq!(ran.code, 0, "{ran:?}");
    ran.out
}

/// How wide `page` is laid out on a phone of 360 pixels. Chromium makes no window that narrow.
fn width_on_a_phone(world: &World, page: &str) -> u32 {
    let page = page.replace('&', "&amp;").replace('"', "&quot;");
    let measure = "document.title = this.contentDocument.documentElement.scrollWidth";
    world.write("phone.html", format!(r#"<iframe width=360 onload="{measure}" srcdoc="{page}">"#));
    let phone = browse(world, &format!("file://{}", world.path("phone.html").display()));
    let (_, title) = phone.split_once("<title>").unwrap();
    title.split('<').next().unwrap().parse().unwrap()
}

/// The text of the element `id`, up to the next section, with a space for each tag.
fn text(document: &str, id: &str) -> String {
    let (_, rest) = document.split_once(&format!(r#" id="{id}""#)).unwrap();
    let pieces = rest.split("<section").next().unwrap().split('<');
    let words = pieces.flat_map(|piece| piece.split_once('>').unwrap().1.split_whitespace());
    words.collect::<Vec<_>>().join(" ")
}

#[track_caller]
fn shows(document: &str, id: &str, words: &[&str]) {
    let text = text(document, id);
    assert!(words.iter().all(|words| text.contains(words)), "wanted {words:?} in: {text}");
}

#[test]
#[ignore = "needs Chromium and curl"]
fn three_classes_show_at_a_glance_and_a_grant_stays_text() {
    let (world, relay) = fleet();
    let page = browse(&world, &format!("{}/?name=%22%3E%3Cscript%3E&page=-1", relay.admin));
    assert!(
        page.contains("<title>Fleet ")
            && !page.replace(r#"value="&quot;><script>""#, "").contains("<script")
    );
    shows(&page, "classes", &["0 classes"]);
    shows(&page, "queriers", &["&lt;script&gt;document.title=1&lt;/script&gt; , &lt;script&gt;"]);

    let page = browse(&world, &relay.admin);
    shows(&page, "summary", &["standing 3 Keys ready 2 of 2 Open queries 1 Revocation list 0"]);
    shows(&page, "classes", &[" 2 2 of 2 no units", "c valid never – 0 of 2 no units in 10 days"]);
    shows(&page, "keys", &["device key, adaptive ready 1 2 of 3 · 1 without"]);
    shows(&page, "queries", &["grid collecting 1 of 5"]);
    shows(
        &page,
        "attention",
        &["c ends in 10 days. fleetkey authority renew c", "has no slot for c."],
    );
    assert!(page.contains("<rect ") && !text(&page, "visits").contains(" 0 visits"));
    assert!(!page.contains("src=") && !page.contains("url(") && !page.contains("//"));
    assert!(width_on_a_phone(&world, &page) <= 360);

    let (_, head) = curl(&["--head", &relay.admin]);
    assert!(head.contains("content-security-policy: default-src 'none'"));
    assert_eq!([curl(&["--data", "", &relay.admin]).0, curl(&[&relay.url]).0], [404, 404]);
}

#[test]
#[ignore = "needs Chromium and curl"]
fn ten_thousand_classes_come_a_page_at_a_time() {
    let (world, relay) = fleet();
    let mut authority = Authority::open(Folder::open(world.path("ca")).unwrap()).unwrap();
    let apply = |number| {
        let terms = Terms::class(format!("m-{number:04}").parse().unwrap());
        let keys = Keys::generate(Algorithm::Ed25519).unwrap();
        (Request::new(authority.fleet(), &keys, terms.name.clone()).unwrap(), terms)
    };
    let requests: Vec<_> = (3..10_000).map(apply).collect();
    authority.enrol_all(&requests, |_| Ok(())).unwrap();
    drop(authority);
    world.ok("authority publish --home ca");

    let page = browse(&world, &format!("{}/?page=100", relay.admin));
    shows(&page, "summary", &["standing 10000"]);
    shows(&page, "classes", &["10,000 classes", "m-9900 valid", "m-9999 valid", "Page 100 of 100"]);
    shows(&page, "attention", &["no slot for c, m-0003, m-0004 and 9,995 others"]);
    assert!(page.len() < 100_000 && !page.contains("m-9899"));
    assert!(width_on_a_phone(&world, &page) <= 360);

    shows(&relay.get("/?name=M-123").1, "classes", &["10 classes", "m-1230", "m-1239"]);
    let link = page.split("href=\"").find(|link| link.starts_with("?without=")).unwrap();
    let missing = relay.get(&format!("/{}", link.split('#').next().unwrap())).1;
    shows(&missing, "classes", &["9,998 classes with no slot"]);
}
